"""Build the grid graph whose minimum cut separates an object in a scan from its background.

Each cell of the scan is a vertex, and the source side of the cut is the mask. `scan_input` reads the pixels,
and `scan_weights` turns them into capacities.

A checkpoint or a result fits only a graph with the same unit and the same order of arcs. So a graph's
`origin` records what decided those, and a graph that is built again for such a file follows that record.
"""

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import warn
from mpiflow.graph.building import graph_of_grid
from mpiflow.graph.grid import Grid, even_bands, offsets_of_neighbours
from mpiflow.graph.grid_weights import Offset
from mpiflow.graph.record import GraphRecord
from mpiflow.models import masks, scan_weights
from mpiflow.models.images import Image
from mpiflow.models.model import Model, dimensions_text, record_origin
from mpiflow.models.scan_input import SLAB_AXIS, Scan, Settings
from mpiflow.models.scan_weights import Problem, Weights
from mpiflow.parallel.team import Team
from mpiflow.storage import GraphPath

# A graph's origin gives under this key the version of the rule that chose its unit. An origin without the key
# comes from an earlier release, whose rule is called *legacy* here.
ROUNDING = "rounding"
_ROUNDING_VERSION = 2
SIDES_OF_A_MASK = ("the mask", "the background")  # as messages name the labels 1 and 2


def warn_if_only_seeds(
    team: Team, settings: Settings, seed_counts: Sequence[int], sizes: Sequence[int], names: Sequence[str]
) -> None:
    """Warn if a label has no cells other than its seeds, although some cells of the scan have no seed.

    The last three arguments give for each label its number of seeds, its number of cells, and its name.
    """
    labels = zip(names, sizes, seed_counts, strict=False)
    bare = [name for name, size, seeds in labels if size == seeds > 0]
    if not bare or sum(sizes) == sum(seed_counts):
        return
    if settings.threshold is not None or settings.means or settings.learn:
        advice = "try a lower --smoothness, or check that the grey values tell the labels apart"
    else:
        contrast = "a smaller --contrast" if settings.contrast else "--contrast"
        advice = f"try --learn, {contrast}, or broader strokes"
    verb = "is no more than its" if len(bare) == 1 else "are no more than their"
    warn(team, f"{' and '.join(bare)} {verb} seeds: {advice}")


class _Mask(Model):
    """The model of a scan, which writes the cut as a mask. Making one is collective."""

    rounding_advice = "raise --contrast, so that fewer links all but vanish"

    def __init__(self, team: Team, settings: Settings, scan: Scan, problem: Problem) -> None:
        super().__init__()
        self._team, self._target, self._slab_axis = team, settings.target, scan.axis
        # The mask needs only the shape and the geometry.
        self._image = scan.image._replace(pixels=np.empty(0))
        self._paid_by_seeds = scan_weights.paid_by_seeds(problem)
        self._smallest_reliable_cut = scan_weights.smallest_reliable_cut(problem)
        self._settings, self._seed_counts = settings, scan.seed_counts
        self.facts = {"energy": None}

    def deliver(self, side: Array, cut: float) -> None:
        """Write the source side as the mask, and record its size and its energy. Collective."""
        if 0 < cut < self._smallest_reliable_cut:
            doubt = "rounding may have moved the cut: its links are too weak for floating-point numbers"
            warn(self._team, f"{doubt}; {self.rounding_advice}")
        masks.write_mask(self._team, self._target, self._image, side, self._slab_axis)
        inside, cells = self._team.sum(np.count_nonzero(side)), math.prod(self._image.shape)
        sizes = [inside, cells - inside]
        warn_if_only_seeds(self._team, self._settings, self._seed_counts, sizes, SIDES_OF_A_MASK)
        self.summary = f"{inside} of {cells} cells are in the mask; wrote {self._target}"
        is_whole = isinstance(cut, int) and self._paid_by_seeds.is_integer()
        self.facts = {"energy": cut + (int(self._paid_by_seeds) if is_whole else self._paid_by_seeds)}


def value_range(team: Team, pixels: Array) -> tuple[float, float]:
    """Return the smallest and the largest of all ranks' pixels, or zeros if there are none. Collective."""
    own = [float(pixels.min()), float(pixels.max())] if pixels.size else []
    extremes = [value for of_rank in team.gather(own) for value in of_rank]
    return min(extremes, default=0.0), max(extremes, default=0.0)


def _smoothness(settings: Settings, grey_range: float, is_legacy: bool) -> float:
    """Return the smoothness that the user gave, or else the default.

    The default is 1 without a threshold, and otherwise a tenth of the range of grey values, rounded to one
    significant digit.
    """
    if settings.smoothness is not None:
        return settings.smoothness
    if settings.threshold is None:
        return 1.0
    if is_legacy:
        return float(f"{grey_range / 10:.1g}")
    if not grey_range < math.inf:
        return math.inf
    return to_one_digit(grey_range / 10)


def to_one_digit(value: float) -> float:
    """Return a finite value, rounded to one significant digit."""
    # Rounding to 12 digits first leaves out the noise of the floats.
    return float(f"{Decimal(f'{value:.12g}'):.0e}")


def _strongest_links(image: Image, offsets: list[Offset], smoothness: float, is_legacy: bool) -> list[float]:
    """Return for each offset the weight of a link between two equal pixels: the smoothness over its length.

    Lengths are measured in the smallest spacing. An axis of length 1 has no links, so its spacing is ignored
    and any offset along it gets the weight 0. With `is_legacy`, such an axis counts like any other.
    """
    spacing = np.array(image.geometry.spacing)
    has_links = np.greater(image.shape, 0 if is_legacy else 1)
    smallest = float(spacing[has_links].min(initial=math.inf))
    weights = []
    for offset in offsets:
        steps = np.array(offset)
        if steps[~has_links].any():
            weights.append(0.0)
        else:
            weights.append(smoothness * smallest / math.hypot(*(steps * spacing)))
    return weights


