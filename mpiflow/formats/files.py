"""Graph files: one module a format, and here the choice between them. All collective."""

import importlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mpiflow.errors import InputError
from mpiflow.formats import FORMATS
from mpiflow.formats.common import COMPRESSORS, Arcs, Hints
from mpiflow.formats.ids import find_terminals
from mpiflow.formats.text import TextFile, first_bytes
from mpiflow.graph.arcs import Graph, id_text
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath

_MODULES = dict(
    zip(FORMATS, ("dimacs", "metis", "matrix_market", "edge_list", "npz", "hdf5_graph"), strict=True)
)
_SUFFIXES = {
    "dimacs": ".max .dimacs .inp .dat .gr",
    "metis": ".graph .metis .mgraph",
    "mtx": ".mtx .mm",
    "edgelist": ".csv .tsv .txt .e .el .edges .edgelist",
    "npz": ".npz",
    "hdf5": ".h5 .hdf5 .hdf",
}


def _module(name: str) -> Any:
    if name not in _MODULES:
        raise InputError(f"unknown format {name!r}: choose one of {', '.join(FORMATS)}")
    return importlib.import_module(f"{__package__}.{_MODULES[name]}")


def _read_arcs(
    team: Team, path: FilePath, name: str | None, encoding: str | None, hints: Hints
) -> tuple[str, Arcs]:
    with team.agreement():
        magic = first_bytes(path)
    name = name or (
        "hdf5" if magic.startswith(b"\x89HDF") else "npz" if magic.startswith(b"PK\3\4") else None
    )
    if name in ("hdf5", "npz"):
        return name, _module(name).read(team, path)
    text = TextFile(team, path, encoding)
    candidates = () if name or hints.columns or hints.delimiter else ("mtx", "dimacs", "metis")
    name = next(
        (candidate for candidate in candidates if _module(candidate).recognises(text)), name or "edgelist"
    )
    return name, _module(name).read(text, hints)


def read_graph(
    path: FilePath,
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
    need_terminals: bool = True,
    comm: Any = None,
) -> Graph:
    """Collective. Read a graph of any format, each rank a slice of it.

    `source` and `sink` are one or several of the file's own ids, and replace those that it names.
    """
    team = Team.of(comm)
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    hints = Hints(delimiter, decimal, columns, header)
    format, arcs = _read_arcs(team, path, format, encoding, hints)
    if undirected and not arcs.symmetric:
        arcs.mirror()
    graph = arcs.graph(team)
    given = {"source": source, "sink": sink}
    given = {
        role: None if ids is None else [id_text(one) for one in np.ravel(ids)] for role, ids in given.items()
    }
    try:
        graph.check_arcs()
        for role, in_file in (("source", arcs.sources), ("sink", arcs.sinks)):
            ids = given[role] or [vertex for found in team.gather(in_file) for vertex in found]
            vertices = (
                find_terminals(graph, ids, role) if ids else arcs.terminal_vertices.get(role, np.empty(0))
            )
            setattr(graph, f"{role}s", np.asarray(vertices, np.int64))
        if need_terminals or len(graph.sources) and len(graph.sinks):
            graph.check_terminals()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    graph.origin = {
        "path": os.path.abspath(path),
        **given,
        **hints._asdict(),
        "format": format,
        "undirected": undirected,
        "encoding": encoding,
    }
    return graph


def read_again(team: Team, origin: dict[str, Any], path: FilePath | None, changes: dict[str, Any]) -> Graph:
    """Read a graph as its `origin` says, from `path` if given, with `changes` to the options."""
    options = {**origin, "path": path or origin["path"]}
    if os.path.basename(options["path"]) != os.path.basename(origin.get("path", "")):
        options["format"] = None  # a file of another name may have been converted
    return read_graph(**{**options, **changes}, comm=team)


def format_for(path: FilePath) -> str | None:
    """The format that a file name's suffix stands for."""
    suffixes = [suffix.lower() for suffix in Path(path).suffixes]
    compressed = bool(suffixes) and suffixes[-1] in COMPRESSORS
    suffix = suffixes[-1 - compressed] if len(suffixes) > compressed else None
    name = next((name for name, known in _SUFFIXES.items() if suffix in known.split()), None)
    return None if compressed and name in ("npz", "hdf5") else name


def format_to_write(path: FilePath, named: str | None) -> str:
    if (name := named or format_for(path)) not in FORMATS:
        raise InputError(
            f"{path}: cannot tell which graph format to write: pass --to with one of {', '.join(FORMATS)}"
        )
    return str(name)


def write_graph(path: FilePath, graph: Graph, format: str) -> None:
    _module(format).write(path, graph)
