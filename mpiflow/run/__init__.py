"""One run.

A `job` joins a graph, its `options` and its files. `cut_work` has the `solver` take it through the `phases`
and keep its `bounds`, while `stopping` says when to pause, `progress` reports and the `watch` times.
`outcome` makes the `result` and `snapshots` the state to go on from; `result_file` and `checkpoint` store
them.
"""
