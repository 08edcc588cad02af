"""From a scan and its seeds to the grid whose minimum cut is the mask."""

import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, warn
from mpiflow.graph.building import graph_of_grid
from mpiflow.graph.grid import Grid, even_bands, first_cell, offsets_of_neighbours, slabs_of
from mpiflow.graph.grid_weights import Offset
from mpiflow.graph.record import GraphRecord
from mpiflow.models import masks, scan_weights
from mpiflow.models.images import Image, read_image, read_on_ranks
from mpiflow.models.model import Model, by, check_cells
from mpiflow.models.scan_weights import INSIDE, OUTSIDE, Problem, Weights
from mpiflow.models.store import Choice
from mpiflow.parallel.team import Team
from mpiflow.parallel.tiling import Tiling, box_between
from mpiflow.storage import GraphPath
from mpiflow.storage.suffixes import format_named

ROUNDING = "rounding"  # a graph's origin has this key unless an earlier release chose its unit
SLAB_AXIS = "slab_axis"  # and this one if the slabs did not lie along the first axis, which reorders the arcs


class Settings(NamedTuple):
    """The flags of `segment`."""

    target: str
    threshold: float | None = None
    seeds: str | None = None
    smoothness: float | None = None
    contrast: float | None = None
    neighbours: int | None = None
    dataset: str | None = None
    seeds_dataset: str | None = None
    channel: int | None = None
    frame: int | None = None

    @property
    def choice(self) -> Choice:
        return Choice(self.dataset, self.channel, self.frame)

    def check(self) -> None:
        if self.threshold is None and not self.seeds:
            raise InputError("nothing tells the object from the rest: pass --threshold, --seeds or both")
        for name, least in (("threshold", -math.inf), ("smoothness", -math.ulp(0)), ("contrast", 0)):
            if (value := getattr(self, name)) is not None and not least < value < math.inf:
                kind = {"threshold": "", "smoothness": ", zero or more", "contrast": " above zero"}[name]
                raise InputError(f"--{name} must be a finite number{kind}, not {value:g}")


class _Scan(Model):
    rounding_advice = "raise --contrast, so that fewer links all but vanish"

    def __init__(self, team: Team, target: str, image: Image, axis: int, problem: Problem) -> None:
        super().__init__()
        self._team, self._target, self._image = team, target, image._replace(pixels=np.empty(0))
        self._paid_by_seeds, self.facts = scan_weights.paid_by_seeds(problem), {"energy": None}
        self._axis, self._least_true_cut = axis, scan_weights.least_true_cut(problem)

    def deliver(self, side: Array, cut: float) -> None:
        if 0 < cut < self._least_true_cut:
            doubt = "rounding may have moved the cut: its links are too weak for floating-point numbers"
            warn(self._team, f"{doubt}; {self.rounding_advice}")
        masks.write_mask(self._team, self._target, self._image, side, self._axis)
        inside, cells = self._team.sum(np.count_nonzero(side)), math.prod(self._image.shape)
        self.summary = f"{inside} of {cells} cells are in the mask; wrote {self._target}"
        is_whole = isinstance(cut, int) and self._paid_by_seeds.is_integer()
        self.facts = {"energy": cut + (int(self._paid_by_seeds) if is_whole else self._paid_by_seeds)}


def _shape_of(path: str, settings: Settings) -> tuple[int, ...]:
    return read_image(path, settings.choice, lambda shape: slice(0, 0)).shape


def check_target(path: str, settings: Settings) -> None:
    """Refuse a mask whose format cannot hold this image. Not collective."""
    if format_named(settings.target) == "png" and len(_shape_of(path, settings)) != 2:
        raise InputError(
            f"{settings.target}: a PNG is flat: write a volume's mask as .tif, .nii.gz, .zarr, .h5 or .npy"
        )


def size_of(path: str, settings: Settings, ranks: int) -> tuple[int, int]:
    """Return the numbers of cells and of offsets, from the header."""
    check_cells(path, shape := _shape_of(path, settings), ranks)
    return math.prod(shape), len(offsets_of_neighbours(settings.neighbours, len(shape)))


