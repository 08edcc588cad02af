"""Between a file's own vertex ids, which may be sparse, huge or names, and vertex numbers. All collective."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any, Protocol
from uuid import UUID

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, narrowed, sorted_set
from mpiflow.errors import InputError
from mpiflow.graph.checks import whole_numbers
from mpiflow.parallel.route import Route, reslice, splitters_of
from mpiflow.parallel.team import Team

_ODD_SPACES = "\u00a0\u2007\u2009\u202f"
_PADDING = " \t\r\n\u00a0\ufeff"
_SPLITTER_SAMPLE = 256
_PIECES_A_ROUND, _MAX_ROUNDS = 16, 32
_CLOSE = 8  # table entries an id


class Numbered(Protocol):
    """What a graph knows of its ids."""

    team: Team
    num_vertices: int
    ids: int | Array
    vertex_offsets: Array

    @property
    def id_order(self) -> Array: ...

    @property
    def has_names(self) -> bool: ...


def id_text(vertex_id: Any) -> str:
    return vertex_id.decode(errors="replace") if isinstance(vertex_id, bytes) else str(vertex_id)


def plain_id(value: Any) -> Any:
    """An id of a warehouse's type as an integer or a name. Anything else stays as it is."""
    if isinstance(value, Decimal | float) and math.isfinite(value) and value == int(value):
        return int(value)
    if isinstance(value, bytes) and not value.decode(errors="surrogateescape").isprintable():
        return str(UUID(bytes=value)) if len(value) == 16 else value.hex()
    return str(value) if isinstance(value, UUID | Decimal) else value


def normal_name(name: str) -> str:
    """Without padding, and with accents composed."""
    return unicodedata.normalize("NFC", name.strip(_PADDING))


def plain_name(name: str) -> str:
    """With ordinary spaces as well."""
    return re.sub(f"[{_ODD_SPACES}]", " ", normal_name(name))


def listed(ids: Any) -> list[Any]:
    """One id, or any collection of them."""
    if (
        isinstance(ids, np.ndarray | list | tuple)
        or not isinstance(ids, Iterable)
        or isinstance(ids, str | bytes)
    ):
        return np.ravel(np.array(ids, object)).tolist()
    return list(ids)


def _lie_close(ids: Array) -> bool:
    """Whether a table over their range is quicker than sorting or searching."""
    return ids.dtype.kind == "i" and len(ids) > 0 and int(ids.max()) - int(ids.min()) <= _CLOSE * len(ids)


def _distinct(ids: Array) -> Array:
    if not _lie_close(ids):
        return sorted_set(ids)
    lowest = int(ids.min())
    present = np.zeros(int(ids.max()) - lowest + 1, np.bool_)
    present[np.subtract(ids, lowest, dtype=np.int64)] = True
    return (np.flatnonzero(present) + lowest).astype(ids.dtype)


def _distinct_and_places(ids: Array) -> tuple[Array, Array]:
    if not _lie_close(ids):
        return np.unique(ids, return_inverse=True)
    distinct = _distinct(ids)
    place = np.empty(int(distinct[-1]) - int(distinct[0]) + 1, np.int32)
    place[np.subtract(distinct, distinct[0], dtype=np.int64)] = np.arange(len(distinct))
    return distinct, place.take(np.subtract(ids, distinct[0], dtype=np.int64))


def _places(ids: Array, wanted: Array) -> Array:
    """Among sorted, distinct `ids`, which often have no gaps."""
    if ids.dtype.kind == "i" and len(ids) and int(ids[-1]) - int(ids[0]) == len(ids) - 1:
        return np.subtract(wanted, ids[0], dtype=np.int64)
    return ids.searchsorted(wanted)


