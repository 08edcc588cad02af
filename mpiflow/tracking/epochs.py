"""From a stream of updates on rank 0 to each epoch's arcs on the ranks that hold them. All collective."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, joined
from mpiflow.compiled.numbering import mixed
from mpiflow.errors import InputError, warn
from mpiflow.graph.checks import has_long_integers
from mpiflow.graph.ids import id_text, named_vertices, vertices_of
from mpiflow.graph.record import GraphRecord
from mpiflow.tracking.updates import Batch, read_updates


class Epoch(NamedTuple):
    number: int
    arcs: Array
    capacities: Array
    has_long_integers: bool  # that may have lost digits among the capacities
    checksum: int  # of all its updates, on whichever rank


class Interrupted(Exception):
    """A stop was asked for while waiting for updates."""


class Epochs:
    def __init__(self, path: str, graph: GraphRecord, should_stop: Callable[[], bool]) -> None:
        self._path, self._graph, self._should_stop = path, graph, should_stop
        self._batches = read_updates(path, graph) if graph.team.rank == 0 else iter(())

    def after(self, done: int, checksums: Mapping[int, int | None]) -> Iterator[Epoch]:
        """Yield the epochs with higher numbers than `done`. The others must be those that were applied."""
        for epoch in self._all():
            if epoch.number > done:
                yield epoch
            elif epoch.number not in checksums or checksums[epoch.number] not in (None, epoch.checksum):
                change = f"epoch {epoch.number} has other updates than those that the run has applied"
                # A stream that is taken up again may well start in the middle of an epoch.
                if self._path == "-":
                    warn(self._graph.team, f"{change}; they are skipped")
                else:
                    raise InputError(f"{self._path}: {change}: restore them, or start the run anew")

    def _all(self) -> Iterator[Epoch]:
        """Yield each epoch as soon as it is known to be complete."""
        graph, team = self._graph, self._graph.team
        number, checksum, long_integers = 0, 0, False
        arcs: list[Array] = []
        capacities: list[Array] = []
        while True:
            with team.agreement():
                batch = next(self._batches, "end")
            batch = team.broadcast(batch)
            if batch is None:
                if self._should_stop():
                    raise Interrupted
                continue
            if number and (isinstance(batch, str) or batch.epoch > number):
                is_long = long_integers or has_long_integers(capacities)
                yield Epoch(number, joined(arcs), joined(capacities), is_long, checksum % 2**64)
                checksum, long_integers = 0, False
            if isinstance(batch, str):
                return
            number = batch.epoch
            if batch.targets:
                found, values = self._arcs_of(batch)
                own = (found >= graph.first_arc) & (found < graph.first_arc + graph.num_own_arcs)
                long_integers |= batch.has_long_integers
                checksum += int(
                    mixed((mixed(found) ^ values.astype(float).view(np.uint64)).view(np.int64)).sum()
                )
                arcs.append(found[own])
                capacities.append(values[own])

    def _arcs_of(self, batch: Batch) -> tuple[Array, Array]:
        graph = self._graph
        if len(batch.targets) == 1:
            arcs = batch.targets[0]
            if np.any(outside := (arcs < 0) | (arcs >= graph.num_arcs)):
                row = int(np.argmax(outside))
                raise batch.error(
                    row, f"arc {arcs[row]} is out of range: arcs run from 0 to {graph.num_arcs - 1}"
                )
            return arcs, batch.capacity
        tail, head = (
            named_vertices(graph, list(map(id_text, ids.tolist())))
            if graph.has_names
            else vertices_of(graph, as_int64(ids))
            for ids in batch.targets
        )
        arcs = self._find(batch, tail, head)
        if graph.origin.get("undirected"):
            return np.c_[arcs, self._find(batch, head, tail)].ravel(), batch.capacity.repeat(2)
        return arcs, batch.capacity

    @functools.cached_property
    def _index(self) -> tuple[Array, Array]:
        """This rank's arcs sorted by their ends, and their keys in that order."""
        keys = self._keys(self._graph.tail, self._graph.head)
        order = np.argsort(keys)
        return order, keys[order]

    def _keys(self, tail: Array, head: Array) -> Array:
        if self._graph.num_vertices < 2**31:
            return as_int64(tail) << 32 | head
        return tail + 1j * head  # complex numbers sort by their real part first

    def _find(self, batch: Batch, tail: Array, head: Array) -> Array:
        graph, (order, keys) = self._graph, self._index
        wanted = self._keys(tail, head)
        start = keys.searchsorted(wanted)
        count, arcs = keys.searchsorted(wanted, "right") - start, np.zeros(len(wanted), np.int64)
        arcs[count > 0] = graph.first_arc + order[start[count > 0]]
        count, arcs = graph.team.reduce([count, arcs])
        if np.any(count != 1):
            row = int(np.argmax(count != 1))
            ends = " to ".join(id_text(ids[row]) for ids in batch.targets)
            many = (
                f"{count[row]} parallel arcs lead from {ends}: name one with the columns epoch,arc,capacity"
            )
            raise batch.error(row, many if count[row] else f"the graph has no arc from {ends}")
        return arcs
