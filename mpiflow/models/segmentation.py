"""From a scan and its seeds to a grid of narrow whole weights."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, smallest_type
from mpiflow.errors import InputError, warn
from mpiflow.graph.arcs import Graph
from mpiflow.graph.grid import Grid, even_bands, offsets_of_neighbours, shifted, slabs_of, window
from mpiflow.graph.grid_weights import Offset
from mpiflow.models import masks
from mpiflow.models.images import Choice, Image, read_image
from mpiflow.models.model import Model, by, check_cells
from mpiflow.parallel.team import Team
from mpiflow.storage import GraphPath

# The unit is the finest power of ten in which the strongest link fits 16 bits, or finer if the largest
# terminal weight would otherwise have too few levels.
_MOST_LINK_UNITS, _LEAST_TERMINAL_UNITS = 2**15 - 1, 3000
_MOST_DECIMALS = 18
_MOST_UNITS, _MOST_TOTAL_UNITS = 2**50, 2**61  # a float holds a weight exactly, and no sum overflows
_INSIDE, _OUTSIDE = 1, 2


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
    def __init__(self, team: Team, target: str, image: Image) -> None:
        super().__init__()
        self._team, self._target, self._image = team, target, image._replace(pixels=np.empty(0))

    def deliver(self, side: Array) -> None:
        masks.write_mask(self._team, self._target, self._image, side)
        inside, cells = self._team.sum(np.count_nonzero(side)), math.prod(self._image.shape)
        self.summary = f"{inside} of {cells} cells are in the mask; wrote {self._target}"


def size_of(
    path: GraphPath, settings: Settings, ranks: int, others: list[GraphPath | None]
) -> tuple[int, int]:
    """The cells and the offsets, from the header. Checks what can be checked without the pixels."""
    settings.check()
    shape = read_image(str(path), settings.choice, lambda shape: slice(0, 0)).shape
    check_cells(str(path), shape, ranks)
    masks.check_target(Team(), settings.target, len(shape), [path, settings.seeds, *others])
    return math.prod(shape), len(offsets_of_neighbours(settings.neighbours, len(shape)))


def _first_cell(is_faulty: Array, first_layer: int) -> tuple[int, ...]:
    first, *others = map(int, np.unravel_index(np.argmax(is_faulty), is_faulty.shape))
    return first + first_layer, *others


def _read(team: Team, path: str, settings: Settings) -> tuple[Image, Array | None, slice]:
    """The image with one layer beyond this rank's slab, which the links reach; the seeds; and the slab."""

    def slab_of(shape: tuple[int, ...]) -> slice:
        check_cells(path, shape, team.size)
        return slice(*slabs_of(team, even_bands(shape))[team.rank : team.rank + 2].tolist())

    def with_next_layer(shape: tuple[int, ...]) -> slice:
        slab = slab_of(shape)
        return slice(slab.start, min(slab.stop + (slab.start < slab.stop), shape[0]))

    def like_image(shape: tuple[int, ...]) -> slice:
        if shape != image.shape:
            raise InputError(
                f"{settings.seeds}: the seeds are {by(shape)} cells, but the image is {by(image.shape)}"
            )
        return slab

    with team.agreement():
        image = read_image(path, settings.choice, with_next_layer)
        slab, seeds = slab_of(image.shape), None
        if image.pixels.dtype.kind == "f" and (is_faulty := ~np.isfinite(image.pixels)).any():
            cell = _first_cell(is_faulty, slab.start)
            raise InputError(f"{path}: the cell {cell} is NaN or infinite: give such cells a value first")
        if settings.seeds:
            seeds = read_image(
                settings.seeds, Choice(settings.seeds_dataset, are_seeds=True), like_image
            ).pixels
            if (is_faulty := (seeds != 0) & (seeds != _INSIDE) & (seeds != _OUTSIDE)).any():
                raise InputError(
                    f"{settings.seeds}: the cell {_first_cell(is_faulty, slab.start)} is "
                    f"{seeds[is_faulty][0]}, but "
                    "a seed is 1 for the object, 2 for the rest, or 0"
                )
    if seeds is not None:
        missing = [label for label in (_INSIDE, _OUTSIDE) if not team.any(np.any(seeds == label))]
        if len(missing) > (settings.threshold is not None):
            raise InputError(
                f"{settings.seeds}: no seed is {missing[0]}: mark the object with 1 and the rest with 2"
            )
    if image.doubt:
        warn(team, image.doubt)
    return image, seeds, slab


def _parts(shape: tuple[int, ...]) -> Iterator[slice]:
    """Of the layers, so that no float is held for every cell."""
    bands = even_bands(shape).tolist()
    return map(slice, bands, bands[1:])


