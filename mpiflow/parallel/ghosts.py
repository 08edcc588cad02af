"""Numbering the vertices of other ranks that a rank's arcs lead to, in the order of their ids.

The ids arrive in batches and with many repeats. They are collected in a bit set, in which an id's position
among the sorted ids is the number of set bits before its own.
"""

import numpy as np

from mpiflow.compiled.arrays import Array, Int, Pool, narrowed
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.compiled.numbering import Numbering


class Ghosts:
    """A set of vertex ids below `num_ids`, which gives each id its position among the sorted ones.

    First `note` all ids, which returns a *ticket* for each. Then `seal` the set, and turn the tickets into
    positions with `numbers`. `expected` is about how many ids will be noted.

    Each 64 consecutive ids share a word, with a bit for each, so a dense set stays in the cache. Only the
    words in use are stored, through a hash table, unless `num_ids` is small beside `expected`.
    """

    def __init__(self, num_ids: int, expected: int) -> None:
        # Maps `id >> 6` to the index of its word in `_bits`. Without it, the two are the same.
        self._words = Numbering() if num_ids > min(4 * expected, 2**31 - 1) else None
        self._bits = np.zeros(0 if self._words else (num_ids >> 6) + 1, np.uint64)
        self._pool = Pool(expected)

    def note(self, ids: Array) -> Array:
        """Add ids to the set, and return a ticket for each: the position of its bit in the bit set."""
        if not self._words:
            tickets = self._pool.copy(ids)
        else:
            tickets = narrowed((self._words.number(ids >> 6) << 6) | (ids & 63))
            missing = len(self._words.keys) - len(self._bits)
            if missing > 0:  # at least double the array, so that it is seldom copied
                self._bits = np.pad(self._bits, (0, missing + len(self._bits)))
        set_bits(tickets, self._bits)
        return tickets

    def seal(self) -> Array:
        """Close the set to further ids, and return its distinct ids in rising order."""
        del self._pool
        word_keys = self._words.keys if self._words else np.arange(len(self._bits))
        self._first = np.empty(len(word_keys), np.int64)  # the position of each word's lowest id
        ids = np.empty(_count_members(np.argsort(word_keys), self._bits, self._first), np.int64)
        _list_members(word_keys, self._bits, self._first, ids)
        return ids

    def numbers(self, tickets: Array) -> Array:
        """Replace each ticket, in place, by its id's position among the sorted ids, and return the array."""
        _tickets_to_positions(self._bits, self._first, tickets)
        return tickets


@inlined
def _bit_count(bits: Int) -> Int:
    """Return how many bits of a uint64 are set, by adding them up in pairs, nibbles and bytes."""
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
    """Return the number of set bits, and store in `first` how many come before each word of `bits`.

    The words are taken in the given `order`.
    """
    count = 0
    for word in order:
        first[word] = count
        count += _bit_count(bits[word])
    return count


@kernel
def _list_members(word_keys: Array, bits: Array, first: Array, ids: Array) -> None:
    """Fill `ids` with the id of every set bit.

    Bit b of word w stands for the id `64 * word_keys[w] + b`. That word's ids are written from `first[w]` on.
    """
    for word in range(len(word_keys)):
        left = bits[word]
        for position in range(first[word], first[word] + _bit_count(left)):
            # Count the zeros below the lowest set bit, and then clear that bit.
            ids[position] = 64 * word_keys[word] + _bit_count(~left & (left - np.uint64(1)))
            left &= left - np.uint64(1)


@kernel
def _tickets_to_positions(bits: Array, first: Array, tickets: Array) -> None:
    """Replace each ticket, which is the position of a set bit, by the position of its id in sorted order.

    That is `first` of the bit's word, plus the number of set bits below it in that word.
    """
    for k in range(len(tickets)):
        word, below = np.uint64(tickets[k] >> 6), (np.uint64(1) << np.uint64(tickets[k] & 63)) - np.uint64(1)
        tickets[k] = first[word] + _bit_count(bits[word] & below)
