"""Compute the weights of a scan's cells and links, in a unit that is chosen to suit the data.

A cell's *terminal weight* is its value minus the threshold: a positive one joins it to the source, and a
negative one to the sink. A link's weight is the cost of separating two neighbours.

Weights are counted in whole units of 10^-decimals, in 16 bits if possible and otherwise in 32. If rounding to
those could change the cut, the weights stay floats, and the solver finds a unit for them as it does for any
real capacities.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpiflow.compiled import decimals as powers_of_ten
from mpiflow.compiled.arrays import Array, smallest_type
from mpiflow.errors import InputError
from mpiflow.graph.grid import even_bands, shifted, window
from mpiflow.graph.grid_weights import Offset
from mpiflow.parallel.team import Team

INSIDE = 1  # A seed with this value forces its cell into the mask.
OUTSIDE = 2  # A seed with this value forces its cell out of the mask.
# The first unit that is tried gives the strongest link at most this many units, so that links fit 16 bits.
_NARROW_UNITS = 2**15 - 1
# That unit is made finer if the largest terminal weight would have fewer units than this. A larger number
# would round less, but make the links outgrow 16 bits more often.
_MIN_TERMINAL_UNITS = 3000
# The second unit gives the largest weight at most this many. It leaves room in 32 bits for the weight of a
# seed, which outweighs all links of its cell.
_WIDE_UNITS = 2**27
# A unit is too coarse if the weights that decide the cut would have fewer units than this. A larger number
# would round less, but send more scans to wider weights, which take more time and memory.
_MIN_DECIDING_UNITS = 16
_MAX_UNITS = 2**50  # for one weight, so that a float holds it exactly
_MAX_TOTAL_UNITS = 2**61  # for one weight times the number of cells, so that no sum overflows
_MAX_DECIMALS = 300  # 10^decimals must be a finite float.
_MAX_LEGACY_DECIMALS = 18  # The rule in `legacy_decimals` never chooses more.
# Floats this close count as equal, so that no decision depends on the last bits, and so on the user's units.
_SLACK = 1e-9
# If more than this fraction of the cells equal the threshold, links alone may decide parts of the cut. Noise
# puts fewer cells exactly on the threshold, and those lie apart.
_MAX_NEUTRAL_FRACTION = 0.1
_MANTISSA_BITS = 24  # With float weights, the factor by which contrast weakens a link keeps this many bits.
_MAX_EXPONENT = 600  # exp(-x) soon underflows beyond this.


class Problem(NamedTuple):
    """This rank's slab of a scan, with the settings that determine its weights.

    The arrays and the offsets are transposed so that the slabs lie along the first axis.
    """

    team: Team
    padded: Array  # the pixels of the slab, and of the layers beside it that its links reach
    layers: slice  # the slab's own layers within `padded`
    seeds: Array | None  # in the slab
    num_cells: int  # on all ranks together
    threshold: float | None
    largest_difference: float  # between any pixel on any rank and the threshold, or 0 without a threshold
    contrast: float | None
    offsets: Sequence[Offset]
    strongest_links: Sequence[float]  # for each offset, the weight of a link between two equal pixels
    other_channels: Sequence[Array] = ()  # like `padded`, if contrast compares colours

    @property
    def pixels(self) -> Array:
        """The pixels of this rank's slab, without the layers beside it."""
        return self.padded[self.layers]

    def layer_groups(self) -> Iterator[slice]:
        """Yield the slab's layers in groups, so that a loop over them never holds a float for every cell."""
        boundaries = even_bands(self.pixels.shape).tolist()
        return map(slice, boundaries, boundaries[1:])

    def differences(self, layers: slice) -> Array:
        """Return the pixels of some layers minus the threshold, with 0 where that is only rounding noise."""
        values, threshold = self.pixels[layers], self.threshold or 0.0
        difference = values.astype(float) - threshold
        noise = 2 * np.finfo(values.dtype if values.dtype.kind == "f" else float).eps * abs(threshold)
        return np.where(np.abs(difference) <= noise, 0, difference)

    def exponents(self, offset: Offset) -> Iterator[tuple[tuple[slice, ...], Array]]:
        """Yield the exponents x by which contrast weakens the links along an offset, by a factor exp(-x).

        Each item has a box of the slab's cells that have such a link, and for each of those cells
        d^2 / (2 contrast^2), where d is the Euclidean distance between the two pixels of the link.
        """
        for group in self.layer_groups():
            zeros = [0] * (len(offset) - 1)
            corner = (self.layers.start + group.start, *zeros)
            linked = window(offset, self.pixels[group].shape, corner, self.padded.shape)
            in_slab, in_padded = shifted(linked, (group.start, *zeros)), shifted(linked, corner)
            with np.errstate(over="ignore"):
                beside = shifted(in_padded, offset)
                squares = sum(
                    ((channel[in_padded].astype(float) - channel[beside]) / self.contrast) ** 2
                    for channel in (self.padded, *self.other_channels)
                )
                yield in_slab, np.minimum(squares / 2, np.finfo(float).max)


