"""One run.

A `job` joins a graph, its `options` and its files. The `solver` takes it through the `phases`, keeps its
`bounds`, and stops or reports when its `watch` says so. `outcome` makes the `result` and `snapshots` the
state to go on from; `result_file` and `checkpoint` store them.
"""
