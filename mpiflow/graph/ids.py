"""Converting between the input's own vertex ids and vertex numbers.

An *id* is what the input calls a vertex: an integer, which may be huge or one of a sparse set, or a name,
which is held as bytes. A vertex's *number* runs from 0. Each rank holds the ids of its share of the numbers,
unless the ids are consecutive integers, for which the first one is enough.
"""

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

_UNUSUAL_SPACES = "\u00a0\u2007\u2009\u202f"  # no-break, figure, thin and narrow no-break
_PADDING = " \t\r\n\u00a0\ufeff"
# A rank samples up to this many ids from each of its arrays, and offers up to `_SAMPLES_PER_RANK` of them for
# dividing the sorted ids among the ranks. Larger samples divide the ids more evenly, but take longer to sort.
_SAMPLES_PER_PIECE = 64
_SAMPLES_PER_RANK = 256
# `renumber` sends at least this many arrays of ids in one exchange. More need fewer exchanges, but larger
# buffers.
_MIN_PIECES_PER_BATCH = 16
# With many arrays, the batches grow so that there are about this many. More batches need smaller buffers, but
# more exchanges.
_PREFERRED_BATCHES = 32
# Integer ids go through a table over their range if it has at most this many entries for each id. A larger
# value spares sparser ids the sorting, but lets the table take more memory and time.
_MAX_TABLE_ENTRIES_PER_ID = 8
_NO_SUCH_ID = -(2**63)  # no reader accepts this id, so it matches no vertex


class GraphWithIds(Protocol):
    """The parts of a `GraphRecord` that are needed to look up ids."""

    team: Team
    num_vertices: int
    vertex_offsets: Array

    @property
    def ids(self) -> int | Array:
        """The id of vertex 0 if the ids are consecutive, and otherwise this rank's share of the ids."""

    @property
    def id_order(self) -> Array:
        """The permutation that sorts this rank's share of the ids."""

    @property
    def has_names(self) -> bool:
        """Whether the ids are text rather than integers."""


def id_text(vertex_id: Any) -> str:
    """Return a vertex id as a string, decoding it if it is bytes."""
    return vertex_id.decode(errors="replace") if isinstance(vertex_id, bytes) else str(vertex_id)


def plain_id(value: Any) -> Any:
    """Return an id of one of the types that databases export as an integer or a string.

    A whole Decimal or float becomes an integer. A UUID, any other Decimal, and bytes that cannot be printed
    become strings. Anything else stays as it is.
    """
    if isinstance(value, Decimal | float) and math.isfinite(value) and value == int(value):
        return int(value)
    if isinstance(value, bytes) and not value.decode(errors="surrogateescape").isprintable():
        return str(UUID(bytes=value)) if len(value) == 16 else value.hex()
    return str(value) if isinstance(value, UUID | Decimal) else value


def normal_name(name: str) -> str:
    """Return a name without padding at its ends, and with its accents composed (Unicode's NFC)."""
    return unicodedata.normalize("NFC", name.strip(_PADDING))


def name_with_plain_spaces(name: str) -> str:
    """Return the `normal_name`, with no-break and thin spaces replaced by ordinary ones."""
    return re.sub(f"[{_UNUSUAL_SPACES}]", " ", normal_name(name))


def listed(ids: Any) -> list[Any]:
    """Return a single id, or any collection of ids, as a flat list."""
    is_single = isinstance(ids, str | bytes) or not isinstance(ids, Iterable)
    if is_single or isinstance(ids, np.ndarray | list | tuple):
        return np.ravel(np.array(ids, object)).tolist()
    return list(ids)


def _are_dense(ids: Array) -> bool:
    """Return whether `ids` are integers so close together that a table over their range beats sorting."""
    if ids.dtype.kind != "i" or not len(ids):
        return False
    return int(ids.max()) - int(ids.min()) <= _MAX_TABLE_ENTRIES_PER_ID * len(ids)


def _distinct(ids: Array) -> Array:
    """Return the distinct ids in ascending order."""
    if not _are_dense(ids):
        return sorted_set(ids)
    lowest = int(ids.min())
    is_present = np.zeros(int(ids.max()) - lowest + 1, np.bool_)
    is_present[np.subtract(ids, lowest, dtype=np.int64)] = True
    return (np.flatnonzero(is_present) + lowest).astype(ids.dtype)


