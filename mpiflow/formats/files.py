"""Read or write a graph in any format.

Reading has two halves. A format's reader returns each rank's `Arcs` as the file states them. This module then
does what is the same for all formats: it warns of doubts, adds opposite arcs, sets the terminals, and notes
how the graph was read, so that a resumed run can read it again.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from mpiflow.errors import InputError, warn
from mpiflow.formats import WRITTEN_FORMATS, adjacency, edge_list, tntp
from mpiflow.formats.common import Arcs, Hints, is_asymmetric
from mpiflow.formats.format import BinaryFormat, Format, TextFormat
from mpiflow.formats.registry import REGISTRY, format_called, recognise_binary, recognise_text
from mpiflow.formats.terminals import NamedTerminals, as_named_terminals, set_terminals
from mpiflow.formats.vertex_values import read_vertex_capacities
from mpiflow.graph import constraining
from mpiflow.graph.building import limit_vertices
from mpiflow.graph.checks import capacity_array, float_if_fractional
from mpiflow.graph.columns import NamedColumns, column_key, may_affect_arcs
from mpiflow.graph.constraints import is_finite
from mpiflow.graph.ids import id_text, plain_id
from mpiflow.graph.names import doubts_about_names
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath, GraphPath, Output
from mpiflow.storage.moves import absolute, paths_in
from mpiflow.storage.outputs import check_outputs
from mpiflow.storage.suffixes import check_suffix, split_suffix
from mpiflow.text.listing import name_of
from mpiflow.text.shards import Shard, find_shards, text_of

# For each of the roles "source" and "sink", the terminals that the user named, or None.
GivenTerminals = dict[str, NamedTerminals | None]

_may_stream = ContextVar("may_stream", default=False)


@contextmanager
def streaming() -> Iterator[None]:
    """Let the graphs that are read within this block leave their arcs in their files.

    The verbs can allow that. A program, however, may rewrite a file that it has read, so outside this block
    `read_graph` always copies the arcs into memory.
    """
    token = _may_stream.set(True)
    try:
        yield
    finally:
        _may_stream.reset(token)


def read_graph(
    path: GraphPath,
    *,
    source: Any = None,
    sink: Any = None,
    format: str | None = None,
    undirected: bool = False,
    delimiter: str | None = None,
    decimal: str | None = None,
    columns: Sequence[str | int] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    ids: str | None = None,
    key: str | int | None = None,
    lower: str | int | None = None,
    vertex_capacities: Any = None,
    need_terminals: bool = True,
    may_write_table: bool = False,
    comm: Any = None,
) -> GraphRecord:
    """Read a graph of any format, so that each rank holds a slice of its arcs. Collective.

    A table may come in shards: `path` is then a folder, a pattern or a list. `source` and `sink` are one or
    several of the file's own ids, or a mapping from ids to amounts. They replace the terminals that the file
    names. `Hints` explains the options that settle an ambiguous file, and `NamedColumns` those that name
    further columns. `vertex_capacities` is a file or a mapping from ids. With `may_write_table`, the graph
    keeps what it takes to write its table again.
    """
    team, named = Team.of(comm), NamedColumns(key, lower)
    team.require_same(
        path=list(map(os.path.normpath, paths_in(path))),
        format=format,
        undirected=bool(undirected),
        delimiter=delimiter,
        decimal=decimal,
        columns=columns,
        header=header,
        encoding=encoding,
        ids=ids,
        need_terminals=bool(need_terminals),
        **named._asdict(),
    )
    _check_choices(decimal, ids)
    if undirected and lower is not None:
        raise InputError(constraining.UNDIRECTED_MESSAGE)
    given = given_terminals(team, source, sink)
    table_options: dict[str, Any] = {
        "delimiter": delimiter,
        "decimal": decimal,
        "columns": columns,
        "header": header,
        "ids": ids,
    }
    hints = Hints(
        **table_options,
        terminals=[name for of_role in given.values() for name in of_role or ()],
        may_stream=_may_stream.get() and not undirected and vertex_capacities is None,
        named=named,
    )

    format_name, arcs = _read_arcs(team, path, format, encoding, hints)
    for role, column in named.given().items():
        if role not in arcs.columns:
            shown_format = arcs.shown_format or format_name
            raise InputError(
                f"{name_of(path)}: --{role} names a column, but this {shown_format} file has no column "
                f"{column!r}"
            )
    arcs.undirected |= bool(undirected)
    if arcs.undirected and arcs.lower_bounds is not None:
        raise InputError(
            f"{name_of(path)}: a lower bound needs a direction, but the graph is read as undirected"
        )
    # The writer may hold on to all the text of a compressed file.
    write = arcs.table.write if may_write_table else None
    arcs.table = arcs.table._replace(is_undirected=bool(undirected), write=write)
    _warn_of_doubts(team, path, arcs, hints)
    try:
        graph = _build_graph(team, arcs, format_name)
    except InputError as error:
        raise InputError(f"{name_of(path)}: {error}") from None
    try:
        if not graph.grid:
            graph.check_arcs()
        given = assign_terminals(graph, arcs, given)
        if need_terminals or (len(graph.sources) and len(graph.sinks)):
            graph.check_terminals()
    except InputError as error:
        cause = error if graph.num_arcs else f"it has no rows of arcs, and {error}"
        raise InputError(f"{name_of(path)}: {cause}") from None
    if arcs.first_thru_node:
        tntp.close_zones(graph, arcs.first_thru_node, path)

    graph.origin = {
        "path": absolute(path),
        **given,
        **table_options,
        "format": format_name,
        "undirected": undirected,
        "encoding": encoding,
        **named.given(),
    }
    if team.any(vertex_capacities is not None):
        graph.origin["vertex_capacities"] = _limit_vertices(graph, vertex_capacities)
    if (capacities := graph.constraints.vertex_capacities) is not None:
        graph.reading["vertices_with_capacities"] = team.sum(np.count_nonzero(is_finite(capacities)))
    return graph


def _limit_vertices(graph: GraphRecord, given: Any) -> str | dict[str, Any]:
    """Give a graph the vertex capacities in a file or a mapping, and return their form for JSON.

    Collective.
    """
    path = os.fspath(given) if isinstance(given, str | os.PathLike) else None
    graph.team.require_same(vertex_capacities=path and os.path.normpath(path))
    if path is not None:
        constraining.set_vertex_capacities(graph, read_vertex_capacities(path, graph))
        return os.path.abspath(path)
    limit_vertices(graph, given)
    capacities = capacity_array([float_if_fractional(value) for _, value in given.items()]).tolist()
    return {id_text(plain_id(one)): value for (one, _), value in zip(given.items(), capacities, strict=True)}


def _check_choices(decimal: str | None, ids: str | None) -> None:
    """Raise an InputError if the option `decimal` or `ids` has a value that does not exist."""
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    if ids not in (None, "numbers", "names"):
        raise InputError(f"ids must be 'numbers' or 'names', not {ids!r}")


def given_terminals(team: Team, source: Any, sink: Any) -> GivenTerminals:
    """Return the user's terminals with their ids as text, and check that all ranks agree. Collective."""
    given = {
        "source": None if source is None else as_named_terminals(source),
        "sink": None if sink is None else as_named_terminals(sink),
    }
    team.require_same(**{role: sorted(named) if named else named for role, named in given.items()})
    return given


