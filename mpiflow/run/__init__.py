"""One run.

A `job` joins a graph, its `options` and its files. The `solver` takes it through the phases, under the
clocks of a `watch`, and gives a `result`. `checkpoint` and `result_file` store both.
"""
