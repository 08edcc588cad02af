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
from mpiflow.graph.by_row import flow_and_cut_by_row
from mpiflow.graph.columns import NamedColumns
from mpiflow.graph.fingerprint import fingerprint_of
from mpiflow.graph.record import GraphFields, GraphRecord
from mpiflow.parallel.team import Team
from mpiflow.run.result import Result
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
    """A directed graph with capacities, sources and sinks, spread over the ranks of a communicator.

    Make one with `read_graph` or with a method such as `Graph.from_arcs`, rather than with the constructor.
    Each rank holds a *slice* of the arcs, and arcs are numbered from 0 through the slices in rank order.
    Vertices are numbered from 0 too, and each rank has an even *share* of them. The numbers of the vertices
    may differ from their *ids*, which are what the input calls them.

    Attributes
    ----------
    tail, head : array of int
        The numbers of the vertices at which this rank's arcs start and end. A grid makes these arrays, and
        `capacity`, when they are first read.
    capacity : array
        The capacities of this rank's arcs.
    num_vertices, num_arcs : int
        The size of the whole graph.
    sources, sinks : array of int
        The numbers of all sources and all sinks.
    vertex_id : array
        The ids of this rank's share of the vertices. Names are held as UTF-8 bytes.
    ids : int or array
        The id of vertex 0 if the ids are consecutive integers, and otherwise the same as `vertex_id`.
    has_names : bool
        Whether the ids are text rather than integers.
    id_order : array of int
        The permutation that sorts `vertex_id`.
    first_arc : int
        The number of this rank's first arc.
    arc_offsets, vertex_offsets : array of int
        The number of each rank's first arc or vertex, followed by the total.
    grid_shape : tuple of int, or None
        The shape of this rank's slab, if the graph is a grid.
    rounded_integers : bool
        Whether the capacities are floats, though some were given as integers too long for a float.
    origin : dict
        The arguments of `read_graph` that give this graph again. It is empty for a graph made in memory.
    team : object
        The ranks that hold the graph. It has `rank` and `size`, and can be passed as any `comm`.

    Examples
    --------
    >>> import mpiflow
    >>> graph = mpiflow.Graph.from_arcs([0, 0, 1], [1, 2, 2], [5, 2, 3], source=0, sink=2)
    >>> graph.num_vertices, graph.num_arcs
    (3, 3)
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
        lower: Any = None,
        vertex_capacities: Any = None,
        comm: Any = None,
    ) -> "Graph":
        """Make a graph from arrays of arcs, of which each rank passes any slice. Collective.

        The arrays are not copied, so leave them unchanged while the graph is in use.

        Parameters
        ----------
        tail, head : array of int
            The vertices at which this rank's arcs start and end, numbered from 0.
        capacity : array
            The capacity of each arc: an integer, a float or infinity, and not negative.
        source, sink : int, collection of int, or mapping
            The terminals, by their numbers, and the same on all ranks. A mapping gives the most that each
            source supplies or each sink takes.
        num_vertices : int, optional
            The default is one more than the largest vertex that is named.
        lower : array, optional
            The least flow on each arc.
        vertex_capacities : mapping or array, optional
            The most flow that may pass through a vertex, and the same on all ranks. A mapping gives it for
            some vertices. An array gives it for all, with infinity for no limit.
        comm : MPI communicator, optional
            The ranks that take part. The default is all ranks of the job.

        Examples
        --------
        >>> import mpiflow
        >>> graph = mpiflow.Graph.from_arcs([0, 0, 1], [1, 2, 2], [5, 2, 3], source=0, sink=2)
        >>> mpiflow.solve(graph).value
        5
        """
        record = building.graph_from_arcs(Team.of(comm), tail, head, capacity, source, sink, num_vertices)
        building.constrain_numbered_graph(record, lower, vertex_capacities)
        return cls._wrapping(record)

    @classmethod
    def from_grid(
        cls, terminal_weights: Any, neighbour_weights: Any, *, neighbours: Any = None, comm: Any = None
    ) -> "Graph":
        """Make a graph whose vertices are the cells of a grid with 1 to 4 axes. Collective.

        Each rank passes a *slab*, which is its own range of the first axis. The graph keeps a copy of the
        weights and no list of arcs. The source and the sink come after the cells. `Result.mask` gives the cut
        in the shape of the slab.

        Parameters
        ----------
        terminal_weights : array
            One weight for each cell of the slab. A positive weight is an arc from the source, and a negative
            one an arc to the sink. A masked cell is left out of the graph.
        neighbour_weights : number, array or list
            The capacities between neighbours. A number, or an array in the shape of the slab, serves all
            offsets in both directions. A list has one of those, or a pair `(there, back)` of them, for each
            offset. Entry p of an array belongs to the link from cell p to cell p + offset.
        neighbours : int or list of offsets, optional
            Which cells are joined: 4 or 8 in 2D, 6, 18 or 26 in 3D, or a list of offsets. By default, a cell
            is joined to its neighbours along the axes.
        comm : MPI communicator, optional
            The ranks that take part. The default is all ranks of the job.

        Examples
        --------
        >>> import mpiflow
        >>> graph = mpiflow.Graph.from_grid([[9, 1, -9], [9, -1, -9]], 2)
        >>> mpiflow.solve(graph).mask.tolist()
        [[True, False, False], [True, False, False]]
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
        key: str | int | None = None,
        lower: str | int | None = None,
        vertex_capacities: Any = None,
        comm: Any = None,
    ) -> "Graph":
        """Make a graph with an arc for each row of a table, of which each rank passes any slice. Collective.

        Parameters
        ----------
        table : pandas, Polars or Arrow table, or dict of columns
            This rank's rows. The ids of the vertices may be any integers or strings.
        source, sink : id, collection of ids, or mapping
            The terminals, by their ids, and the same on all ranks. A mapping gives the most that each source
            supplies or each sink takes.
        columns : sequence, optional
            The columns of the tail, the head and, if wanted, the capacity and the reverse capacity. By
            default they are recognised by their names, as in a CSV file.
        undirected : bool
            Whether to follow each arc by its opposite, with the same capacity.
        key : str or int, optional
            The column of a table that holds an id for each row. `Tracker.update` and `batch` then name the
            rows by those ids. No two rows may have the same.
        lower : str or int, optional
            The column that holds the least flow on each arc. A missing value is 0.
        vertex_capacities : mapping, optional
            The most flow that may pass through each of some vertices, by id, and the same on all ranks.
        comm : MPI communicator, optional
            The ranks that take part. The default is all ranks of the job.

        Examples
        --------
        >>> import mpiflow
        >>> table = {"from": ["a", "a", "b"], "to": ["b", "c", "c"], "capacity": [5, 2, 3]}
        >>> graph = mpiflow.Graph.from_table(table, source="a", sink="c")
        >>> mpiflow.solve(graph).flow.tolist()
        [3, 2, 3]
        """
        named = NamedColumns(key, lower)
        record = building.graph_from_table(Team.of(comm), table, source, sink, columns, named, undirected)
        building.limit_vertices(record, vertex_capacities)
        return cls._wrapping(record)

    @classmethod
    def from_networkx(
        cls,
        G: Any,
        *,
        source: Any,
        sink: Any,
        capacity: str = "capacity",
        lower: str | None = None,
        vertex_capacities: Any = None,
        comm: Any = None,
    ) -> "Graph":
        """Make a graph from a NetworkX graph of any kind. Collective.

        The arcs are numbered in the order of `G.edges`, and an undirected edge gives two consecutive arcs.

        Parameters
        ----------
        G : NetworkX graph
            The same graph on all ranks. Each rank keeps a slice of its edges.
        source, sink : node, collection of nodes, or mapping
            The terminals, as nodes of `G`, and the same on all ranks. A mapping gives the most that each
            source supplies or each sink takes.
        capacity : str
            The attribute that holds an edge's capacity. An edge without it is unlimited.
        lower : str, optional
            The attribute that holds the least flow on an edge of a directed graph. The default is 0.
        vertex_capacities : str or mapping, optional
            The most flow that may pass through a node: the attribute that holds it, or a mapping from nodes.
        comm : MPI communicator, optional
            The ranks that take part. The default is all ranks of the job.

        Examples
        --------
        >>> import mpiflow, networkx
        >>> roads = networkx.Graph([("a", "b", {"capacity": 4}), ("b", "c")])
        >>> mpiflow.solve(mpiflow.Graph.from_networkx(roads, source="a", sink="c")).value
        4
        """
        team = Team.of(comm)
        return cls._wrapping(
            building.graph_from_networkx(team, G, source, sink, capacity, lower, vertex_capacities)
        )

    def with_terminals(self, *, source: Any = None, sink: Any = None) -> "Graph":
        """Return a graph that shares the arcs of this one, and has other sources or sinks. Collective.

        Parameters
        ----------
        source, sink : id, collection of ids, or mapping
            The terminals, by their ids, and the same on all ranks. A mapping gives the most that each source
            supplies or each sink takes. If you leave out `source` or `sink`, it stays as it is.

        Examples
        --------
        >>> import mpiflow
        >>> table = {"from": ["a", "a", "b"], "to": ["b", "c", "c"], "capacity": [5, 2, 3]}
        >>> graph = mpiflow.Graph.from_table(table, source="a", sink="c")
        >>> mpiflow.solve(graph.with_terminals(sink="b")).value
        5
        >>> mpiflow.solve(graph.with_terminals(source={"a": 1})).value
        1
        """
        return self._with_record(self._record.with_terminals(source=source, sink=sink))

    def ids_of(self, vertices: Array) -> Array:
        """Return the ids that the input gave to some vertices. Collective.

        Parameters
        ----------
        vertices : array of int
            The numbers of any vertices. Each rank may ask for different ones.

        Examples
        --------
        >>> import mpiflow
        >>> graph = mpiflow.read_graph("network.max")  # DIMACS files count from 1
        >>> graph.sinks.tolist(), graph.ids_of(graph.sinks).tolist()
        ([5], [6])
        """
        return self._record.ids_of(vertices)

    def at_vertices(self, share: Array, vertices: Array) -> Array:
        """Return the entries of some vertices in an array that is spread over the ranks. Collective.

        Parameters
        ----------
        share : array
            An entry for each vertex in this rank's share, as in `Result.source_side`.
        vertices : array of int
            The numbers of any vertices. Each rank may ask for different ones.

        Examples
        --------
        >>> import mpiflow
        >>> graph = mpiflow.Graph.from_arcs([0, 0, 1], [1, 2, 2], [5, 2, 3], source=0, sink=2)
        >>> graph.at_vertices(mpiflow.solve(graph).source_side, graph.head).tolist()
        [True, False, False]
        """
        return self._record.at_vertices(share, vertices)

    def terminal_ends(self, chunk: slice | Array) -> tuple[Array, Array]:
        """Return the tails and the heads of some arcs, with the sources merged and the sinks merged.

        The first source without a limit on its amount stands for all such sources, and likewise the sinks.

        Parameters
        ----------
        chunk : slice or array of int
            The positions of the arcs in this rank's slice.

        Examples
        --------
        >>> import mpiflow
        >>> graph = mpiflow.Graph.from_arcs([0, 1], [2, 2], [1, 1], source=[0, 1], sink=2)
        >>> tail, head = graph.terminal_ends(slice(None))
        >>> tail.tolist()
        [0, 0]
        """
        return self._record.terminal_ends(chunk)

    def cut_arcs(self, source_side: Array) -> Array:
        """Return the positions, in this rank's slice, of the arcs that leave the source side. Collective.

        These are no rows of an undirected table, and on several ranks they are not the arcs' numbers. To pick
        rows, or to update them in a `Tracker`, use `by_row`. That also knows of vertices in the cut.

        Parameters
        ----------
        source_side : array of bool
            Whether each vertex in this rank's share is on the source side, as in `Result.source_side`.

        Examples
        --------
        >>> import mpiflow
        >>> graph = mpiflow.Graph.from_arcs([0, 0, 1], [1, 2, 2], [5, 2, 3], source=0, sink=2)
        >>> graph.cut_arcs(mpiflow.solve(graph).source_side).tolist()
        [1, 2]
        """
        return self._record.cut_arcs(source_side)

    def by_row(self, result: Result) -> dict[str, Any]:
        """Return the flow and the cut of a result for each of the rows that this rank passed. Collective.

        A row is a row of a table, an edge of a NetworkX graph, or else an arc. If a terminal's amount or a
        vertex's capacity is part of the cut, a warning names it.

        Parameters
        ----------
        result : Result
            A result of this graph.

        Returns
        -------
        dict
            "flow" has each row's flow, which is negative if it runs from the head to the tail. It is None if
            the result has no flow. "in_cut" says whether the row leads out of the source side. With lower
            bounds, "against_cut" marks the rows whose lower bounds come back across the cut.

        Examples
        --------
        >>> import mpiflow
        >>> table = {"from": ["a", "c", "b"], "to": ["b", "a", "c"], "capacity": [5, 2, 3]}
        >>> graph = mpiflow.Graph.from_table(table, source="a", sink="c", undirected=True)
        >>> rows = graph.by_row(mpiflow.solve(graph))
        >>> rows["flow"].tolist(), rows["in_cut"].tolist()
        ([3, -2, 3], [False, True, True])
        """
        return flow_and_cut_by_row(self._record, result.flow, result.source_side, result.vertex_in_cut)

    def check_arcs(self) -> None:
        """Raise an `InputError` if an arc has an end out of range or an invalid capacity. Collective.

        Making a graph checks this already.

        Examples
        --------
        >>> import mpiflow
        >>> graph = mpiflow.Graph.from_arcs([0, 0, 1], [1, 2, 2], [5, 2, 3], source=0, sink=2)
        >>> graph.capacity[0] = -1
        >>> graph.check_arcs()
        Traceback (most recent call last):
        mpiflow.errors.InputError: ...negative...
        """
        self._record.check_arcs()

    def check_terminals(self) -> None:
        """Raise an `InputError` unless the graph has valid sources and sinks. Collective.

        There must be at least one of each, all must be vertices of the graph, and none may be both.

        Examples
        --------
        >>> import mpiflow
        >>> graph = mpiflow.read_graph("roads.csv", need_terminals=False)
        >>> graph.check_terminals()
        Traceback (most recent call last):
        mpiflow.errors.InputError: no source is given: name one with --source
        """
        self._record.check_terminals()

    def save(self, path: Any) -> None:
        """Write the graph to a file. Collective.

        Parameters
        ----------
        path : str or path
            The suffix chooses the format, and the default is HDF5. In HDF5, a grid stays a grid.

        Examples
        --------
        >>> import mpiflow
        >>> graph = mpiflow.Graph.from_arcs([0, 0, 1], [1, 2, 2], [5, 2, 3], source=0, sink=2)
        >>> graph.save("graph.h5")
        >>> mpiflow.read_graph("graph.h5").capacity.tolist()
        [5, 2, 3]
        """
        files.save(path, self._record)

    def fingerprint(self) -> str:
        """Return a hash of the ordered arcs and the terminals, as 32 hexadecimal digits. Collective.

        The hash is the same on any number of ranks. Results and checkpoints store it to identify their graph.

        Examples
        --------
        >>> import mpiflow
        >>> graph = mpiflow.Graph.from_arcs([0, 0, 1], [1, 2, 2], [5, 2, 3], source=0, sink=2)
        >>> graph.fingerprint() == graph.with_terminals(sink=1).fingerprint()
        False
        """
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
    key: str | int | None = None,
    lower: str | int | None = None,
    vertex_capacities: Any = None,
    need_terminals: bool = True,
    comm: Any = None,
) -> Graph:
    """Read a graph from a file of any supported format. Each rank reads a slice of it. Collective.

    The format and the layout of a table are recognised from the content, so most files need no options.

    Parameters
    ----------
    path : str, path or list
        The file. For a table in shards, pass a folder, a pattern or a list of files.
    source, sink : id, collection of ids, or mapping
        The terminals, by their ids, and the same on all ranks. A mapping gives the most that each source
        supplies or each sink takes. They replace any terminals that the file names.
    format : str, optional
        The name of the format, such as "dimacs" or "edgelist".
    undirected : bool
        Whether to follow each arc by its opposite, with the same capacity.
    delimiter : str, optional
        The character between the fields of a text table.
    decimal : str, optional
        The decimal mark, "." or ",".
    columns : sequence of str or int, optional
        The columns of the tail, the head and, if wanted, the capacity and the reverse capacity. Give their
        names, or their positions counted from 1.
    header : bool, optional
        Whether the first line of a text table names the columns.
    encoding : str, optional
        The encoding of a text file that is not in UTF-8, such as "cp1252".
    ids : str, optional
        Pass "numbers" to read ids such as 01 and 1 as the same vertex, or "names" to keep them apart.
    key : str or int, optional
        The column of a table that holds an id for each row. `Tracker.update` and `batch` then name the
        rows by those ids. No two rows may have the same.
    lower : str or int, optional
        The column, the attribute or the HDF5 dataset that holds the least flow on each arc.
    vertex_capacities : mapping, str or path, optional
        The most flow that may pass through each of some vertices: a mapping from their ids, or a file with a
        row ID,CAPACITY for each.
    need_terminals : bool
        Whether to refuse a graph without a source or a sink.
    comm : MPI communicator, optional
        The ranks that take part. The default is all ranks of the job.

    Returns
    -------
    Graph
        The graph, with its arcs in the order of the file.

    Examples
    --------
    >>> import mpiflow
    >>> graph = mpiflow.read_graph("roads.csv", source="Depot", sink="Harbour")
    >>> mpiflow.solve(graph).value
    2400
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
        key=key,
        lower=lower,
        vertex_capacities=vertex_capacities,
        need_terminals=need_terminals,
        comm=comm,
    )
    return public_graph(record)