def renumber(team: Team, pieces: list[Array]) -> Array:
    """Replace each piece of ids by numbers, and return this rank's share of the ids.

    Numbers follow the sorted order, which keeps any locality that the ids have. Each rank sorts one range.
    """
    own_type = np.result_type(*{piece.dtype for piece in pieces}) if pieces else None
    dtype = np.result_type(
        *[found for found in team.gather(own_type) if found is not None] or [np.dtype(np.int64)]
    )
    sample = np.concatenate([np.empty(0, dtype), *(piece[:: len(piece) // 64 + 1] for piece in pieces)])
    splitters = splitters_of(team, np.sort(sample)[:: len(sample) // _SPLITTER_SAMPLE + 1])
    step = max(_PIECES_A_ROUND, team.max(len(pieces)) // _MAX_ROUNDS)
    starts = range(0, team.max(len(pieces)), step)

    def batch(start: int) -> Array:
        return np.concatenate([np.empty(0, dtype), *pieces[start : start + step]])

    known = [np.empty(0, dtype)]
    for start in starts:
        distinct = _distinct(batch(start))
        known.append(Route(team, splitters.searchsorted(distinct, "right")).send(distinct))
        if sum(map(len, known[1:])) > len(known[0]):
            known = [_distinct(np.concatenate(known))]
    ids = _distinct(np.concatenate(known))
    offsets = team.offsets(len(ids))
    for start in starts:
        distinct, inverse = _distinct_and_places(batch(start))
        route = Route(team, splitters.searchsorted(distinct, "right"))
        numbers = narrowed(route.reply(offsets[team.rank] + _places(ids, route.send(distinct))))[inverse]
        for k in range(start, min(start + step, len(pieces))):
            pieces[k], numbers = np.split(numbers, [len(pieces[k])])
    ids = ids if dtype.kind == "S" else ids.astype(np.int64)
    return reslice(team, ids, offsets, team.even_offsets(int(offsets[-1])))


def vertices_of(graph: Numbered, ids: Array) -> Array:
    """The number of each id, or -1. All ranks pass the same ids."""
    if not isinstance(graph.ids, np.ndarray):
        return np.where((ids >= graph.ids) & (ids < graph.ids + graph.num_vertices), ids - graph.ids, -1)
    found = np.full(len(ids), -1)
    if len(graph.ids):
        order = graph.id_order
        position = order[np.minimum(graph.ids.searchsorted(ids, sorter=order), len(order) - 1)]
        found = np.where(graph.ids[position] == ids, graph.vertex_offsets[graph.team.rank] + position, -1)
    return graph.team.reduce(found, "MAX")


def vertices_of_own(graph: Numbered, ids: Array) -> Array:
    """Like `vertices_of`, where each rank passes ids of its own, which may be many.

    The ids in question and those of the graph meet on the rank that has their part of the sorted order.
    """
    if not isinstance(graph.ids, np.ndarray):
        return vertices_of(graph, as_int64(ids))
    team = graph.team
    dtype = np.result_type(*set().union(*team.gather({graph.ids.dtype.str, ids.dtype.str})))
    known, ids = graph.ids.astype(dtype, copy=False), ids.astype(dtype, copy=False)
    splitters = splitters_of(team, known[:: len(known) // _SPLITTER_SAMPLE + 1])
    listing, asking = (Route(team, splitters.searchsorted(one, "right")) for one in (known, ids))
    number = listing.send(graph.vertex_offsets[team.rank] + np.arange(len(known)))
    known, asked = listing.send(known), asking.send(ids)
    found = np.full(len(asked), -1)
    if len(known):
        order = np.argsort(known, kind="stable")
        position = order[np.minimum(known.searchsorted(asked, sorter=order), len(order) - 1)]
        found = np.where(known[position] == asked, number[position], -1)
    return asking.reply(found)


def named_vertices(graph: Numbered, texts: Sequence[str]) -> Array:
    """The number of each id as a user types it, or -1. A name is tried as it is, and then in plainer
    forms."""
    found = vertices_of(graph, _typed(graph, texts))
    for form in (normal_name, plain_name) if graph.has_names else ():
        if found.min(initial=0) < 0:
            found = np.where(found < 0, vertices_of(graph, _typed(graph, list(map(form, texts)))), found)
    return found


def exact_vertices(
    graph: Numbered, ids: Any, role: str, numbers: dict[Any, int] | None
) -> tuple[list[Any], Array]:
    """One id or a collection, as a program holds them: the ids as a list, and their vertices.

    `numbers` knows all ids, if given.
    """
    if numbers is not None:
        is_one = isinstance(ids, str | bytes) or not isinstance(ids, Iterable) or _number(numbers, ids) >= 0
        ids = [ids] if is_one else list(ids)
    else:
        ids = listed(ids)
    # Sets come in another order on each rank.
    ids = sorted(ids, key=id_text)
    texts = [id_text(plain_id(one)) for one in ids]
    if not graph.team.agree(texts):
        raise InputError(f"the {role} must be the same on all ranks")
    if numbers is not None:
        found = np.array([_number(numbers, one) for one in ids], np.int64)
    else:
        found = named_vertices(graph, texts)
    if np.any(found < 0):
        raise InputError(f"{role} {ids[np.argmin(found)]!r} is not a vertex of the graph")
    return ids, found


def _number(numbers: dict[Any, int], node: Any) -> int:
    with suppress(TypeError):
        return numbers.get(node, -1)
    return -1


def _typed(graph: Numbered, texts: Sequence[str]) -> Array:
    if graph.has_names:
        return np.array([text.encode(errors="surrogateescape") for text in texts], "S")
    numbers = np.full(len(texts), -(2**63))  # no reader accepts this id
    for k, text in enumerate(texts):
        with suppress(ValueError, OverflowError):
            numbers[k] = int(text)
    return numbers


def vertex_set(vertices: Any, name: str) -> Array:
    if type(vertices) is int and abs(vertices) < 2**63:
        return np.array([vertices])
    return np.unique(
        as_int64(
            whole_numbers(vertices.ravel() if isinstance(vertices, np.ndarray) else listed(vertices), name)
        )
    )
