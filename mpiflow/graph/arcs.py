"""The graph as the user gave it: each rank holds a slice of the arcs."""

import copy
import functools
import hashlib
import importlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64
from mpiflow.errors import InputError
from mpiflow.graph.amounts import Amounts, amounts_at
from mpiflow.graph.checks import (
    capacity_array,
    check_arcs,
    check_size,
    common_capacities,
    has_long_integers,
    whole_numbers,
)
from mpiflow.graph.grid import Grid
from mpiflow.graph.ids import exact_vertices, id_text, listed, vertex_set
from mpiflow.graph.nodes import ids_of_nodes, networkx_arcs
from mpiflow.graph.slices import ArcSlice
from mpiflow.graph.stream import Stream
from mpiflow.graph.table import table_arcs
from mpiflow.parallel.route import look_up
from mpiflow.parallel.team import Team, chunks_of


@dataclass(eq=False, repr=False)
class Graph(ArcSlice):
    """Arcs with capacities, sources and sinks, spread over the ranks of a communicator.

    Build one with a `from_` method or `mpiflow.read_graph`. Arcs are numbered through the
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
    # The capacities are held as floats, though some were given as integers that a float may not hold.
    rounded_integers: bool = False
    # The arguments of `read_graph` that give this graph again.
    origin: dict[str, Any] = field(default_factory=dict)
    grid_shape: tuple[int, ...] | None = None
    _reading: dict[str, Any] = field(default_factory=dict)  # how its file was read, as `--json` shows it
    _given_ids: Array | None = None  # for results, where a program's ids are not what files can hold
    _numbers: dict[Any, int] | None = None  # of NetworkX's nodes
    _amounts: tuple[Amounts, Amounts] = (Amounts(), Amounts())  # of the sources, and of the sinks
    _stream: Stream | None = None  # gives those of tail, head and capacity that are not held
    _model: Any = None  # the scan or the mine that it stands for

    def __post_init__(self) -> None:
        if self.tail is None:
            del self.tail, self.head, self.capacity
        self.arc_offsets = self.team.offsets(
            len(self.tail) if "tail" in vars(self) or not self._stream else self._stream.length
        )
        self.vertex_offsets = self.team.even_offsets(self.num_vertices)
        self.num_arcs = int(self.arc_offsets[-1])
        self.first_arc = int(self.arc_offsets[self.team.rank])
        self._own_arcs = int(self.arc_offsets[self.team.rank + 1]) - self.first_arc
        if "capacity" in vars(self):
            given, self.capacity = self.capacity, common_capacities(self.team, self.capacity)
            self._note_rounding(given)

    @classmethod
    def _of_stream(cls, team: Team, stream: Stream, num_vertices: int, **fields: Any) -> "Graph":
        """Collective."""
        is_real = np.dtype(stream.capacity_type).kind == "f"
        if team.any(is_real and stream.length):
            stream.capacity_type = np.float64
        elif is_real:
            stream.capacity_type = np.int64
        absent = cast(Array, None)
        return cls(team, absent, absent, absent, num_vertices, _stream=stream, **fields)

    def _capacities(self) -> Iterator[tuple[Array, int]]:
        """Like `_arc_capacities`, and on rank 0 the amounts too."""
        yield from self._arc_capacities()
        yield from ((self._own_amounts(kind), 1) for kind in (0, 1) if len(self._amounts[kind].vertex))

    def _own_amounts(self, kind: int) -> Array:
        """Those of the sources (0) or the sinks (1), which rank 0 counts for all."""
        amounts = self._amounts[kind].amount[: None if self.team.rank == 0 else 0]
        return amounts.astype(np.float64 if self._is_real else np.int64)

    def _terminal_arcs(self) -> Iterator[tuple[int, Array, Array]]:
        """Pieces of this rank's arcs out of unlimited sources (0) or into such sinks (1): the other ends, and
        the capacities."""
        sources, sinks = self._unlimited
        grid = self._grid
        for chunk in grid.spans_at(np.r_[sources, sinks]) if grid else chunks_of(self._own_arcs):
            tail, head, capacity = self._arcs(chunk)
            for kind, (ends, others, group) in enumerate(((tail, head, sources), (head, tail, sinks))):
                chosen = ends == group[0] if len(group) == 1 else np.isin(ends, group)
                yield kind, others[chosen], capacity[chosen]

    def _with_capacity(self, capacity: Array) -> "Graph":
        """Collective. A graph that shares the ends of these arcs."""
        graph = copy.copy(self)
        graph.capacity = common_capacities(self.team, capacity)
        return graph

    def _note_rounding(self, *given: Any) -> None:
        """Collective. See whether some numbers lose digits among these capacities."""
        if self._is_real:
            self.rounded_integers |= self.team.any(has_long_integers(given))

    def _make_real(self) -> None:
        """Collective. Hold the capacities as floats from now on."""
        given, self.capacity = self.capacity, self.capacity.astype(np.float64, copy=False)
        self._note_rounding(given, *(amounts.amount for amounts in self._amounts))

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

        `source` and `sink` are a vertex, several, or a mapping to the most that each gives or takes, the same
        on all ranks. `comm` defaults to all ranks of the job. The arrays are not copied, so leave them
        unchanged while the graph is in use.
        """
        team, given = Team.of(comm), capacity
        with team.agreement():
            tail, head = whole_numbers(tail, "tail"), whole_numbers(head, "head")
            capacity = capacity_array(capacity)
            if not len(tail) == len(head) == len(capacity):
                raise InputError(
                    f"tail, head and capacity differ in length: {len(tail)}, {len(head)} and {len(capacity)}"
                )
            sources, sinks = vertex_set(source, "source"), vertex_set(sink, "sink")
            if num_vertices is not None:
                num_vertices = int(whole_numbers([num_vertices], "num_vertices")[0])
        mappings = {
            role: one for role, one in (("source", source), ("sink", sink)) if isinstance(one, Mapping)
        }
        if not team.agree((sources.tobytes(), sinks.tobytes(), num_vertices, list(mappings))):
            raise InputError("source, sink and num_vertices must be the same on all ranks")
        if num_vertices is None:
            num_vertices = 1 + team.max(max(ids.max(initial=0) for ids in (tail, head, sources, sinks)))
        check_size(team, num_vertices, team.sum(len(tail)))
        graph = cls(team, tail, head, capacity, num_vertices, sources, sinks)
        graph._note_rounding(given)
        graph.check_arcs()
        graph.check_terminals(list(mappings))
        return graph.with_terminals(**mappings) if mappings else graph

    @classmethod
    def from_grid(
        cls, terminal_weights: Any, neighbour_weights: Any, *, neighbours: Any = None, comm: Any = None
    ) -> "Graph":
        """Collective. A grid of 1 to 4 axes, of which each rank passes a slab along the first axis.

        A positive terminal weight is an arc from the source, a negative one an arc to the sink, and a masked
        one leaves its cell out. `neighbours` is 4 or 8, or 6, 18 or 26, or a list of offsets; by default the
        axes. `neighbour_weights` is a number or an array like the slab, or a list with one of those, or a
        pair (there, back), for each offset. Entry p joins p to p + offset. `Result.mask` is the cut in the
        slab's shape.
        """
        graph = cls._of_grid(Grid(Team.of(comm), terminal_weights, neighbour_weights, neighbours))
        graph._note_rounding(terminal_weights, neighbour_weights)
        return graph

    @classmethod
    def _of_grid(cls, grid: Grid) -> "Graph":
        """Collective."""
        team, (sources, sinks) = grid.team, grid.cells + np.arange(2)[:, None]
        check_size(team, grid.cells + 2, team.sum(grid.length), is_lattice=True)
        graph = cls._of_stream(team, grid, grid.cells + 2, sources=sources, sinks=sinks)
        grid.check_links()
        graph.grid_shape = grid.bias.shape
        return graph

    @classmethod
    def from_table(
        cls,
        table: Any,
        *,
        source: Any,
        sink: Any,
        columns: Any = None,
        undirected: bool = False,
        comm: Any = None,
    ) -> "Graph":
        """Collective. Each rank passes any slice of a pandas, Polars or Arrow table, or a dict of columns.

        Ids are any integers or strings. Columns are chosen by name as in a CSV file, or by `columns`: those
        of the tail, the head and, if wanted, the capacity and the reverse capacity. With `undirected`, each
        arc is followed by its opposite.
        """
        team = Team.of(comm)
        team.require_same(columns=None if columns is None else list(columns), undirected=bool(undirected))
        rows, ids = table_arcs(team, table, columns, undirected)
        graph = cls(team, rows.tail, rows.head, rows.capacity, team.sum(len(ids)), ids=ids)
        graph.rounded_integers |= graph.capacity.dtype.kind == "f" and team.any(rows.has_long_integers)
        graph._given_ids = np.strings.decode(ids, errors="replace") if graph.has_names else None
        source, sink = (one if isinstance(one, Mapping) else listed(one) for one in (source, sink))
        return graph.with_terminals(source=source, sink=sink)

    @classmethod
    def from_networkx(
        cls, G: Any, *, source: Any, sink: Any, capacity: str = "capacity", comm: Any = None
    ) -> "Graph":
        """Collective. Every rank passes the same NetworkX graph, of any kind, and keeps a slice of its edges.

        The arcs follow `G.edges`, an undirected edge giving two in a row. An edge without the attribute
        `capacity` is unlimited.
        """
        team = Team.of(comm)
        tail, head, capacities, widths, number = networkx_arcs(team, G, capacity)
        ids, given = ids_of_nodes(list(number), team.share(len(number)))
        graph = cls(team, tail, head, capacities, len(number), ids=ids, _given_ids=given, _numbers=number)
        graph._note_rounding(widths)
        graph.check_arcs()
        return graph.with_terminals(source=source, sink=sink)

    def with_terminals(self, *, source: Any = None, sink: Any = None) -> "Graph":
        """Collective. A graph that shares these arcs, with other terminals, in the input's own ids.

        Each is one vertex, any collection of them, or a mapping to the most that each gives or takes. One
        that is left out stays.
        """
        if "first_thru_node" in self._reading:
            raise InputError("this road network's zones were closed for its first terminals: read it again")
        graph = copy.copy(self)
        graph.origin = dict(self.origin)
        for role, given in (("source", source), ("sink", sink)):
            if given is not None:
                ids, vertices = exact_vertices(self, given, role, self._numbers)
                graph._set_terminals(
                    role, vertices, ids, [given[one] for one in ids] if isinstance(given, Mapping) else []
                )
                if graph.origin:
                    graph.origin[role] = graph._listed_terminals(role)
        # An empty mapping says that no vertex has an amount, as happens when all data have one sign.
        graph.check_terminals(
            [role for role, one in (("source", source), ("sink", sink)) if isinstance(one, Mapping)]
        )
        return graph

    def _set_terminals(self, role: str, vertices: Array, ids: Sequence[Any], amounts: Sequence[Any]) -> None:
        """Collective. `amounts` has an entry for each of the `vertices`, which `ids` name, or is empty."""
        setattr(self, f"{role}s", np.unique(vertices).astype(np.int64))
        with self.team.agreement():
            own = amounts_at(vertices, ids, amounts, role) if amounts else Amounts()
        if not self.team.agree((own.vertex.tolist(), own.amount.tolist())):
            raise InputError(f"the amounts of the {role}s must be the same on all ranks")
        self._amounts = (own, self._amounts[1]) if role == "source" else (self._amounts[0], own)
        self.rounded_integers |= own.is_rounded
        if len(own.vertex) and (self._is_real or own.amount.dtype.kind == "f"):
            self._make_real()

    def _listed_terminals(self, role: str) -> list[str] | dict[str, Any]:
        """Collective. As `read_graph` takes them and JSON holds them."""
        vertices, limited = getattr(self, f"{role}s"), self._amounts[role == "sink"]
        texts = list(map(id_text, self.ids_of(vertices)))
        amount = dict(zip(limited.vertex.tolist(), limited.amount.tolist(), strict=True))
        return (
            {text: amount.get(k, np.inf) for text, k in zip(texts, vertices.tolist(), strict=True)}
            if amount
            else texts
        )

    @property
    def _unlimited(self) -> tuple[Array, Array]:
        """The sources and the sinks that have no amount. The solver merges each kind into one vertex."""
        sources, sinks = (
            np.setdiff1d(group, limited.vertex) if len(limited.vertex) else group
            for group, limited in zip((self.sources, self.sinks), self._amounts, strict=True)
        )
        return sources, sinks

    @functools.cached_property
    def vertex_id(self) -> Array:
        """The input's own ids of this rank's share of the vertices."""
        if isinstance(self.ids, np.ndarray):
            return self.ids
        share = self.team.share(self.num_vertices)
        return np.arange(share.start + self.ids, share.stop + self.ids)

    @property
    def _ids_for_result(self) -> Any:
        """Like `vertex_id`, in the program's own types. Consecutive ids are made only when read."""
        if self._given_ids is not None or isinstance(self.ids, np.ndarray):
            return self.ids if self._given_ids is None else self._given_ids
        share = self.team.share(self.num_vertices)
        return functools.partial(np.arange, share.start + self.ids, share.stop + self.ids)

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
        """Tails and heads, with the first source standing for all without an amount, and likewise the
        sinks."""
        return self._merged(self.tail[chunk], self.head[chunk])

    def _merged(self, tail: Array, head: Array) -> tuple[Array, Array]:
        return self._merged_ends(as_int64(tail)), self._merged_ends(as_int64(head))

    def _merged_ends(self, ends: Array) -> Array:
        for group in self._unlimited:
            if len(group) > 1:
                ends = np.where(np.isin(ends, group), group[0], ends)
        return ends

    def cut_arcs(self, source_side: Array) -> Array:
        """Collective. Positions in this rank's slice of the arcs that leave the source side."""
        found = [np.empty(0, np.int64)]
        for chunk in self.team.rounds(self._own_arcs):
            tail, head, _ = self._arcs(chunk)
            inside = np.flatnonzero(self.at_vertices(source_side, tail))
            found.append(chunk.start + inside[~self.at_vertices(source_side, head[inside])])
        return np.concatenate(found)

    def check_arcs(self) -> None:
        with self.team.agreement():
            for chunk in chunks_of(self._own_arcs) if self._stream else [slice(0, self._own_arcs)]:
                self.team.heed_stop()
                check_arcs(*self._arcs(chunk), self.num_vertices, self.first_arc + chunk.start)

    def check_terminals(self, _may_lack: Sequence[str] = ()) -> None:
        sources, sinks = self.sources.tolist(), self.sinks.tolist()
        for name, group in (("source", sources), ("sink", sinks)):
            if not group and name not in _may_lack:
                raise InputError(f"no {name} is given: name one with --{name}")
            for vertex in (min(group), max(group)) if group else ():
                if not 0 <= vertex < self.num_vertices:
                    raise InputError(
                        f"{name} {vertex} is out of range: vertices run from 0 to {self.num_vertices - 1}"
                    )
        if both := set(sources).intersection(sinks):
            raise InputError(
                f"vertex {id_text(self.ids_of(np.array([min(both)]))[0])} is both source and sink"
            )

    def save(self, path: Any) -> None:
        """Collective. Write the format that the suffix names, or else HDF5, in which a grid stays a grid."""
        importlib.import_module("mpiflow.formats.files").save(path, self)  # the formats build on this module

    def fingerprint(self) -> str:
        """Collective. A hash of the arcs in their order and the terminals, the same on any ranks."""
        return self._fingerprints(None)[0]

    def _fingerprints(self, numbers: Array | None) -> tuple[str, str]:
        """Return the fingerprint, and one that ignores the order of the arcs. Collective.

        With `numbers`, this rank's arcs count as if they had those numbers.
        """
        sums = self.team.gather(self._hash(self.first_arc, numbers))
        in_order, in_any_order = (self._digest(sum(column) % 2**64) for column in zip(*sums, strict=True))
        return in_order, in_any_order

    def _digest(self, total: int) -> str:
        summary = (total, self.num_vertices, self.num_arcs, self.sources.tolist(), self.sinks.tolist())
        limits = [
            [
                (vertex, int(most) if most % 1 == 0 else most)
                for vertex, most in zip(one.vertex.tolist(), one.amount.tolist(), strict=True)
            ]
            for one in self._amounts
        ]
        return hashlib.sha256(repr((*summary, limits) if any(limits) else summary).encode()).hexdigest()[:32]
