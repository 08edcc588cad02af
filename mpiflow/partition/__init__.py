"""Deciding how many ranks work on a graph, and which rank owns each vertex.

The entry points:

- `active_ranks`: how many ranks get a region. It then partitions the graph for them.
- `choice`: picking and running a partitioner for a graph whose links are stored as lists.
- `survey`: what a sample of the arcs says about a graph, on which both decisions rest.

The results:

- `ownership`: the owner of each vertex, and the rank that holds each arc, for lists of links.
- `runs`: ownership that follows from a formula, as for stripes and boxes.
- `boxes`: a box for each rank, for a graph that is stored as a lattice.

Cutting a lattice, for either storage:

- `layout`: where the boxes lie, by recursive bisection.
- `workload`: estimating where the work lies, to size the boxes by it.

Cutting any graph:

- `multilevel`: METIS, and the multilevel partitioner around it.
- `coarse_graph`: the weighted graphs on which those two work.
- `coarsening`: clustering the vertices of such a graph.
- `refinement`: improving a partition of it.

Stored partitions:

- `files`: reading and writing them.
- `quality`: measuring their cut and their balance.
"""

PARTITIONERS = ("auto", "block", "metis", "multilevel", "stripe")
