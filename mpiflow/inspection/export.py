"""Write a result file or a file of levels as a table or as text, for the `convert` verb."""

import math
import os

import numpy as np

from mpiflow.errors import InputError, warn
from mpiflow.formats import dimacs, edge_list
from mpiflow.formats.table_output import is_parquet, write_with_columns
from mpiflow.formats.writing import as_cells, delimiter_for, lines, write_text
from mpiflow.graph.by_row import columns_of_rows, flow_and_cut_by_row
from mpiflow.graph.fingerprint import fingerprint_of
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.route import reslice
from mpiflow.parallel.team import Team
from mpiflow.parametric.result import read_levels
from mpiflow.run.result import Result
from mpiflow.run.result_file import read_history, read_result
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import reading


def export(result_path: FilePath, graph: GraphRecord, what: str, path: FilePath) -> None:
    """Write a graph's result to `path`. Collective.

    `what` is "solution" for a DIMACS solution, "flow" for a table of the arcs' flows, "rows" for the graph's
    own table with the flow and the cut, or "cut" for a table of the cut's arcs. Raise an InputError if the
    result belongs to another graph.
    """
    team, fingerprint = graph.team, fingerprint_of(graph)
    with reading(team, result_path, "result") as file:
        if file.attrs["graph_fingerprint"] != fingerprint:
            raise InputError(
                f"{result_path} is not the result of {graph.origin['path']}: the fingerprints differ"
            )
        own_arcs = slice(graph.first_arc, graph.first_arc + graph.num_own_arcs)
        # The result of a tracking run stores the capacities as its updates left them.
        is_tracked = "capacity" in file
        capacity = file["capacity"][own_arcs] if is_tracked else graph.capacity
    result = read_result(result_path, comm=team)
    if result.flow is not None:
        result.flow = reslice(team, result.flow, team.even_offsets(graph.num_arcs), graph.arc_offsets)
    graph = graph.with_capacity(capacity)
    if what == "solution":
        dimacs.write_solution(path, graph, result.status, result.value, result.flow)
    elif what == "flow":
        edge_list.write_flow(path, graph, result.flow)
    elif what == "rows":
        _write_rows(os.fspath(path), graph, result, is_tracked)
    else:
        edge_list.write_cut(path, graph, result.source_side, result.vertex_in_cut)


def _write_rows(path: str, graph: GraphRecord, result: Result, is_tracked: bool) -> None:
    """Write the graph's table with the columns `flow` and `in_cut` added, as text or as Parquet. Collective.

    A graph from a file that is no table gets a table of its tails, heads and capacities. If the capacities
    were changed by a tracking run, a column `last_capacity` is added too.
    """
    team, index = graph.team, graph.row_index()
    by_row = flow_and_cut_by_row(graph, result.flow, result.source_side, result.vertex_in_cut)
    added = {name: column for name, column in by_row.items() if column is not None}
    if result.flow is None:
        warn(team, f"{path} gets no column `flow`, because the result was solved with --cut-only")
    if not is_parquet(path):
        added |= {name: column.astype(np.int8) for name, column in added.items() if column.dtype == bool}
    if not graph.table.write:
        columns = columns_of_rows(graph, index)
        write_with_columns(team, path, list(columns), [columns], added)
        return
    if is_tracked:
        added["last_capacity"], _ = index.both_ways(graph.capacity)
    graph.table.write(path, added)


def export_history(team: Team, result_path: FilePath, path: FilePath) -> None:
    """Write the history in a result file to `path` as a table of text. Collective.

    A last column counts the restarts before each row. An objective that was not measured is left empty.
    """
    with reading(team, result_path, "result") as file:
        columns, restarts = read_history(file)
    columns["phase"] = as_cells(columns["phase"]).astype(str)
    columns["restarts"] = restarts["seconds"].searchsorted(columns["seconds"])
    rows = [list(columns)]
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        rows.append(["" if isinstance(cell, float) and math.isnan(cell) else str(cell) for cell in row])
    delimiter = delimiter_for(path).decode()
    write_text(team, path, "".join(delimiter.join(row) + "\n" for row in rows), iter(()))


def export_levels(team: Team, levels_path: FilePath, what: str, path: FilePath) -> None:
    """Write a file of levels to `path` as a table of text. Collective.

    The table has a row for each breakpoint if `what` is "breakpoints", and otherwise a row for each vertex.
    """
    levels, delimiter = read_levels(team, levels_path), delimiter_for(path)
    if what == "breakpoints":
        columns = levels.breakpoints
    else:
        columns = {
            "vertex": as_cells(levels.vertex_id),
            "numerator": levels.numerator,
            "denominator": levels.denominator,
            "level": levels.level,
        }
    write_text(team, path, delimiter.decode().join(columns) + "\n", lines(list(columns.values()), delimiter))
