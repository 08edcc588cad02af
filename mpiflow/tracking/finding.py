"""Finding the arcs that some rows of changes name: by their numbers, by their ends, or by a key."""

import functools
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64
from mpiflow.errors import InputError, warn, without_warnings
from mpiflow.formats import files
from mpiflow.graph.ids import id_text, listed, named_vertices, plain_id, vertices_of
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.rows import Keys, RowIndex
from mpiflow.tracking.updates import Batch


class ArcFinder:
    """The search for the arcs of one graph. All ranks pass the same rows, and all methods are collective."""

    def __init__(self, graph: GraphRecord) -> None:
        self._graph, self._keys = graph, graph.table.keys

    def arcs_of(self, batch: Batch) -> tuple[Array, Array]:
        """Return the numbers of the arcs that a batch names, and for each the row of the batch that names it.

        A key names both directions of its row, and so do a tail and a head in an undirected graph. Raise an
        InputError if a row identifies no arc.
        """
        graph, rows = self._graph, np.arange(len(batch.positions))
        if batch.key_column is not None:
            return self._arcs_with_keys(batch, self._keys_in(batch.key_column))
        if len(batch.identifiers) == 1:
            arcs = batch.identifiers[0]
            outside = (arcs < 0) | (arcs >= graph.num_arcs)
            if np.any(outside):
                row = int(np.argmax(outside))
                raise batch.error(
                    row, f"arc {arcs[row]} is out of range: arcs run from 0 to {graph.num_arcs - 1}"
                )
            return arcs, rows
        tail, head = map(self._vertices_of, batch.identifiers)
        arcs = self._find_arcs(batch, tail, head)
        if graph.table.is_undirected:
            return np.c_[arcs, self._find_arcs(batch, head, tail)].ravel(), rows.repeat(2)
        return arcs, rows

    def _keys_in(self, column: str) -> Keys:
        """Return the graph's keys. If it has none, read them from this column of its file, with a warning."""
        graph = self._graph
        if not self._keys:
            warn(graph.team, f"{column!r} is a column of the graph's table too, so it is taken for --key")
            with without_warnings():
                self._keys = files.read_again(graph.team, graph.origin, None, {"key": column}).table.keys
        assert self._keys
        return self._keys

    @functools.cached_property
    def _row_index(self) -> RowIndex:
        """The conversion from the graph's rows to its arcs."""
        return self._graph.row_index()

    def _arcs_with_keys(self, batch: Batch, keys: Keys) -> tuple[Array, Array]:
        """Return the arcs of the rows whose keys a batch gives, and for each the row of the batch."""
        texts = list(map(id_text, batch.identifiers[0].tolist()))
        rows = keys.rows_named(texts)
        if np.any(rows < 0):
            row = int(np.argmin(rows))
            raise batch.error(row, f"no row of the graph has the {keys.column} {texts[row]!r}")
        return self._row_index.arcs_of(rows)

    def _vertices_of(self, ids: Array) -> Array:
        """Return the vertex numbers for the graph's own ids, which are names or integers."""
        if self._graph.has_names or ids.dtype.kind != "i":
            return named_vertices(self._graph, list(map(id_text, ids.tolist())))
        return vertices_of(self._graph, as_int64(ids))

    @functools.cached_property
    def _sorted_arcs(self) -> tuple[Array, Array]:
        """The positions of this rank's arcs sorted by tail and head, and their sorted `_pair_codes`."""
        codes = self._pair_codes(self._graph.tail, self._graph.head)
        order = np.argsort(codes)
        return order, codes[order]

    def _pair_codes(self, tail: Array, head: Array) -> Array:
        """Return one number for each pair of a tail and a head, which sorts by tail and then by head."""
        if self._graph.num_vertices < 2**31:
            return as_int64(tail) << 32 | head
        return tail + 1j * head  # complex numbers sort by their real part first

    def _find_arcs(self, batch: Batch, tail: Array, head: Array) -> Array:
        """Return the number of the arc from each `tail` to its `head`, whichever rank has it.

        Raise an InputError that names the row of `batch` if there is no such arc, or more than one.
        """
        graph = self._graph
        order, codes = self._sorted_arcs
        wanted = self._pair_codes(tail, head)
        start = codes.searchsorted(wanted)
        count = codes.searchsorted(wanted, "right") - start
        arcs = np.zeros(len(wanted), np.int64)
        arcs[count > 0] = graph.first_arc + order[start[count > 0]]
        # Where exactly one rank has the arc, the others add 0 to its number.
        count, arcs = graph.team.reduce([count, arcs])
        if np.any(count != 1):
            row = int(np.argmax(count != 1))
            ends = " to ".join(id_text(ids[row]) for ids in batch.identifiers)
            if not count[row]:
                raise batch.error(row, f"the graph has no arc from {ends}")
            raise batch.error(
                row, f"{count[row]} parallel arcs lead from {ends}: name one by --key, or in a column `arc`"
            )
        return arcs


def arcs_to_update(graph: GraphRecord, chosen: Any, capacities: Any) -> tuple[Any, Any]:
    """Return the numbers of the arcs that a call of `Tracker.update` names, and their capacities. Collective.

    `chosen` has the numbers of arcs, or keys if the graph has those, or a truth value for each of this rank's
    rows. Numbers are returned as they are.
    """
    team, keys = graph.team, graph.table.keys
    is_mask = _are_truth_values(chosen)
    if not keys and not team.any(is_mask):
        return chosen, capacities
    index = graph.row_index()
    if keys:
        texts = [] if is_mask else [id_text(plain_id(key)) for key in listed(chosen)]
        start = team.start_of(len(texts))
        rows = keys.rows_named([text for of_rank in team.gather(texts) for text in of_rank])
        rows = rows[start : start + len(texts)]
    with team.agreement():
        if is_mask and np.shape(chosen) != (len(index),):
            raise InputError(f"there are {np.size(chosen)} truth values, but this rank has {len(index)} rows")
        if is_mask:
            rows = index.first_row + np.flatnonzero(chosen)
        elif not keys:
            if np.size(chosen):
                raise InputError("if one rank passes truth values, no other can pass the numbers of arcs")
            rows = np.empty(0, np.int64)
        elif np.any(rows < 0):
            raise InputError(f"no row of the graph has the {keys.column} {texts[np.argmin(rows)]!r}")
        if np.ndim(capacities) and len(capacities) != len(rows):
            raise InputError(f"there are {len(rows)} rows but {len(capacities)} capacities")
    arcs, which = index.arcs_of(rows)
    return arcs, np.array(capacities, object)[which].tolist() if np.ndim(capacities) else capacities


def _are_truth_values(values: Any) -> bool:
    """Return whether numpy takes the values for booleans."""
    try:
        return np.asarray(values).dtype == np.bool_
    except ValueError:
        return False
