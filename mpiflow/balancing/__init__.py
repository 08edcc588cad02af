"""The paper's methods and their faster variants, each a phase.

`concurrent` and `randomized` iterate in fixed point; `sweeps` is the warm start of `auto`, and on a lattice
`plane_sweeps` with the kernels of `tiles`.
"""
