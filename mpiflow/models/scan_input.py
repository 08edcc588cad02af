"""The flags of `segment`, and reading and checking its scan and seeds.

Each rank gets one slab of the scan, padded with the layers that its links reach.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, warn
from mpiflow.graph.grid import even_bands, first_cell, offsets_of_neighbours, slabs_of
from mpiflow.graph.sample import MAX_CELLS_READ_WHOLE, thinned_positions
from mpiflow.models.images import (
    Image,
    count_channels,
    distinct_values,
    read_image,
    read_on_ranks,
    read_thinned_image,
)
from mpiflow.models.model import check_cells
from mpiflow.models.store import Choice
from mpiflow.parallel import node
from mpiflow.parallel.team import Team
from mpiflow.parallel.tiling import Tiling, box_between
from mpiflow.storage.suffixes import format_named

# A graph's origin has this key if the slabs did not lie along the first axis, since that reorders the arcs.
SLAB_AXIS = "slab_axis"
MOST_LABELS = 255  # An image of labels has a byte for each cell, and counts from 1.
_MANY_LABELS = 64  # Seeds with more labels than this draw a warning.
# A sample reads all seeds of a scan with up to this many cells, to count their labels. A larger value sizes
# more jobs rightly, but takes longer.
_MAX_SEEDS_READ_WHOLE = 1 << 30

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
    means: Sequence[float] | None = None
    learn: bool | None = None

    @property
    def choice(self) -> Choice:
        """The dataset, channel and frame that pick the scan among the images in its file."""
        return Choice(self.dataset, self.channel, self.frame)

    @property
    def seeds_choice(self) -> Choice:
        """The choice that picks the seeds among the images in their file."""
        return Choice(self.seeds_dataset, are_seeds=True)

    def check(self) -> None:
        """Raise an InputError if nothing gives the costs, or two flags do, or if a number is out of range."""
        threshold, smoothness, contrast = self.threshold, self.smoothness, self.contrast
        is_given = {"--threshold": threshold is not None, "--means": self.means, "--learn": self.learn}
        giving_costs = [flag for flag, given in is_given.items() if given]
        if len(giving_costs) > 1:
            raise InputError(f"{' and '.join(giving_costs)} each give the costs of the cells: pass only one")
        if self.learn and not self.seeds:
            raise InputError("--learn takes the costs from the values under the seeds: pass --seeds too")
        if not giving_costs and not self.seeds:
            raise InputError(
                "nothing tells the object from the rest: pass --threshold, --seeds or both, or else --means"
            )
        if self.means and not 2 <= len(self.means) <= MOST_LABELS:
            raise InputError(f"--means takes 2 to {MOST_LABELS} grey values, not {len(self.means)}")
        if self.means and len(set(self.means)) < len(self.means) and not self.seeds:
            raise InputError(
                "--means has a value twice, and without --seeds nothing tells those labels apart"
            )
        if threshold is not None and not -math.inf < threshold < math.inf:
            raise InputError(f"--threshold must be a finite number, not {threshold:g}")
        if smoothness is not None and not 0 <= smoothness < math.inf:
            raise InputError(f"--smoothness must be a finite number, zero or more, not {smoothness:g}")
        if contrast is not None and not 0 < contrast < math.inf:
            raise InputError(f"--contrast must be a finite number above zero, not {contrast:g}")


class Scan(NamedTuple):
    """This rank's part of a scan and of its seeds."""

    image: Image  # its pixels are this rank's slab, padded with the layers that its links reach
    other_channels: list[Array]  # like those pixels, if all channels are used
    seeds: Array | None  # in the slab
    largest_seed: int  # on any rank
    seed_counts: list[int]  # how many seeds each label from 1 on has on all ranks; empty for a thinned copy
    axis: int  # of the slabs
    layers: slice  # the slab's own layers among the padded pixels


