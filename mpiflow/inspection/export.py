"""Writing result files as text. All collective."""

from mpiflow.errors import InputError
from mpiflow.formats import dimacs, edge_list
from mpiflow.formats.writing import as_cells, delimiter_for, lines, write_text
from mpiflow.graph.fingerprint import fingerprint_of
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.route import reslice
from mpiflow.parallel.team import Team
from mpiflow.parametric.result import read_levels
from mpiflow.run.result_file import read_result
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import reading


def export(result_path: FilePath, graph: GraphRecord, what: str, path: FilePath) -> None:
    team, fingerprint = graph.team, fingerprint_of(graph)
    with reading(team, result_path, "result") as file:
        if file.attrs["graph_fingerprint"] != fingerprint:
            raise InputError(
                f"{result_path} is not the result of {graph.origin['path']}: the fingerprints differ"
            )
        arcs = slice(graph.first_arc, graph.first_arc + graph.num_own_arcs)
        capacity = file["capacity"][arcs] if "capacity" in file else graph.capacity
    result = read_result(result_path, comm=team)
    if result.flow is not None:
        result.flow = reslice(team, result.flow, team.even_offsets(graph.num_arcs), graph.arc_offsets)
    graph = graph.with_capacity(capacity)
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