def _slabs(team: Team, shape: tuple[int, ...], earlier: Mapping[str, Any] | None) -> tuple[int, Tiling]:
    """Return the axis of the ranks' slabs, and the slabs. The axis is the first, if that is long enough."""
    is_too_short = shape[0] < min(team.size, shape[1])
    axis = int(is_too_short) if earlier is None else earlier.get(SLAB_AXIS, 0)
    return axis, Tiling.of_slabs(shape, slabs_of(team, even_bands(shape, axis)), axis)


def _with_rims(slabs: Tiling, shape: tuple[int, ...], axis: int) -> Tiling:
    """Return the slabs with the layers that their links reach. No link leads back along the first axis."""
    low, high, has_cells = slabs.low.copy(), slabs.high.copy(), slabs.low[:, axis] < slabs.high[:, axis]
    low[:, axis] -= has_cells * (axis > 0)
    high[:, axis] += has_cells
    return Tiling(low.clip(0), np.minimum(high, shape), slabs.rank)


def _read(
    team: Team, path: str, settings: Settings, earlier: Mapping[str, Any] | None
) -> tuple[Image, Array | None, int, slice]:
    """Return the image in this rank's slab and rim, the seeds in the slab, its axis, and its layers there."""

    def with_rims(shape: tuple[int, ...]) -> Tiling:
        check_cells(path, shape, team.size)
        axis, slabs = _slabs(team, shape, earlier)
        return _with_rims(slabs, shape, axis)

    image = read_on_ranks(team, path, settings.choice, with_rims)
    (axis, slabs), rim_corner = _slabs(team, image.shape, earlier), with_rims(image.shape).low[team.rank]
    seeds, doubts, corner = None, image.doubts, slabs.low[team.rank]
    with team.agreement():
        if image.pixels.dtype.kind == "f" and (is_faulty := ~np.isfinite(image.pixels)).any():
            cell = first_cell(is_faulty, tuple(rim_corner))
            raise InputError(f"{path}: the cell {cell} is NaN or infinite: give such cells a value first")
    if settings.seeds:
        choice = Choice(settings.seeds_dataset, are_seeds=True)
        labels = read_on_ranks(team, settings.seeds, choice, lambda _: slabs, image)
        seeds, doubts = labels.pixels, doubts + labels.doubts
        with team.agreement():
            if (is_faulty := (seeds != 0) & (seeds != INSIDE) & (seeds != OUTSIDE)).any():
                raise InputError(
                    f"{settings.seeds}: the cell {first_cell(is_faulty, tuple(corner))} is "
                    f"{seeds[is_faulty][0]}, but "
                    "a seed is 1 for the object, 2 for the rest, or 0"
                )
        missing = [label for label in (INSIDE, OUTSIDE) if not team.any(np.any(seeds == label))]
        if len(missing) > (settings.threshold is not None):
            raise InputError(
                f"{settings.seeds}: no seed is {missing[0]}: mark the object with 1 and the rest with 2"
            )
    for doubt in dict.fromkeys(one for own in team.gather(doubts) for one in own):
        warn(team, doubt)
    return image, seeds, axis, box_between(corner - rim_corner, slabs.high[team.rank] - rim_corner)[axis]


def _default_smoothness(grey_range: float) -> float:
    """Return a tenth of the range, to one digit. Going through 12 digits leaves out the floats' noise."""
    return float(f"{Decimal(f'{grey_range / 10:.12g}'):.0e}") if grey_range < math.inf else math.inf


def _strongest_links(image: Image, offsets: list[Offset], smoothness: float, as_earlier: bool) -> list[float]:
    """Return for each offset the link between equal cells. Axes of length 1 have no links and no spacing."""
    spacing, counts = np.array(image.geometry.spacing), np.greater(image.shape, 0 if as_earlier else 1)
    smallest = float(spacing[counts].min(initial=math.inf))
    return [
        0.0 if np.any(np.compress(~counts, one)) else smoothness * smallest / math.hypot(*one * spacing)
        for one in offsets
    ]


