"""Sending each entry of an array to a chosen rank, and answers back.

A `Route` works out once who sends how much to whom, and then carries any number of arrays. The functions
below it sort, look up and move arrays that are spread over the ranks. Such an array is described by its
`offsets`: rank r holds the *block* of entries from `offsets[r]` to `offsets[r + 1]`.
"""

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, offsets_of
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.parallel.team import Messages, Team

# The keys that each rank shows to all others before a sort. More keys make the sorted parts more even, but
# every rank has to receive and sort them all.
_KEYS_OFFERED = 4
# Up to this many blocks, one vectorised pass for each beats a binary search. A larger value avoids more
# searches, but the cost of the passes grows with the number of blocks.
_FEW_BLOCKS = 8
_GOLDEN_RATIO = 0.618034  # its multiples, modulo 1, are spread evenly


@inlined
def block_of(offsets: Array, index: int) -> int:
    """Return the block k with `offsets[k] <= index < offsets[k + 1]`, by a branch-free binary search."""
    block, remaining = 0, len(offsets) - 1
    while remaining > 1:
        step = remaining >> 1
        block += step * (offsets[np.uint64(block + step)] <= index)
        remaining -= step
    return block


@inlined
def find_blocks(offsets: Array, indices: Array, blocks: Array) -> None:
    """Fill `blocks`, which must be all 0, with the block between the `offsets` in which each index lies."""
    if len(offsets) > _FEW_BLOCKS:
        for k in range(len(indices)):
            blocks[k] = block_of(offsets, indices[k])
        return
    for offset in offsets[1:-1]:
        for k in range(len(indices)):
            blocks[k] += indices[k] >= offset


@kernel
def _find_blocks(offsets: Array, indices: Array, blocks: Array) -> None:
    """Fill the zeroed `blocks` with the block of each index. This lets Python call `find_blocks`."""
    find_blocks(offsets, indices, blocks)


def owners(offsets: Array, indices: Array) -> Array:
    """Return the rank that holds each index, given where each rank's block starts. Not collective."""
    ranks = np.zeros(len(indices), np.uint16)
    _find_blocks(offsets, as_int64(indices), ranks)
    return ranks


@kernel
def _count(destination: Array, counts: Array) -> None:
    """Fill `counts`, which must be all 0, with how often each rank occurs in `destination`."""
    if len(counts) > _FEW_BLOCKS:
        for rank in destination:
            counts[rank] += 1
        return
    for rank in range(len(counts)):
        count = 0
        for k in range(len(destination)):
            count += destination[k] == rank
        counts[rank] = count


@kernel
def _regroup(destination: Array, cursor: Array, values: Array, grouped: Array, undo: bool) -> None:
    """Copy `values` into `grouped` in the order of their destinations, or with `undo` copy them back.

    This is a stable counting sort. `cursor` has where each rank's group starts, and is used up.
    """
    for k in range(len(destination)):
        position = np.uint64(cursor[destination[k]])
        cursor[destination[k]] += 1
        if undo:
            values[k] = grouped[position]
        else:
            grouped[position] = values[k]


def _by_rank(values: Array, offsets: Array) -> Messages:
    """Return a (rank, block) for each rank whose block of `values` between the `offsets` is not empty."""
    ranks = (offsets[1:] != offsets[:-1]).nonzero()[0].tolist()
    return [(rank, values[offsets[rank] : offsets[rank + 1]]) for rank in ranks]


