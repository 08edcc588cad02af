"""Scans from file to mask, against plain loops and PyMaxflow."""

import itertools
import math

import h5py
import maxflow
import nibabel
import numpy as np
import pytest
import reference
import tifffile
import zarr
from graphs import verify
from mpi4py import MPI
from PIL import Image
from ranks import WORLD, on_first_rank, run_job, saved_file

import mpiflow
from mpiflow.graph import grid
from mpiflow.jobs import results
from mpiflow.models.images import read_image
from mpiflow.models.store import Choice
from mpiflow.parallel.team import Team

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("default_and_spread")]

SPACING = (2.5, 1.0, 0.5)
VOLUMES = ["npy", "h5", "zarr", "ome.zarr", "tif", "ome.tif", "nii", "nii.gz"]


def store(path, array, spacing=None):
    def write():
        name, steps = path.name, list(spacing or [1.0] * array.ndim)
        if name.endswith(".npy"):
            np.save(path, array)
        elif name.endswith(".h5"):
            with h5py.File(path, "w") as file:
                file.create_dataset("a/raw", data=array).attrs["element_size_um"] = steps
        elif name.endswith(".ome.zarr"):
            axes = [{"name": "t", "type": "time"}] + [{"name": one, "type": "space"} for one in "zyx"]
            level = {"path": "s0", "coordinateTransformations": [{"type": "scale", "scale": [1, *steps]}]}
            pyramid = {"ome": {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}]}}
            zarr.create_group(path, attributes=pyramid).create_array("s0", data=array[None])
        elif name.endswith(".zarr"):
            zarr.create_array(path, data=array, attributes={"spacing": steps}, zarr_format=2)
        elif name.endswith(".ome.tif"):
            sizes = {f"PhysicalSize{axis}": one for axis, one in zip("ZYX", steps, strict=True)}
            tifffile.imwrite(
                path, array, photometric="minisblack", compression="zlib", metadata={"axes": "ZYX", **sizes}
            )
        elif name.endswith(".tif"):
            facts = {"axes": "ZYX", "spacing": steps[0], "unit": "um"}
            tifffile.imwrite(
                path, array, imagej=True, resolution=(1 / steps[2], 1 / steps[1]), metadata=facts
            )
        elif name.endswith(".png"):
            Image.fromarray(array).save(path)
        else:
            affine = np.diag([*steps, 1, 1][:4])
            affine[:3, 3] = -7, 3, 11
            nibabel.Nifti1Image(array, affine, dtype=array.dtype).to_filename(path)

    on_first_rank(write)
    return str(path)


def load(path):
    name = path.name
    if name.endswith(".h5"):
        with h5py.File(path) as file:
            return file["mask"][...]
    if name.endswith(".zarr"):
        return np.asarray(found["0"] if isinstance(found := zarr.open(path, mode="r"), zarr.Group) else found)
    readers = {"npy": np.load, "tif": tifffile.imread, "png": Image.open}
    return np.asarray(readers.get(name[-3:], lambda path: nibabel.load(path).dataobj)(path))


def segment(image, target, **flags):
    return run_job("segment", image, {"target": str(target), **flags})[1].value


def by_plain_loops(grey, spacing, threshold, seeds, smoothness, contrast, neighbours, mask):
    """The least energy, and that of the mask."""
    solver, energy = maxflow.Graph[float](), 0.0
    node = solver.add_grid_nodes(grey.shape)
    most = {4: 1, 8: 2, 6: 1, 18: 2, 26: 3}[neighbours]
    for cell in np.ndindex(grey.shape):
        weight = [0 if threshold is None else float(grey[cell]) - threshold, 1e9, -1e9][seeds[cell]]
        solver.add_tedge(node[cell], max(weight, 0), max(-weight, 0))
        energy += max(-weight if mask[cell] else weight, 0)
        for step in itertools.product((-1, 0, 1), repeat=grey.ndim):
            other = tuple(np.add(cell, step))
            if (
                other > cell
                and np.count_nonzero(step) <= most
                and min(other) >= 0
                and all(np.less(other, grey.shape))
            ):
                difference = float(grey[cell]) - float(grey[other])
                link = smoothness * (math.exp(-(difference**2) / 2 / contrast**2) if contrast else 1)
                link /= math.hypot(*np.multiply(step, spacing)) / min(spacing)
                solver.add_edge(node[cell], node[other], link, link)
                energy += link * (mask[cell] != mask[other])
    return solver.maxflow(), energy


@pytest.fixture
def thin_bands(monkeypatch):
    monkeypatch.setattr(grid, "_CELLS_PER_BAND", 8)


