"""Grouping a stream of updates into epochs, and giving each rank the updates of its own arcs.

Rank 0 reads the updates and broadcasts them in batches. Every rank therefore sees every update, and all ranks
raise the same error for a bad one.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, joined
from mpiflow.compiled.numbering import mixed
from mpiflow.errors import InputError, warn
from mpiflow.graph.checks import has_long_integers
from mpiflow.graph.record import GraphRecord
from mpiflow.tracking.finding import ArcFinder
from mpiflow.tracking.updates import read_updates


class Epoch(NamedTuple):
    """The updates of one epoch that concern this rank's slice of the arcs, in the order of the file."""

    number: int
    arcs: Array  # by their numbers in the whole graph
    capacities: Array  # the new capacity of each of those arcs
    has_long_integers: bool  # whether a capacity is an integer that would lose digits as a float
    checksum: int  # of the epoch's updates on all ranks


class Interrupted(Exception):
    """Raised when a stop is requested while the run waits for updates."""


def _checksum_of_updates(arcs: Array, capacities: Array) -> int:
    """Return the sum of a hash of each arc with its capacity, which does not depend on their order."""
    capacity_bits = capacities.astype(float).view(np.uint64)
    hashes = mixed((mixed(arcs) ^ capacity_bits).view(np.int64))
    return int(hashes.sum())


class Epochs:
    """The reader of the epochs in a file of updates, where the path "-" means standard input.

    `should_stop` is called on all ranks whenever no input has arrived for a moment.
    """

    def __init__(self, path: str, graph: GraphRecord, should_stop: Callable[[], bool]) -> None:
        self._path, self._graph, self._should_stop = path, graph, should_stop
        self._finder = ArcFinder(graph)
        self._batches = read_updates(path, graph) if graph.team.rank == 0 else iter(())

    def after(self, done: int, checksums: Mapping[int, int | None]) -> Iterator[Epoch]:
        """Yield the epochs whose numbers are above `done`, and check and skip the earlier ones. Collective.

        `checksums` has the checksum of each epoch that was applied, or None if that is unknown. An earlier
        epoch that does not match raises an InputError, or only gives a warning if it comes from standard
        input.
        """
        for epoch in self._read_all():
            if epoch.number > done:
                yield epoch
            elif epoch.number not in checksums or checksums[epoch.number] not in (None, epoch.checksum):
                change = f"epoch {epoch.number} has other updates than those that the run has applied"
                # A stream that is taken up again may well start in the middle of an epoch.
                if self._path == "-":
                    warn(self._graph.team, f"{change}; they are skipped")
                else:
                    raise InputError(f"{self._path}: {change}: restore them, or start the run anew")

    def _read_all(self) -> Iterator[Epoch]:
        """Yield each epoch as soon as the next one begins or the input ends. Collective.

        Raise `Interrupted` if a stop is requested while no input arrives.
        """
        graph, team = self._graph, self._graph.team
        number, checksum, long_integers = 0, 0, False  # of the epoch being read; number 0 means none yet
        arcs: list[Array] = []
        capacities: list[Array] = []
        while True:
            with team.agreement():
                batch = next(self._batches, "end")
            batch = team.broadcast(batch)
            if batch is None:  # no input has arrived for a moment
                if self._should_stop():
                    raise Interrupted
                continue
            if number and (isinstance(batch, str) or batch.epoch > number):
                is_long = long_integers or has_long_integers(capacities)
                # `joined` also empties the lists for the next epoch.
                yield Epoch(number, joined(arcs), joined(capacities), is_long, checksum % 2**64)
                checksum, long_integers = 0, False
            if isinstance(batch, str):
                return
            number = batch.epoch
            if batch.identifiers:
                found, rows = self._finder.arcs_of(batch)
                values = batch.capacity[rows]
                own = (found >= graph.first_arc) & (found < graph.first_arc + graph.num_own_arcs)
                long_integers |= batch.has_long_integers
                checksum += _checksum_of_updates(found, values)
                arcs.append(found[own])
                capacities.append(values[own])