def _decimals(links: list[float], terminal: float, are_whole: Any, cells: int) -> int:
    """`terminal` is the largest size of such a weight. `are_whole(decimals)` tells if nothing needs
    rounding."""
    wanted = [math.floor(math.log10(_MOST_LINK_UNITS / max(links)))] if max(links) else []
    wanted += [math.ceil(math.log10(_LEAST_TERMINAL_UNITS / terminal))] if terminal else []
    largest = max(terminal, 2 * sum(links) + 1)
    if (room := min(_MOST_UNITS, _MOST_TOTAL_UNITS / cells) / largest) < 1:
        raise InputError(
            f"weights of up to {largest:.3g} on {cells} cells are too large to add up exactly: scale "
            "them down"
        )
    finest = min(max([0, *wanted]), math.floor(math.log10(room)), _MOST_DECIMALS)
    return next((decimals for decimals in range(finest) if are_whole(decimals)), finest)


def _links_by_contrast(
    pixels: Array, layers: int, offset: Offset, strongest: float, contrast: float
) -> Array:
    weight = np.zeros((layers, *pixels.shape[1:]), smallest_type(0, round(strongest)))
    for part in _parts(weight.shape):
        corner = (part.start, *[0] * (pixels.ndim - 1))
        here = shifted(window(offset, weight[part].shape, corner, pixels.shape), corner)
        difference = (pixels[here].astype(float) - pixels[shifted(here, offset)]) / contrast
        with np.errstate(over="ignore"):
            weight[here] = np.rint(strongest * np.exp(-(difference**2) / 2))
    return weight


def _terminal_weights(
    pixels: Array, seeds: Array | None, threshold: float | None, factor: float, largest: float, tie: int
) -> Array:
    most = max(math.ceil(largest * factor), tie)
    bias = np.zeros(pixels.shape, smallest_type(-most, most))
    for part in _parts(pixels.shape) if threshold is not None else ():
        bias[part] = np.rint((pixels[part].astype(float) - threshold) * factor)
    if seeds is not None:
        bias[seeds == _INSIDE], bias[seeds == _OUTSIDE] = tie, -tie
    return bias


def build(
    team: Team, path: GraphPath, settings: Settings, others: list[GraphPath | None] | None = None
) -> Graph:
    """Collective. With `others`, which are the run's other files, checks that the mask can be written."""
    settings.check()
    image, seeds, slab = _read(team, str(path), settings)
    offsets, threshold = offsets_of_neighbours(settings.neighbours, len(image.shape)), settings.threshold
    if others is not None:
        masks.check_target(team, settings.target, len(image.shape), [path, settings.seeds, *others])
    pixels = image.pixels[: slab.stop - slab.start]
    ends = [
        one
        for own in team.gather([float(pixels.min()), float(pixels.max())] if pixels.size else [])
        for one in own
    ]
    smoothness = settings.smoothness
    if smoothness is None:
        smoothness = 1.0 if threshold is None else float(f"{(max(ends) - min(ends)) / 10:.1g}")
    links = [
        smoothness * min(image.spacing) / math.hypot(*np.multiply(one, image.spacing)) for one in offsets
    ]
    largest = 0.0 if threshold is None else max(abs(one - threshold) for one in ends)

    @functools.cache
    def has_fractions() -> bool:
        return team.any(
            pixels.dtype.kind == "f" and any(np.any(pixels[part] % 1) for part in _parts(pixels.shape))
        )

    def are_whole(decimals: int) -> bool:
        scaled = [one * 10**decimals for one in (*links, threshold or 0)]
        is_round = all(math.isclose(one, round(one), rel_tol=1e-12) for one in scaled)
        return is_round and settings.contrast is None and (threshold is None or not has_fractions())

    decimals = _decimals(links, largest, are_whole, math.prod(image.shape))
    units = [one * 10.0**decimals for one in links]
    # A seed outweighs all links of its cell, which ties it as firmly as infinity would.
    tie = 2 * sum(map(round, units)) + 1
    bias = _terminal_weights(pixels, seeds, threshold, 10.0**decimals, largest, tie)
    weights = [
        np.broadcast_to(round(strongest), bias.shape)
        if settings.contrast is None
        else _links_by_contrast(image.pixels, len(bias), offset, strongest, settings.contrast)
        for offset, strongest in zip(offsets, units, strict=True)
    ]
    graph = Graph._of_grid(Grid(team, bias, weights, offsets, even_bands(image.shape), decimals))
    unit = 1 / 10**decimals if decimals else 1
    found = f"{by(image.shape)} cells at a spacing of {by(image.spacing)}; {2 * len(offsets)} neighbours, "
    found += f"smoothness {smoothness:g}" + f", weights rounded to a unit of {unit:g}" * (
        not are_whole(decimals)
    )
    reading: dict[str, Any] = {
        "format": image.format,
        "found": found,
        "shape": image.shape,
        "spacing": image.spacing,
    }
    reading |= {"neighbours": 2 * len(offsets), "smoothness": smoothness, "unit": unit}
    return _Scan(team, settings.target, image).attach(graph, "segment", path, settings, reading)
