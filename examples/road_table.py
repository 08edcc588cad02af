"""How many vehicles an hour can leave town, and which roads limit them. A pandas table works as well."""

import mpiflow

roads = {
    "from": ["Centre", "Centre", "Mill", "Mill", "Bridge", "Ford"],
    "to": ["Mill", "Bridge", "Bridge", "Ford", "Motorway", "Motorway"],
    "capacity": [1800, 900, 600, 900, 1200, 1800],
}
graph = mpiflow.Graph.from_table(roads, source="Centre", sink="Motorway")
result = mpiflow.solve(graph, acyclic=True)
print(f"{result.value} vehicles an hour")
for row in graph.cut_arcs(result.source_side):
    print(f"full: {roads['from'][row]} to {roads['to'][row]}, {result.flow[row]}")
