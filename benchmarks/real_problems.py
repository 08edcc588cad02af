"""Grid problems that are made from real data.

The data are the ICBM 152 brain templates that `nilearn` ships, a photograph of scikit-image's, and MineFlow's
bauxite model. The environment variable MPIFLOW_MINES names the folder with that model.

A problem has a name like `noisy` or `noisy,zoom=1.5,seed=2`: a function of this module, and its arguments.
`zoom` enlarges every axis by that factor, and `seed` seeds the random noise.
"""

import ast
import importlib.util
import itertools
import os
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.common import KEPT_GRAPHS, scratch_folder
from mpiflow.compiled.arrays import Array

# The arrays of a problem. "terminal" has each cell's weight, which is positive for an arc from the source and
# negative for one to the sink. "links" has the capacities between neighbours, as one number or as an array
# for each axis. A mine has no "links", but the "offsets" from a block to those that must be mined before it.
Weights = dict[str, Array]

# The terminal weight of a cell under a stroke. It exceeds the cell's links together, so it fixes its side.
_SEED_WEIGHT = 30_000


def brain_template(name: str) -> Array:
    """Return a brain template as it is stored. "t1" is the scan, and "wm" is its map of white matter."""
    import nibabel

    data = Path(importlib.util.find_spec("nilearn").origin).parent / "datasets/data"
    image = nibabel.load(data / f"mni_icbm152_{name}_tal_nlin_sym_09a_converted.nii.gz")
    return np.ascontiguousarray(image.dataobj.get_unscaled())


def _enlarged(array: Array, zoom: float, smoothly: bool = True) -> Array:
    """Return `array` enlarged `zoom` times along each axis, by linear interpolation or by repeating cells."""
    if zoom == 1:
        return array
    return ndimage.zoom(array, zoom, order=1 if smoothly else 0)


def _as_grey(values: Array) -> Array:
    """Return `values` rounded to grey values from 0 to 255, in a signed type that allows differences."""
    return np.rint(values).clip(0, 255).astype(np.int16)


def with_noise(image: Array, seed: int) -> Array:
    """Return the image with the noise of a scanner, which averaging has removed from the templates."""
    return _as_grey(image + 10 * np.random.default_rng(seed).standard_normal(image.shape, np.float32))


def _links_by_contrast(image: Array, sigma: float) -> Array:
    """Return for each axis the capacities from every cell to the next, which are low across an edge.

    They fall from 101 to 1 with the difference in grey, as a Gaussian with the standard deviation `sigma`.
    """
    by_difference = (np.rint(100 * np.exp(-(np.arange(256) ** 2) / (2 * sigma**2))) + 1).astype(np.uint8)
    differences = (np.abs(image - np.roll(image, -1, axis)) for axis in range(image.ndim))
    return np.stack([by_difference[difference] for difference in differences])


def noisy(zoom: float = 2, template: str = "t1", threshold: int = 190, seed: int = 1) -> Weights:
    """Return the problem of finding a brain's white matter by a threshold.

    Flow is local, and most of the box is air.
    """
    return {
        "terminal": with_noise(_enlarged(brain_template(template), zoom), seed) - threshold,
        "links": np.array(30),
    }


