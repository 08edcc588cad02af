"""Making a problem of labelling from a scan, for `segment` with means, learned costs or many kinds of seed.

No cost is stored for each cell and label. It is computed from the pixels and the seeds whenever it is needed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, smallest_type
from mpiflow.errors import warn
from mpiflow.expansion import metric, units
from mpiflow.expansion.learning import learned_costs
from mpiflow.expansion.problem import FORBIDDEN, Cells, Costs, LabelProblem
from mpiflow.graph.record import GraphRecord
from mpiflow.models import masks, scan_weights, segmentation
from mpiflow.models.scan_input import Scan, Settings
from mpiflow.parallel.team import Team, chunks_of
from mpiflow.storage import GraphPath

# The default smoothness is this fraction of the least difference between two means. A larger one removes more
# noise, but also more of the thin structures.
_SMOOTHNESS_PER_GAP = 0.2
# With learned costs the default is this, divided by the number of neighbours. A larger value also
# removes more noise, and more of the thin structures.
_LEARNED_SMOOTHNESS = 4.0
# If the weights must be rounded, the strongest link gets at most this many units, so that a move's flows fit
# 16 bits. More units would round less, but the kept flows would take twice the memory.
_NARROW_LINK_UNITS = 2**14 - 1
# Where the costs are much smaller than the links, a finer unit is used. It is the finest at which the costs
# of two labels differ by at most this many units.
_NARROW_COST_UNITS = 30_000
# With seeds alone, the run warns of rounding if the links along its borders have fewer units than this on
# average. The number of those links is taken to be that of the cells in the scan's smallest cross-section.
_LEAST_DECIDING_UNITS = 16


class _CostRule(NamedTuple):
    """How the costs follow from a scan, apart from its seeds."""

    values: list[Array]  # the flat arrays of numbers that a unit should hold exactly
    largest: float  # no cost and none of those values is further from 0
    spread: float  # the largest difference between the costs of two labels
    in_units: Callable[[int], Costs]  # takes the decimals of the unit


def _by_means(team: Team, pixels: Array, means: Array) -> _CostRule:
    """Return the rule by which a label costs the difference between its mean and the pixel. Collective."""
    largest = 2 * float(np.abs([*segmentation.value_range(team, pixels), *means]).max())
    flat = pixels.reshape(-1)

    def in_units(decimals: int) -> Costs:
        whole_means = units.in_whole_units(means, decimals)
        most = int(units.in_whole_units(np.array([largest]), decimals)[0]) + 2
        whole = np.empty(len(flat), smallest_type(-most // 2, most // 2))
        for chunk in chunks_of(len(flat)):
            whole[chunk] = units.in_whole_units(flat[chunk], decimals)

        def difference(fields: list[Array], label: int, cells: Cells) -> Array:
            return np.asarray(np.abs(fields[0][cells].astype(np.int64) - whole_means[label]))

        return Costs([whole.reshape(pixels.shape)], difference, most)

    return _CostRule([means, flat], largest, float(np.ptp(means)), in_units)


def _by_table(bins: Array, table: Array) -> _CostRule:
    """Return the rule by which a label's cost is looked up in a table, by label and bin."""

    def in_units(decimals: int) -> Costs:
        whole = units.in_whole_units(table, decimals)
        return Costs(
            [bins], lambda fields, label, cells: whole[label].take(fields[0][cells]), int(whole.max())
        )

    return _CostRule([table.ravel()], float(table.max()), float(table.max()), in_units)


def _with_seeds(costs: Costs, seeds: Array) -> Costs:
    """Return the same costs, except that a seed forbids all labels but its own, which counts from 1."""
    formula = costs.formula

    def seeded(fields: list[Array], label: int, cells: Cells) -> Array:
        cost, seed = formula(fields, label, cells), fields[-1][cells]
        np.putmask(cost, (seed != 0) & (seed != label + 1), FORBIDDEN)
        return cost

    return Costs([*costs.fields, seeds], seeded, costs.largest)


def _default_smoothness(settings: Settings, num_axes: int) -> float:
    """Return the smoothness for a run that gives none."""
    if settings.means:
        gaps = np.diff(np.unique(settings.means))
        return segmentation.to_one_digit(_SMOOTHNESS_PER_GAP * gaps.min()) if len(gaps) else 1.0
    if settings.learn:
        return segmentation.to_one_digit(_LEARNED_SMOOTHNESS / (settings.neighbours or 2 * num_axes))
    return 1.0


