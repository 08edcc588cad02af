"""Algorithms 1 and 4: move one random link at a time, on exact or on noisy measurements."""

from typing import NamedTuple

import numpy as np

from mpiflow.balancing.iteration import Iteration
from mpiflow.balancing.noise import Noise
from mpiflow.compiled.arrays import Array, offsets_of
from mpiflow.compiled.kernel import inlined, kernel, prefetch
from mpiflow.network.links import Listed
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.network import clipped

_PICKS_A_BATCH = 1 << 16  # this decides the order in which a stream of random numbers is used
_AHEAD = 12  # picks between asking for memory and using it


class Choices(NamedTuple):
    """The halves that have capacity, grouped by tail. Vertices with none are left out."""

    first: Array
    halves: Array


@inlined
def _measured_difference(tail_over_head: float, probe: float) -> float:
    """The objective with `probe` more on a link, less that with `probe` less.

    More flow lowers the tail's excess and raises the head's; the squares cancel down to this.
    """
    return -2 * probe * tail_over_head


@inlined
def _look_ahead(
    choices: Choices, links: Listed, draws: Array, flow: Array, view: Array, found: Array, pick: int
) -> None:
    """Take four later picks one step each towards their links, and start loading what the next step needs.

    The picks do not depend on the flow, so their cache misses can overlap instead of forming a chain.
    `found` has first a pick's vertex, then its choice, and in the end its link.
    """
    first = choices.first
    if 0 <= pick + 4 * _AHEAD < len(draws):
        at = np.uint64(pick + 4 * _AHEAD)
        found[at] = np.uint32(draws[at, 0] * (len(first) - 1))
        prefetch(first, found[at])
    if 0 <= pick + 3 * _AHEAD < len(draws):
        at = np.uint64(pick + 3 * _AHEAD)
        start, stop = np.int64(first[found[at]]), np.int64(first[found[at] + np.uint32(1)])
        found[at] = start + np.uint32(draws[at, 1] * (stop - start))
        prefetch(choices.halves, found[at])
    if 0 <= pick + 2 * _AHEAD < len(draws):
        at = np.uint64(pick + 2 * _AHEAD)
        found[at] = link = choices.halves[found[at]] >> 1
        prefetch(links.ends, 2 * link)
        prefetch(links.capacity, 2 * link)
        prefetch(flow, link)
    if 0 <= pick + _AHEAD < len(draws):
        at = np.uint64(pick + _AHEAD)
        prefetch(view, links.ends[np.uint64(2 * found[at])])
        prefetch(view, links.ends[np.uint64(2 * found[at] + 1)])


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
    view: Array,
    found: Array,
) -> None:
    """Make one move for each row of uniform `draws`: vertex, arc, and the sign of the probe.

    Each of a vertex's k copies moves it as if the others moved it alike: `view` changes by k times the
    amount, and the step shrinks to match. Without `copies` or `errors`, this is the paper's Move.
    """
    for pick in range(-4 * _AHEAD, len(draws)):
        _look_ahead(choices, links, draws, flow, view, found, pick)
        if pick < 0:
            continue
        link = found[pick]
        tail, head = links.ends[2 * link], links.ends[2 * link + 1]
        of_tail, of_head = (np.int64(copies[tail]), np.int64(copies[head])) if len(copies) else (1, 1)
        sign = 1.0 - 2 * (draws[pick, 2] >= 0.5)
        difference = _measured_difference(np.float64(view[tail] - view[head]), sign * probe)
        if len(errors):
            difference += errors[2 * pick] - errors[2 * pick + 1]
        wanted = -sign * difference / (2 * probe * (of_tail + of_head))
        moved = clipped(
            links, tail, 2 * link, bits, flow[link] + np.int64(max(min(wanted, 2.0**61), -(2.0**61)))
        )
        view[tail] -= of_tail * (moved - flow[link])
        view[head] += of_head * (moved - flow[link])
        flow[link] = moved


class Randomized(Iteration):
    """Each rank picks among the links that it hosts. Its stream for a step is spawned from the seed, the
    rank and the step, so the seed and the step count are all the random state there is."""

    network: ListedNetwork

    def __init__(self, network: ListedNetwork, seed: int, noise: Noise | None) -> None:
        super().__init__(network)
        self._seed, self._noise = seed, noise
        halves = np.flatnonzero(network.capacity[:-2]).astype(np.uint32)
        tails = network.ends[halves]
        sizes = np.bincount(tails)
        self._choices = Choices(
            offsets_of(sizes[sizes > 0]).astype(np.uint32), halves[np.argsort(tails, kind="stable")]
        )

    def move(self, step: int) -> None:
        network, halo, noise = self.network, self.network.halo, self._noise
        generator = np.random.default_rng(
            np.random.SeedSequence(self._seed, spawn_key=(network.team.rank, step))
        )
        view = self.full_excess.copy()
        picks = network.num_inner_arcs if len(self._choices.halves) else 0
        quanta = float(2**self.bits / network.scale.unit) if noise else 1.0  # in one unit of capacity
        all_draws, found = np.empty((_PICKS_A_BATCH, 3)), np.empty(_PICKS_A_BATCH, np.uint32)
        for start in range(0, picks, _PICKS_A_BATCH):
            draws = generator.random(out=all_draws[: picks - start])
            errors = noise.draw(generator, 2 * len(draws)) * quanta**2 if noise else np.empty(0)
            probe = noise.probe * quanta if noise else 1.0
            _move_picked(
                self._choices,
                network.links,
                self.bits,
                halo.copies if halo.neighbours else np.empty(0, np.int32),
                draws,
                probe,
                errors,
                self.flow,
                view,
                found,
            )
        if halo.neighbours:
            view = self.full_excess + halo.totals((view - self.full_excess) // halo.copies)
        self.full_excess = view
