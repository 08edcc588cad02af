"""One run of the solver, from a loaded graph to its result and its checkpoints.

- `options`: what a user can ask of a run.
- `job`: a graph with its options and files, and the `Work` protocol that the driver calls.
- `cut_work`: the `Work` that finds one minimum cut.
- `solver`: the loop that takes a graph through the phases.
- `phases`: creates each phase, and hands the flow from one to the next.
- `bounds`: the lower and upper bounds on the maximum flow, and the tests of the gap.
- `stopping`: decides on all ranks when to stop, save or report.
- `progress`: calls the progress callback, and keeps the history of the bounds.
- `watch`: measures time, traffic and memory.
- `result`: the public `Result` and `Progress`.
- `outcome`: builds the `Result` from a solver.
- `result_file`: writes and reads result files.
- `snapshots`: converts a solver to a state that any number of ranks can resume, and back.
- `checkpoint`: writes and reads the files that hold such a state.
- `small_graphs`: a shortcut past the loop, for small graphs on one rank.
"""