def _weights(problem: Problem, as_earlier: bool) -> Weights:
    decimals, are_rounded = scan_weights.choose_decimals(problem)
    if as_earlier:
        is_coarser = decimals is None or are_rounded and decimals > scan_weights.earlier_decimals(problem)[0]
        decimals, are_rounded = scan_weights.earlier_decimals(problem)
        if is_coarser:
            warn(
                problem.team,
                "an earlier release began this run, and its coarser rounding may have changed the mask: run "
                "`segment` anew, with --overwrite",
            )
    return scan_weights.weights_of(problem, decimals, are_rounded, as_earlier)


def _reading(image: Image, neighbours: int, smoothness: float, weights: Weights) -> dict[str, Any]:
    """Return how the scan was read, as `--json` shows it."""
    geometry, decimals = image.geometry, weights.decimals
    unit = None if decimals is None else 1 / 10**decimals if decimals > 0 else 10**-decimals
    cells = f"{by(image.shape)} cells at a spacing of {by(geometry.spacing)} {geometry.unit or ''}".strip()
    links = [f"{neighbours} neighbours", f"smoothness {smoothness:g}"]
    if weights.are_rounded:
        links.append(f"weights rounded to a unit of {unit:g}" if unit else "weights in 64 bits")
    return {
        "format": image.format,
        "found": f"{', '.join([cells, *image.notes])}; {', '.join(links)}",
        "shape": image.shape,
        "spacing": list(geometry.spacing),
        "neighbours": neighbours,
        "smoothness": smoothness,
        "unit": unit,
    }


def build(
    team: Team, path: GraphPath, settings: Settings, earlier: Mapping[str, Any] | None = None
) -> GraphRecord:
    """Return the grid whose minimum cut is the mask. Collective.

    Given the origin of an `earlier` graph, it has that one's unit and order of arcs, so that its files fit.
    """
    settings.check()
    image, seeds, axis, layers = _read(team, str(path), settings, earlier)
    as_earlier = earlier is not None and ROUNDING not in earlier
    offsets, threshold = offsets_of_neighbours(settings.neighbours, len(image.shape)), settings.threshold
    order = [axis, *(k for k in range(len(image.shape)) if k != axis)]  # which is its own inverse
    with_rim = image.pixels.transpose(order)
    pixels = with_rim[layers]
    own_ends = [float(pixels.min()), float(pixels.max())] if pixels.size else []
    ends = [one for own in team.gather(own_ends) for one in own]
    smoothness, grey_range = settings.smoothness, max(ends) - min(ends)
    if smoothness is None and threshold is None:
        smoothness = 1.0
    elif smoothness is None:
        smoothness = float(f"{grey_range / 10:.1g}") if as_earlier else _default_smoothness(grey_range)
    if pixels.dtype.kind != "f" and max(map(abs, ends)) >= 2**53:
        warn(team, f"{path}: whole numbers from 2^53 on lose their last digits: subtract an offset first")
    largest = 0.0 if threshold is None else max(abs(one - threshold) for one in ends)
    strongest = _strongest_links(image, offsets, smoothness, as_earlier)
    cells = math.prod(image.shape)
    problem = Problem(
        team,
        with_rim,
        layers,
        None if seeds is None else seeds.transpose(order),
        cells,
        threshold,
        largest,
        settings.contrast,
        [tuple(one[k] for k in order) for one in offsets],
        strongest,
    )
    weights = _weights(problem, as_earlier)
    terminal, *links = (one.transpose(order) for one in (weights.terminal, *weights.links))
    grid = Grid(team, terminal, links, offsets, even_bands(image.shape, axis), weights.decimals or 0, axis)
    scan = _Scan(team, settings.target, image, axis, problem)
    reading = _reading(image, 2 * len(offsets), smoothness, weights)
    graph = scan.attach(graph_of_grid(grid), "segment", path, settings, reading)
    graph.origin |= ({} if as_earlier else {ROUNDING: 2}) | ({SLAB_AXIS: axis} if axis else {})
    return graph
