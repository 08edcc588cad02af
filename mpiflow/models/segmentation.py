"""Build the grid graph whose minimum cut separates an object in a scan from its background.

Each cell of the scan is a vertex, and the source side of the cut is the mask. Each rank gets one slab of the
scan, padded with the layers that its links reach, and `scan_weights` turns those pixels into capacities.

A checkpoint or a result fits only a graph with the same unit and the same order of arcs. So a graph's
`origin` records what decided those, and a graph that is built again for such a file follows that record.
"""

import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, warn
from mpiflow.graph.building import graph_of_grid
from mpiflow.graph.grid import Grid, even_bands, first_cell, offsets_of_neighbours, slabs_of
from mpiflow.graph.grid_weights import Offset
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.sample import MAX_CELLS_READ_WHOLE, Sample, thinned_positions
from mpiflow.graph.strides import lattice_of_grid
from mpiflow.models import masks, scan_weights
from mpiflow.models.images import Image, read_image, read_on_ranks, read_thinned_image
from mpiflow.models.model import Model, check_cells, dimensions_text
from mpiflow.models.scan_weights import INSIDE, OUTSIDE, Problem, Weights
from mpiflow.models.store import Choice
from mpiflow.parallel import node
from mpiflow.parallel.team import Team
from mpiflow.parallel.tiling import Tiling, box_between
from mpiflow.storage import GraphPath
from mpiflow.storage.suffixes import format_named

# A graph's origin gives under this key the version of the rule that chose its unit. An origin without the key
# comes from an earlier release, whose rule is called *legacy* here.
ROUNDING = "rounding"
_ROUNDING_VERSION = 2
# The origin has this key if the slabs did not lie along the first axis, since that reorders the arcs.
SLAB_AXIS = "slab_axis"

# Returns the index in the whole image of the first marked cell, given a mask over a part of that image.
Locate = Callable[[Array], tuple[int, ...]]


class Settings(NamedTuple):
    """The flags of `segment`, with None for those not given. Files store them under these field names."""

    target: str  # the file of the mask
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
        """The dataset, channel and frame that pick the scan among the images in its file."""
        return Choice(self.dataset, self.channel, self.frame)

    def check(self) -> None:
        """Raise an InputError if there is neither a threshold nor seeds, or if a number is out of range."""
        threshold, smoothness, contrast = self.threshold, self.smoothness, self.contrast
        if threshold is None and not self.seeds:
            raise InputError("nothing tells the object from the rest: pass --threshold, --seeds or both")
        if threshold is not None and not -math.inf < threshold < math.inf:
            raise InputError(f"--threshold must be a finite number, not {threshold:g}")
        if smoothness is not None and not 0 <= smoothness < math.inf:
            raise InputError(f"--smoothness must be a finite number, zero or more, not {smoothness:g}")
        if contrast is not None and not 0 < contrast < math.inf:
            raise InputError(f"--contrast must be a finite number above zero, not {contrast:g}")


class _Scan(Model):
    """The model of a scan, which writes the cut as a mask. Making one is collective."""

    rounding_advice = "raise --contrast, so that fewer links all but vanish"

    def __init__(self, team: Team, target: str, image: Image, slab_axis: int, problem: Problem) -> None:
        super().__init__()
        self._team, self._target, self._slab_axis = team, target, slab_axis
        self._image = image._replace(pixels=np.empty(0))  # The mask needs only the shape and the geometry.
        self._paid_by_seeds = scan_weights.paid_by_seeds(problem)
        self._smallest_reliable_cut = scan_weights.smallest_reliable_cut(problem)
        self.facts = {"energy": None}

    def deliver(self, side: Array, cut: float) -> None:
        """Write the source side as the mask, and record its size and its energy. Collective."""
        if 0 < cut < self._smallest_reliable_cut:
            doubt = "rounding may have moved the cut: its links are too weak for floating-point numbers"
            warn(self._team, f"{doubt}; {self.rounding_advice}")
        masks.write_mask(self._team, self._target, self._image, side, self._slab_axis)
        inside, cells = self._team.sum(np.count_nonzero(side)), math.prod(self._image.shape)
        self.summary = f"{inside} of {cells} cells are in the mask; wrote {self._target}"
        is_whole = isinstance(cut, int) and self._paid_by_seeds.is_integer()
        self.facts = {"energy": cut + (int(self._paid_by_seeds) if is_whole else self._paid_by_seeds)}


def _shape_of(path: str, settings: Settings) -> tuple[int, ...]:
    """Return the shape of the scan, without asking for any of its layers."""
    return read_image(path, settings.choice, lambda shape: slice(0, 0)).shape


def check_target(path: str, settings: Settings) -> None:
    """Raise an InputError if the mask is to be a PNG, but the scan at `path` is 3D. Not collective."""
    if format_named(settings.target) == "png" and len(_shape_of(path, settings)) != 2:
        raise InputError(
            f"{settings.target}: a PNG is flat: write a volume's mask as .tif, .nii.gz, .zarr, .h5 or .npy"
        )


