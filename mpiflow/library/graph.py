"""`Graph` and `read_graph`: the public face of a graph.

The rest of the package works on a `GraphRecord`. A `Graph` wraps one, and shows only the names that are
promised to programs.
"""

import copy
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.formats import files
from mpiflow.graph import building
from mpiflow.graph.fingerprint import fingerprint_of
from mpiflow.graph.record import GraphFields, GraphRecord
from mpiflow.parallel.team import Team
from mpiflow.storage import GraphPath


def _kept_in_record(name: str) -> Any:
    """Return a property that reads and writes the attribute `name` of a Graph's record."""

    def read(graph: "Graph") -> Any:
        return getattr(graph._record, name)

    def write(graph: "Graph", value: Any) -> None:
        if graph._record is None:  # the constructor is still collecting the fields to make the record from
            vars(graph)[name] = value
        else:
            setattr(graph._record, name, value)

    return property(read, write)


@dataclass(eq=False, repr=False)
class Graph(GraphFields):
    """Arcs with capacities, sources and sinks, spread over the ranks of a communicator.

    Build one with a `from_` method or `mpiflow.read_graph`. Arcs are numbered through the
    ranks' slices in rank order. Vertices are numbered from 0; `vertex_id` has the input's own ids.
    """

    # This is a field so that `dataclasses.replace` keeps what only the record holds, such as amounts.
    _record: GraphRecord = cast(GraphRecord, None)

    team = _kept_in_record("team")
    tail = _kept_in_record("tail")
    head = _kept_in_record("head")
    capacity = _kept_in_record("capacity")
    num_vertices = _kept_in_record("num_vertices")
    num_arcs = _kept_in_record("num_arcs")
    sources = _kept_in_record("sources")
    sinks = _kept_in_record("sinks")
    ids = _kept_in_record("ids")
    vertex_id = _kept_in_record("vertex_id")
    id_order = _kept_in_record("id_order")
    has_names = _kept_in_record("has_names")
    first_arc = _kept_in_record("first_arc")
    arc_offsets = _kept_in_record("arc_offsets")
    vertex_offsets = _kept_in_record("vertex_offsets")
    rounded_integers = _kept_in_record("rounded_integers")
    origin = _kept_in_record("origin")
    grid_shape = _kept_in_record("grid_shape")

    def __post_init__(self) -> None:
        """Move the fields that the constructor was given into a new record."""
        given = {field.name: vars(self).pop(field.name) for field in dataclasses.fields(GraphFields)}
        self._record = dataclasses.replace(self._record, **given) if self._record else GraphRecord(**given)

    @classmethod
    def _wrapping(cls, record: GraphRecord) -> Self:
        """Return a Graph around an existing record. Unlike the constructor, this is not collective."""
        graph = cls.__new__(cls)
        graph._record = record
        return graph

    def _with_record(self, record: GraphRecord) -> Self:
        """Return a Graph around another record, with any attributes that a program has added to this one."""
        graph = self._wrapping(record)
        vars(graph).update(vars(self), _record=record)
        return graph

    def __copy__(self) -> Self:
        """Return a Graph that shares the arrays, and whose attributes can be set independently."""
        return self._with_record(copy.copy(self._record))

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
        team = Team.of(comm)
        return cls._wrapping(building.graph_from_arcs(team, tail, head, capacity, source, sink, num_vertices))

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
        team = Team.of(comm)
        return cls._wrapping(
            building.graph_from_weights(team, terminal_weights, neighbour_weights, neighbours)
        )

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
        return cls._wrapping(building.graph_from_table(team, table, source, sink, columns, undirected))

    @classmethod
    def from_networkx(
        cls, G: Any, *, source: Any, sink: Any, capacity: str = "capacity", comm: Any = None
    ) -> "Graph":
        """Collective. Every rank passes the same NetworkX graph, of any kind, and keeps a slice of its edges.

        The arcs follow `G.edges`, an undirected edge giving two in a row. An edge without the attribute
        `capacity` is unlimited.
        """
        return cls._wrapping(building.graph_from_networkx(Team.of(comm), G, source, sink, capacity))

    def with_terminals(self, *, source: Any = None, sink: Any = None) -> "Graph":
        """Collective. A graph that shares these arcs, with other terminals, in the input's own ids.

        Each is one vertex, any collection of them, or a mapping to the most that each gives or takes. One
        that is left out stays.
        """
        return self._with_record(self._record.with_terminals(source=source, sink=sink))

    def ids_of(self, vertices: Array) -> Array:
        """Return the input's own ids of any vertices. Collective."""
        return self._record.ids_of(vertices)

    def at_vertices(self, share: Array, vertices: Array) -> Array:
        """Look up any `vertices` in an array of which each rank passes its share. Collective."""
        return self._record.at_vertices(share, vertices)

    def terminal_ends(self, chunk: slice | Array) -> tuple[Array, Array]:
        """Return the tails and heads of some of this rank's arcs, with the terminals merged.

        The first source stands for all sources without an amount, and likewise the first sink.
        """
        return self._record.terminal_ends(chunk)

    def cut_arcs(self, source_side: Array) -> Array:
        """Return the positions, in this rank's slice, of the arcs that leave the source side. Collective."""
        return self._record.cut_arcs(source_side)

    def check_arcs(self) -> None:
        """Raise an InputError if an arc has an end out of range or an invalid capacity. Collective."""
        self._record.check_arcs()

    def check_terminals(self) -> None:
        """Raise an InputError if terminals are missing or out of range, or one is both kinds. Collective."""
        self._record.check_terminals()

    def save(self, path: Any) -> None:
        """Collective. Write the format that the suffix names, or else HDF5, in which a grid stays a grid."""
        files.save(path, self._record)

    def fingerprint(self) -> str:
        """Return a hash of the ordered arcs and the terminals, the same on any ranks. Collective."""
        return fingerprint_of(self._record)


def record_of(graph: Graph) -> GraphRecord:
    """Return the record behind a Graph that a program has passed."""
    if not isinstance(graph, Graph):
        raise InputError(
            f"expected an mpiflow.Graph, not a {type(graph).__name__}: make one with mpiflow.read_graph, or "
            "with a method such as Graph.from_arcs"
        )
    return graph._record


def public_graph(record: GraphRecord) -> Graph:
    """Return a Graph around a record, to give to a program."""
    return Graph._wrapping(record)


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
) -> Graph:
    """Collective. Read a graph of any format, each rank a slice of it.

    A table may come in shards: `path` is then a folder, a pattern or a list. `source` and `sink` are one or
    several of the file's own ids, or a mapping to their amounts, and replace those that it names.
    """
    record = files.read_graph(
        path,
        source=source,
        sink=sink,
        format=format,
        undirected=undirected,
        delimiter=delimiter,
        decimal=decimal,
        columns=columns,
        header=header,
        encoding=encoding,
        ids=ids,
        need_terminals=need_terminals,
        comm=comm,
    )
    return public_graph(record)
