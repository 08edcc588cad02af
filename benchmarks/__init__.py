"""The measurements behind the figures in docs/performance.md.

Run one from the repository's root with `python -m benchmarks.NAME`, or all with `python -m benchmarks`.

Many benchmarks have two sides in one module. `main` starts the module again in new processes, which may be
MPI ranks. There `worker` measures, and prints its result as JSON for `main` to read.

The host's speed drifts, so things that are compared usually take turns, and the quickest time of each counts.

These modules are not benchmarks, but serve them:

- `common`: the graphs, the starting of workers, and the printing of tables.
- `simulation` and clock.c: timing as if each rank had a core of its own.
- `real_problems`: problems made from real scans, a photograph and a mine.
- `solvers` and `cut_pursuit`: the peers, which are the other solvers that mpiflow is compared with.
- `own_time`: the timing of one call of mpiflow.
- `spawner`: a quick way to start ranks, for `kills`.
"""