def _read_arcs(
    team: Team, path: GraphPath, format_name: str | None, encoding: str | None, hints: Hints
) -> tuple[str, Arcs]:
    """Return the name of the files' format, and this rank's arcs as its reader finds them. Collective.

    The format is recognised from the content, unless `format_name` names it.
    """
    shards = find_shards(team, path)
    _refuse_columns_in_folder_names(shards)
    # Rank 0 looks at the first bytes even if the format is named, so that a foreign file is refused as such.
    with team.agreement():
        binary_name = binary_format(shards[0].path) if team.rank == 0 else None
    format_name = format_name or team.broadcast(binary_name)
    format = format_called(format_name) if format_name else None
    if not isinstance(format, BinaryFormat):
        return _read_text(team, shards, format, encoding, hints)
    _check_number_of_shards(format, shards)
    return format.name, format.read(team, shards, hints)


def _read_text(
    team: Team, shards: list[Shard], format: TextFormat | None, encoding: str | None, hints: Hints
) -> tuple[str, Arcs]:
    """Read files as text, and return the name of their format and this rank's arcs. Collective.

    If `format` is None, it is recognised from the text.
    """
    text = text_of(team, shards, encoding)
    if not hints.columns and format in (None, adjacency.FORMAT, edge_list.FORMAT):
        adjacency.refuse_minelib_precedence(text)
    format = format or recognise_text(text, hints)
    _check_number_of_shards(format, shards)
    arcs = format.read(text, hints)
    arcs.doubts += text.doubts
    return format.name, arcs


