"""Find the arc whose failure costs the most flow.

Run it on one rank: python link_failures.py network.max
"""

import sys

import mpiflow

graph = mpiflow.read_graph(sys.argv[1])  # on one rank, this process holds all arcs
# A tracker starts each solve from its last flow, which suits many small changes.
tracker = mpiflow.Tracker(graph)
intact = tracker.solve().value

# Close each arc in turn, note how much flow is lost, and open the arc again.
losses = {}
for arc, capacity in enumerate(graph.capacity):
    tracker.update([arc], [0])
    losses[arc] = intact - tracker.solve().value
    tracker.update([arc], [capacity])

worst = max(losses, key=losses.get)
tail, head = graph.vertex_id[[graph.tail[worst], graph.head[worst]]]  # the ids that the file uses
print(f"losing the arc from {tail} to {head} costs {losses[worst]} of {intact}")
