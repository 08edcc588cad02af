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
# The roads of the minimum cut are the bottleneck. Arcs are numbered like the rows of the table.
for row in graph.cut_arcs(result.source_side):
    print(f"full: {roads['from'][row]} to {roads['to'][row]}, {result.flow[row]}")
