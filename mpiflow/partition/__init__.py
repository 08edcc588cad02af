"""Who owns which vertex.

`active_ranks` decides how many ranks work. `choice` picks a partitioner from a `survey` of the graph,
and gives an
`ownership`: by a formula of `runs`, or from `multilevel`. A graph stored as a lattice gets `boxes` instead.
A `layout` says where the boxes of a lattice lie, for either storage, and `workload` sizes them by their work.
"""

PARTITIONERS = ("auto", "block", "metis", "multilevel", "stripe")
