"""Arc balancing: the paper's methods, and the faster sweeps that the method `auto` starts with.

A *move* shifts flow on one link, within its capacities, to even out the excesses at its two ends. At the
optimum, the vertices with a positive excess are the source side of a minimum cut. Each method is a `Phase`,
and docs/method.md compares them.

- `iteration`: the base class of the paper's methods, which keep a fixed-point flow.
- `concurrent`: the methods that move all links at once, without and with momentum.
- `randomized`: the method that moves one random link at a time.
- `noise`: the errors of measurement that the randomized method can simulate.
- `sweeps`: the warm start of `auto` on lists of links, in integers.
- `plane_sweeps`: the warm start of `auto` on a lattice, in floats.
- `tiles`: the kernels of the sweeps on a lattice.
"""