def asks_for_labels(settings: Settings, scan: Scan) -> bool:
    """Return whether a scan is labelled by expansion moves, rather than by one cut."""
    return bool(settings.means or settings.learn or scan.largest_seed > 2)


def _shape_of(path: str, choice: Choice) -> tuple[int, ...]:
    """Return the shape of an image, without asking for any of its layers."""
    return read_image(path, choice, lambda shape: slice(0, 0)).shape


def _channels(path: str, settings: Settings) -> list[Choice]:
    """Return the choice of each channel that a run reads. Not collective."""
    needs_grey_values = settings.threshold is not None or settings.means
    compares_colours = (settings.learn or settings.contrast) and not needs_grey_values
    if settings.channel is not None or not compares_colours:
        return [settings.choice]
    count = count_channels(path, settings.choice, _shape_of(str(settings.seeds), settings.seeds_choice))
    return [settings.choice._replace(channel=k) for k in range(count)] if count > 1 else [settings.choice]


def check_target(path: str, settings: Settings) -> None:
    """Raise an InputError if the mask is to be a PNG, but the scan at `path` is 3D. Not collective."""
    if format_named(settings.target) == "png" and len(_shape_of(path, _channels(path, settings)[0])) != 2:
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


def _check_seeds(settings: Settings, seeds: Array, locate: Locate) -> None:
    """Raise an InputError if a seed is neither 0 nor a label that these settings allow."""
    if settings.threshold is not None:
        most, allowed = 2, "1 for the object, 2 for the rest"
    elif settings.means:
        most, allowed = len(settings.means), f"the number of one of the {len(settings.means)} means"
    else:
        most, allowed = MOST_LABELS, f"1 for the object, 2 for the rest, a further label up to {MOST_LABELS}"
    is_faulty = ~((seeds >= 0) & (seeds <= most))
    if seeds.dtype.kind == "f":
        is_faulty |= seeds != np.floor(seeds)
    if is_faulty.any():
        raise InputError(
            f"{settings.seeds}: the cell {locate(is_faulty)} is {seeds[is_faulty][0]}, but a seed is "
            f"{allowed}, or 0"
        )


def _check_finite(path: str, pixels: Array, locate: Locate) -> None:
    """Raise an InputError if a pixel is NaN or infinite."""
    if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
        cell = locate(~np.isfinite(pixels))
        raise InputError(f"{path}: the cell {cell} is NaN or infinite: give such cells a value first")


def _largest_seed(settings: Settings, labels: list[int]) -> int:
    """Return the largest of the seeds' `labels`, or raise an InputError if a needed one is missing."""
    largest = max(labels, default=0)
    missing = sorted(set(range(1, max(largest, 2) + 1)).difference(labels))
    # Where a threshold or means give the costs, any one label is enough.
    if not missing or (labels and (settings.threshold is not None or settings.means)):
        return largest
    fault = f"no seed is {missing[0]}: mark the object with 1 and the rest with 2"
    if largest > 2:
        fault = f"a seed is {largest}, but {fault}, and number any further labels without a gap"
    raise InputError(f"{settings.seeds}: {fault}")


