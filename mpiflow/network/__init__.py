"""A rank's links, ghosts and residual capacities, in the integer units of a `scale`.

A `network` is `listed` (built by `linking`) or a `lattice` (built by `locating` and `planes`); kernels reach
either through `links`. `certificate` bounds the flow from any pseudoflow, and `phase` says what works on one.
"""
