"""The graph as the user gave it: each rank holds a slice of the arcs."""

import functools
import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpiflow.arrays import Array, as_int64
from mpiflow.errors import InputError
from mpiflow.graph.numbering import mix
from mpiflow.kernel import kernel
from mpiflow.parallel.route import look_up
from mpiflow.parallel.team import Team

MAX_VERTICES_A_RANK = 2**30
MAX_ARCS_A_RANK = 2**30
BYTES_A_VERTEX = 110
BYTES_AN_ARC = 44
_ODD = np.uint64(0xD1342543DE82EF95)


@dataclass(eq=False, repr=False)
class Graph:
    """Arcs with capacities, sources and sinks, spread over the ranks of a communicator.

    Build one with `from_arcs`, `from_grid` or `mpiflow.read_graph`. Arcs are numbered through the
    ranks' slices in rank order. Vertices are numbered from 0; `vertex_id` has the input's own ids.
    """

    team: Team
    tail: Array
    head: Array
    capacity: Array
    num_vertices: int
    sources: Array = field(default_factory=lambda: np.empty(0, np.int64))
    sinks: Array = field(default_factory=lambda: np.empty(0, np.int64))
    # The id of vertex 0 where ids are consecutive; otherwise this rank's share of the ids.
    ids: int | Array = 0
    # The capacities were written as integers, but some exceed int64, so they are held as floats.
    rounded_integers: bool = False
    # The arguments of `read_graph` that give this graph again.
    origin: dict[str, Any] = field(default_factory=dict)
    grid_shape: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        self.arc_offsets = self.team.offsets(len(self.tail))
        self.vertex_offsets = self.team.even_offsets(self.num_vertices)
        self.num_arcs = int(self.arc_offsets[-1])
        self.first_arc = int(self.arc_offsets[self.team.rank])
        self.capacity = common_capacities(self.team, self.capacity)

    def __repr__(self) -> str:
        return f"<Graph of {self.num_vertices} vertices and {self.num_arcs} arcs on {self.team.size} ranks>"

    @classmethod
    def from_arcs(
        cls,
        tail: Any,
        head: Any,
        capacity: Any,
        *,
        source: Any,
        sink: Any,
        num_vertices: int | None = None,
        comm: Any = None,
    ) -> "Graph":
        """Collective. Each rank passes any slice of the arcs, with vertices numbered from 0.

        `source` and `sink` are a vertex or several, the same on all ranks. `comm` defaults to all
        ranks of the job. The arrays are not copied, so leave them unchanged while the graph is in use.
        """
        team = Team.of(comm)
        with team.agreement():
            tail, head = whole_numbers(tail, "tail"), whole_numbers(head, "head")
            capacity = capacity_array(capacity)
            if not len(tail) == len(head) == len(capacity):
                raise InputError(
                    f"tail, head and capacity differ in length: {len(tail)}, {len(head)} and {len(capacity)}"
                )
            sources, sinks = (
                np.unique(as_int64(whole_numbers(np.ravel(ids), name)))
                for ids, name in ((source, "source"), (sink, "sink"))
            )
            if num_vertices is not None:
                num_vertices = int(whole_numbers([num_vertices], "num_vertices")[0])
        terminals = hashlib.sha256(sources.tobytes() + b"/" + sinks.tobytes()).digest()
        if len(set(team.gather((terminals, num_vertices)))) > 1:
            raise InputError("source, sink and num_vertices must be the same on all ranks")
        if num_vertices is None:
            num_vertices = 1 + team.max(max(ids.max(initial=0) for ids in (tail, head, sources, sinks)))
        check_size(team, num_vertices, team.sum(len(tail)))
        graph = cls(team, tail, head, capacity, num_vertices, sources, sinks)
        graph.check_arcs()
        graph.check_terminals()
        return graph

    @classmethod
    def from_grid(cls, terminal_weights: Any, neighbour_weights: Any, *, comm: Any = None) -> "Graph":
        """Collective. A 2D or 3D grid, of which each rank passes a slab along the first axis.

        A positive terminal weight is an arc from the source, a negative one an arc to the sink.
        `neighbour_weights` is a number, an array like the slab, or a list with one of those for each
        axis; entry p joins p, in both directions, to its successor on that axis. `Result.mask` is the
        cut in the slab's shape.
        """
        from mpiflow.graph.grid import grid_graph

        return grid_graph(Team.of(comm), terminal_weights, neighbour_weights)

    @functools.cached_property
    def vertex_id(self) -> Array:
        """The input's own ids of this rank's share of the vertices."""
        if isinstance(self.ids, np.ndarray):
            return self.ids
        share = self.team.share(self.num_vertices)
        return np.arange(share.start + self.ids, share.stop + self.ids)

    @property
    def has_names(self) -> bool:
        return isinstance(self.ids, np.ndarray) and self.ids.dtype.kind == "S"

    @functools.cached_property
    def id_order(self) -> Array:
        """The permutation that sorts this rank's `vertex_id`."""
        return np.argsort(self.vertex_id, kind="stable")

    def ids_of(self, vertices: Array) -> Array:
        """Collective. The input's own ids of any vertices."""
        if isinstance(self.ids, np.ndarray):
            return self.at_vertices(self.ids, vertices)
        return as_int64(vertices) + self.ids

    def at_vertices(self, share: Array, vertices: Array) -> Array:
        """Collective. Entries of an array over the vertices, of which each rank has its share."""
        return look_up(self.team, self.vertex_offsets, share, vertices)

    def terminal_ends(self, chunk: slice | Array) -> tuple[Array, Array]:
        """Tails and heads, with the first source standing for all sources, and likewise the sinks."""
        tail, head = as_int64(self.tail[chunk]), as_int64(self.head[chunk])
        for group in (self.sources, self.sinks):
            if len(group) > 1:
                tail, head = (np.where(np.isin(ends, group), group[0], ends) for ends in (tail, head))
        return tail, head

    def cut_arcs(self, source_side: Array) -> Array:
        """Collective. Positions in this rank's slice of the arcs that leave the source side."""
        found = [np.empty(0, np.int64)]
        for chunk in self.team.chunks(len(self.tail)):
            inside = np.flatnonzero(self.at_vertices(source_side, self.tail[chunk]))
            found.append(chunk.start + inside[~self.at_vertices(source_side, self.head[chunk][inside])])
        return np.concatenate(found)

    def check_arcs(self) -> None:
        with self.team.agreement():
            for name, ends in (("tail", self.tail), ("head", self.head)):
                # Read as unsigned, negative ids are huge.
                limit = min(self.num_vertices, np.iinfo(ends.dtype).max + 1)
                if len(ends) and int(ends.view(f"u{ends.itemsize}").max()) >= limit:
                    arc = int(np.argmax((ends < 0) | (ends >= self.num_vertices)))
                    raise InputError(
                        f"arc {self.first_arc + arc}: {name} {ends[arc]} is out of range: "
                        f"vertices run from 0 to {self.num_vertices - 1}"
                    )
            check_capacities(self.capacity, lambda arc: f"arc {self.first_arc + arc}")

    def check_terminals(self) -> None:
        for name, group in (("source", self.sources), ("sink", self.sinks)):
            if not len(group):
                raise InputError(f"no {name} is given: name one with --{name}")
            if len(outside := group[(group < 0) | (group >= self.num_vertices)]):
                raise InputError(
                    f"{name} {outside[0]} is out of range: vertices run from 0 to {self.num_vertices - 1}"
                )
        if len(both := np.intersect1d(self.sources, self.sinks)):
            raise InputError(f"vertex {id_text(self.ids_of(both[:1])[0])} is both source and sink")

    def fingerprint(self) -> str:
        """Collective. A hash of the arcs in their order and the terminals, the same on any ranks."""
        total = 0
        for chunk in self.team.chunks(len(self.tail)):
            tail, head, capacity = (
                as_int64(self.tail[chunk]),
                as_int64(self.head[chunk]),
                self.capacity[chunk],
            )
            capacity = (
                as_int64(capacity) if capacity.dtype.kind == "i" else np.require(capacity, None, ["C", "W"])
            )
            total += int(_hash_arcs(self.first_arc + chunk.start, tail, head, capacity))
        total = sum(self.team.gather(total)) % 2**64
        summary = (total, self.num_vertices, self.num_arcs, self.sources.tolist(), self.sinks.tolist())
        return hashlib.sha256(repr(summary).encode()).hexdigest()[:32]