class Weights(NamedTuple):
    """The weights of this rank's slab. Each array has the shape of the slab."""

    terminal: Array
    links: list[Array]  # one for each offset
    decimals: int | None  # The weights count units of 10^-decimals. With None, they are floats.
    are_rounded: bool


def _max_decimals(problem: Problem) -> int:
    """Return the most decimals that the unit may have before a weight or a sum of weights overflows."""
    largest = max(problem.largest_difference, 4 * sum(problem.strongest_links))
    if not largest < math.inf:
        raise InputError("the weights are past the largest floating-point number: scale the image down")
    max_units = min(_MAX_UNITS, _MAX_TOTAL_UNITS / problem.num_cells)
    return min(math.floor(math.log10(max_units) - math.log10(largest)), _MAX_DECIMALS)


def _needs_no_rounding(problem: Problem, decimals: int) -> bool:
    """Return whether every weight is sure to be a whole number of units of 10^-decimals. Collective."""

    def are_whole(values: Array) -> bool:
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = powers_of_ten.in_units(values.astype(float), decimals)
            return bool(np.all(np.abs(scaled - np.rint(scaled)) <= 4 * powers_of_ten.NOISE * np.abs(scaled)))

    if problem.contrast is not None:
        return False
    if not are_whole(np.array([*problem.strongest_links, problem.threshold or 0])):
        return False
    if problem.threshold is None:
        return True
    pixels = problem.pixels
    are_whole_by_type = pixels.dtype.kind != "f" and decimals >= 0
    own_are_whole = are_whole_by_type or all(are_whole(pixels[group]) for group in problem.layer_groups())
    return not problem.team.any(not own_are_whole)


def _weakest_link(problem: Problem, offset: Offset, strongest: float) -> float:
    """Return the weight of this rank's weakest link along an offset, whose full weight is `strongest`."""
    if not problem.contrast:
        return strongest
    steepest = max((exponent.max(initial=0) for _, exponent in problem.exponents(offset)), default=0)
    return strongest * math.exp(-steepest)


def _could_change_the_cut(problem: Problem, decimals: int) -> bool:
    """Return whether units of 10^-decimals are too coarse for the weights that decide the cut. Collective."""
    team = problem.team
    min_weight = float(powers_of_ten.from_units(np.array(_MIN_DECIDING_UNITS * (1 - _SLACK)), decimals))
    counts = np.zeros(2, np.int64)
    if problem.largest_difference:
        for group in problem.layer_groups():
            size = np.abs(problem.differences(group))
            counts += np.count_nonzero((size > 0) & (size < min_weight)), np.count_nonzero(size)
    num_small, num_nonzero = team.reduce(counts)
    # Among cells without a terminal weight, the cut consists of links alone, and seeks the weakest.
    if problem.num_cells - num_nonzero > _MAX_NEUTRAL_FRACTION * problem.num_cells:
        for offset, strongest in zip(problem.offsets, problem.strongest_links, strict=True):
            if team.any(strongest > 0 and _weakest_link(problem, offset, strongest) < min_weight):
                return True
    if any(problem.strongest_links):
        return bool(2 * num_small > num_nonzero)
    # Without links each cell decides for itself, so not even one terminal weight may be lost.
    return bool(num_small)


def smallest_reliable_cut(problem: Problem) -> float:
    """Return the capacity below which a cut may have been decided by links that are too weak for a float."""
    if not problem.contrast:
        return 0.0
    return max(problem.strongest_links) * math.exp(-_MAX_EXPONENT) * problem.num_cells


def choose_decimals(problem: Problem) -> tuple[int | None, bool]:
    """Return the decimals of the weights' unit, or None for floats, and whether it rounds them. Collective.

    A unit that needs no rounding is preferred. Failing that, a narrow unit that aims at 16 bits is tried, and
    then a wide one that aims at 32.
    """
    link, terminal = max(problem.strongest_links), problem.largest_difference
    if not link and not terminal:
        return 0, False
    max_decimals = _max_decimals(problem)
    wanted = []
    if link:
        wanted.append(math.floor(math.log10(_NARROW_UNITS) - math.log10(link) + _SLACK))
    if terminal:
        wanted.append(math.ceil(math.log10(_MIN_TERMINAL_UNITS) - math.log10(terminal) - _SLACK))
    narrow = min(max(wanted), max_decimals)
    wide = math.floor(math.log10(_WIDE_UNITS) - math.log10(max(link, terminal)) + _SLACK)
    wide = max(narrow, min(wide, max_decimals))
    # With fewer decimals, the strongest link or the largest terminal weight would be under one unit.
    fewest = -math.floor(math.log10(min(weight for weight in (link, terminal) if weight)) + _SLACK)
    candidates = list(range(fewest, wide + 1))
    if fewest <= 0 <= max_decimals:
        candidates.insert(0, 0)  # Whole weights keep the unit 1, even if they are all multiples of ten.
    for decimals in candidates:
        if _needs_no_rounding(problem, decimals):
            return decimals, False
    for decimals in (narrow, wide):
        if not _could_change_the_cut(problem, decimals):
            return decimals, True
    return None, True


