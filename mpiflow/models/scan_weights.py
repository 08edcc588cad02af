"""The weights of a scan's cells and links, in a unit that follows the data. All collective.

Whole numbers of a power of ten are tried first, in 16 bits and then in 32. If rounding to those could change
the cut, the weights stay floats, and the solver finds a unit for them as it does for any real capacities.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpiflow.compiled import decimals as powers
from mpiflow.compiled.arrays import Array, smallest_type
from mpiflow.errors import InputError
from mpiflow.graph.grid import even_bands, shifted, window
from mpiflow.graph.grid_weights import Offset
from mpiflow.parallel.team import Team

INSIDE, OUTSIDE = 1, 2  # the labels of the seeds
_NARROW_UNITS, _WIDER_UNITS = 2**15 - 1, 2**27  # for the strongest link; a seed's tie must fit 32 bits too
_LEAST_TERMINAL_UNITS = 3000  # for the largest terminal weight
_LEAST_UNITS = 16  # for most terminal weights; or where there are none, for the weakest link
_MOST_UNITS, _MOST_TOTAL_UNITS = 2**50, 2**61  # a float holds a weight exactly, and no sum overflows
# Floats this close count as equal, so that no decision depends on the last bits, and so on the user's units.
_SLACK = 1e-9
_FEW_NEUTRAL = 0.1  # of the cells; noise puts fewer exactly on the threshold, and those lie apart
_MANTISSA_BITS = 24
_FAINTEST = 600  # exp(-x) soon underflows beyond this


class Problem(NamedTuple):
    team: Team
    with_rim: Array  # the pixels of this rank's slab, and of the layers beside it that links reach
    layers: slice  # of the slab among those
    seeds: Array | None
    cells: int  # on all ranks
    threshold: float | None
    largest: float  # of the differences from the threshold
    contrast: float | None
    offsets: Sequence[Offset]
    strongest: Sequence[float]  # for each offset, the link between two equal cells

    @property
    def pixels(self) -> Array:
        return self.with_rim[self.layers]

    def parts(self) -> Iterator[slice]:
        """Yield the layers of the slab in parts, so that no float is held for every cell."""
        bands = even_bands(self.pixels.shape).tolist()
        return map(slice, bands, bands[1:])

    def leanings(self, part: slice) -> Array:
        """Return how far some cells are above the threshold, or 0 within the noise of their type."""
        values, threshold = self.pixels[part], self.threshold or 0.0
        leaning = values.astype(float) - threshold
        noise = 2 * np.finfo(values.dtype if values.dtype.kind == "f" else float).eps * abs(threshold)
        return np.where(np.abs(leaning) <= noise, 0, leaning)

    def exponents(self, offset: Offset) -> Iterator[tuple[tuple[slice, ...], Array]]:
        """Yield boxes of the cells that have a link along the offset, and for each d^2 / 2 sigma^2."""
        for part in self.parts():
            others = [0] * len(offset[1:])
            corner = (self.layers.start + part.start, *others)
            linked = window(offset, self.pixels[part].shape, corner, self.with_rim.shape)
            here, near = shifted(linked, (part.start, *others)), shifted(linked, corner)
            with np.errstate(over="ignore"):
                far = self.with_rim[shifted(near, offset)]
                difference = (self.with_rim[near].astype(float) - far) / self.contrast
                yield here, np.minimum(difference**2 / 2, np.finfo(float).max)


class Weights(NamedTuple):
    terminal: Array
    links: list[Array]
    decimals: int | None  # they count in units of 10^-decimals; None if they are floats
    are_rounded: bool


def _room(problem: Problem) -> int:
    """Return the most decimals at which no weight and no sum overflows."""
    largest = max(problem.largest, 4 * sum(problem.strongest))
    if not largest < math.inf:
        raise InputError("the weights are past the largest floating-point number: scale the image down")
    return min(
        math.floor(math.log10(min(_MOST_UNITS, _MOST_TOTAL_UNITS / problem.cells)) - math.log10(largest)), 300
    )


def _is_whole(problem: Problem, decimals: int) -> bool:
    """Return whether no weight needs rounding in this unit."""

    def are_whole(values: Array) -> bool:
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = powers.in_units(values.astype(float), decimals)
            return bool(np.all(np.abs(scaled - np.rint(scaled)) <= 4 * powers.NOISE * np.abs(scaled)))

    if problem.contrast is not None or not are_whole(np.array([*problem.strongest, problem.threshold or 0])):
        return False
    if problem.threshold is None:
        return True
    is_plain = problem.pixels.dtype.kind != "f" and decimals >= 0
    return not problem.team.any(
        not (is_plain or all(are_whole(problem.pixels[one]) for one in problem.parts()))
    )


def _could_change_the_cut(problem: Problem, decimals: int) -> bool:
    """Return whether the weights that decide the cut would be left with too few units."""
    team, least = problem.team, float(powers.from_units(np.array(_LEAST_UNITS * (1 - _SLACK)), decimals))
    counts = np.zeros(2, np.int64)
    for part in problem.parts() if problem.largest else ():
        size = np.abs(problem.leanings(part))
        counts += np.count_nonzero((size > 0) & (size < least)), np.count_nonzero(size)
    small, count = team.reduce(counts)
    # Among cells that lean neither way, the cut consists of links alone, and seeks the weakest.
    if problem.cells - count > _FEW_NEUTRAL * problem.cells:
        for offset, strongest in zip(problem.offsets, problem.strongest, strict=True):
            steepest = (
                (one.max(initial=0) for _, one in problem.exponents(offset)) if problem.contrast else ()
            )
            if team.any(strongest > 0 and strongest * math.exp(-max(steepest, default=0)) < least):
                return True
    # Without links each cell decides for itself, so even one may not be lost.
    return bool(2 * small > count if any(problem.strongest) else small)


def least_true_cut(problem: Problem) -> float:
    """Return the capacity below which a cut may be led astray by links that are too weak for a float."""
    return max(problem.strongest) * math.exp(-_FAINTEST) * problem.cells if problem.contrast else 0.0


def choose_decimals(problem: Problem) -> tuple[int | None, bool]:
    """Return the decimals of the unit, or None for floats, and whether that rounds the weights."""
    link, terminal = max(problem.strongest), problem.largest
    if not link and not terminal:
        return 0, False
    room = _room(problem)

    def finest(link_units: int) -> int:
        """Return the decimals that give the strongest link so many units, or the terminal weights enough."""
        wanted = [math.floor(math.log10(link_units) - math.log10(link) + _SLACK)] if link else []
        wanted += (
            [math.ceil(math.log10(_LEAST_TERMINAL_UNITS) - math.log10(terminal) - _SLACK)] if terminal else []
        )
        return min(max(wanted), room)

    narrow = finest(_NARROW_UNITS)
    wider = max(
        narrow, min(math.floor(math.log10(_WIDER_UNITS) - math.log10(max(link, terminal)) + _SLACK), room)
    )
    coarsest = -math.floor(math.log10(min(one for one in (link, terminal) if one)) + _SLACK)
    for decimals in [*([0] if coarsest <= 0 <= room else []), *range(coarsest, wider + 1)]:
        if _is_whole(problem, decimals):
            return decimals, False
    return next((one for one in (narrow, wider) if not _could_change_the_cut(problem, one)), None), True


def earlier_decimals(problem: Problem) -> tuple[int, bool]:
    """Return the unit that earlier releases chose, which their checkpoints and results count in."""
    link, terminal = max(problem.strongest), problem.largest
    wanted = [math.floor(math.log10(_NARROW_UNITS / link))] if link else []
    wanted += [math.ceil(math.log10(_LEAST_TERMINAL_UNITS / terminal))] if terminal else []
    room = min(_MOST_UNITS, _MOST_TOTAL_UNITS / problem.cells) / max(terminal, 2 * sum(problem.strongest) + 1)
    finest = min(max([0, *wanted]), math.floor(math.log10(room)), 18)
    is_fractional = problem.threshold is not None and problem.team.any(
        problem.pixels.dtype.kind == "f" and any(np.any(problem.pixels[one] % 1) for one in problem.parts())
    )
    whole = [one for one in range(finest + 1) if not is_fractional and _is_whole(problem, one)]
    return (whole[0], False) if whole else (finest, True)


def _faded(exponent: Array) -> Array:
    """Return exp(-exponent) in few bits. Past _FAINTEST it falls more slowly, and so keeps its order."""
    slowed = np.minimum(exponent, _FAINTEST) + np.log1p(np.maximum(exponent - _FAINTEST, 0)) / 20
    mantissa, power = np.frexp(np.exp(-slowed))
    return np.asarray(np.ldexp(np.rint(np.ldexp(mantissa, _MANTISSA_BITS)), power - _MANTISSA_BITS))


def weights_of(
    problem: Problem, decimals: int | None, are_rounded: bool, as_earlier: bool = False
) -> Weights:
    """Return the weights in units of 10^-decimals, or as floats. `as_earlier` rounds halves to even."""
    shape = problem.pixels.shape

    def in_units(values: Array) -> Array:
        if decimals is None:
            return values
        return np.rint(
            powers.in_units(values, decimals) * (1 if as_earlier or not are_rounded else 1 + _SLACK)
        )

    def zeros(most: float, is_signed: bool) -> Array:
        return np.zeros(
            shape, float if decimals is None else smallest_type(-int(most) * is_signed, int(most))
        )

    strongest = in_units(np.array(problem.strongest, float))
    # A seed outweighs all links of its cell, which ties it as firmly as infinity would.
    tie = 2 * strongest.sum() + 1 if decimals is not None else 4 * strongest.sum() or problem.largest or 1.0
    terminal = zeros(max(float(in_units(np.array(problem.largest))) + 1, tie), is_signed=True)
    for part in problem.parts() if problem.threshold is not None else ():
        terminal[part] = in_units(problem.leanings(part))
    if problem.seeds is not None:
        terminal[problem.seeds == INSIDE], terminal[problem.seeds == OUTSIDE] = tie, -tie
    links = []
    for offset, full, units in zip(problem.offsets, problem.strongest, strongest.tolist(), strict=True):
        if problem.contrast is None:
            links.append(np.broadcast_to(units if decimals is None else int(units), shape))
            continue
        links.append(weight := zeros(units, is_signed=False))
        for here, exponent in problem.exponents(offset):
            weight[here] = in_units(full * (_faded(exponent) if decimals is None else np.exp(-exponent)))
    return Weights(terminal, links, decimals, are_rounded)


def paid_by_seeds(problem: Problem) -> float:
    """Return what the seeded cells pay for lying on the other side of the threshold."""
    own = []
    for part in problem.parts() if problem.seeds is not None and problem.threshold is not None else ():
        assert problem.seeds is not None
        leaning, seeds = problem.leanings(part), problem.seeds[part]
        own += [
            -leaning.sum(where=(seeds == INSIDE) & (leaning < 0)),
            leaning.sum(where=(seeds == OUTSIDE) & (leaning > 0)),
        ]
    return math.fsum(one for some in problem.team.gather(own) for one in some)
