"""Result files with their graphs, and as text. All collective."""

import json
from typing import Any

from mpiflow.errors import InputError
from mpiflow.formats import dimacs, edge_list
from mpiflow.formats.files import streaming
from mpiflow.formats.writing import as_cells, delimiter_for, lines, write_text
from mpiflow.graph.arcs import Graph
from mpiflow.models.origins import read_again
from mpiflow.parallel.route import reslice
from mpiflow.parallel.team import Team
from mpiflow.parametric.result import read_levels
from mpiflow.run.result_file import read_result
from mpiflow.storage import FilePath, GraphPath
from mpiflow.storage.hdf5 import kind_of_file, reading


def graph_of_result(result: FilePath, path: GraphPath | None, changes: dict[str, Any]) -> Graph:
    """Read the graph as the result's run did, from `path` if given, with `changes` to the options."""
    team = Team.of(None)
    with reading(team, result, "levels" if kind_of_file(team, result) == "levels" else "result") as file:
        origin = json.loads(file.attrs["graph_origin"])
    if path is None and not origin:
        raise InputError(f"{result}: its graph came from memory: name a file of it with --graph")
    with streaming():
        return read_again(team, origin, path, changes)


def export(result_path: FilePath, graph: Graph, what: str, path: FilePath) -> None:
    team, fingerprint = graph.team, graph.fingerprint()
    with reading(team, result_path, "result") as file:
        if file.attrs["graph_fingerprint"] != fingerprint:
            raise InputError(
                f"{result_path} is not the result of {graph.origin['path']}: the fingerprints differ"
            )
        arcs = slice(graph.first_arc, graph.first_arc + graph._own_arcs)
        capacity = file["capacity"][arcs] if "capacity" in file else graph.capacity
    result = read_result(result_path, comm=team)
    if result.flow is not None:
        result.flow = reslice(team, result.flow, team.even_offsets(graph.num_arcs), graph.arc_offsets)
    graph = graph._with_capacity(capacity)
    if what == "solution":
        dimacs.write_solution(path, graph, result.status, result.value, result.flow)
    elif what == "flow":
        edge_list.write_flow(path, graph, result.flow)
    else:
        edge_list.write_cut(path, graph, result.source_side)


def export_levels(team: Team, levels_path: FilePath, what: str, path: FilePath) -> None:
    """A row for each vertex, or with "breakpoints" for each of those."""
    found, delimiter = read_levels(team, levels_path), delimiter_for(path)
    by_vertex = {name: getattr(found, name) for name in ("numerator", "denominator", "level")}
    columns = (
        found.breakpoints if what == "breakpoints" else {"vertex": as_cells(found.vertex_id), **by_vertex}
    )
    write_text(team, path, delimiter.decode().join(columns) + "\n", lines(list(columns.values()), delimiter))
