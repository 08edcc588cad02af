"""Numbering the vertices of other ranks that a rank's arcs lead to, in the order of their ids."""

import numpy as np

from mpiflow.arrays import Array, Int, as_int64, narrowed
from mpiflow.graph.numbering import Numbering
from mpiflow.kernel import inlined, kernel


class Ghosts:
    """First `note` all ids, then `seal`, then ask for their `numbers`.

    Ids are hashed in runs of 64, a bit for each, so a dense set of them stays in the cache.
    """

    def __init__(self) -> None:
        self._runs = Numbering()
        self._bits = np.zeros(0, np.uint64)

    def note(self, ids: Array) -> Array:
        """Returns a ticket for each id."""
        tickets = self._runs.number(ids >> 6)
        if (missing := len(self._runs.keys) - len(self._bits)) > 0:
            self._bits = np.pad(self._bits, (0, missing + len(self._bits)))
        _set_bits(as_int64(ids), self._bits, tickets)
        return narrowed(tickets)

    def seal(self) -> Array:
        """Returns the distinct ids, sorted."""
        runs = self._runs.keys
        order = np.argsort(runs)
        self._first = np.empty(len(runs), np.int64)
        ids = np.empty(_count_members(order, self._bits, self._first), np.int64)
        _list_members(runs, self._bits, self._first, ids)
        return ids

    def numbers(self, tickets: Array) -> Array:
        """The positions among the sorted ids."""
        numbers = tickets.astype(np.int64)
        _redeem(self._bits, self._first, numbers)
        return numbers


@inlined
def _bit_count(bits: Int) -> Int:
    bits -= (bits >> np.uint64(1)) & np.uint64(0x5555555555555555)
    bits = (bits & np.uint64(0x3333333333333333)) + ((bits >> np.uint64(2)) & np.uint64(0x3333333333333333))
    bits = (bits + (bits >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((bits * np.uint64(0x0101010101010101)) >> np.uint64(56))


@kernel
def _set_bits(ids: Array, bits: Array, tickets: Array) -> None:
    """Turn each run's number into the ticket: 64 times that, plus the id's place in the run."""
    for k in range(len(ids)):
        bits[np.uint64(tickets[k])] |= np.uint64(1) << np.uint64(ids[k] & 63)
        tickets[k] = 64 * tickets[k] + (ids[k] & 63)


@kernel
def _count_members(order: Array, bits: Array, first: Array) -> int:
    count = 0
    for run in order:
        first[run] = count
        count += _bit_count(bits[run])
    return count


@kernel
def _list_members(runs: Array, bits: Array, first: Array, ids: Array) -> None:
    for run in range(len(runs)):
        left = bits[run]
        for position in range(first[run], first[run] + _bit_count(left)):
            ids[position] = 64 * runs[run] + _bit_count(~left & (left - np.uint64(1)))
            left &= left - np.uint64(1)


@kernel
def _redeem(bits: Array, first: Array, tickets: Array) -> None:
    for k in range(len(tickets)):
        run, below = np.uint64(tickets[k] >> 6), (np.uint64(1) << np.uint64(tickets[k] & 63)) - np.uint64(1)
        tickets[k] = first[run] + _bit_count(bits[run] & below)
