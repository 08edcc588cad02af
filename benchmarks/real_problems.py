"""Problems made from real data: the ICBM 152 brain templates in `nilearn`, a photograph of scikit-image's,
and MineFlow's bauxite model in the folder MPIFLOW_MINES.

A problem is named like `noisy` or `noisy,zoom=1.5,seed=2`: a function of this module, and its arguments.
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

# "terminal" and "links", which is one number or an array for each axis. A mine has "offsets" instead.
Weights = dict[str, Array]

_SEED_WEIGHT = 30_000


def _template(name: str) -> Array:
    import nibabel

    data = Path(importlib.util.find_spec("nilearn").origin).parent / "datasets/data"
    image = nibabel.load(data / f"mni_icbm152_{name}_tal_nlin_sym_09a_converted.nii.gz")
    return np.ascontiguousarray(image.dataobj.get_unscaled())


def _enlarged(array: Array, zoom: float, smoothly: bool = True) -> Array:
    return ndimage.zoom(array, zoom, order=int(smoothly)) if zoom != 1 else array


def _as_grey(values: Array) -> Array:
    return np.rint(values).clip(0, 255).astype(np.int16)


def _scanned(image: Array, seed: int) -> Array:
    """Return the image with the noise of a scanner, which averaging has removed from the templates."""
    return _as_grey(image + 10 * np.random.default_rng(seed).standard_normal(image.shape, np.float32))


def _links_by_contrast(image: Array, sigma: float) -> Array:
    by_difference = (np.rint(100 * np.exp(-(np.arange(256) ** 2) / (2 * sigma**2))) + 1).astype(np.uint8)
    differences = (np.abs(image - np.roll(image, -1, axis)) for axis in range(image.ndim))
    return np.stack([by_difference[one] for one in differences])


def noisy(zoom: float = 2, template: str = "t1", threshold: int = 190, seed: int = 1) -> Weights:
    """White matter by a threshold. Flow is local, and most of the box is air."""
    return {
        "terminal": _scanned(_enlarged(_template(template), zoom), seed) - threshold,
        "links": np.array(30),
    }


def tiled(
    side: int = 128, copies: int = 1, template: str = "t1", threshold: int = 190, seed: int = 1
) -> Weights:
    """For weak scaling: the middle of `noisy`, mirrored until there are so many copies."""
    image = _template(template)
    image = image[tuple(slice((length - side) // 2, (length + side) // 2) for length in image.shape)]
    for axis in itertools.islice(itertools.cycle(range(3)), copies.bit_length() - 1):
        image = np.concatenate([image, np.flip(image, axis)], axis)
    return {"terminal": _scanned(image, seed) - threshold, "links": np.array(30)}


def seeded(zoom: float = 1, every: int = 30, seed: int = 1) -> Weights:
    """The brain, from strokes on every so many slices."""
    image = _scanned(_enlarged(_template("t1"), zoom), seed)
    white, terminal = _enlarged(_template("wm"), zoom, smoothly=False), np.zeros(image.shape, np.int16)
    spacing = int(every * zoom)
    for matter, seeds in zip(white[spacing // 2 :: spacing], terminal[spacing // 2 :: spacing], strict=True):
        seeds[ndimage.binary_erosion(matter > 240, iterations=int(2 * zoom))] = _SEED_WEIGHT
        seeds[ndimage.binary_erosion(matter < 5, iterations=int(4 * zoom))] = -_SEED_WEIGHT
    return {"terminal": terminal, "links": _links_by_contrast(image, 15)}


def halves(zoom: float = 1, axis: int = 0, seed: int = 1) -> Weights:
    """One side of the brain against the other. The cut runs through tissue, where no edge shows it."""
    image, white = (_template(name)[20:180, 20:215, 10:165] for name in ("t1", "wm"))
    image, is_white = _scanned(_enlarged(image, zoom), seed), _enlarged(white, zoom, smoothly=False) > 240
    terminal = np.zeros(image.shape, np.int16)
    for first, weight in ((45, _SEED_WEIGHT), (105, -_SEED_WEIGHT)):
        layers = slice(int(first * zoom), int((first + 7) * zoom))
        np.moveaxis(terminal, axis, 0)[layers][np.moveaxis(is_white, axis, 0)[layers]] = weight
    return {"terminal": terminal, "links": _links_by_contrast(image, 15)}


def strokes(zoom: float = 1, photograph: str = "camera", seed: int = 1) -> Weights:
    """A photograph, enlarged to 2048 x 2048, with two strokes on the object and two beside it."""
    from skimage import data

    image = _enlarged(getattr(data, photograph)().astype(float), 4 * zoom)
    image = _as_grey(image + np.random.default_rng(seed).normal(0, 4, image.shape))
    terminal = np.zeros((2048, 2048), np.int16)
    for top, bottom, left, right, sign in (
        (700, 1500, 380, 420, 1),
        (880, 920, 200, 800, 1),
        (100, 140, 100, 1900, -1),
        (200, 1900, 1850, 1890, -1),
    ):
        terminal[top:bottom, left:right] = sign * _SEED_WEIGHT
    return {"terminal": _enlarged(terminal, zoom, smoothly=False), "links": _links_by_contrast(image, 6)}


def mine(zoom: float = 1, seed: int = 1) -> Weights:
    """The bauxite model with each block split in eight and its ore varied, at a slope of 45 degrees."""
    blocks = np.loadtxt(Path(os.environ["MPIFLOW_MINES"], "bauxitemed.dat")).reshape(26, 120, 120)
    worth = _enlarged(blocks, 2 * zoom, smoothly=False)
    varied = worth * np.random.default_rng(seed).uniform(0.7, 1.3, worth.shape)
    around = itertools.product(range(1, 9), range(-8, 9), range(-8, 9))
    cone = [(z, y, x) for z, y, x in around if np.hypot(x, y) <= z]
    sums = {
        tuple(np.add(one, other)) for one, other in itertools.product(cone, repeat=2) if one[0] + other[0] < 9
    }
    offsets = np.array([one for one in cone if one not in sums])
    return {"terminal": np.rint(np.where(worth > 0, varied, worth)).astype(np.int32), "offsets": offsets}


PROBLEMS = {make.__name__: make for make in (noisy, tiled, seeded, halves, strokes, mine)}


def folder_of(name: str) -> Path:
    """Return a folder with the named problem's weights, each in a .npy file."""
    folder = Path(os.environ.get(KEPT_GRAPHS) or scratch_folder(), name)
    if not folder.exists():
        kind, *settings = name.split(",")
        arguments = {}
        for key, _, text in (setting.partition("=") for setting in settings):
            arguments[key] = ast.literal_eval(text) if text[0].isdigit() else text
        weights = PROBLEMS[kind](**arguments)
        folder.mkdir()
        for key, array in weights.items():
            np.save(folder / f"{key}.npy", array)
    return folder