def _weights(problem: Problem, is_legacy: bool) -> Weights:
    """Choose a unit, and return the weights of this rank's slab in it. Collective.

    With `is_legacy`, the unit is the one that earlier releases chose. If that is coarser than a new run's
    rounding would be, a warning says so.
    """
    decimals, are_rounded = scan_weights.choose_decimals(problem)
    if is_legacy:
        old_decimals, old_are_rounded = scan_weights.legacy_decimals(problem)
        if decimals is None or (are_rounded and decimals > old_decimals):
            warn(
                problem.team,
                "an earlier release began this run, and its coarser rounding may have changed the mask: run "
                "`segment` anew, with --overwrite",
            )
        decimals, are_rounded = old_decimals, old_are_rounded
    return scan_weights.weights_of(problem, decimals, are_rounded, is_legacy)


def _reading(image: Image, neighbours: int, smoothness: float, weights: Weights) -> dict[str, Any]:
    """Return the facts about how the scan was read, as `--json` shows them. "found" sums them up in words."""
    geometry, decimals = image.geometry, weights.decimals
    unit = None
    if decimals is not None:
        unit = 1 / 10**decimals if decimals > 0 else 10**-decimals  # A whole unit stays an integer.
    spacing = f"{dimensions_text(geometry.spacing)} {geometry.unit or ''}".strip()
    about_cells = [f"{dimensions_text(image.shape)} cells at a spacing of {spacing}", *image.notes]
    about_links = [f"{neighbours} neighbours", f"smoothness {smoothness:g}"]
    if weights.are_rounded:
        about_links.append(f"weights rounded to a unit of {unit:g}" if unit else "weights in 64 bits")
    return {
        "format": image.format,
        "found": f"{', '.join(about_cells)}; {', '.join(about_links)}",
        "shape": image.shape,
        "spacing": list(geometry.spacing),
        "neighbours": neighbours,
        "smoothness": smoothness,
        "unit": unit,
    }


def problem_of_scan(
    team: Team, settings: Settings, scan: Scan, smoothness: float, is_legacy: bool = False
) -> Problem:
    """Return what decides the weights of a scan's links, with the slabs' axis first. It has no threshold."""
    image, order = scan.image, order_of_axes(scan)
    offsets = offsets_of_neighbours(settings.neighbours, len(image.shape))
    return Problem(
        team,
        image.pixels.transpose(order),
        scan.layers,
        seeds=None if scan.seeds is None else scan.seeds.transpose(order),
        num_cells=math.prod(image.shape),
        threshold=None,
        largest_difference=0.0,
        contrast=settings.contrast,
        offsets=[tuple(offset[k] for k in order) for offset in offsets],
        strongest_links=_strongest_links(image, offsets, smoothness, is_legacy),
        other_channels=[channel.transpose(order) for channel in scan.other_channels],
    )


def order_of_axes(scan: Scan) -> list[int]:
    """Return the order of axes that puts the slabs' axis first. Applied twice, it changes nothing."""
    return [scan.axis, *(k for k in range(len(scan.image.shape)) if k != scan.axis)]


def graph_with_weights(
    team: Team,
    path: GraphPath,
    settings: Settings,
    scan: Scan,
    smoothness: float,
    weights: Weights,
    decimals: int,
) -> GraphRecord:
    """Return the grid graph of a scan's weights, with its origin and how it was read. Collective.

    The weights have the slabs' axis first. The capacities are the weights times 10^-decimals.
    """
    image, axis, order = scan.image, scan.axis, order_of_axes(scan)
    offsets = offsets_of_neighbours(settings.neighbours, len(image.shape))
    links = [weight.transpose(order) for weight in weights.links]
    terminal, bands = weights.terminal.transpose(order), even_bands(image.shape, axis)
    graph = graph_of_grid(Grid(team, terminal, links, offsets, bands, decimals, axis))
    record_origin(graph, "segment", path, settings, _reading(image, 2 * len(offsets), smoothness, weights))
    if axis:
        graph.origin[SLAB_AXIS] = axis
    return graph


def graph_of(
    team: Team, path: GraphPath, settings: Settings, scan: Scan, earlier: Mapping[str, Any] | None = None
) -> GraphRecord:
    """Return the grid graph whose minimum cut is the mask of a scan. Collective.

    Given the origin of an `earlier` graph, the new graph gets the same unit, so that the earlier graph's
    checkpoints and results fit it.
    """
    is_legacy = earlier is not None and ROUNDING not in earlier
    pixels, threshold = scan.image.pixels, settings.threshold
    lowest, highest = value_range(team, pixels)
    smoothness = _smoothness(settings, highest - lowest, is_legacy)
    if pixels.dtype.kind != "f" and max(abs(lowest), abs(highest)) >= 2**53:
        warn(team, f"{path}: whole numbers from 2^53 on lose their last digits: subtract an offset first")
    problem = problem_of_scan(team, settings, scan, smoothness, is_legacy)
    if threshold is not None:
        largest_difference = max(abs(lowest - threshold), abs(highest - threshold))
        problem = problem._replace(threshold=threshold, largest_difference=largest_difference)
    weights = _weights(problem, is_legacy)
    graph = graph_with_weights(team, path, settings, scan, smoothness, weights, weights.decimals or 0)
    graph.model = _Mask(team, settings, scan, problem)
    if not is_legacy:
        graph.origin[ROUNDING] = _ROUNDING_VERSION
    return graph
