"""Check, describe, export and draw the files that mpiflow reads and writes.

- `verify` checks a result against its graph, and `verify_levels` does so for a file of levels.
- `verify_labelling` checks the energy of a scan's labels, and that no move lowers it.
- `result_checks` and `constraint_checks` have the single checks of a result, and `checker` their base.
- `inflows` sums flows at the vertices, and `visiting` is the graph search that the checks use.
- `describe` gathers the facts about any file, for `info`.
- `problem_size` finds the numbers that decide a problem's memory, from a sample of it.
- `estimate` predicts the memory of a job from a sample of its problem.
- `export` writes a result as text.
- `plotting` draws levels and nested pits, and makes and saves any figure.
- `convergence` draws the histories of runs.
- `scan_pictures` draws masks and labels over their scans.
- `model_pictures` draws pits, and picks the picture that suits a file.
"""
