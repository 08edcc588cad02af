"""Which single failure costs the most flow? python link_failures.py network.max"""

import sys

import mpiflow

graph = mpiflow.read_graph(sys.argv[1])  # alone, so this process holds all arcs
tracker = mpiflow.Tracker(graph)
intact = tracker.solve().value

losses = {}
for arc, capacity in enumerate(graph.capacity):
    tracker.update([arc], [0])
    losses[arc] = intact - tracker.solve().value
    tracker.update([arc], [capacity])

worst = max(losses, key=losses.get)
tail, head = graph.vertex_id[[graph.tail[worst], graph.head[worst]]]
print(f"losing the arc from {tail} to {head} costs {losses[worst]} of {intact}")
