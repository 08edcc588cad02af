"""A rank's links, ghosts and residual capacities, in the integer units of a `scale`.

`certificate` bounds the flow from any pseudoflow on a `network`, `phase` says what works on one, and
`arc_flows` maps its flow back to the input arcs.
"""
