"""The kinds of job, one in each module. A kind that a new module here registers becomes a new verb.

- `solve`: the maximum flow and the minimum cut of a graph.
- `levels`: the parametric level of every vertex.
- `track`: the maximum flow under a series of updates to the capacities.
- `batch`: many independent questions about one graph.
- `segment`: the mask of an object in a scan.
- `pit`: the most profitable open pit of a block model.

The docstring of each registered class is its verb's `--help`, so it is written for users.
"""
