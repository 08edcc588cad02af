"""Following capacities as they change.

`tracker` is the public class and `series` the run over a file of `updates`; both drive a `follower`,
which applies `changes` to a solved network.
"""