def _slabs(team: Team, shape: tuple[int, ...], earlier: Mapping[str, Any] | None) -> tuple[int, Tiling]:
    """Return the axis along which a scan is split among the ranks, and the slab of each rank.

    That is the first axis, unless it has fewer layers than there are ranks and the second is longer. Given
    the origin of an `earlier` graph, it is that graph's axis.
    """
    if earlier is not None:
        axis = earlier.get(SLAB_AXIS, 0)
    elif shape[0] < min(team.size, shape[1]):
        axis = 1
    else:
        axis = 0
    return axis, Tiling.of_slabs(shape, slabs_of(team, even_bands(shape, axis)), axis)


def _padded(slabs: Tiling, shape: tuple[int, ...], axis: int) -> Tiling:
    """Return the slabs along `axis`, each extended by the neighbouring layers that its links reach."""
    low, high = slabs.low.copy(), slabs.high.copy()
    has_cells = slabs.low[:, axis] < slabs.high[:, axis]
    high[:, axis] += has_cells
    if axis > 0:  # No offset leads backwards along the first axis.
        low[:, axis] -= has_cells
    return Tiling(low.clip(0), np.minimum(high, shape), slabs.rank)


def _check_seeds(path: str, seeds: Array, locate: Locate) -> None:
    """Raise an InputError if a seed has another value than 0, 1 and 2."""
    is_faulty = (seeds != 0) & (seeds != INSIDE) & (seeds != OUTSIDE)
    if is_faulty.any():
        raise InputError(
            f"{path}: the cell {locate(is_faulty)} is {seeds[is_faulty][0]}, but a seed is 1 for the object, "
            "2 for the rest, or 0"
        )


def _check_finite(path: str, pixels: Array, locate: Locate) -> None:
    """Raise an InputError if a pixel is NaN or infinite."""
    if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
        cell = locate(~np.isfinite(pixels))
        raise InputError(f"{path}: the cell {cell} is NaN or infinite: give such cells a value first")


def _read_seeds(team: Team, path: str, settings: Settings, image: Image, slabs: Tiling) -> Image:
    """Read this rank's slab of the seeds at `path`, aligned with the scan's `image`. Collective.

    Raise an InputError for a value other than 0, 1 and 2, or if a kind of seed that is needed is missing.
    """
    choice = Choice(settings.seeds_dataset, are_seeds=True)
    seed_image = read_on_ranks(team, path, choice, lambda _: slabs, like=image)
    seeds = seed_image.pixels
    with team.agreement():
        _check_seeds(path, seeds, lambda is_faulty: first_cell(is_faulty, tuple(slabs.low[team.rank])))
    missing = [kind for kind in (INSIDE, OUTSIDE) if not team.any(np.any(seeds == kind))]
    # With a threshold, one kind of seed is enough.
    if len(missing) == 2 or (missing and settings.threshold is None):
        raise InputError(f"{path}: no seed is {missing[0]}: mark the object with 1 and the rest with 2")
    return seed_image


def _read_scan(
    team: Team, path: str, settings: Settings, earlier: Mapping[str, Any] | None
) -> tuple[Image, Array | None, int, slice]:
    """Read and check this rank's part of the scan and of the seeds, and show any warnings. Collective.

    Return the image, whose pixels are this rank's slab padded with the layers that its links reach; the seeds
    in the slab, or None; the axis of the slabs; and the slab's own layers among the padded pixels.
    """
    room = node.room(team)

    def padded_slabs(shape: tuple[int, ...]) -> Tiling:
        check_cells(path, shape, len(offsets_of_neighbours(settings.neighbours, len(shape))), room)
        axis, slabs = _slabs(team, shape, earlier)
        return _padded(slabs, shape, axis)

    image = read_on_ranks(team, path, settings.choice, padded_slabs)
    axis, slabs = _slabs(team, image.shape, earlier)
    padded_corner = padded_slabs(image.shape).low[team.rank]
    with team.agreement():
        _check_finite(path, image.pixels, lambda is_faulty: first_cell(is_faulty, tuple(padded_corner)))
    seeds, doubts = None, image.doubts
    if settings.seeds:
        seed_image = _read_seeds(team, settings.seeds, settings, image, slabs)
        seeds, doubts = seed_image.pixels, doubts + seed_image.doubts
    all_doubts = [doubt for of_rank in team.gather(doubts) for doubt in of_rank]
    for doubt in dict.fromkeys(all_doubts):
        warn(team, doubt)
    own_box = box_between(slabs.low[team.rank] - padded_corner, slabs.high[team.rank] - padded_corner)
    return image, seeds, axis, own_box[axis]


def _value_range(team: Team, pixels: Array) -> tuple[float, float]:
    """Return the smallest and the largest of all ranks' pixels. Collective."""
    own = [float(pixels.min()), float(pixels.max())] if pixels.size else []
    extremes = [value for of_rank in team.gather(own) for value in of_rank]
    return min(extremes), max(extremes)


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
    # Rounding to 12 digits first leaves out the noise of the floats.
    tenth = Decimal(f"{grey_range / 10:.12g}")
    return float(f"{tenth:.0e}")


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