def tiled(
    side: int = 128, copies: int = 1, template: str = "t1", threshold: int = 190, seed: int = 1
) -> Weights:
    """Return a problem for weak scaling: a cube from the middle of `noisy` at zoom 1, mirrored many times.

    The cube has `side` cells along each axis. The number of `copies` must be a power of two.
    """
    if copies.bit_count() != 1:
        raise SystemExit(f"tiled needs a power of two of copies, not {copies}")
    image = brain_template(template)
    middle = tuple(slice((length - side) // 2, (length + side) // 2) for length in image.shape)
    image = image[middle]
    for doubling in range(copies.bit_length() - 1):
        axis = doubling % 3
        image = np.concatenate([image, np.flip(image, axis)], axis)
    return {"terminal": with_noise(image, seed) - threshold, "links": np.array(30)}


def seeded(zoom: float = 1, every: int = 30, seed: int = 1) -> Weights:
    """Return the problem of segmenting a brain from strokes on a few layers, which lie `every` layers apart.

    On those layers, the source has the cells well inside the white matter, and the sink those well outside.
    """
    image = with_noise(_enlarged(brain_template("t1"), zoom), seed)
    white_matter = _enlarged(brain_template("wm"), zoom, smoothly=False)
    terminal = np.zeros(image.shape, np.int16)
    spacing = int(every * zoom)
    for layer in range(spacing // 2, len(terminal), spacing):
        inside = ndimage.binary_erosion(white_matter[layer] > 240, iterations=int(2 * zoom))
        outside = ndimage.binary_erosion(white_matter[layer] < 5, iterations=int(4 * zoom))
        terminal[layer, inside] = _SEED_WEIGHT
        terminal[layer, outside] = -_SEED_WEIGHT
    return {"terminal": terminal, "links": _links_by_contrast(image, 15)}


def halves(zoom: float = 1, axis: int = 0, seed: int = 1) -> Weights:
    """Return the problem of separating one side of a brain from the other, along `axis`.

    The source and the sink each have the white matter in a few layers. The cut runs through tissue, where no
    edge shows it.
    """
    around_brain = np.s_[20:180, 20:215, 10:165]
    image = with_noise(_enlarged(brain_template("t1")[around_brain], zoom), seed)
    is_white = _enlarged(brain_template("wm")[around_brain], zoom, smoothly=False) > 240
    terminal = np.zeros(image.shape, np.int16)
    terminal_by_layer = np.moveaxis(terminal, axis, 0)  # a view, so writing to it changes `terminal`
    is_white_by_layer = np.moveaxis(is_white, axis, 0)
    for first, weight in ((45, _SEED_WEIGHT), (105, -_SEED_WEIGHT)):
        layers = slice(int(first * zoom), int((first + 7) * zoom))
        terminal_by_layer[layers][is_white_by_layer[layers]] = weight
    return {"terminal": terminal, "links": _links_by_contrast(image, 15)}


def strokes(zoom: float = 1, photograph: str = "camera", seed: int = 1) -> Weights:
    """Return the problem of segmenting a photograph from two strokes on the object and two beside it.

    `photograph` names a grey image of 512 x 512 pixels in `skimage.data`. At zoom 1 it is enlarged to
    2048 x 2048.
    """
    from skimage import data

    load_photograph = getattr(data, photograph)
    image = _enlarged(load_photograph().astype(float), 4 * zoom)
    image = _as_grey(image + np.random.default_rng(seed).normal(0, 4, image.shape))
    terminal = np.zeros((2048, 2048), np.int16)
    terminal[700:1500, 380:420] = _SEED_WEIGHT
    terminal[880:920, 200:800] = _SEED_WEIGHT
    terminal[100:140, 100:1900] = -_SEED_WEIGHT
    terminal[200:1900, 1850:1890] = -_SEED_WEIGHT
    return {"terminal": _enlarged(terminal, zoom, smoothly=False), "links": _links_by_contrast(image, 6)}


def _cone_offsets() -> Array:
    """Return the offsets (z, y, x) from a block to those in a cone of 45 degrees, up to 8 benches above it.

    An offset that is the sum of two others is left out, since those two imply it.
    """
    above = itertools.product(range(1, 9), range(-8, 9), range(-8, 9))
    cone = [(z, y, x) for z, y, x in above if np.hypot(x, y) <= z]
    implied = {
        tuple(np.add(one, other)) for one, other in itertools.product(cone, repeat=2) if one[0] + other[0] < 9
    }
    return np.array([offset for offset in cone if offset not in implied])


def mine(zoom: float = 1, seed: int = 1) -> Weights:
    """Return the problem of the bauxite model's ultimate pit, at a slope of 45 degrees.

    At zoom 1 each block is split in eight. The positive values are varied at random by up to 30%.
    """
    blocks = np.loadtxt(Path(os.environ["MPIFLOW_MINES"], "bauxitemed.dat")).reshape(26, 120, 120)
    values = _enlarged(blocks, 2 * zoom, smoothly=False)
    varied = values * np.random.default_rng(seed).uniform(0.7, 1.3, values.shape)
    terminal = np.rint(np.where(values > 0, varied, values)).astype(np.int32)
    return {"terminal": terminal, "offsets": _cone_offsets()}


PROBLEMS = {make.__name__: make for make in (noisy, tiled, seeded, halves, strokes, mine)}


def folder_of(name: str) -> Path:
    """Return a folder with a .npy file for each array of the named problem, and make it if necessary."""
    folder = Path(os.environ.get(KEPT_GRAPHS) or scratch_folder(), name)
    if not folder.exists():
        problem, *settings = name.split(",")
        arguments = {}
        for setting in settings:
            key, _, text = setting.partition("=")
            arguments[key] = ast.literal_eval(text) if text[0].isdigit() else text
        weights = PROBLEMS[problem](**arguments)
        folder.mkdir()
        for key, array in weights.items():
            np.save(folder / f"{key}.npy", array)
    return folder
