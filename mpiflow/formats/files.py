"""Graph files: one module a format, and here the choice between them. All collective."""

import importlib
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpiflow.errors import InputError, warn
from mpiflow.formats import FORMATS, WRITTEN_FORMATS, bbk, json_table
from mpiflow.formats.adjacency import refuse_precedence
from mpiflow.formats.common import Arcs, Hints, is_asymmetric
from mpiflow.formats.terminals import as_named, set_terminals
from mpiflow.graph.columns import column_key, could_matter
from mpiflow.graph.ids import id_text
from mpiflow.graph.names import doubts_about
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath, GraphPath, Output
from mpiflow.storage.moves import absolute, paths_in
from mpiflow.storage.outputs import check_outputs
from mpiflow.storage.suffixes import check_suffix, format_named, split_suffix
from mpiflow.text.containers import first_bytes, holds_arrays, refuse_foreign
from mpiflow.text.listing import name_of
from mpiflow.text.shards import Shard, find_shards, text_of

_MODULES = {name: name for name in FORMATS} | {
    "mtx": "matrix_market",
    "edgelist": "edge_list",
    "hdf5": "hdf5_graph",
    "matrix": "dense",
    "adjlist": "adjacency",
    "json": "node_link",
}
_BINARY = ("hdf5", "npz", "parquet", "bbk")
# Tried in this order. The first five take --columns too; what none recognises is an edge list.
_RECOGNISED = ("graphml", "json", "gml", "tntp", "pajek", "mtx", "dimacs", "metis")
# The formats that these suffixes stand for when a graph is written, though they promise none in particular.
_USUAL_FORMATS = {".dat": "dimacs", ".txt": "edgelist", ".csv": "edgelist", ".tsv": "edgelist"}

_may_stream = ContextVar("may_stream", default=False)


@contextmanager
def streaming() -> Iterator[None]:
    """Graphs read within this block may leave their arcs in their files, as the verbs can allow.

    A program may rewrite a file that it has read, so `read_graph` alone always takes the arcs out.
    """
    token = _may_stream.set(True)
    try:
        yield
    finally:
        _may_stream.reset(token)


def _module(name: str) -> Any:
    if name not in _MODULES:
        raise InputError(f"unknown format {name!r}: choose one of {', '.join(FORMATS)}")
    return importlib.import_module(f"{__package__}.{_MODULES[name]}")


def binary_format(path: FilePath) -> str | None:
    start = first_bytes(path)
    refuse_foreign(path, start)
    if start.startswith(b"PK\3\4"):
        return "npz" if holds_arrays(path) else None
    if start.startswith(b"\x89HDF") or h5py.is_hdf5(path):
        return "hdf5"
    return (
        "parquet"
        if start.startswith(b"PAR1") and b"\0" in start
        else "bbk"
        if bbk.recognises(start)
        else None
    )


def _check_folders(shards: list[Shard]) -> None:
    """Hive takes the columns that it partitions by out of the files, and names folders after their values."""
    for folder in Path(shards[0].path).parts[:-1] if len(shards) > 1 else ():
        name, is_partition, _ = folder.partition("=")
        if (
            is_partition
            and could_matter(column_key(name))
            and not all(folder in Path(one.path).parts for one in shards)
        ):
            raise InputError(
                f"{shards[0].path}: the column {name!r} is in the folders' names only: write the table "
                "without partitioning by it"
            )


def _read_arcs(
    team: Team, path: GraphPath, name: str | None, encoding: str | None, hints: Hints
) -> tuple[str, Arcs]:
    shards = find_shards(team, path)
    _check_folders(shards)
    first = shards[0].path
    with team.agreement():
        found = binary_format(first) if team.rank == 0 else None
    if (name := name or team.broadcast(found)) == "parquet":
        return "parquet", _module("parquet").read(team, shards, hints)
    if name not in _BINARY:
        text = text_of(team, shards, encoding)
        if not name and ".adjlist" in map(str.lower, Path(first).suffixes) and not hints.columns:
            name = "adjlist"
        # A shard of an edge list may look like anything that is made of numbers.
        candidates = (
            ()
            if name
            else _RECOGNISED[:5]
            if hints.columns or hints.delimiter
            else _RECOGNISED[: -1 if shards[1:] else None]
        )
        if not hints.columns and name in (None, "adjlist", "edgelist"):
            refuse_precedence(text)
        name = next((one for one in candidates if _module(one).recognises(text)), name or "edgelist")
    if shards[1:] and name != "edgelist" and not (name == "json" and json_table.recognises(text)):
        raise InputError(f"{first}: only tables of arcs can come in shards, and this is read as {name}")
    if name in _BINARY:
        return str(name), _module(str(name)).read(team, first, hints)
    arcs = _module(str(name)).read(text, hints)
    arcs.doubts += text.doubts
    return str(name), arcs


def _direction(team: Team, arcs: Arcs) -> str:
    if arcs.undirected or arcs.symmetric:
        return "undirected"
    if team.any(any(back is not None for back in arcs.backs)):
        return "directed, with opposite arcs where the file gives them"
    if arcs.said_undirected and is_asymmetric(arcs.tails, arcs.heads, arcs.capacities, team):
        warn(
            team,
            f"{arcs.said_undirected}: the file calls itself undirected, but each line is read as one arc: "
            "pass --undirected to add the opposite arcs",
        )
    return "directed"