@pytest.mark.parametrize("seed", range(12))
def test_seeds_contrast_spacing_and_neighbours_agree_with_plain_loops(seed, folder, thin_bands):
    rng = np.random.default_rng(seed)
    shape = (7, 5, 4)[: 2 + (seed % 4 > 0)]
    kind = [np.uint8, np.int16, np.float32, np.uint16, np.float64, np.int64][seed % 6]
    grey, seeds = (
        (255 * rng.random(shape)).astype(kind),
        rng.choice(3, shape, p=[0.8, 0.1, 0.1]).astype(np.uint8),
    )
    spacing = SPACING[: len(shape)] if seed % 3 else [1.0] * len(shape)
    flags = {
        "threshold": [128, 100.5, None][seed % 5 % 3],
        "smoothness": 25,
        "contrast": [None, 60][seed % 2],
    }
    flags["neighbours"] = 8 if len(shape) == 2 else [26, 6, 18, 26][seed % 4]
    image = store(folder / "scan.nii", grey, spacing)
    files = {"target": str(folder / "mask.npy"), "seeds": store(folder / "seeds.npy", seeds)}
    graph, result = run_job("segment", image, flags | files, output=folder / "result.h5")
    value = result.value
    least, energy = by_plain_loops(grey, spacing, seeds=seeds, mask=load(folder / "mask.npy"), **flags)
    assert value == pytest.approx(least, rel=1e-4) and energy == pytest.approx(least, rel=1e-4)
    alone = results.read_again(Team(MPI.COMM_SELF), graph.origin, None, {})
    assert "both are optimal" in verify(alone, folder / "result.h5")


@pytest.mark.parametrize("suffix", VOLUMES)
def test_a_mask_keeps_the_geometry_in_every_format(suffix, folder, thin_bands):
    grey = np.random.default_rng(0).integers(0, 255, (70, 5, 6), np.uint8)
    image = store(folder / f"scan.{suffix}", grey, SPACING)
    for other in dict.fromkeys([suffix, VOLUMES[VOLUMES.index(suffix) - 3]]):
        for threshold in (200, 100):  # the second mask replaces the first
            segment(image, target := folder / f"mask.{other}", threshold=threshold, smoothness=0)
        assert np.array_equal(load(target), grey > 100)
        spacing = read_image(str(target), Choice(), lambda shape: slice(0, 0)).geometry.spacing
        assert spacing == pytest.approx([1] * 3 if "npy" in (suffix, other) else SPACING)
    if "nii" in suffix:
        assert np.array_equal(nibabel.load(folder / f"mask.{suffix}").affine, nibabel.load(image).affine)
    assert not list(folder.glob(".*"))


def test_colour_time_datasets_and_slices(folder):
    grey, target = np.random.default_rng(1).integers(0, 255, (12, 6, 7), np.uint8), folder / "mask.npy"

    def write():
        (folder / "slices").mkdir()
        with h5py.File(folder / "two.h5", "w") as file:
            file.update(one=grey[0], other=grey)
        for k, layer in enumerate(grey):
            tifffile.imwrite(folder / f"slices/z{k}.tif", layer)
            tifffile.imwrite(folder / "pages.tif", layer, append=True)

    on_first_rank(write)
    colour = store(folder / "colour.png", np.dstack(grey[:3]))
    series = store(folder / "series.nii", np.stack([0 * grey, grey], axis=-1), SPACING)
    cases = [(colour, {"channel": 1}, grey[1]), (series, {"frame": 1}, grey)]
    cases += [
        (str(folder / "two.h5"), {"dataset": "other"}, grey),
        (store(folder / "4.npy", grey[None].repeat(2, 0)), {"frame": 1}, grey),
    ]
    cases += [(str(folder / name), {}, grey) for name in ("slices", "pages.tif")]
    for image, flags, expected in cases:
        for name in flags:
            with pytest.raises(mpiflow.InputError, match=f"--{name}"):
                segment(image, target, threshold=99)
        segment(image, target, threshold=99, smoothness=0, **flags)
        assert np.array_equal(load(target), expected > 99)
    segment(
        store(folder / "deep.png", 256 * grey[0].astype(np.uint16)),
        folder / "mask.png",
        threshold=30000,
        smoothness=0,
    )
    assert np.array_equal(load(folder / "mask.png"), 255 * (grey[0] > 30000 / 256))


