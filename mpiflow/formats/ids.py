"""Between a file's own vertex ids, which may be sparse, huge or names, and vertex numbers. All collective."""

import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, narrowed, sorted_set
from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs
from mpiflow.graph.arcs import Graph, id_text
from mpiflow.parallel.route import Route, reslice
from mpiflow.parallel.team import Team

_SPLITTER_SAMPLE = 256
_PIECES_A_ROUND = 16


def renumber(team: Team, arcs: Arcs) -> None:
    """Number the ids in sorted order, which keeps any locality they have. Each rank sorts one range."""
    pieces = arcs.tails + arcs.heads
    own_type = np.result_type(*{piece.dtype for piece in pieces}) if pieces else None
    dtype = np.result_type(
        *[found for found in team.gather(own_type) if found is not None] or [np.dtype(np.int64)]
    )
    sample = np.concatenate([np.empty(0, dtype), *(piece[:: len(piece) // 64 + 1] for piece in pieces)])
    sample = np.sort(np.concatenate(team.gather(np.sort(sample)[:: len(sample) // _SPLITTER_SAMPLE + 1])))
    splitters = sample[np.arange(1, team.size) * len(sample) // team.size] if len(sample) else sample
    starts = range(0, team.max(len(pieces)), _PIECES_A_ROUND)

    def batch(start: int) -> Array:
        return np.concatenate([np.empty(0, dtype), *pieces[start : start + _PIECES_A_ROUND]])

    known = [np.empty(0, dtype)]
    for start in starts:
        distinct = sorted_set(batch(start))
        known.append(Route(team, splitters.searchsorted(distinct, "right")).send(distinct))
        if sum(map(len, known[1:])) > len(known[0]):
            known = [sorted_set(np.concatenate(known))]
    ids = sorted_set(np.concatenate(known))
    offsets = team.offsets(len(ids))
    for start in starts:
        distinct, inverse = np.unique(batch(start), return_inverse=True)
        route = Route(team, splitters.searchsorted(distinct, "right"))
        numbers = narrowed(route.reply(offsets[team.rank] + ids.searchsorted(route.send(distinct))))[inverse]
        for k in range(start, min(start + _PIECES_A_ROUND, len(pieces))):
            pieces[k], numbers = np.split(numbers, [len(pieces[k])])
    arcs.tails, arcs.heads = pieces[: len(pieces) // 2], pieces[len(pieces) // 2 :]
    arcs.num_vertices = int(offsets[-1])
    ids = ids if dtype.kind == "S" else ids.astype(np.int64)
    arcs.ids = reslice(team, ids, offsets, team.even_offsets(arcs.num_vertices))


def vertices_of(graph: Graph, ids: Array) -> Array:
    """The number of each id, or -1. All ranks pass the same ids."""
    if not isinstance(graph.ids, np.ndarray):
        return np.where((ids >= graph.ids) & (ids < graph.ids + graph.num_vertices), ids - graph.ids, -1)
    found = np.full(len(ids), -1)
    if len(graph.ids):
        order = graph.id_order
        position = order[np.minimum(graph.ids.searchsorted(ids, sorter=order), len(order) - 1)]
        found = np.where(graph.ids[position] == ids, graph.vertex_offsets[graph.team.rank] + position, -1)
    return graph.team.reduce(found, "MAX")


def find_terminals(graph: Graph, ids: Sequence[Any], role: str) -> Array:
    """Vertices from ids as a user types them. A comma separates ids, unless it is part of a name."""
    texts = [id_text(vertex).strip() for vertex in ids]
    found = vertices_of(graph, _typed(graph, texts))
    pieces = [
        piece.strip()
        for text, vertex in zip(texts, found, strict=True)
        if vertex < 0
        for piece in text.split(",")
    ]
    more = vertices_of(graph, _typed(graph, pieces))
    if np.any(more < 0):
        extent = (
            ""
            if isinstance(graph.ids, np.ndarray)
            else f", whose ids run from {graph.ids} to {graph.ids + graph.num_vertices - 1}"
        )
        raise InputError(f"{role} {pieces[np.argmin(more)]!r} is not a vertex of the graph{extent}")
    return np.unique(np.r_[found[found >= 0], more])


def _typed(graph: Graph, texts: list[str]) -> Array:
    if graph.has_names:
        return np.array(
            [unicodedata.normalize("NFC", text).encode(errors="surrogateescape") for text in texts], "S"
        )
    numbers = np.full(len(texts), -(2**63))  # no reader accepts this id
    for k, text in enumerate(texts):
        with suppress(ValueError, OverflowError):
            numbers[k] = int(text)
    return numbers
