"""The method `randomized` (the paper's Algorithms 1 and 4), which moves one random link at a time.

Each move *picks* a random vertex, and then a random half-link (one direction of a link) that leaves it. The
size of the move comes from two measurements of the objective, half the sum of the squared excesses: one with
a little more flow on the link, and one with a little less. That amount of flow is the *probe*. The
measurements may be exact or noisy.
"""

from typing import NamedTuple

import numpy as np

from mpiflow.balancing.iteration import Iteration
from mpiflow.balancing.noise import Noise
from mpiflow.compiled.arrays import Array, offsets_of
from mpiflow.compiled.kernel import inlined, kernel, prefetch
from mpiflow.network.links import Listed
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.network import clipped

# Random numbers are drawn for this many picks at once. A larger batch needs fewer calls, but more memory. The
# picks and the noise take turns on one stream, so changing this also changes what a seed gives.
_PICKS_PER_BATCH = 1 << 16
# The number of picks between prefetching memory and using it. A larger value hides more latency, but holds
# more of the cache.
_PREFETCH_DISTANCE = 12


class Choices(NamedTuple):
    """The half-links that have capacity, grouped by their tails. Vertices that have none are left out."""

    first: Array  # the k-th group is halves[first[k] : first[k + 1]]
    halves: Array


@inlined
def _measured_difference(excess_difference: float, probe: float) -> float:
    """Return the objective with `probe` more flow on a link, minus the objective with `probe` less.

    `excess_difference` is the tail's excess minus the head's. More flow lowers the first and raises the
    second, and the squares in the objective cancel down to this product.
    """
    return -2 * probe * excess_difference


@inlined
def _prepare_later_picks(
    choices: Choices, links: Listed, draws: Array, flow: Array, excess: Array, picked: Array, pick: int
) -> None:
    """Advance four later picks by one stage each, from random `draws` to a link, and prefetch their data.

    The stages choose a vertex, choose one of its half-links, look up the link, and prefetch the excesses at
    its ends. So an entry of `picked` holds first a group of `choices`, then an index into `choices.halves`,
    and at last a link. The picks do not depend on the flow, so their cache misses can overlap instead of
    forming a chain.
    """
    first = choices.first
    if 0 <= pick + 4 * _PREFETCH_DISTANCE < len(draws):
        at = np.uint64(pick + 4 * _PREFETCH_DISTANCE)
        picked[at] = np.uint32(draws[at, 0] * (len(first) - 1))
        prefetch(first, picked[at])
    if 0 <= pick + 3 * _PREFETCH_DISTANCE < len(draws):
        at = np.uint64(pick + 3 * _PREFETCH_DISTANCE)
        start, stop = np.int64(first[picked[at]]), np.int64(first[picked[at] + np.uint32(1)])
        picked[at] = start + np.uint32(draws[at, 1] * (stop - start))
        prefetch(choices.halves, picked[at])
    if 0 <= pick + 2 * _PREFETCH_DISTANCE < len(draws):
        at = np.uint64(pick + 2 * _PREFETCH_DISTANCE)
        picked[at] = link = choices.halves[picked[at]] >> 1
        prefetch(links.ends, 2 * link)
        prefetch(links.capacity, 2 * link)
        prefetch(flow, link)
    if 0 <= pick + _PREFETCH_DISTANCE < len(draws):
        at = np.uint64(pick + _PREFETCH_DISTANCE)
        prefetch(excess, links.ends[np.uint64(2 * picked[at])])
        prefetch(excess, links.ends[np.uint64(2 * picked[at] + 1)])


