"""Who owns which vertex.

`choice` picks a partitioner from a `survey` of the graph, and gives an `ownership`.
"""

PARTITIONERS = ("auto", "block", "metis", "multilevel", "stripe")
