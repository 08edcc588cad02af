"""The graph as the user gave it, in the form that the whole package reads.

Programs never see this record. They get `mpiflow.Graph`, which wraps one.
"""

import copy
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64
from mpiflow.errors import InputError
from mpiflow.graph.amounts import Amounts, amounts_at
from mpiflow.graph.checks import check_arcs, common_capacities, has_long_integers
from mpiflow.graph.constraints import Constraints
from mpiflow.graph.ids import id_text, look_up_given_ids
from mpiflow.graph.rows import RowIndex, TableFacts
from mpiflow.graph.slices import ArcSlice
from mpiflow.graph.stream import Stream
from mpiflow.parallel.route import look_up
from mpiflow.parallel.team import Team, chunks_of


class Zones(NamedTuple):
    """The first vertices of a road network, at which flow may start or end, but which it may not pass."""

    count_of_vertices: int
    open_capacity: Array  # of this rank's arcs, as the file gives it

    def capacity_for(self, tail: Array, sources: Array) -> Array:
        """Return the capacities of this rank's arcs, with 0 for those out of a zone that is no source."""
        return np.where((tail < self.count_of_vertices) & ~np.isin(tail, sources), 0, self.open_capacity)


@dataclass(eq=False, repr=False)
class GraphFields:
    """The fields that `GraphRecord` shares with `mpiflow.Graph`. They are public, and so is their order."""

    team: Team
    tail: Array  # of each arc in this rank's slice, like `head` and `capacity`
    head: Array
    capacity: Array
    num_vertices: int
    sources: Array = field(default_factory=lambda: np.empty(0, np.int64))
    sinks: Array = field(default_factory=lambda: np.empty(0, np.int64))
    # The id of vertex 0 where ids are consecutive; otherwise this rank's share of the ids.
    ids: int | Array = 0
    # Whether the capacities are held as floats, though some were given as integers too long for a float.
    rounded_integers: bool = False
    # The arguments of `read_graph` that give this graph again.
    origin: dict[str, Any] = field(default_factory=dict)
    # The shape of this rank's slab, if the graph was made from a grid.
    grid_shape: tuple[int, ...] | None = None