def binary_format(path: FilePath) -> str | None:
    """Return the name of a file's binary format, or None if the file may be text. Not collective.

    A known kind of file that mpiflow does not read, such as a spreadsheet, raises an InputError.
    """
    format = recognise_binary(path)
    return format.name if format else None


def _check_number_of_shards(format: Format, shards: list[Shard]) -> None:
    """Raise an InputError if there are several files, and the format cannot come in shards."""
    if len(shards) > 1 and not format.may_come_in_shards:
        raise format.shards_error(shards[0].path)


def _refuse_columns_in_folder_names(shards: list[Shard]) -> None:
    """Raise an InputError if a column that matters to the graph is stored only in the names of folders.

    Hive takes the columns that it partitions by out of the files, and names folders after their values, as in
    `src=7`. A folder that holds all of the shards does no harm.
    """
    if len(shards) == 1:
        return
    for folder in Path(shards[0].path).parts[:-1]:
        name, equals_sign, _ = folder.partition("=")
        if not equals_sign or not may_affect_arcs(column_key(name)):
            continue
        if not all(folder in Path(shard.path).parts for shard in shards):
            raise InputError(
                f"{shards[0].path}: the column {name!r} is in the folders' names only: write the table "
                "without partitioning by it"
            )


def _warn_of_doubts(team: Team, path: GraphPath, arcs: Arcs, hints: Hints) -> None:
    """Warn of what the reader found doubtful, and of suspect names of vertices. Collective."""
    doubts = list(arcs.doubts)
    if isinstance(arcs.ids, np.ndarray) and hints.ids != "names":
        doubts += [
            f"{name_of(path)}: {doubt}; --ids names confirms" for doubt in doubts_about_names(team, arcs.ids)
        ]
    for doubt in doubts:
        is_settled = arcs.undirected and "--undirected" in doubt
        if not is_settled:
            warn(team, doubt)


def _build_graph(team: Team, arcs: Arcs, format_name: str) -> GraphRecord:
    """Move the arcs into a graph without terminals, and note in `reading` how they were read. Collective."""
    direction = _describe_direction(team, arcs)
    graph = arcs.to_graph(team)
    graph.reading = {
        "format": arcs.shown_format or format_name,
        "vertices": graph.num_vertices,
        "arcs": graph.num_arcs,
        "direction": direction,
        **arcs.columns,
    }
    return graph


def _describe_direction(team: Team, arcs: Arcs) -> str:
    """Return the words that tell the user whether the graph is directed. Collective.

    This also warns if a comment calls the graph undirected, but some arc has no equal opposite.
    """
    if arcs.undirected or arcs.lists_both_directions:
        return "undirected"
    if team.any(any(piece is not None for piece in arcs.reverse_capacities)):
        return "directed, with opposite arcs where the file gives them"
    if arcs.called_undirected_at and is_asymmetric(arcs.tails, arcs.heads, arcs.capacities, team):
        warn(
            team,
            f"{arcs.called_undirected_at}: the file calls itself undirected, but each line is read as one "
            "arc: pass --undirected to add the opposite arcs",
        )
    return "directed"