def build(
    team: Team, path: GraphPath, settings: Settings, earlier: Mapping[str, Any] | None = None
) -> GraphRecord:
    """Read a scan and its seeds, and return the grid graph whose minimum cut is the mask. Collective.

    Given the origin of an `earlier` graph, the new graph gets the same unit and the same order of arcs, so
    that the earlier graph's checkpoints and results fit it.
    """
    settings.check()
    image, seeds, axis, layers = _read_scan(team, str(path), settings, earlier)
    is_legacy = earlier is not None and ROUNDING not in earlier
    return _graph_of(team, path, settings, image, seeds, axis, layers, is_legacy)


def _graph_of(
    team: Team,
    path: GraphPath,
    settings: Settings,
    image: Image,
    seeds: Array | None,
    axis: int,
    layers: slice,
    is_legacy: bool,
) -> GraphRecord:
    """Return the graph of a scan, given this rank's part of it as `_read_scan` returns that. Collective."""
    offsets, threshold = offsets_of_neighbours(settings.neighbours, len(image.shape)), settings.threshold
    # This order puts the slabs' axis first. Since that axis is 0 or 1, the same order also undoes the change.
    order = [axis, *(k for k in range(len(image.shape)) if k != axis)]
    padded = image.pixels.transpose(order)
    lowest, highest = _value_range(team, padded[layers])
    smoothness = _smoothness(settings, highest - lowest, is_legacy)
    if padded.dtype.kind != "f" and max(abs(lowest), abs(highest)) >= 2**53:
        warn(team, f"{path}: whole numbers from 2^53 on lose their last digits: subtract an offset first")
    largest_difference = 0.0
    if threshold is not None:
        largest_difference = max(abs(lowest - threshold), abs(highest - threshold))
    problem = Problem(
        team,
        padded,
        layers,
        seeds=None if seeds is None else seeds.transpose(order),
        num_cells=math.prod(image.shape),
        threshold=threshold,
        largest_difference=largest_difference,
        contrast=settings.contrast,
        offsets=[tuple(offset[k] for k in order) for offset in offsets],
        strongest_links=_strongest_links(image, offsets, smoothness, is_legacy),
    )
    weights = _weights(problem, is_legacy)
    terminal = weights.terminal.transpose(order)
    links = [weight.transpose(order) for weight in weights.links]
    grid = Grid(team, terminal, links, offsets, even_bands(image.shape, axis), weights.decimals or 0, axis)
    model = _Scan(team, settings.target, image, axis, problem)
    reading = _reading(image, 2 * len(offsets), smoothness, weights)
    graph = model.attach(graph_of_grid(grid), "segment", path, settings, reading)
    if not is_legacy:
        graph.origin[ROUNDING] = _ROUNDING_VERSION
    if axis:
        graph.origin[SLAB_AXIS] = axis
    return graph


def _locate_in_thinned(shape: tuple[int, ...]) -> Locate:
    """Return the function that locates a cell of the thinned copy of an image with this shape."""

    def locate(is_marked: Array) -> tuple[int, ...]:
        cell = first_cell(is_marked, (0,) * len(shape))
        return tuple(int(kept[k]) for kept, k in zip(thinned_positions(shape), cell, strict=True))

    return locate


def sample_of(path: str, settings: Settings) -> Sample:
    """Return a sample of a scan's graph, and raise an InputError for any fault that it shows. Not collective.

    A small scan is read whole. Of a large one, only the headers and a thinned copy are read.
    """
    shape = _shape_of(path, settings)
    if math.prod(shape) <= MAX_CELLS_READ_WHOLE:
        return Sample.of_whole(build(Team(), path, settings))
    image = read_thinned_image(path, settings.choice)
    _check_finite(path, image.pixels, _locate_in_thinned(shape))
    fraction_seeded = 0.0
    if settings.seeds:
        choice = Choice(settings.seeds_dataset, are_seeds=True)
        read_image(settings.seeds, choice, lambda _: slice(0, 0), like=image)  # checks that they fit the scan
        seeds = read_thinned_image(settings.seeds, choice)
        _check_seeds(settings.seeds, seeds.pixels, _locate_in_thinned(seeds.shape))
        fraction_seeded = np.count_nonzero(seeds.pixels) / seeds.pixels.size
    thinned = image._replace(shape=image.pixels.shape)
    graph = _graph_of(Team(), path, settings, thinned, None, 0, slice(0, len(image.pixels)), is_legacy=False)
    fraction_at_terminals = fraction_seeded if settings.threshold is None else 1
    lattice = lattice_of_grid(shape, offsets_of_neighbours(settings.neighbours, len(shape)))
    return Sample.of_grid(lattice, fraction_at_terminals * math.prod(shape), image.format, graph)