@dataclass(eq=False, repr=False)
class GraphRecord(GraphFields, ArcSlice):
    """Arcs with capacities, sources and sinks. Each rank holds a slice of the arcs.

    Arcs are numbered through the ranks' slices in rank order, and vertices are numbered from 0. Making a
    record is collective. Where a method has a `kind` of terminal, 0 means the sources and 1 the sinks.
    """

    # How the graph's file was read, as `--json` shows it.
    reading: dict[str, Any] = field(default_factory=dict)
    # This rank's share of the ids in the program's own types, if files could not hold those. For results.
    given_ids: Array | None = None
    # The vertex number of each node, if the graph came from NetworkX.
    node_numbers: dict[Any, int] | None = None
    # The limits on what the sources supply, and on what the sinks take.
    amounts: tuple[Amounts, Amounts] = (Amounts(), Amounts())
    # The lower bounds of the arcs and the capacities of the vertices.
    constraints: Constraints = Constraints()
    # Gives those of `tail`, `head` and `capacity` that are not held as arrays.
    stream: Stream | None = None
    # The scan or the mine that the graph stands for.
    model: Any = None
    # The rows that the arcs came from.
    table: TableFacts = TableFacts()
    # The zones, if the graph is a road network that has some.
    zones: Zones | None = None

    def __post_init__(self) -> None:
        if self.tail is None:  # then `ArcSlice` makes each column from the stream when it is first read
            del self.tail, self.head, self.capacity
        self.num_own_arcs = self.stream.length if self.stream and not self.holds("tail") else len(self.tail)
        self.arc_offsets = self.team.offsets(self.num_own_arcs)
        self.vertex_offsets = self.team.even_offsets(self.num_vertices)
        self.num_arcs = int(self.arc_offsets[-1])
        self.first_arc = int(self.arc_offsets[self.team.rank])
        if self.holds("capacity"):
            given, self.capacity = self.capacity, common_capacities(self.team, self.capacity)
            self.note_rounding(given)

    def capacity_chunks(self) -> Iterator[tuple[Array, int]]:
        """Yield what `arc_capacity_chunks` does, and then on rank 0 the terminals' amounts."""
        yield from self.arc_capacity_chunks()
        for kind, limited in enumerate(self.amounts):
            if len(limited.vertex):
                yield self.counted_amounts(kind), 1

    def counted_amounts(self, kind: int) -> Array:
        """Return the limits on what the sources supply (`kind` 0) or on what the sinks take (`kind` 1).

        All ranks but rank 0 get an empty array, so that a sum over the ranks counts each limit once.
        """
        amounts = self.amounts[kind].amount
        if self.team.rank != 0:
            amounts = amounts[:0]
        return amounts.astype(np.float64 if self.has_real_capacities else np.int64)

    def terminal_arcs(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield this rank's arcs out of unlimited sources and into unlimited sinks, a chunk at a time.

        A terminal is unlimited if the user has not limited what it supplies or takes. Each item has the kind
        of terminal (0 for sources), the other ends of the arcs, and their capacities.
        """
        sources, sinks = self.unlimited_terminals
        grid = self.grid
        for chunk in grid.spans_at(np.r_[sources, sinks]) if grid else chunks_of(self.num_own_arcs):
            tail, head, capacity = self.arcs_in(chunk)
            for kind, (ends, others, terminals) in enumerate(((tail, head, sources), (head, tail, sinks))):
                chosen = ends == terminals[0] if len(terminals) == 1 else np.isin(ends, terminals)
                yield kind, others[chosen], capacity[chosen]

    def with_capacity(self, capacity: Array) -> "GraphRecord":
        """Return a graph with other capacities, which shares the tails and heads of this one. Collective."""
        graph = copy.copy(self)
        graph.capacity = common_capacities(self.team, capacity)
        return graph

    def note_rounding(self, *given: Any) -> None:
        """Set `rounded_integers` if one of the `given` integers lost digits as a float. Collective."""
        if self.has_real_capacities:
            self.rounded_integers |= self.team.any(has_long_integers(given))

    def make_capacities_real(self) -> None:
        """Hold the capacities as floats from now on. Collective."""
        given, self.capacity = self.capacity, self.capacity.astype(np.float64, copy=False)
        self.note_rounding(given, *(limited.amount for limited in self.amounts))

    def with_terminals(self, *, source: Any = None, sink: Any = None) -> "GraphRecord":
        """Return a graph with the same arcs and other terminals; see `Graph.with_terminals`. Collective."""
        if "first_thru_node" in self.reading:
            raise InputError("this road network's zones were closed for its first terminals: read it again")
        graph = copy.copy(self)
        graph.origin = dict(self.origin)
        # An empty mapping says that no vertex has an amount, as happens when all data have one sign.
        may_be_empty = []
        for role, given in (("source", source), ("sink", sink)):
            if given is None:
                continue
            ids, vertices = look_up_given_ids(self, given, role, self.node_numbers)
            amounts = []
            if isinstance(given, Mapping):
                amounts = [given[one] for one in ids]
                may_be_empty.append(role)
            graph.set_terminals(role, vertices, ids, amounts)
            if graph.origin:
                graph.origin[role] = graph.listed_terminals(role)
        graph.check_terminals(may_be_empty)
        return graph

    def set_terminals(self, role: str, vertices: Array, ids: Sequence[Any], amounts: Sequence[Any]) -> None:
        """Make `vertices` the sources or the sinks, as the `role` "source" or "sink" says. Collective.

        `ids` name the vertices in errors. `amounts` has a limit for each vertex, or is empty if none has one.
        """
        with self.team.agreement():
            limited = amounts_at(vertices, ids, amounts, role) if amounts else Amounts()
        if not self.team.agree((limited.vertex.tolist(), limited.amount.tolist())):
            raise InputError(f"the amounts of the {role}s must be the same on all ranks")
        terminals = np.unique(vertices).astype(np.int64)
        if role == "source":
            self.sources, self.amounts = terminals, (limited, self.amounts[1])
        else:
            self.sinks, self.amounts = terminals, (self.amounts[0], limited)
        self.rounded_integers |= limited.is_rounded
        if len(limited.vertex) and (self.has_real_capacities or limited.amount.dtype.kind == "f"):
            self.make_capacities_real()

    def listed_terminals(self, role: str) -> list[str] | dict[str, Any]:
        """Return the ids of the sources or the sinks in a form for `read_graph` and for JSON. Collective.

        If any of them has an amount, the result maps each id to its amount.
        """
        if role == "source":
            vertices, limited = self.sources, self.amounts[0]
        else:
            vertices, limited = self.sinks, self.amounts[1]
        texts = list(map(id_text, self.ids_of(vertices)))
        if not len(limited.vertex):
            return texts
        amount = dict(zip(limited.vertex.tolist(), limited.amount.tolist(), strict=True))
        return {text: amount.get(k, np.inf) for text, k in zip(texts, vertices.tolist(), strict=True)}

    @property
    def unlimited_terminals(self) -> tuple[Array, Array]:
        """The sources and the sinks that have no amount. The solver merges each kind into one vertex."""
        sources, sinks = (
            np.setdiff1d(terminals, limited.vertex) if len(limited.vertex) else terminals
            for terminals, limited in zip((self.sources, self.sinks), self.amounts, strict=True)
        )
        return sources, sinks

    def merge_terminals(self, vertices: Array) -> Array:
        """Return `vertices` with every unlimited source replaced by the first one, and likewise the sinks."""
        vertices = as_int64(vertices)
        for terminals in self.unlimited_terminals:
            if len(terminals) > 1:
                vertices = np.where(np.isin(vertices, terminals), terminals[0], vertices)
        return vertices

    def terminal_ends(self, chunk: slice | Array) -> tuple[Array, Array]:
        """Return the tails and the heads of some of this rank's arcs, after `merge_terminals`."""
        return self.merge_terminals(self.tail[chunk]), self.merge_terminals(self.head[chunk])

    @functools.cached_property
    def vertex_id(self) -> Array:
        """The input's own ids of this rank's share of the vertices."""
        if isinstance(self.ids, np.ndarray):
            return self.ids
        share = self.team.share(self.num_vertices)
        return np.arange(share.start + self.ids, share.stop + self.ids)

    @property
    def ids_for_result(self) -> Any:
        """The ids of `vertex_id` in the program's own types, or a function that makes consecutive ones."""
        if self.given_ids is not None:
            return self.given_ids
        if isinstance(self.ids, np.ndarray):
            return self.ids
        share = self.team.share(self.num_vertices)
        return functools.partial(np.arange, share.start + self.ids, share.stop + self.ids)

    @property
    def has_names(self) -> bool:
        """Whether the ids of the vertices are text rather than integers."""
        return isinstance(self.ids, np.ndarray) and self.ids.dtype.kind == "S"

    @functools.cached_property
    def id_order(self) -> Array:
        """The permutation that sorts this rank's `vertex_id`."""
        return np.argsort(self.vertex_id, kind="stable")

    def ids_of(self, vertices: Array) -> Array:
        """Return the input's own ids of any vertices. Collective."""
        if isinstance(self.ids, np.ndarray):
            return self.at_vertices(self.ids, vertices)
        return as_int64(vertices) + self.ids

    def at_vertices(self, share: Array, vertices: Array) -> Array:
        """Look up any `vertices` in an array of which each rank passes its share. Collective."""
        return look_up(self.team, self.vertex_offsets, share, vertices)

    def is_among(self, vertices: Array) -> Array:
        """Return for each vertex of this rank's share whether it is one of `vertices`."""
        first, end = self.vertex_offsets[self.team.rank : self.team.rank + 2]
        is_listed = np.zeros(end - first, np.bool_)
        is_listed[vertices[(first <= vertices) & (vertices < end)] - first] = True
        return is_listed

    def row_index(self) -> RowIndex:
        """Return a new index for converting between the graph's rows and its arcs. Collective."""
        return RowIndex(self.team, self.table, self.arc_offsets)

    def cut_arcs(self, source_side: Array) -> Array:
        """Return the positions, in this rank's slice, of the arcs that leave the source side. Collective."""
        found = [np.empty(0, np.int64)]
        for chunk in self.team.rounds(self.num_own_arcs):
            tail, head, _ = self.arcs_in(chunk)
            inside = np.flatnonzero(self.at_vertices(source_side, tail))
            found.append(chunk.start + inside[~self.at_vertices(source_side, head[inside])])
        return np.concatenate(found)

    def arcs_across(self, source_side: Array, vertex_in_cut: Array | None) -> tuple[Array, Array]:
        """Return the positions of this rank's arcs that leave a cut, and of those that count against it.

        The second are the arcs with a lower bound that come back across the cut. A vertex that is in the cut
        takes its flow in on the source side, and passes it on outside. Collective.
        """
        if not self.constraints.names:
            return self.cut_arcs(source_side), np.empty(0, np.int64)
        takes_inside = source_side if vertex_in_cut is None else source_side | vertex_in_cut
        passes_inside = source_side if vertex_in_cut is None else source_side & ~vertex_in_cut
        tail_inside = self.at_vertices(passes_inside, self.tail)
        head_inside = self.at_vertices(takes_inside, self.head)
        has_lower = False if self.constraints.lower is None else self.constraints.lower > 0
        return np.flatnonzero(tail_inside & ~head_inside), np.flatnonzero(
            head_inside & ~tail_inside & has_lower
        )

    def check_arcs(self) -> None:
        """Raise an InputError if an arc has an end out of range or an invalid capacity. Collective."""
        with self.team.agreement():
            for chunk in chunks_of(self.num_own_arcs) if self.stream else [slice(0, self.num_own_arcs)]:
                self.team.raise_if_stop_requested()
                check_arcs(*self.arcs_in(chunk), self.num_vertices, self.first_arc + chunk.start)

    def check_terminals(self, may_be_empty: Sequence[str] = ()) -> None:
        """Raise an InputError if terminals are missing or out of range, or one is both kinds. Collective.

        The roles "source" and "sink" that are listed in `may_be_empty` need no vertex.
        """
        sources, sinks = self.sources.tolist(), self.sinks.tolist()
        for role, terminals in (("source", sources), ("sink", sinks)):
            if not terminals and role not in may_be_empty:
                raise InputError(f"no {role} is given: name one with --{role}")
            for vertex in (min(terminals), max(terminals)) if terminals else ():
                if not 0 <= vertex < self.num_vertices:
                    raise InputError(
                        f"{role} {vertex} is out of range: vertices run from 0 to {self.num_vertices - 1}"
                    )
        if both := set(sources).intersection(sinks):
            raise InputError(
                f"vertex {id_text(self.ids_of(np.array([min(both)]))[0])} is both source and sink"
            )
