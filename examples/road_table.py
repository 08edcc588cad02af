"""Find how many vehicles an hour can leave town, and which roads limit them."""

import mpiflow

# Each row is a one-way road. A pandas table works as well as this dictionary of columns.
roads = {
    "from": ["Centre", "Centre", "Mill", "Mill", "Bridge", "Ford"],
    "to": ["Mill", "Bridge", "Bridge", "Ford", "Motorway", "Motorway"],
    "capacity": [1800, 900, 600, 900, 1200, 1800],
}
graph = mpiflow.Graph.from_table(roads, source="Centre", sink="Motorway")
result = mpiflow.solve(graph, acyclic=True)  # no vehicle drives in a circle
print(f"{result.value} vehicles an hour")
# The roads of the minimum cut are the bottleneck.
rows = graph.by_row(result)
for start, end, flow, in_cut in zip(roads["from"], roads["to"], rows["flow"], rows["in_cut"], strict=True):
    if in_cut:
        print(f"full: {start} to {end}, {flow}")
