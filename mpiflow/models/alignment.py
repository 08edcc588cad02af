"""Turning a file of seeds so that each lies on its cell of the scan. Nothing here is collective."""

import itertools

import numpy as np

from mpiflow.errors import InputError
from mpiflow.models.geometry import Geometry, converted
from mpiflow.models.model import by
from mpiflow.models.volume import Volume

_TOLERANCE = 0.25  # of a cell, anywhere in the volume; headers round their numbers


def _by_affines(seeds: Volume, shape: tuple[int, ...], scan: Geometry) -> Volume | None:
    """Return the seeds turned and flipped onto the scan's cells, or None if they lie on another grid."""
    assert scan.affine is not None and seeds.geometry.affine is not None
    in_space = seeds.geometry.affine[:3] * converted(1.0, seeds.geometry.unit, scan.unit)
    count = len(shape)
    for order in itertools.permutations(range(count)):
        for flips in itertools.product((False, True), repeat=count):
            if tuple(seeds.shape[axis] for axis in order) != shape:
                continue
            corners = np.array(list(itertools.product(*((0, length - 1) for length in shape))))
            own = corners[:, np.argsort(order)]
            own = np.where(flips, np.subtract(seeds.shape, 1) - own, own)
            there = own @ in_space[:, :count].T + in_space[:, 3]
            here = corners @ scan.affine[:3, :count].T + scan.affine[:3, 3]
            if np.abs(there - here).max() <= _TOLERANCE * min(scan.spacing):
                return seeds.turned(order, np.flatnonzero(flips).tolist())
    return None


def _by_names(path: str, seeds: Volume, shape: tuple[int, ...], scan: Geometry) -> Volume:
    """Return the seeds with their axes in the scan's order. Names that a file states beat habits."""
    own = seeds.geometry
    if own.names == scan.names or sorted(own.names) != sorted(scan.names):
        return seeds
    turned = seeds.turned([own.names.index(name) for name in scan.names])
    are_stated = own.has_names and scan.has_names
    is_turned = turned.shape == shape and (are_stated or seeds.shape != shape)
    if seeds.shape == shape and (are_stated or turned.shape == shape):
        taken = "turned to match" if is_turned else "matched cell by cell as they are stored"
        seeds.doubts.append(
            f"{path}: its axes are {own.names} and the image's {scan.names}; they are {taken}"
        )
    return turned if is_turned else seeds


def _by_coordinates(path: str, seeds: Volume, scan: Geometry) -> Volume:
    """Return the seeds with each axis running as the scan's does, or refuse them if they lie elsewhere."""
    own, wanted = np.array(seeds.geometry.ends) * converted(1.0, seeds.geometry.unit, scan.unit), scan.ends
    is_flipped = (np.diff(own) * np.diff(wanted)).ravel() < 0
    own[is_flipped] = own[is_flipped, ::-1]
    if np.any(np.abs(own - wanted).max(axis=1) > _TOLERANCE * np.array(scan.spacing)):
        raise InputError(
            f"{path}: the seeds lie on another grid: their coordinates span {own.tolist()}, and the image's "
            f"{wanted}. Resample them, or save them as .npy to match them cell by cell"
        )
    return seeds.turned(range(len(own)), np.flatnonzero(is_flipped).tolist())


def _check_grid(path: str, seeds: Geometry, shape: tuple[int, ...], scan: Geometry) -> None:
    """Refuse seeds whose file puts their first or last cell elsewhere than the scan's does."""
    own = seeds.in_unit(scan.unit)
    if not (own.has_spacing and scan.has_spacing):
        return
    last = np.subtract(shape, 1)
    shift = np.subtract(own.origin, scan.origin) if own.origin and scan.origin else 0 * last
    errors = np.abs([shift, shift + last * np.subtract(own.spacing, scan.spacing)]) / scan.spacing
    if errors[:, last > 0].max(initial=0) > _TOLERANCE:
        places = [
            f"a spacing of {by(one.spacing)} {one.unit or ''}".strip()
            + (f" from {one.origin}" if any(shift) else "")
            for one in (own, scan)
        ]
        raise InputError(
            f"{path}: the seeds lie on another grid: they have {places[0]}, and the image {places[1]}. "
            "Resample them, or save them as .npy to match them cell by cell"
        )


def aligned(path: str, seeds: Volume, shape: tuple[int, ...], scan: Geometry) -> Volume:
    """Return the seeds in the order of the cells of a scan of this shape and geometry, or refuse them."""
    own = seeds.geometry.affine
    if own is None or scan.affine is None or sorted(seeds.shape) != sorted(shape):
        seeds = _by_names(path, seeds, shape, scan)
    elif turned := _by_affines(seeds, shape, scan):
        return turned
    elif np.array_equal(own, np.eye(4)):
        seeds.doubts.append(f"{path}: its affine is a blank one, so the seeds are matched cell by cell")
    else:
        raise InputError(
            f"{path}: the seeds lie on another grid: their affine puts them beside the image's cells. "
            "Resample them, or save them with the image's affine"
        )
    if seeds.shape != shape:
        raise InputError(f"{path}: the seeds are {by(seeds.shape)} cells, but the image is {by(shape)}")
    _check_grid(path, seeds.geometry, shape, scan)
    return _by_coordinates(path, seeds, scan) if seeds.geometry.ends and scan.ends else seeds
