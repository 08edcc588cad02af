"""Hashing 64-bit keys, and numbering them consecutively in the order of their first appearance."""

import numpy as np

from mpiflow.compiled.arrays import Array, Int, as_int64
from mpiflow.compiled.kernel import inlined, kernel


@inlined
def mix(key: Int) -> np.uint64:
    """Return a 64-bit hash of the key. This is the SplitMix64 finaliser, a bijection that looks random."""
    bits = np.uint64(key) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def _mix_all(keys: Array, hashes: Array) -> None:
    """Fill `hashes` with the 64-bit hash of each key."""
    for k in range(len(keys)):
        hashes[k] = mix(keys[k])


def mixed(keys: Array) -> Array:
    """Return a 64-bit hash of each integer key. Distinct keys get distinct hashes."""
    hashes = np.empty(len(keys), np.uint64)
    _mix_all(as_int64(keys), hashes)
    return hashes


@kernel
def _number(table: Array, known: Array, count: int, keys: Array, numbers: Array) -> int:
    """Fill `numbers` with the number of each key, and give the next free number to each key that is new.

    `known` lists the `count` keys seen so far, by number. `table` is a hash table with linear probing, whose
    length is a power of two. Its cells hold a key's number plus one, or 0 if empty. New keys are added to
    both arrays. Returns the new count.
    """
    mask = np.uint64(len(table) - 1)
    for k in range(len(keys)):
        # Fibonacci hashing: the factor is 2^64 divided by the golden ratio.
        cell = (np.uint64(keys[k]) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) & mask
        while table[cell] and known[np.uint32(table[cell] - 1)] != keys[k]:
            cell = (cell + np.uint64(1)) & mask
        if not table[cell]:
            known[count] = keys[k]
            count += 1
            table[cell] = count
        numbers[k] = table[cell] - 1
    return count


class Numbering:
    """A growing hash table that gives integer keys the numbers 0, 1, 2, ... as they first appear."""

    def __init__(self) -> None:
        self._known = np.empty(0, np.int64)
        self._table = np.zeros(1, np.uint32)
        self._count = 0

    @property
    def keys(self) -> Array:
        """The keys seen so far, by number."""
        return self._known[: self._count]

    def number(self, keys: Array) -> Array:
        """Return the number of each key. A key that was not seen before gets the next free number."""
        if self._count + len(keys) > len(self._known):
            # Grow, so that the table stays at most half full even if all keys are new, and insert the old
            # keys again. They keep their numbers, since they come in the same order.
            seen = self.keys
            room = 1 << (self._count + len(keys)).bit_length()
            self._known, self._table = np.empty(room, np.int64), np.zeros(2 * room, np.uint32)
            _number(self._table, self._known, 0, seen, np.empty(len(seen), np.int64))
        numbers = np.empty(len(keys), np.int64)
        self._count = _number(self._table, self._known, self._count, as_int64(keys), numbers)
        return numbers