def _distinct_and_inverse(ids: Array) -> tuple[Array, Array]:
    """Return the distinct ids in ascending order, and the position of each of `ids` among them."""
    if not _are_dense(ids):
        return np.unique(ids, return_inverse=True)
    distinct = _distinct(ids)
    position = np.empty(int(distinct[-1]) - int(distinct[0]) + 1, np.int32)
    position[np.subtract(distinct, distinct[0], dtype=np.int64)] = np.arange(len(distinct))
    return distinct, position.take(np.subtract(ids, distinct[0], dtype=np.int64))


def _positions_among(ids: Array, wanted: Array) -> Array:
    """Return the position of each `wanted` id in `ids`, which are sorted and distinct, and include it."""
    # Ids often have no gaps, and then need no search.
    if ids.dtype.kind == "i" and len(ids) and int(ids[-1]) - int(ids[0]) == len(ids) - 1:
        return np.subtract(wanted, ids[0], dtype=np.int64)
    return ids.searchsorted(wanted)


def _thinned(values: Array, most: int) -> Array:
    """Return at most `most` evenly spaced entries of `values`."""
    return values[:: len(values) // most + 1]


def _common_dtype(team: Team, pieces: list[Array]) -> np.dtype:
    """Return a dtype that holds the `pieces` of all ranks, or int64 if there are none. Collective."""
    own = np.result_type(*{piece.dtype for piece in pieces}) if pieces else None
    dtypes = [dtype for dtype in team.gather(own) if dtype is not None]
    return np.result_type(*dtypes) if dtypes else np.dtype(np.int64)


def renumber(team: Team, pieces: list[Array]) -> Array:
    """Number the distinct ids of all ranks from 0, and return the ids of this rank's share. Collective.

    Each array of ids in `pieces` is replaced, in that list, by an array of vertex numbers. The numbers follow
    the sorted order of the ids, which keeps any locality that the ids have.
    """
    dtype = _common_dtype(team, pieces)
    sample = np.concatenate([np.empty(0, dtype), *(_thinned(piece, _SAMPLES_PER_PIECE) for piece in pieces)])
    splitters = splitters_of(team, _thinned(np.sort(sample), _SAMPLES_PER_RANK))
    batch_length = max(_MIN_PIECES_PER_BATCH, team.max(len(pieces)) // _PREFERRED_BATCHES)
    batch_starts = range(0, team.max(len(pieces)), batch_length)

    def batch_at(start: int) -> Array:
        return np.concatenate([np.empty(0, dtype), *pieces[start : start + batch_length]])

    # In the first pass, each rank collects the distinct ids in its range of the sorted order.
    received = [np.empty(0, dtype)]
    for start in batch_starts:
        distinct = _distinct(batch_at(start))
        received.append(Route(team, splitters.searchsorted(distinct, "right")).send(distinct))
        # Merging whenever the new arrivals outnumber the merged ids bounds the memory that repeats take.
        if sum(map(len, received[1:])) > len(received[0]):
            received = [_distinct(np.concatenate(received))]
    ids = _distinct(np.concatenate(received))
    offsets = team.offsets(len(ids))

    # In the second pass, each rank asks those ranks for the numbers of the ids in its pieces.
    for start in batch_starts:
        distinct, inverse = _distinct_and_inverse(batch_at(start))
        route = Route(team, splitters.searchsorted(distinct, "right"))
        numbers = route.reply(offsets[team.rank] + _positions_among(ids, route.send(distinct)))
        numbers = narrowed(numbers)[inverse]
        for k in range(start, min(start + batch_length, len(pieces))):
            pieces[k], numbers = np.split(numbers, [len(pieces[k])])
    ids = ids if dtype.kind == "S" else ids.astype(np.int64)
    return reslice(team, ids, offsets, team.even_offsets(int(offsets[-1])))


def vertices_of(graph: GraphWithIds, ids: Array) -> Array:
    """Return the vertex number of each id, or -1 if it has none. All ranks pass the same ids. Collective."""
    if not isinstance(graph.ids, np.ndarray):
        return np.where((ids >= graph.ids) & (ids < graph.ids + graph.num_vertices), ids - graph.ids, -1)
    found = np.full(len(ids), -1)
    if len(graph.ids):
        order = graph.id_order
        position = order[np.minimum(graph.ids.searchsorted(ids, sorter=order), len(order) - 1)]
        found = np.where(graph.ids[position] == ids, graph.vertex_offsets[graph.team.rank] + position, -1)
    return graph.team.reduce(found, "MAX")


def vertices_of_own(graph: GraphWithIds, ids: Array) -> Array:
    """Return the vertex number of each id, or -1 if it has none. Each rank passes its own ids. Collective.

    The ids may be many. They meet the graph's ids on the rank that has their range of the sorted order.
    """
    if not isinstance(graph.ids, np.ndarray):
        return vertices_of(graph, as_int64(ids))
    team = graph.team
    dtypes = set().union(*team.gather({graph.ids.dtype.str, ids.dtype.str}))
    dtype = np.result_type(*dtypes)
    known, ids = graph.ids.astype(dtype, copy=False), ids.astype(dtype, copy=False)
    splitters = splitters_of(team, _thinned(known, _SAMPLES_PER_RANK))
    known_route = Route(team, splitters.searchsorted(known, "right"))
    query_route = Route(team, splitters.searchsorted(ids, "right"))
    number = known_route.send(graph.vertex_offsets[team.rank] + np.arange(len(known)))
    known, asked = known_route.send(known), query_route.send(ids)
    found = np.full(len(asked), -1)
    if len(known):
        order = np.argsort(known, kind="stable")
        position = order[np.minimum(known.searchsorted(asked, sorter=order), len(order) - 1)]
        found = np.where(known[position] == asked, number[position], -1)
    return query_route.reply(found)


def named_vertices(graph: GraphWithIds, texts: Sequence[str]) -> Array:
    """Return the vertex number of each id that a user has typed, or -1 if it has none. Collective.

    All ranks pass the same texts. A name that is not found is tried again without padding and with composed
    accents, and then with plain spaces too.
    """
    found = vertices_of(graph, _ids_from_texts(graph, texts))
    if graph.has_names:
        for rewrite in (normal_name, name_with_plain_spaces):
            if found.min(initial=0) < 0:
                rewritten = _ids_from_texts(graph, list(map(rewrite, texts)))
                found = np.where(found < 0, vertices_of(graph, rewritten), found)
    return found


def look_up_given_ids(
    graph: GraphWithIds, ids: Any, role: str, numbers: dict[Any, int] | None
) -> tuple[list[Any], Array]:
    """Look up one id, or a collection of ids, that a program passes as Python objects. Collective.

    Return the ids as a list sorted by their text, and their vertex numbers. An unknown id raises an
    InputError, which calls it a `role`. For a graph from NetworkX, `numbers` maps every node to its vertex.
    """
    if numbers is not None:
        # A node may itself be a collection, such as a tuple.
        is_single = (
            isinstance(ids, str | bytes) or not isinstance(ids, Iterable) or _node_number(numbers, ids) >= 0
        )
        ids = [ids] if is_single else list(ids)
    else:
        ids = listed(ids)
    # A set may come in another order on each rank.
    ids = sorted(ids, key=id_text)
    texts = [id_text(plain_id(vertex_id)) for vertex_id in ids]
    if not graph.team.agree(texts):
        raise InputError(f"the {role} must be the same on all ranks")
    if numbers is not None:
        found = np.array([_node_number(numbers, node) for node in ids], np.int64)
    else:
        found = named_vertices(graph, texts)
    if np.any(found < 0):
        raise InputError(f"{role} {ids[np.argmin(found)]!r} is not a vertex of the graph")
    return ids, found


def _node_number(numbers: dict[Any, int], node: Any) -> int:
    """Return the vertex number of a NetworkX node, or -1 if it is unknown or cannot be hashed."""
    with suppress(TypeError):
        return numbers.get(node, -1)
    return -1


def _ids_from_texts(graph: GraphWithIds, texts: Sequence[str]) -> Array:
    """Return texts as ids of the graph's type: bytes if it has names, and otherwise integers.

    In the second case, a text that is no integer becomes an id that no vertex has.
    """
    if graph.has_names:
        return np.array([text.encode(errors="surrogateescape") for text in texts], "S")
    ids = np.full(len(texts), _NO_SUCH_ID)
    for k, text in enumerate(texts):
        with suppress(ValueError, OverflowError):
            ids[k] = int(text)
    return ids


def vertex_set(vertices: Any, name: str) -> Array:
    """Return one vertex number, or a collection of them, as a sorted int64 array without repeats.

    Anything but whole numbers raises an InputError that calls them `name`.
    """
    if type(vertices) is int and abs(vertices) < 2**63:
        return np.array([vertices])
    flat = vertices.ravel() if isinstance(vertices, np.ndarray) else listed(vertices)
    return np.unique(as_int64(whole_numbers(flat, name)))
