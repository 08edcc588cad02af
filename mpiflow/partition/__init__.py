"""Who owns which vertex.

`crew` decides how many ranks work. `choice` picks a partitioner from a `survey` of the graph, and gives an
`ownership`: by a formula of `runs`, as for the boxes of a `lattice`, or from `multilevel`. A graph stored as
a lattice gets `boxes` instead.
"""

PARTITIONERS = ("auto", "block", "metis", "multilevel", "stripe")
