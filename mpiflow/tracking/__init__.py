"""Following the maximum flow of a graph whose capacities change, as docs/tracking.md describes.

An epoch is one set of capacities. Each epoch starts from the flow that the one before it left.

- `updates`: reads a file of updates on one rank, in batches.
- `update_columns`: decides what the columns of those updates mean.
- `finding`: finds the arcs that the updates name.
- `epochs`: groups those batches into epochs, and gives each rank the updates of its own arcs.
- `changes`: changes the capacities in a network that carries a flow, and makes that flow optimal again.
- `follower`: takes a solver from epoch to epoch, for the verb `track` and for the public `Tracker`.
- `series`: the work of the verb `track`, which solves and records all epochs of a file.
"""