def test_bad_input_is_named_and_leaves_the_earlier_mask(folder, thin_bands):
    grey, target = np.arange(120.0).reshape(6, 5, 4), saved_file(folder / "mask.npy", "earlier")
    image, holed = (
        store(folder / "scan.npy", grey),
        store(folder / "nan.npy", np.where(grey == 119, np.nan, grey)),
    )
    whole = store(folder / "whole.tif", np.zeros((40, 30, 30), np.uint8))
    cut = str(saved_file(folder / "cut.tif", open(whole, "rb").read()[:20_000]))
    on_first_rank(lambda: zarr.create_array(folder / "vast.zarr", shape=(10**5,) * 3, dtype="u1") and None)
    cases = {
        "seeds are 6 x 5 cells": (image, {"seeds": store(folder / "flat.npy", np.ones((6, 5)))}),
        "no seed is 2": (image, {"seeds": store(folder / "ones.npy", grey > 60)}),
        r"cell \(0, 0, 3\) is 3": (image, {"seeds": image, "threshold": 1}),
        r"cell \(5, 4, 3\) is NaN": (holed, {"threshold": 1}),
        "--threshold, --seeds or both": (image, {}),
        "--contrast must": (image, {"threshold": 1, "contrast": 0}),
        "must be 6 or 18 or 26": (image, {"threshold": 1, "neighbours": 8}),
        "damaged, cut off": (cut, {"threshold": 1}),
        "more than a node has": (str(folder / "vast.zarr"), {"threshold": 1}),
        "No such file": (str(folder / "absent.tif"), {"threshold": 1}),
    }
    for message, (path, flags) in cases.items():
        with pytest.raises(mpiflow.InputError, match=message):
            segment(path, target, **flags)
    for name, message in (
        ("mask.png", "flat"),
        ("mask.jpg", "ends in one of"),
        ("scan.npy", "needs that file"),
    ):
        with pytest.raises(mpiflow.InputError, match=message):
            segment(image, folder / name, threshold=1)
    assert target.read_text() == "earlier"


def test_a_stopped_run_writes_its_mask_when_other_ranks_end_it(folder, thin_bands):
    grey = np.random.default_rng(2).integers(0, 255, (20, 9, 9), np.uint8)
    image, flags = store(folder / "scan.h5", grey), {"threshold": 128, "smoothness": 30, "contrast": 80}
    value = segment(image, folder / "unbroken.npy", **flags)
    flags["target"] = str(folder / "mask.npy")
    assert run_job("segment", image, flags, max_steps=2, checkpoint=folder / "c.h5")[1].status == "stopped"
    assert not on_first_rank((folder / "mask.npy").exists)
    assert on_first_rank(lambda: mpiflow.resume(folder / "c.h5", comm=MPI.COMM_SELF).value) == value
    assert np.array_equal(load(folder / "mask.npy"), load(folder / "unbroken.npy"))


@pytest.mark.parametrize("suffix", [*VOLUMES, "png"])
def test_a_scan_with_fewer_layers_than_ranks_is_spread_along_its_rows(suffix, folder, thin_bands):
    random = np.random.default_rng(0)
    grey = random.integers(0, 255, (2, 70) if suffix == "png" else (2, 70, 5), np.uint8)
    seeds, spacing = random.choice(3, grey.shape, p=[0.9, 0.05, 0.05]), (1.0,) * grey.ndim
    flags = {"threshold": 120, "smoothness": 40, "contrast": 80, "neighbours": 3**grey.ndim - 1}
    image, target = store(folder / f"scan.{suffix}", grey, spacing), folder / f"mask.{suffix}"
    files = {"target": str(target), "seeds": store(folder / "seeds.npy", seeds)}
    graph, result = run_job("segment", image, flags | files, output=folder / "result.h5")
    assert graph.grid.axis == (WORLD.size > 2) and graph.grid.bias.size
    least, energy = by_plain_loops(grey, spacing, seeds=seeds, mask=load(target) > 0, **flags)
    assert result.value == pytest.approx(least, rel=1e-4) and energy == pytest.approx(least, rel=1e-4)
    alone = results.read_again(Team(MPI.COMM_SELF), graph.origin, None, {})
    assert "both are optimal" in verify(alone, folder / "result.h5")
    run_job("segment", image, flags | files, checkpoint=folder / "stopped.h5", max_steps=2)
    elsewhere = {"checkpoint": None, "checkpoint_every": None, "comm": MPI.COMM_SELF}
    assert on_first_rank(lambda: mpiflow.resume(folder / "stopped.h5", **elsewhere).value) == result.value


def test_the_t1_scan(folder, storages):
    assert (
        segment(str(reference.t1_scan()), folder / "mask.nii.gz", threshold=190, smoothness=30) == 6_950_256
    )
    mask, weight = load(folder / "mask.nii.gz") > 0, load(reference.t1_scan()).astype(int) - 190
    borders = sum(np.count_nonzero(np.diff(mask, axis=axis)) for axis in range(3))
    assert (30 * borders + np.where(mask, -weight, weight).clip(0).sum(), mask.sum()) == (6_950_256, 560_979)
    assert storages == ["Lattice"]