class Route:
    """A plan for sending entry k of an array to rank `destination[k]`, and for sending answers back.

    The entries arrive sorted by the sending rank, and those of one rank keep their order. Those from rank r
    start at `arrival_offsets[r]`.
    """

    def __init__(self, team: Team, destination: Array, within: "Route | None" = None) -> None:
        """Tell each rank how many entries it will get from this one. Collective.

        `within` is an earlier route that already joins every sender and receiver of this one. Only its pairs
        of ranks then talk, which saves an all-to-all.
        """
        self._team = team
        if team.size == 1:
            self.arrival_offsets = np.array([0, len(destination)])
            return
        self.destination = destination = np.require(destination, np.uint16, ["C", "W"])
        self._is_grouped = np.all(destination[:-1] <= destination[1:])
        counts = np.zeros(team.size, np.int64)
        _count(destination, counts)
        arrivals = within._exchange_counts(counts) if within else team.exchange_counts(counts)
        self.departure_offsets, self.arrival_offsets = offsets_of(counts), offsets_of(arrivals)

    def _exchange_counts(self, counts: Array) -> Array:
        """Send `counts[r]` to each rank r that this route sends to, and return what arrives. Collective.

        The result has a count for every rank, which is 0 where this route receives nothing.
        """
        arrivals = np.zeros_like(counts)
        receivers = np.diff(self.departure_offsets).nonzero()[0].tolist()
        senders = np.diff(self.arrival_offsets).nonzero()[0].tolist()
        self._team.exchange(
            [(rank, counts[rank : rank + 1]) for rank in receivers],
            [(rank, arrivals[rank : rank + 1]) for rank in senders],
        )
        return arrivals

    def _regrouped(self, given: Array, undo: bool) -> Array:
        """Return the entries grouped by destination, or with `undo` grouped entries in their first order."""
        given = np.require(given, None, ["C", "W"])
        if self._is_grouped:
            return given
        if given.itemsize not in (1, 4, 8):  # the kernel is compiled for these sizes only
            return given[self._regrouped(np.arange(len(given)), undo)]
        words = given.view(f"u{given.itemsize}")
        result = np.empty_like(words)
        values, grouped = (result, words) if undo else (words, result)
        _regroup(self.destination, self.departure_offsets.copy(), values, grouped, undo)
        return result.view(given.dtype)

    def send(self, values: Array) -> Array:
        """Send each value to its destination, and return the values that arrive on this rank. Collective.

        All ranks must pass the same dtype. On a lone rank the result is `values` itself.
        """
        return values if self._team.size == 1 else self.send_grouped(self._regrouped(values, undo=False))

    def send_grouped(self, rows: Array) -> Array:
        """Send rows that are already sorted by destination, and return the rows that arrive. Collective.

        The team must have several ranks.
        """
        arrived = np.empty((self.arrival_offsets[-1], *rows.shape[1:]), rows.dtype)
        self._team.exchange(_by_rank(rows, self.departure_offsets), _by_rank(arrived, self.arrival_offsets))
        return arrived

    def reply(self, answers: Array) -> Array:
        """Send an answer for each arrived entry back to the rank that sent the entry. Collective.

        Returns the answers to this rank's own entries, in the order of `destination`.
        """
        if self._team.size == 1:
            return answers
        grouped = np.empty(self.departure_offsets[-1], answers.dtype)
        answers = np.ascontiguousarray(answers)
        self._team.exchange(
            _by_rank(answers, self.arrival_offsets), _by_rank(grouped, self.departure_offsets)
        )
        del answers
        return self._regrouped(grouped, undo=True)


def sorted_over_ranks(team: Team, keys: Array) -> Array:
    """Sort all ranks' keys together, and return this rank's block of the sorted keys. Collective.

    Equal keys end up on one rank. The blocks are only roughly even, so this is meant for samples.
    """
    keys = np.sort(keys)
    if team.size == 1:
        return keys
    # The golden ratio makes each rank offer other quantiles, in case all have similar keys.
    quantiles = (np.arange(_KEYS_OFFERED) + team.rank * _GOLDEN_RATIO % 1) / _KEYS_OFFERED
    positions = (quantiles * len(keys)).astype(int)[: len(keys)]  # a rank offers no more keys than it has
    offered = np.sort(np.concatenate(team.gather(keys[positions])))
    splitters = offered[np.arange(1, team.size) * len(offered) // team.size] if len(offered) else offered
    return np.sort(Route(team, splitters.searchsorted(keys, "right")).send(keys))


def splitters_of(team: Team, sample: Array, parts: int | None = None) -> Array:
    """Return the `parts - 1` quantiles that split all ranks' samples into equal parts. Collective.

    By default there are as many `parts` as ranks. All ranks must pass the same dtype, and get the same
    result, which is empty if all samples are.
    """
    own, parts = sorted_over_ranks(team, sample), parts or team.size
    positions = np.arange(1, parts) * team.sum(len(own)) // parts - team.start_of(len(own))
    is_here = (positions >= 0) & (positions < len(own))
    return np.concatenate(team.gather(own[positions[is_here]]))


def look_up(team: Team, offsets: Array, block: Array, indices: Array) -> Array:
    """Return the entries at any global `indices` of an array that is spread over the ranks. Collective.

    Each rank passes its own `block` of the array, and `offsets` says where every rank's block starts.
    """
    if team.size == 1:
        return block[indices]
    found = np.empty(len(indices), block.dtype)
    for chunk in team.rounds(len(indices)):
        route = Route(team, owners(offsets, indices[chunk]))
        found[chunk] = route.reply(block[route.send(as_int64(indices[chunk])) - offsets[team.rank]])
    return found


def reslice(team: Team, block: Array, old_offsets: Array, new_offsets: Array) -> Array:
    """Move the boundaries of an array that is spread over the ranks, and return the new block. Collective.

    Each rank passes its `block` under `old_offsets`, and gets its block under `new_offsets`.
    """
    if np.array_equal(old_offsets, new_offsets):
        return block

    def overlaps(own: Array, others: Array) -> Array:
        """Return the boundaries `others`, clipped to this rank's block under `own` and relative to it."""
        return np.clip(others, own[team.rank], own[team.rank + 1]) - own[team.rank]

    arrivals = overlaps(new_offsets, old_offsets)
    moved = np.empty(arrivals[-1], block.dtype)
    sends = _by_rank(np.ascontiguousarray(block), overlaps(old_offsets, new_offsets))
    team.exchange(sends, _by_rank(moved, arrivals))
    return moved


def collect(team: Team, block: Array) -> Array:
    """Return all ranks' blocks end to end on rank 0, and an empty array on the others. Collective.

    This is for data that is known to fit on rank 0.
    """
    offsets = team.offsets(len(block))
    return reslice(team, block, offsets, np.r_[0, np.full(team.size, offsets[-1])])