def _choose_decimals(links: scan_weights.Problem, rule: _CostRule) -> tuple[int, bool]:
    """Return the decimals of the unit for a scan's links and costs, and whether it rounds them.

    Collective.
    """

    def is_exact(decimals: int) -> bool:
        if links.contrast or not units.are_whole([np.array(links.strongest_links)], decimals):
            return False
        pieces = (values[chunk] for values in rule.values for chunk in chunks_of(len(values)))
        return not links.team.any(not units.are_whole(pieces, decimals))

    link, num_links = max(links.strongest_links), len(links.offsets) * links.num_cells
    finest = units.finest_decimals(link, num_links, rule.largest, links.num_cells)
    enough = finest  # Without costs the weakest links decide, so they get all the digits that there are.
    if link and rule.spread:
        enough = max(
            units.decimals_for(link, _NARROW_LINK_UNITS), units.decimals_for(rule.spread, _NARROW_COST_UNITS)
        )
    return units.choose_decimals(is_exact, finest, link, rule.largest, enough)


class _Output:
    """The writer of a scan's `count` labels, which warns if they look wrong. All methods are collective."""

    def __init__(self, team: Team, settings: Settings, scan: Scan, count: int, are_rounded: bool) -> None:
        self._team, self._settings, self._count, self._axis = team, settings, count, scan.axis
        # The labels need only the shape and the geometry.
        self._image = scan.image._replace(pixels=np.empty(0))
        self._seed_counts = scan.seed_counts
        self._least_reliable_energy = 0.0
        if are_rounded and not (settings.means or settings.learn):  # then the weakest links decide alone
            shape = scan.image.shape
            self._least_reliable_energy = _LEAST_DECIDING_UNITS * math.prod(shape) / max(shape)

    def _sizes(self, labels: Array) -> list[int]:
        """Return the number of cells of each label on all ranks."""
        flat, sizes = labels.reshape(-1), np.zeros(self._count, np.int64)
        for chunk in chunks_of(len(flat)):
            sizes += np.bincount(flat[chunk], minlength=self._count)
        return list(self._team.reduce(sizes).tolist())

    def write(self, labels: Array, energy: float) -> str:
        """Write a slab of labels as an image that counts from 1, and return a line that says so.

        `energy` is in units. Two labels that were learned are an object and its background, and give a mask.
        """
        team, target, count, sizes = self._team, self._settings.target, self._count, self._sizes(labels)
        if energy < self._least_reliable_energy:
            warn(team, "rounding may have moved the borders, whose links all but vanish: raise --contrast")
        is_mask = self._settings.learn and count == 2
        masks.write_mask(team, target, self._image, labels == 0 if is_mask else labels + 1, self._axis)
        names = segmentation.SIDES_OF_A_MASK if is_mask else [f"label {k}" for k in range(1, count + 1)]
        segmentation.warn_if_only_seeds(team, self._settings, self._seed_counts, sizes, names)
        if is_mask:
            return f"{sizes[0]} of {sum(sizes)} cells are in the mask; wrote {target}"
        if unused := [str(label) for label, size in enumerate(sizes, 1) if not size]:
            advice = "check --means against the scan's grey values, or try a lower --smoothness"
            warn(team, f"no cell has the label {' or '.join(unused)}: {advice}")
        return f"the labels 1 to {count} have {', '.join(map(str, sizes))} cells; wrote {target}"


def graph_of(team: Team, path: GraphPath, settings: Settings, scan: Scan) -> GraphRecord:
    """Return the graph of a scan's links, with its problem of labelling. Collective."""
    slab = (*[slice(None)] * scan.axis, scan.layers)
    pixels = scan.image.pixels[slab]
    count = len(settings.means) if settings.means else max(scan.largest_seed, 2)
    if settings.means:
        rule = _by_means(team, pixels, np.array(settings.means))
    elif settings.learn and scan.seeds is not None:
        channels = [pixels, *(channel[slab] for channel in scan.other_channels)]
        rule = _by_table(*learned_costs(team, channels, scan.seeds, count))
    else:
        rule = _by_table(np.zeros(pixels.shape, np.uint8), np.zeros((count, 1)))
    smoothness = settings.smoothness
    if smoothness is None:
        smoothness = _default_smoothness(settings, pixels.ndim)
    links = segmentation.problem_of_scan(team, settings, scan, smoothness)
    decimals, are_rounded = _choose_decimals(links, rule)
    weights = scan_weights.weights_of(links, decimals, are_rounded)
    # No move uses the graph's terminal weights. They only mark the cells that have costs, from which the
    # partitioner judges how far flow will travel.
    has_costs = (
        np.ones(weights.terminal.shape, np.bool_)
        if settings.means or settings.learn
        else weights.terminal != 0
    )
    graph = segmentation.graph_with_weights(
        team, path, settings, scan, smoothness, weights._replace(terminal=has_costs), 0
    )
    graph.reading["found"] += f"; {count} labels"
    costs = rule.in_units(decimals)
    if scan.seeds is not None:
        costs = _with_seeds(costs, scan.seeds)
    write = _Output(team, settings, scan, count, are_rounded).write
    graph.model = LabelProblem(costs, metric.potts(count), decimals, not decimals and not are_rounded, write)
    return graph
