"""Following capacities as they change.

`series` is the run over a file of `updates`, which `epochs` groups. It drives a `follower`, as the public
`Tracker` does, and that applies `changes` to a solved network.
"""