def read_scan(team: Team, path: str, settings: Settings, earlier: Mapping[str, Any] | None = None) -> Scan:
    """Read and check this rank's part of the scan and of the seeds, and show any warnings. Collective.

    Given the origin of an `earlier` graph, the slabs lie along the same axis as that graph's.
    """
    settings.check()
    room = node.room(team)

    def padded_slabs(shape: tuple[int, ...]) -> Tiling:
        check_cells(path, shape, len(offsets_of_neighbours(settings.neighbours, len(shape))), room)
        axis, slabs = _slabs(team, shape, earlier)
        return _padded(slabs, shape, axis)

    with team.agreement():
        choices = _channels(path, settings) if team.rank == 0 else []
    channels = [read_on_ranks(team, path, choice, padded_slabs) for choice in team.broadcast(choices)]
    image = channels[0]
    axis, slabs = _slabs(team, image.shape, earlier)
    corner, padded_corner = slabs.low[team.rank], padded_slabs(image.shape).low[team.rank]
    with team.agreement():
        for channel in channels:
            _check_finite(path, channel.pixels, lambda is_faulty: first_cell(is_faulty, tuple(padded_corner)))
    seeds, largest_seed, seed_counts, doubts = None, 0, [], image.doubts
    if settings.seeds:
        seed_image = read_on_ranks(team, settings.seeds, settings.seeds_choice, lambda _: slabs, like=image)
        with team.agreement():
            _check_seeds(settings, seed_image.pixels, lambda is_faulty: first_cell(is_faulty, tuple(corner)))
        seeds, doubts = seed_image.pixels.astype(np.uint8, copy=False), doubts + seed_image.doubts
        counts = team.reduce(np.bincount(seeds[seeds > 0], minlength=MOST_LABELS + 1))
        largest_seed = _largest_seed(settings, np.flatnonzero(counts).tolist())
        seed_counts = counts[1:].tolist()
        if largest_seed > _MANY_LABELS and not settings.means:
            doubts.append(
                f"{settings.seeds}: it marks {largest_seed} labels: is it a grey image, and not seeds?"
            )
    all_doubts = [doubt for of_rank in team.gather(doubts) for doubt in of_rank]
    for doubt in dict.fromkeys(all_doubts):
        warn(team, doubt)
    if len(channels) > 1:
        image = image._replace(notes=[*image.notes, f"all {len(channels)} channels"])
    own_box = box_between(corner - padded_corner, slabs.high[team.rank] - padded_corner)
    other_channels = [one.pixels for one in channels[1:]]
    return Scan(image, other_channels, seeds, largest_seed, seed_counts, axis, own_box[axis])


def _locate_in_thinned(shape: tuple[int, ...]) -> Locate:
    """Return the function that locates a cell of the thinned copy of an image with this shape."""

    def locate(is_marked: Array) -> tuple[int, ...]:
        cell = first_cell(is_marked, (0,) * len(shape))
        return tuple(int(kept[k]) for kept, k in zip(thinned_positions(shape), cell, strict=True))

    return locate


def read_sample(path: str, settings: Settings) -> tuple[Scan, tuple[int, ...]]:
    """Return a sample of a scan and the shape of the whole, or raise an InputError for a fault that shows.

    A small scan is read whole. Of a large one, only the headers and a thinned copy are read, and all of its
    seeds if only those can tell how many labels there are. Not collective.
    """
    choices = _channels(path, settings)
    shape = _shape_of(path, choices[0])
    if math.prod(shape) <= MAX_CELLS_READ_WHOLE:
        return read_scan(Team(), path, settings), shape
    image, *others = (read_thinned_image(path, choice) for choice in choices)
    for channel in (image, *others):
        _check_finite(path, channel.pixels, _locate_in_thinned(shape))
    seeds, largest_seed = None, 0
    if settings.seeds:
        choice = settings.seeds_choice
        read_image(settings.seeds, choice, lambda _: slice(0, 0), like=image)  # checks that they fit the scan
        thinned = read_thinned_image(settings.seeds, choice)
        _check_seeds(settings, thinned.pixels, _locate_in_thinned(thinned.shape))
        # The sample needs only how many seeds there are, so they need not lie as the scan does.
        seeds = np.resize(thinned.pixels.astype(np.uint8), image.pixels.shape)
        largest_seed = int(seeds.max())
        if settings.threshold is None and not settings.means and math.prod(shape) <= _MAX_SEEDS_READ_WHOLE:
            labels = distinct_values(settings.seeds, choice).clip(1, MOST_LABELS)
            largest_seed = _largest_seed(settings, labels.astype(int).tolist())
    image = image._replace(shape=image.pixels.shape)
    other_channels, all_layers = [one.pixels for one in others], slice(0, len(image.pixels))
    return Scan(image, other_channels, seeds, largest_seed, [], 0, all_layers), shape
