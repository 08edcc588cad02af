"""Solve a problem by reducing it to plain graphs: one with constraints, or the pits of revenue factors.

Each rank makes the reductions on its own slice, and the solvers are used as they are.

- `reduction` is a plain graph whose arcs come in groups, so that any ranks can resume its checkpoint.
- `splitting` replaces each vertex that has a capacity by two vertices and an arc.
- `lower_bounds` makes the graph that finds a feasible flow, and the graph that then makes it a maximum one.
- `infeasibility` decides whether lower bounds can be met, and gives the proof if they cannot.
- `work` runs the solves, and puts their answer in the terms of the user's graph.
- `shells` makes the graph of the blocks between two pits, and `shell_work` bisects the revenue factors.
"""