def reading_line(reading: dict[str, Any]) -> str:
    """How a graph's file was read, for people."""
    if "found" in reading:  # in a scan or a mine
        return f"{reading['format']}: {reading['found']}"
    roles = ("tail", "head", "capacity", "reverse_capacity")
    taken = [
        f"{role.replace('_', ' ')} = {f'column {value}' if isinstance(value, int) else repr(value)}"
        if (value := reading[role]) is not None
        else "every capacity is 1"
        for role in roles
        if role in reading
    ]
    taken += ["no flow through zones"] * ("first_thru_node" in reading)
    counts = f"{reading['vertices']} vertices, {reading['arcs']} arcs, {reading['direction']}"
    return f"{reading['format']}: {counts}" + "; " * bool(taken) + ", ".join(taken)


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
    need_terminals: bool = True,
    comm: Any = None,
) -> GraphRecord:
    """Collective. Read a graph of any format, each rank a slice of it.

    A table may come in shards: `path` is then a folder, a pattern or a list. `source` and `sink` are one or
    several of the file's own ids, or a mapping to their amounts, and replace those that it names.
    """
    team = Team.of(comm)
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
    )
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    if ids not in (None, "numbers", "names"):
        raise InputError(f"ids must be 'numbers' or 'names', not {ids!r}")
    given = {
        role: None if some is None else as_named(some) for role, some in (("source", source), ("sink", sink))
    }
    team.require_same(**{role: some and sorted(some) for role, some in given.items()})
    hints = Hints(
        delimiter,
        decimal,
        columns,
        header,
        ids,
        [one for some in given.values() for one in some or ()],
        _may_stream.get() and not undirected,
    )
    format, arcs = _read_arcs(team, path, format, encoding, hints)
    arcs.undirected |= bool(undirected)
    if isinstance(arcs.ids, np.ndarray) and ids != "names":
        arcs.doubts += [
            f"{name_of(path)}: {doubt}; --ids names confirms" for doubt in doubts_about(team, arcs.ids)
        ]
    for doubt in arcs.doubts:
        if not (arcs.undirected and "--undirected" in doubt):
            warn(team, doubt)
    direction = _direction(team, arcs)
    graph = arcs.graph(team)
    facts = {
        "format": arcs.columns.pop("layout", format),
        "vertices": graph.num_vertices,
        "arcs": graph.num_arcs,
    }
    graph.reading = {**facts, "direction": direction, **arcs.columns}
    try:
        if not graph.grid:
            graph.check_arcs()
        for role, in_file in (("source", arcs.sources), ("sink", arcs.sinks)):
            if named := given[role] or [id_text(one) for found in team.gather(in_file) for one in found]:
                set_terminals(graph, role, named)
                given[role] = graph.listed_terminals(role) if given[role] else None
            else:
                setattr(graph, f"{role}s", np.asarray(arcs.terminal_vertices.get(role, ()), np.int64))
        if need_terminals or len(graph.sources) and len(graph.sinks):
            graph.check_terminals()
    except InputError as error:
        cause = error if graph.num_arcs else f"it has no rows of arcs, and {error}"
        raise InputError(f"{name_of(path)}: {cause}") from None
    if arcs.first_through:
        _module(format).close_zones(graph, arcs.first_through, path)
    graph.origin = {
        "path": absolute(path),
        **given,
        **{name: hint for name, hint in hints._asdict().items() if name not in ("terminals", "may_stream")},
        "format": format,
        "undirected": undirected,
        "encoding": encoding,
    }
    return graph


def read_again(
    team: Team, origin: Mapping[str, Any], path: GraphPath | None, changes: dict[str, Any]
) -> GraphRecord:
    """Read a graph as its `origin` says, from `path` if given, with `changes` to the options."""
    options = {**origin, "path": path or origin["path"]}
    if os.path.basename(name_of(options["path"])) != os.path.basename(name_of(origin.get("path", ""))):
        options["format"] = None  # a file of another name may have been converted
    return read_graph(**{**options, **changes}, comm=team)


def format_for(path: FilePath) -> str | None:
    """Return the format of a graph that a file name's suffix stands for."""
    name = _USUAL_FORMATS.get(split_suffix(path)[0]) or format_named(path)
    return name if name in WRITTEN_FORMATS else None


def format_to_write(path: FilePath, named: str | None) -> str:
    """Return the format that is `named`, or else the suffix's. Refuse a suffix that would mislead."""
    name = named or format_for(path)
    check_suffix(path, "the graph", [name] if name in WRITTEN_FORMATS else WRITTEN_FORMATS)
    if name not in WRITTEN_FORMATS:
        raise InputError(
            f"{path}: cannot tell which format to write: pass --to with one of {', '.join(WRITTEN_FORMATS)}"
        )
    return str(name)


def write_graph(path: FilePath, graph: GraphRecord, format: str) -> None:
    if any(len(limited.vertex) for limited in graph.amounts):
        raise InputError(f"{path}: no graph format holds the terminals' amounts: give those when solving")
    _module(format).write(path, graph)


def save(path: FilePath, graph: GraphRecord) -> None:
    graph.team.require_same(path=os.path.normpath(path))
    name = format_to_write(path, format_for(path) or "hdf5")
    check_outputs(graph.team, [Output("the graph", path)])
    write_graph(path, graph, name)