def assign_terminals(graph: GraphRecord, arcs: Arcs, given: GivenTerminals) -> GivenTerminals:
    """Set the graph's sources and sinks: those that the user gave, or else those of the file. Collective.

    Return `given` with the ids spelled as the graph has them, which is the form for the graph's `origin`.
    """
    recorded = dict(given)
    for role, own_ids_in_file in (("source", arcs.sources), ("sink", arcs.sinks)):
        if named := given[role]:
            set_terminals(graph, role, named)
            recorded[role] = graph.listed_terminals(role)
            continue
        ids_in_file = [id_text(vertex) for found in graph.team.gather(own_ids_in_file) for vertex in found]
        if ids_in_file:
            set_terminals(graph, role, ids_in_file)
            recorded[role] = None
        elif role == "source":
            graph.sources = np.asarray(arcs.terminal_vertices.get(role, ()), np.int64)
        else:
            graph.sinks = np.asarray(arcs.terminal_vertices.get(role, ()), np.int64)
    return recorded


def read_again(
    team: Team, origin: Mapping[str, Any], path: GraphPath | None, changes: dict[str, Any]
) -> GraphRecord:
    """Read a graph with the options in its `origin`, except for those that `changes` replaces. Collective.

    If `path` is given, the graph is read from there instead of from the file that `origin` names.
    """
    options = {**origin, "path": path or origin["path"]}
    if os.path.basename(name_of(options["path"])) != os.path.basename(name_of(origin.get("path", ""))):
        options["format"] = None  # A file of another name may have been converted to another format.
    return read_graph(**{**options, **changes}, comm=team)


def reading_line(reading: dict[str, Any]) -> str:
    """Return one line that tells the user how a file was read, given the graph's `reading`."""
    if "found" in reading:  # Scans and mines describe themselves.
        return f"{reading['format']}: {reading['found']}"
    details = [
        _describe_column(role, reading[role])
        for role in ("tail", "head", "capacity", "reverse_capacity", "lower", "key")
        if role in reading
    ]
    if "vertices_with_capacities" in reading:
        details.append(f"capacities at {reading['vertices_with_capacities']} of the vertices")
    if "first_thru_node" in reading:
        details.append("no flow through zones")
    counts = f"{reading['vertices']} vertices, {reading['arcs']} arcs, {reading['direction']}"
    line = f"{reading['format']}: {counts}"
    return f"{line}; {', '.join(details)}" if details else line


def _describe_column(role: str, column: str | int | None) -> str:
    """Say which column was taken for a role, given its name or position. Only the capacity can have none."""
    if column is None:
        return "every capacity is 1"
    shown = f"column {column}" if isinstance(column, int) else repr(column)
    return f"{role.replace('_', ' ')} = {shown}"


def format_for(path: FilePath) -> str | None:
    """Return the name of the writable format that a file name's suffix selects, or None if there is none."""
    suffix, _ = split_suffix(path)
    for format in REGISTRY:
        if format.write and suffix in format.suffixes + format.generic_suffixes:
            return format.name
    return None


def format_to_write(path: FilePath, named: str | None) -> str:
    """Return the name of the format to write: the one that is `named`, or else the one of the suffix.

    A suffix that would mislead about the format raises an InputError.
    """
    name = named or format_for(path)
    if name is None or name not in WRITTEN_FORMATS:
        check_suffix(path, "the graph", WRITTEN_FORMATS)
        raise InputError(
            f"{path}: cannot tell which format to write: pass --to with one of {', '.join(WRITTEN_FORMATS)}"
        )
    check_suffix(path, "the graph", [name])
    return name


def write_graph(path: FilePath, graph: GraphRecord, format: str) -> None:
    """Write a graph in the named format, which must be one of `WRITTEN_FORMATS`. Collective."""
    if any(len(limited.vertex) for limited in graph.amounts):
        raise InputError(f"{path}: no graph format holds the terminals' amounts: give those when solving")
    if graph.constraints.names and format != "hdf5":
        raise InputError(f"{path}: only an HDF5 graph (.h5) holds {' and '.join(graph.constraints.names)}")
    write = format_called(format).write
    assert write, f"{format} is only read"
    write(path, graph)


def save(path: FilePath, graph: GraphRecord) -> None:
    """Check that a file may be written, and write the graph in its suffix's format or as HDF5. Collective."""
    graph.team.require_same(path=os.path.normpath(path))
    name = format_to_write(path, format_for(path) or "hdf5")
    check_outputs(graph.team, [Output("the graph", path)])
    write_graph(path, graph, name)
