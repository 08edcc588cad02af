"""The network: the part of the graph that one rank works on, with an integer pseudoflow on it.

A link merges all arcs between two vertices. A network stores its links either as lists or as a lattice.

- `network`: the base class of both kinds, with the terminal capacities and the excesses.
- `residual`: the smaller interface that the flow engines need, and its form for listed links.
- `links`: the two storages as kernels see them, and the helpers that read and change either.
- `listed`: the network for any graph.
- `linking`: the kernels that merge arcs into listed links.
- `locality`: a breadth-first numbering that keeps neighbours close in memory.
- `lattice`: the network for a lattice, where neighbours are found by arithmetic.
- `locating`: which rank and which link each arc of a lattice belongs to.
- `planes`: a lattice's capacities, packed into one narrow array for each direction.
- `scale`: the integer units in which capacities are counted.
- `certificate`: bounds on the maximum flow from any pseudoflow.
- `phase`: the interface of the algorithms that the solver runs on a network.
"""