@kernel
def _hash_arcs(first_arc: int, tail: Array, head: Array, capacity: Array) -> np.uint64:
    """Equal numbers hash alike, whether held as integers or floats."""
    total = np.uint64(0)
    for k in range(len(tail)):
        is_whole = capacity[k] < 2.0**62 and np.int64(capacity[k]) == capacity[k]
        bits = np.int64(capacity[k]) if is_whole else -np.float64(capacity[k]).view(np.int64)
        total += mix(
            (mix(first_arc + k) + np.uint64(tail[k])) * _ODD
            + mix(np.uint64(head[k]) * _ODD ^ np.uint64(bits))
        )
    return total


def id_text(vertex_id: Any) -> str:
    return vertex_id.decode(errors="replace") if isinstance(vertex_id, bytes) else str(vertex_id)


def _flat(values: Any, name: str) -> Array:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, not of shape {array.shape}")
    return array


def whole_numbers(values: Any, name: str) -> Array:
    """`values` as int32 or int64."""
    array = _flat(values, name)
    if array.dtype in (np.int32, np.int64):
        return array
    if array.dtype.kind not in "iuf" or not np.all((array == np.floor(array)) & (np.abs(array) < 2**63)):
        raise InputError(f"{name} must hold whole numbers below 2^63")
    return array.astype(np.int64)