@kernel
def _move_picked(
    choices: Choices,
    links: Listed,
    bits: int,
    copies: Array,
    draws: Array,
    probe: float,
    errors: Array,
    flow: Array,
    excess: Array,
    picked: Array,
) -> None:
    """Move one random link for each row of `draws`, and update `flow` and `excess` in place.

    A row has three uniform numbers, which choose the vertex, its half-link and the sign of the `probe`.
    `errors` has the errors of each move's two measurements, or is empty. `picked` is scratch space.

    `copies` says on how many ranks each vertex appears, or is empty if this rank shares none. Each of a
    vertex's k copies assumes that the others move alike: its excess changes by k times the amount, and the
    step shrinks to match. Without `copies` or `errors`, this is the paper's procedure Move.
    """
    # The negative picks only fill the pipeline of `_prepare_later_picks`.
    for pick in range(-4 * _PREFETCH_DISTANCE, len(draws)):
        _prepare_later_picks(choices, links, draws, flow, excess, picked, pick)
        if pick < 0:
            continue
        link = picked[pick]
        tail, head = links.ends[2 * link], links.ends[2 * link + 1]
        tail_copies, head_copies = (np.int64(copies[tail]), np.int64(copies[head])) if len(copies) else (1, 1)
        sign = 1.0 - 2 * (draws[pick, 2] >= 0.5)
        difference = _measured_difference(np.float64(excess[tail] - excess[head]), sign * probe)
        if len(errors):
            difference += errors[2 * pick] - errors[2 * pick + 1]
        wanted = -sign * difference / (2 * probe * (tail_copies + head_copies))
        moved = clipped(
            links, tail, 2 * link, bits, flow[link] + np.int64(max(min(wanted, 2.0**61), -(2.0**61)))
        )
        excess[tail] -= tail_copies * (moved - flow[link])
        excess[head] += head_copies * (moved - flow[link])
        flow[link] = moved


class Randomized(Iteration):
    """The method `randomized`, in which each rank moves random links among those that it holds.

    A rank's random numbers for a step are derived from the seed, the rank and the step. So the seed and the
    step count are all the random state that a checkpoint needs.
    """

    network: ListedNetwork

    def __init__(self, network: ListedNetwork, seed: int, noise: Noise | None) -> None:
        super().__init__(network)
        self._seed, self._noise = seed, noise
        # The last two halves belong to the spare link that stands for the portals.
        halves = np.flatnonzero(network.capacity[:-2]).astype(np.uint32)
        tails = network.ends[halves]
        sizes = np.bincount(tails)
        self._choices = Choices(
            offsets_of(sizes[sizes > 0]).astype(np.uint32), halves[np.argsort(tails, kind="stable")]
        )

    def move(self, step: int) -> None:
        """Make one step of random moves, and update the excesses. Collective.

        A move changes the flow on one random link, so as to even out the excesses at its ends. This rank
        makes as many moves as it has inner arcs, or none if it has no link to choose.
        """
        network, halo, noise = self.network, self.network.halo, self._noise
        generator = np.random.default_rng(
            np.random.SeedSequence(self._seed, spawn_key=(network.team.rank, step))
        )
        excess = self.full_excess.copy()
        picks = network.num_inner_arcs if len(self._choices.halves) else 0
        # Any errors of measurement are given in the input's units. This factor converts a flow to fixed
        # point, and its square converts what is measured, which is a sum of squared excesses.
        to_fixed_point = float(2**self.bits / network.scale.unit) if noise else 1.0
        all_draws, picked = np.empty((_PICKS_PER_BATCH, 3)), np.empty(_PICKS_PER_BATCH, np.uint32)
        for start in range(0, picks, _PICKS_PER_BATCH):
            draws = generator.random(out=all_draws[: picks - start])
            errors = noise.draw(generator, 2 * len(draws)) * to_fixed_point**2 if noise else np.empty(0)
            probe = noise.probe * to_fixed_point if noise else 1.0
            _move_picked(
                self._choices,
                network.links,
                self.bits,
                halo.copies if halo.neighbours else np.empty(0, np.int32),
                draws,
                probe,
                errors,
                self.flow,
                excess,
                picked,
            )
        if halo.neighbours:
            # Each of a vertex's k copies assumed that the others would change alike, and so counted its own
            # change k times. Add up the true changes.
            excess = self.full_excess + halo.totals((excess - self.full_excess) // halo.copies)
        self.full_excess = excess