def legacy_decimals(problem: Problem) -> tuple[int, bool]:
    """Return the decimals of the unit that earlier releases chose, and whether it rounds. Collective.

    Their checkpoints and results count in that unit, so this rule must not change.
    """
    link, terminal = max(problem.strongest_links), problem.largest_difference
    wanted = [0]
    if link:
        wanted.append(math.floor(math.log10(_NARROW_UNITS / link)))
    if terminal:
        wanted.append(math.ceil(math.log10(_MIN_TERMINAL_UNITS / terminal)))
    largest = max(terminal, 2 * sum(problem.strongest_links) + 1)
    max_scale = min(_MAX_UNITS, _MAX_TOTAL_UNITS / problem.num_cells) / largest
    finest = min(max(wanted), math.floor(math.log10(max_scale)), _MAX_LEGACY_DECIMALS)
    if problem.threshold is not None:
        pixels, groups = problem.pixels, problem.layer_groups()
        has_fractions = pixels.dtype.kind == "f" and any(np.any(pixels[group] % 1) for group in groups)
        if problem.team.any(has_fractions):
            return finest, True
    exact = [decimals for decimals in range(finest + 1) if _needs_no_rounding(problem, decimals)]
    return (exact[0], False) if exact else (finest, True)


def _fading_factor(exponent: Array) -> Array:
    """Return exp(-exponent), rounded to `_MANTISSA_BITS` significant bits and kept from underflowing.

    Beyond `_MAX_EXPONENT` the result falls only slowly, so that even the weakest links keep their order.
    """
    slowed = np.minimum(exponent, _MAX_EXPONENT) + np.log1p(np.maximum(exponent - _MAX_EXPONENT, 0)) / 20
    mantissa, power = np.frexp(np.exp(-slowed))
    return np.asarray(np.ldexp(np.rint(np.ldexp(mantissa, _MANTISSA_BITS)), power - _MANTISSA_BITS))


def weights_of(problem: Problem, decimals: int | None, are_rounded: bool, is_legacy: bool = False) -> Weights:
    """Return the slab's terminal and link weights in units of 10^-decimals, or as floats if that is None.

    Halves are rounded away from zero. With `is_legacy` they are rounded to even, as in earlier releases.
    """
    shape = problem.pixels.shape
    # The nudge makes a half round in the same direction whatever its last bits are.
    nudge = 1 + _SLACK if are_rounded and not is_legacy else 1

    def in_units(values: Array) -> Array:
        if decimals is None:
            return values
        return np.rint(powers_of_ten.in_units(values, decimals) * nudge)

    def zeros(largest: float, is_signed: bool) -> Array:
        """Return zeros for the slab, in the smallest type that holds weights up to `largest`."""
        if decimals is None:
            return np.zeros(shape, float)
        return np.zeros(shape, smallest_type(-int(largest) if is_signed else 0, int(largest)))

    strongest = in_units(np.array(problem.strongest_links, float))
    # A seed outweighs all links of its cell, which ties the cell to its terminal as firmly as infinity would.
    if decimals is None:
        seed_weight = 4 * strongest.sum() or problem.largest_difference or 1.0
    else:
        seed_weight = 2 * strongest.sum() + 1
    largest_terminal = float(in_units(np.array(problem.largest_difference))) + 1
    terminal = zeros(max(largest_terminal, seed_weight), is_signed=True)
    if problem.threshold is not None:
        for group in problem.layer_groups():
            terminal[group] = in_units(problem.differences(group))
    if problem.seeds is not None:
        terminal[problem.seeds == INSIDE] = seed_weight
        terminal[problem.seeds == OUTSIDE] = -seed_weight
    links = []
    for offset, full, units in zip(problem.offsets, problem.strongest_links, strongest.tolist(), strict=True):
        if problem.contrast is None:
            links.append(np.broadcast_to(units if decimals is None else int(units), shape))
            continue
        weight = zeros(units, is_signed=False)
        for box, exponent in problem.exponents(offset):
            if decimals is None:
                weight[box] = full * _fading_factor(exponent)
            else:
                weight[box] = in_units(full * np.exp(-exponent))
        links.append(weight)
    return Weights(terminal, links, decimals, are_rounded)


def paid_by_seeds(problem: Problem) -> float:
    """Return the total cost of the cells that seeds force onto the other side of the threshold. Collective.

    A seed replaces its cell's terminal weight, so this part of a mask's energy is missing from the cut.
    """
    own_costs = []
    if problem.seeds is not None and problem.threshold is not None:
        for group in problem.layer_groups():
            difference, seeds = problem.differences(group), problem.seeds[group]
            own_costs.append(-difference.sum(where=(seeds == INSIDE) & (difference < 0)))
            own_costs.append(difference.sum(where=(seeds == OUTSIDE) & (difference > 0)))
    return math.fsum(cost for costs in problem.team.gather(own_costs) for cost in costs)