def capacity_array(values: Any, name: str = "capacity") -> Array:
    """`values` as int32, int64 or float64. Integers past int64 become its largest value.

    That changes no answer: a flow that could tell the difference is refused as too large.
    """
    array = _flat(values, name)
    if array.dtype in (np.int32, np.int64, np.float64):
        if not isinstance(values, list | tuple) or array.dtype.kind == "i":
            return array
        array = np.array(values, object)  # numpy turns large Python integers into floats
    if array.dtype == object and all(isinstance(value, int | np.integer) for value in array):
        return np.array([min(max(int(value), -(2**63)), 2**63 - 1) for value in array], np.int64)
    if array.dtype == np.uint64:
        array = np.minimum(array, 2**63 - 1)
    if array.dtype.kind in "biu":
        return array.astype(np.int64)
    try:
        if array.dtype.kind in "fO":
            return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must hold real numbers, not {array.dtype}")


def common_capacities(team: Team, capacity: Array) -> Array:
    """Collective. Floats on all ranks if any rank has some, and integers otherwise."""
    if team.any(capacity.dtype.kind == "f" and len(capacity)):
        return capacity.astype(np.float64, copy=False)
    return capacity if capacity.dtype.kind == "i" else capacity.astype(np.int64)


def check_capacities(capacity: Array, place: Callable[[int], str]) -> None:
    if not capacity.min(initial=0) >= 0:
        arc = int(np.argmin(capacity >= 0))
        fault = "is negative" if capacity[arc] < 0 else "is not a number (NaN)"
        raise InputError(f"{place(arc)}: capacity {capacity[arc]} {fault}")


def check_size(team: Team, num_vertices: int, num_arcs: int, place: str = "the graph") -> None:
    """Refuse counts that cannot be held, before anything is allocated for them."""
    if num_vertices < 0 or num_arcs < 0:
        raise InputError(f"{place}: the numbers of vertices and arcs cannot be negative")
    if num_vertices > MAX_VERTICES_A_RANK * team.size or num_arcs > MAX_ARCS_A_RANK * team.size:
        raise InputError(
            f"{place}: {num_vertices} vertices and {num_arcs} arcs are past the limit of 2^30 of each "
            f"for a rank, on {team.size} rank(s)"
        )
    needed = (BYTES_A_VERTEX * num_vertices + 12 * num_arcs) // team.size  # the arcs as read, at the least
    if team.any(needed > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")):
        raise InputError(
            f"{place}: {num_vertices} vertices and {num_arcs} arcs need over {needed / 2**30:.0f} GiB "
            f"on each of {team.size} rank(s), which is more than a node has"
        )
