"""Transpose and flip an image of seeds, so that each seed lies on its cell of the scan.

The two files' affines decide if both have one. Otherwise the names and the coordinates of their axes do.
Throughout, `path` is the file of seeds, and `shape` and `scan` are the shape and the geometry of the scan.
Nothing here is collective.
"""

import itertools

import numpy as np

from mpiflow.errors import InputError
from mpiflow.models.geometry import Geometry, converted
from mpiflow.models.model import dimensions_text
from mpiflow.models.volume import Volume

# A seed may lie this fraction of a cell away from its cell of the scan, since headers round their numbers.
_TOLERANCE = 0.25


def _aligned_by_affines(seeds: Volume, shape: tuple[int, ...], scan: Geometry) -> Volume | None:
    """Return the seeds transposed and flipped so that their affine puts them on the scan's cells.

    Every order and direction of the axes is tried. If none fits, the result is None.
    """
    assert scan.affine is not None and seeds.geometry.affine is not None
    seed_affine = seeds.geometry.affine[:3] * converted(1.0, seeds.geometry.unit, scan.unit)
    num_axes = len(shape)
    for order in itertools.permutations(range(num_axes)):
        if tuple(seeds.shape[axis] for axis in order) != shape:
            continue
        for flips in itertools.product((False, True), repeat=num_axes):
            # Both maps are affine, so if the corners agree, all cells do.
            corners = np.array(list(itertools.product(*((0, length - 1) for length in shape))))
            seed_corners = corners[:, np.argsort(order)]
            seed_corners = np.where(flips, np.subtract(seeds.shape, 1) - seed_corners, seed_corners)
            seed_points = seed_corners @ seed_affine[:, :num_axes].T + seed_affine[:, 3]
            scan_points = corners @ scan.affine[:3, :num_axes].T + scan.affine[:3, 3]
            if np.abs(seed_points - scan_points).max() <= _TOLERANCE * min(scan.spacing):
                return seeds.reoriented(order, np.flatnonzero(flips).tolist())
    return None


def _aligned_by_names(path: str, seeds: Volume, shape: tuple[int, ...], scan: Geometry) -> Volume:
    """Return the seeds with their axes in the scan's order, if the names of the axes call for that.

    Names that both files state are followed if the seeds then fit the scan's `shape`. Names that are only a
    format's convention are followed only if the seeds do not fit as they are stored. Where either order is
    plausible, a doubt is added to the seeds.
    """
    names = seeds.geometry.names
    if names == scan.names or sorted(names) != sorted(scan.names):
        return seeds
    transposed = seeds.reoriented([names.index(name) for name in scan.names])
    are_stated = seeds.geometry.has_names and scan.has_names
    must_transpose = transposed.shape == shape and (are_stated or seeds.shape != shape)
    if seeds.shape == shape and (are_stated or transposed.shape == shape):
        outcome = "turned to match" if must_transpose else "matched cell by cell as they are stored"
        seeds.doubts.append(f"{path}: its axes are {names} and the image's {scan.names}; they are {outcome}")
    return transposed if must_transpose else seeds


def _aligned_by_coordinates(path: str, seeds: Volume, scan: Geometry) -> Volume:
    """Return the seeds flipped so that their coordinates run in the same directions as the scan's.

    Raise an InputError if their first or last coordinates still differ from the scan's.
    """
    ends = np.array(seeds.geometry.ends) * converted(1.0, seeds.geometry.unit, scan.unit)
    is_flipped = (np.diff(ends) * np.diff(scan.ends)).ravel() < 0
    ends[is_flipped] = ends[is_flipped, ::-1]
    if np.any(np.abs(ends - scan.ends).max(axis=1) > _TOLERANCE * np.array(scan.spacing)):
        raise InputError(
            f"{path}: the seeds lie on another grid: their coordinates span {ends.tolist()}, and the image's "
            f"{scan.ends}. Resample them, or save them as .npy to match them cell by cell"
        )
    return seeds.reoriented(range(len(ends)), np.flatnonzero(is_flipped).tolist())


def _grid_text(geometry: Geometry, with_origin: bool) -> str:
    """Return an image's spacing, and if asked its origin, in the words of an error message."""
    text = f"a spacing of {dimensions_text(geometry.spacing)} {geometry.unit or ''}".strip()
    return f"{text} from {geometry.origin}" if with_origin else text


def _check_grid(path: str, seeds: Geometry, shape: tuple[int, ...], scan: Geometry) -> None:
    """Raise an InputError if the seeds' spacing and origin put their first or last cell off the scan's.

    Nothing is checked unless both files state their spacing.
    """
    seeds = seeds.in_unit(scan.unit)
    if not (seeds.has_spacing and scan.has_spacing):
        return
    last = np.subtract(shape, 1)
    first_shift = np.zeros_like(last)
    if seeds.origin and scan.origin:
        first_shift = np.subtract(seeds.origin, scan.origin)
    last_shift = first_shift + last * np.subtract(seeds.spacing, scan.spacing)
    shifts_in_cells = np.abs([first_shift, last_shift]) / scan.spacing
    if shifts_in_cells[:, last > 0].max(initial=0) > _TOLERANCE:
        origins_differ = any(first_shift)
        raise InputError(
            f"{path}: the seeds lie on another grid: they have {_grid_text(seeds, origins_differ)}, and the "
            f"image {_grid_text(scan, origins_differ)}. "
            "Resample them, or save them as .npy to match them cell by cell"
        )


def aligned(path: str, seeds: Volume, shape: tuple[int, ...], scan: Geometry) -> Volume:
    """Return the seeds transposed and flipped to fit a scan of this shape and geometry.

    Raise an InputError if they have another shape, or if their header puts them on another grid.
    """
    affine = seeds.geometry.affine
    if affine is None or scan.affine is None or sorted(seeds.shape) != sorted(shape):
        seeds = _aligned_by_names(path, seeds, shape, scan)
    elif fitted := _aligned_by_affines(seeds, shape, scan):
        return fitted
    elif np.array_equal(affine, np.eye(4)):
        seeds.doubts.append(f"{path}: its affine is a blank one, so the seeds are matched cell by cell")
    else:
        raise InputError(
            f"{path}: the seeds lie on another grid: their affine puts them beside the image's cells. "
            "Resample them, or save them with the image's affine"
        )
    if seeds.shape != shape:
        raise InputError(
            f"{path}: the seeds are {dimensions_text(seeds.shape)} cells, but the image is "
            f"{dimensions_text(shape)}"
        )
    _check_grid(path, seeds.geometry, shape, scan)
    if seeds.geometry.ends and scan.ends:
        return _aligned_by_coordinates(path, seeds, scan)
    return seeds
