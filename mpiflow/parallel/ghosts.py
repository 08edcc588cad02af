"""Numbering the vertices of other ranks that a rank's arcs lead to, in the order of their ids."""

import numpy as np

from mpiflow.compiled.arrays import Array, Int, Pool, narrowed
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.compiled.numbering import Numbering


class Ghosts:
    """First `note` all ids, then `seal`, then ask for their `numbers`.

    Ids are kept in runs of 64, a bit for each, so a dense set of them stays in the cache. The runs are
    hashed, unless a table of all `num_ids` is small beside the ids `expected`.
    """

    def __init__(self, num_ids: int, expected: int) -> None:
        self._runs = Numbering() if num_ids > min(4 * expected, 2**31 - 1) else None
        self._bits = np.zeros(0 if self._runs else (num_ids >> 6) + 1, np.uint64)
        self._pool = Pool(expected)

    def note(self, ids: Array) -> Array:
        """Returns a ticket for each id: 64 times its run's number, plus its place in the run."""
        if not self._runs:
            tickets = self._pool.copy(ids)
        else:
            tickets = narrowed(self._runs.number(ids >> 6) << 6 | ids & 63)
            if (missing := len(self._runs.keys) - len(self._bits)) > 0:
                self._bits = np.pad(self._bits, (0, missing + len(self._bits)))
        set_bits(tickets, self._bits)
        return tickets

    def seal(self) -> Array:
        """Returns the distinct ids, sorted."""
        del self._pool
        runs = self._runs.keys if self._runs else np.arange(len(self._bits))
        self._first = np.empty(len(runs), np.int64)
        ids = np.empty(_count_members(np.argsort(runs), self._bits, self._first), np.int64)
        _list_members(runs, self._bits, self._first, ids)
        return ids

    def numbers(self, tickets: Array) -> Array:
        """The positions among the sorted ids. Uses up the tickets."""
        _redeem(self._bits, self._first, tickets)
        return tickets


@inlined
def _bit_count(bits: Int) -> Int:
    bits -= (bits >> np.uint64(1)) & np.uint64(0x5555555555555555)
    bits = (bits & np.uint64(0x3333333333333333)) + ((bits >> np.uint64(2)) & np.uint64(0x3333333333333333))
    bits = (bits + (bits >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((bits * np.uint64(0x0101010101010101)) >> np.uint64(56))


@kernel
def set_bits(positions: Array, bits: Array) -> None:
    """Set the bits at these positions, in an array of 64-bit words."""
    for position in positions:
        bits[np.uint64(position >> 6)] |= np.uint64(1) << np.uint64(position & 63)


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
