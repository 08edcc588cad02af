"""Sending array entries to chosen ranks, and answers back. All collective."""

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, offsets_of
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.parallel.team import Messages, Team

_KEYS_OFFERED = 4  # by each rank to all others
_FEW_BLOCKS = 8  # up to here, a vectorised pass for each beats a binary search


@inlined
def block_of(offsets: Array, index: int) -> int:
    """The block k with offsets[k] <= index < offsets[k + 1]."""
    block, remaining = 0, len(offsets) - 1
    while remaining > 1:
        step = remaining >> 1
        block += step * (offsets[np.uint64(block + step)] <= index)
        remaining -= step
    return block


@inlined
def find_blocks(offsets: Array, indices: Array, blocks: Array) -> None:
    """`block_of` each index, into zeroed `blocks`."""
    if len(offsets) > _FEW_BLOCKS:
        for k in range(len(indices)):
            blocks[k] = block_of(offsets, indices[k])
        return
    for offset in offsets[1:-1]:
        for k in range(len(indices)):
            blocks[k] += indices[k] >= offset


@kernel
def _find_blocks(offsets: Array, indices: Array, blocks: Array) -> None:
    find_blocks(offsets, indices, blocks)


def owners(offsets: Array, indices: Array) -> Array:
    """The rank whose block holds each index."""
    ranks = np.zeros(len(indices), np.uint16)
    _find_blocks(offsets, as_int64(indices), ranks)
    return ranks


@kernel
def _count(destination: Array, counts: Array) -> None:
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
    for k in range(len(destination)):
        position = np.uint64(cursor[destination[k]])
        cursor[destination[k]] += 1
        if undo:
            values[k] = grouped[position]
        else:
            grouped[position] = values[k]


def _by_rank(values: Array, offsets: Array) -> Messages:
    ranks = (offsets[1:] != offsets[:-1]).nonzero()[0].tolist()
    return [(rank, values[offsets[rank] : offsets[rank + 1]]) for rank in ranks]


class Route:
    """Entry k goes to rank `destination[k]`. Entries arrive by sending rank, each rank's in their order."""

    def __init__(self, team: Team, destination: Array, within: "Route | None" = None) -> None:
        """Given a route `within` whose pairs of ranks this one stays, only those pairs talk."""
        self._team = team
        if team.size == 1:
            self.arrival_offsets = np.array([0, len(destination)])
            return
        self.destination = destination = np.require(destination, np.uint16, ["C", "W"])
        self._is_grouped = np.all(destination[:-1] <= destination[1:])
        counts = np.zeros(team.size, np.int64)
        _count(destination, counts)
        arrivals = within._transpose(counts) if within else team.transpose(counts)
        self.departure_offsets, self.arrival_offsets = offsets_of(counts), offsets_of(arrivals)

    def _transpose(self, counts: Array) -> Array:
        arrivals = np.zeros_like(counts)
        self._team.exchange(
            *(
                [(rank, values[rank : rank + 1]) for rank in np.diff(offsets).nonzero()[0].tolist()]
                for values, offsets in ((counts, self.departure_offsets), (arrivals, self.arrival_offsets))
            )
        )
        return arrivals

    def _regrouped(self, given: Array, undo: bool) -> Array:
        given = np.require(given, None, ["C", "W"])
        if self._is_grouped:
            return given
        if given.itemsize not in (1, 4, 8):  # these few sizes share the compiled kernels
            return given[self._regrouped(np.arange(len(given)), undo)]
        words = given.view(f"u{given.itemsize}")
        made = np.empty_like(words)
        values, grouped = (made, words) if undo else (words, made)
        _regroup(self.destination, self.departure_offsets.copy(), values, grouped, undo)
        return made.view(given.dtype)

    def send(self, values: Array) -> Array:
        """Deliver one value for each entry. All ranks must pass the same dtype."""
        return values if self._team.size == 1 else self.send_grouped(self._regrouped(values, undo=False))

    def send_grouped(self, rows: Array) -> Array:
        """Like `send` on several ranks, for rows that already stand in the order of their destinations."""
        arrived = np.empty((self.arrival_offsets[-1], *rows.shape[1:]), rows.dtype)
        self._team.exchange(_by_rank(rows, self.departure_offsets), _by_rank(arrived, self.arrival_offsets))
        return arrived

    def reply(self, answers: Array) -> Array:
        """Return one answer for each arrived entry to where the entry came from."""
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
    """Return this rank's part of all ranks' keys in order. Equal keys are on one rank. For samples only,
    since the parts are just roughly even."""
    keys = np.sort(keys)
    if team.size == 1:
        return keys
    # The golden ratio makes each rank offer other quantiles, in case all have similar keys.
    quantiles = (np.arange(_KEYS_OFFERED) + team.rank * 0.618034 % 1) / _KEYS_OFFERED
    offered = np.sort(np.concatenate(team.gather(keys[(quantiles * len(keys)).astype(int)[: len(keys)]])))
    rough = offered[np.arange(1, team.size) * len(offered) // team.size] if len(offered) else offered
    return np.sort(Route(team, rough.searchsorted(keys, "right")).send(keys))


def splitters_of(team: Team, sample: Array, parts: int | None = None) -> Array:
    """Return the values that deal all ranks' keys out evenly and in order, from each rank's `sample` of its
    own. There are as many `parts` as ranks, by default. All ranks must pass the same dtype."""
    own, parts = sorted_over_ranks(team, sample), parts or team.size
    places = np.arange(1, parts) * team.sum(len(own)) // parts - team.start_of(len(own))
    return np.concatenate(team.gather(own[places[(places >= 0) & (places < len(own))]]))


def look_up(team: Team, offsets: Array, block: Array, indices: Array) -> Array:
    """`whole[indices]`, where this rank holds `block` of the array that `offsets` spreads."""
    if team.size == 1:
        return block[indices]
    found = np.empty(len(indices), block.dtype)
    for chunk in team.rounds(len(indices)):
        route = Route(team, owners(offsets, indices[chunk]))
        found[chunk] = route.reply(block[route.send(as_int64(indices[chunk])) - offsets[team.rank]])
    return found


def reslice(team: Team, block: Array, old_offsets: Array, new_offsets: Array) -> Array:
    """This rank's block of the same array, spread by `new_offsets` instead."""
    if np.array_equal(old_offsets, new_offsets):
        return block

    def overlaps(own: Array, others: Array) -> Array:
        return np.clip(others, own[team.rank], own[team.rank + 1]) - own[team.rank]

    arrivals = overlaps(new_offsets, old_offsets)
    moved = np.empty(arrivals[-1], block.dtype)
    sends = _by_rank(np.ascontiguousarray(block), overlaps(old_offsets, new_offsets))
    team.exchange(sends, _by_rank(moved, arrivals))
    return moved


def collect(team: Team, block: Array) -> Array:
    """All ranks' blocks end to end on rank 0, and nothing elsewhere. For data known to be small."""
    offsets = team.offsets(len(block))
    return reslice(team, block, offsets, np.r_[0, np.full(team.size, offsets[-1])])
