"""What a scan's file says about its cells reaches the graph and the mask."""

import itertools
import os

import h5py
import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from ranks import on_first_rank, run_job, saved_file

import mpiflow
from mpiflow.graph import grid
from mpiflow.models.images import read_image
from mpiflow.models.store import Choice

pytestmark = pytest.mark.mpi

BOX = np.zeros((6, 10, 12), np.uint8)
BOX[1:4, 2:6, 3:9] = 200
MICROMETRES = {"z": 2.0, "y": 0.5, "x": 0.25}
IN_A_MICROMETRE = {"nanometer": 1000, "micrometer": 1, "millimeter": 0.001}
SYMBOLS = {"nanometer": "nm", "micrometer": "µm", "millimeter": "mm"}


@pytest.fixture(autouse=True)
def thin_bands(monkeypatch):
    monkeypatch.setattr(grid, "_CELLS_PER_BAND", 8)


def read(path, **choice):
    return read_image(str(path), Choice(**choice), lambda shape: slice(0, shape[0]))


def mask_of(path, target="mask.npy", **flags):
    run_job(
        "segment", path, {"target": str(path.parent / target), "threshold": 100, "smoothness": 0, **flags}
    )
    return read(path.parent / target).pixels


def written(path, write):
    on_first_rank(lambda: write(path) and None)
    return path


def write_in_space(path, volume, order, flips, units):
    """Write a volume of z, y, x with its axes in `order`. Only NIfTI can also turn axes backwards."""
    names = "".join("zyx"[k] for k in order)
    sizes = [MICROMETRES[name] * IN_A_MICROMETRE[unit] for name, unit in zip(names, units, strict=True)]
    array = volume.transpose(order)
    if ".nii" in path.name:
        affine = np.diag([MICROMETRES[name] * IN_A_MICROMETRE[units[0]] for name in "xyz"] + [1])
        affine[:3, 3] = 7 * affine.diagonal()[:3]
        turn = [[names.index(name), flip] for name, flip in zip("xyz", flips, strict=True)]
        image = nibabel.Nifti1Image(volume.T, affine).as_reoriented(turn)
        image.header.set_xyzt_units({"micrometer": "micron", "millimeter": "mm"}[units[0]])
        image.to_filename(path)
    elif path.name.endswith(".ome.zarr"):
        axes = [
            {"name": name, "type": "space", "unit": unit} for name, unit in zip(names, units, strict=True)
        ]
        level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": sizes}]}
        zarr.create_group(
            path, attributes={"multiscales": [{"axes": axes, "datasets": [level]}]}
        ).create_array("0", data=array)
    elif path.name.endswith(".zarr"):
        zarr.create_array(
            path,
            data=array,
            dimension_names=list(names),
            attributes={"element_size_um": [MICROMETRES[one] for one in names]},
        )
    elif path.name.endswith(".h5"):
        with h5py.File(path, "w") as file:
            dataset = file.create_dataset("raw", data=array)
            for axis, name, size, unit in zip(dataset.dims, names, sizes, units, strict=True):
                file[name] = size * np.arange(volume.shape["zyx".index(name)])
                file[name].attrs["units"] = unit
                file[name].make_scale()
                axis.attach_scale(file[name])
    else:
        size, unit = (dict(zip(names, one, strict=True)) for one in (sizes, map(SYMBOLS.get, units)))
        if ".ome." in path.name:
            facts = {f"PhysicalSize{name.upper()}": size[name] for name in names}
            facts |= {f"PhysicalSize{name.upper()}Unit": unit[name] for name in names}
        else:
            unit = {name: one.replace("µ", "\\u00B5") for name, one in unit.items()}
            facts = {"spacing": size["z"], "unit": unit["x"], "yunit": unit["y"], "zunit": unit["z"]}
        imagej = (
            {} if ".ome." in path.name else {"imagej": True, "resolution": (1 / size["x"], 1 / size["y"])}
        )
        tifffile.imwrite(path, volume, metadata={"axes": "ZYX", **facts}, **imagej)


def in_space(path):
    """Return a mask as z, y, x, with its spacing in micrometres."""
    if ".nii" in path.name:
        image = nibabel.as_closest_canonical(nibabel.load(path))
        factor = {"micron": 1, "mm": 1000}[image.header.get_xyzt_units()[0]]
        return np.asarray(image.dataobj).T, [factor * one for one in image.header.get_zooms()[::-1]]
    image = read(path)
    order = [image.geometry.names.index(name) for name in "zyx"]
    return image.pixels.transpose(order), image.geometry.in_unit("um").reordered(order).spacing


def test_every_format_orientation_and_unit_gives_one_mask_in_space(folder, heard):
    random, formats = np.random.default_rng(0), ["nii", "nii.gz", "ome.zarr", "zarr", "h5", "ome.tif", "tif"]
    grey, labels = (
        random.integers(0, 200, (5, 6, 7), np.uint8),
        random.choice(3, (5, 6, 7), p=[0.9, 0.05, 0.05]).astype("u1"),
    )
    masks = []
    for number, (of_scan, of_seeds) in enumerate(itertools.product(formats, repeat=2)):
        files = []
        for name, suffix, volume in (("scan", of_scan, grey), ("seeds", of_seeds, labels)):
            # Only another NIfTI file can tell which way an axis runs.
            flips = random.choice([-1, 1], 3) if "nii" in of_scan and "nii" in of_seeds else [1, 1, 1]
            units = random.choice(list(IN_A_MICROMETRE)[1 if "nii" in suffix else 0 :], 3).tolist()
            arguments = volume, random.permutation(3).tolist(), flips, units
            files.append(
                written(
                    folder / f"{name}{number}.{suffix}",
                    lambda path, given=arguments: write_in_space(path, *given),
                )
            )
        suffix = of_scan if -1 in flips or "nii" in of_scan and "nii" in of_seeds else formats[number % 6]
        target = folder / f"mask{number}.{suffix}"
        run_job(
            "segment",
            files[0],
            {"target": str(target), "seeds": str(files[1]), "threshold": 100, "smoothness": 40},
        )
        mask, spacing = in_space(target)
        masks.append(mask)
        assert spacing == pytest.approx(list(MICROMETRES.values()), rel=1e-5), (of_scan, suffix)
        assert np.array_equal(mask, masks[0]), (of_scan, of_seeds, suffix)
    assert masks[0][labels == 1].all() and not masks[0][labels == 2].any() and not heard()


def test_seeds_on_another_grid(folder, heard):
    labels = (BOX > 0).astype("u1")
    scan = written(folder / "scan.nii", nibabel.Nifti1Image(BOX, np.diag([1, 1, 2.5, 1])).to_filename)
    shifted = np.diag([1, 1, 2.5, 1]) + np.eye(4, k=3)
    for name, write in (
        ("shifted.nii", nibabel.Nifti1Image(labels, shifted).to_filename),
        ("coarse.zarr", lambda path: zarr.create_array(path, data=labels, attributes={"spacing": [2, 2, 5]})),
    ):
        with pytest.raises(mpiflow.InputError, match="another grid"):
            mask_of(scan, seeds=str(written(folder / name, write)))
    mask_of(
        scan, seeds=str(written(folder / "blank.nii", nibabel.Nifti1Image(labels, np.eye(4)).to_filename))
    )
    assert "matched cell by cell" in heard()


def palette_picture(path):
    picture = Image.fromarray((BOX[2] == 0).astype(np.uint8))
    picture.putpalette([200, 200, 200, 0, 0, 0])
    picture.save(path)


def packed(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("raw", data=(BOX[2] // 2 + 50).astype("i2")).attrs.update(
            scale_factor=2, add_offset=-100
        )


def turned(path):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(np.rot90(BOX[2])).save(path, exif=exif)


SIGNED = {"cf": 0, "c0": -32768.0, "c1": 1.0}
SHOWN_AS_THE_BOX = {
    "signed.tif": lambda path: tifffile.imwrite(
        path, BOX[2].astype("u2") + 32768, imagej=True, metadata=SIGNED
    ),
    "palette.tif": palette_picture,
    "palette.png": palette_picture,
    "white.tif": lambda path: tifffile.imwrite(path, 255 - BOX[2], photometric="miniswhite"),
    "alpha.tif": Image.fromarray(BOX[2]).convert("LA").save,
    "lzw.tif": lambda path: Image.fromarray(BOX[2]).save(path, compression="tiff_lzw"),
    "deep.png": lambda path: path.write_bytes(imagecodecs.png_encode(np.dstack([BOX[2].astype("u2")] * 3))),
    "packed.h5": packed,
    "turned.png": turned,
    "turned.tif": lambda path: tifffile.imwrite(path, np.rot90(BOX[2]), extratags=[(274, "H", 1, 6)]),
    "pair.img": nibabel.Nifti1Pair(BOX[2], np.eye(4)).to_filename,
    "nifti.dat": lambda path: path.write_bytes(nibabel.Nifti1Image(BOX[2], np.eye(4)).to_bytes()),
}


@pytest.mark.parametrize("name", SHOWN_AS_THE_BOX)
def test_values_are_what_viewers_show(name, folder, heard):
    path = written(folder / name, SHOWN_AS_THE_BOX[name])
    assert np.array_equal(read(path).pixels, BOX[2])
    assert np.array_equal(mask_of(path), BOX[2] > 100) and not heard()


def two_positions(path):
    with tifffile.TiffWriter(path) as file:
        for plane, size in ((BOX[0], 1), (BOX[2], 3)):
            file.write(plane, metadata={"axes": "YX", "PhysicalSizeX": size, "PhysicalSizeY": size})


def labelled(path):
    with h5py.File(path, "w") as file:
        for axis, label in zip(file.create_dataset("raw", data=BOX[[0, 2]]).dims, "cyx", strict=True):
            axis.label = label


def two_series(path):
    root = zarr.create_group(path, attributes={"bioformats2raw.layout": 3})
    for name, plane in (("0", BOX[0]), ("1", BOX[2])):
        level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [3, 3]}]}
        root.create_group(
            name, attributes={"multiscales": [{"axes": ["y", "x"], "datasets": [level]}]}
        ).create_array("0", data=plane)


@pytest.mark.parametrize(
    "name, write, flag, value, spacing",
    [
        (
            "a.png",
            lambda path: Image.fromarray(BOX[0]).save(
                path, save_all=True, append_images=[Image.fromarray(BOX[2])]
            ),
            "frame",
            1,
            1,
        ),
        ("a.ome.tif", two_positions, "dataset", "1", 3),
        ("a.h5", labelled, "channel", 1, 1),
        ("a.zarr", two_series, "dataset", "1", 3),
    ],
)
def test_of_several_images_the_user_picks_one(name, write, flag, value, spacing, folder):
    with pytest.raises(mpiflow.InputError, match=f"--{flag}"):
        mask_of(path := written(folder / name, write))
    assert np.array_equal(mask_of(path, **{flag: value}), BOX[2] > 100)
    assert read(path, **{flag: value}).geometry.spacing == [spacing] * 2


def test_an_axis_of_length_one_has_no_spacing(folder):
    for name, plane in (("two.nii", BOX[2]), ("three.nii", BOX[2][..., None])):
        path = written(folder / name, nibabel.Nifti1Image(plane, np.diag([5, 5, 1, 1])).to_filename)
        assert not mask_of(path, smoothness=300).any()


def test_a_mask_keeps_no_header_field_that_is_untrue_of_it(folder, heard):
    image = nibabel.Nifti1Image(BOX, np.diag([-1, 1, 2.5, 1]))
    image.header.set_intent("t test", (9,))
    image.header["descrip"] = "T1"
    mask_of(scan := written(folder / "a.nii", image.to_filename), "mask.nii")
    mask = nibabel.load(folder / "mask.nii")
    assert (
        np.array_equal(mask.affine, image.affine)
        and not mask.header["intent_code"]
        and not mask.header["descrip"].item()
    )
    assert mask_of(scan, "mask.tif").shape == BOX.shape and "order of axes" in heard()


@pytest.mark.parametrize(
    "names, doubt",
    [
        (["z0", "z0.25", "z0.5", "z0.75", "z1"], ""),
        (["z-2", "z-1", "z0", "z1", "z2"], ""),
        (["a-8", "a-9", "a-10", "a-11", "a-12"], ""),
        (["s1.8", "s1.9", "s1.10", "s1.11", "s1.12"], ""),
        (["8", "9", "10", "12", "13"], "from 10 to 12"),
        (["z0_c0", "z0_c1", "z1_c0", "z1_c1", "z2_c0"], "channels"),
    ],
)
def test_slices_go_in_the_order_of_their_numbers(names, doubt, folder, heard):
    volume = 200 * np.eye(5, dtype="u1")[:, None].repeat(2, 1)
    on_first_rank(lambda: os.mkdir(folder / "stack"))
    for name, plane in zip(names, volume, strict=True):
        written(folder / f"stack/{name}.png", Image.fromarray(plane).save)
    assert np.array_equal(mask_of(folder / "stack"), volume > 100)
    assert doubt in (said := heard()) and bool(said) == bool(doubt)
    with pytest.raises(mpiflow.InputError, match="another folder"):
        mask_of(folder / "stack", "stack/mask.tif")


@pytest.mark.parametrize(
    "start, name",
    [
        (b"NRRD0004\n", "NRRD"),
        (b"ObjectType = Image\nNDims = 3\n", "MetaImage"),
        (bytes(128) + b"DICM", "DICOM"),
    ],
)
def test_formats_that_are_not_read_are_named(start, name, folder):
    with pytest.raises(mpiflow.InputError, match=f"this is {name}"):
        mask_of(saved_file(folder / "scan", start))


def test_cells_that_were_never_written_are_refused(folder):
    def write(path):
        with h5py.File(path, "w") as file:
            file.create_dataset("chunks", BOX.shape, "u1", chunks=(1, 10, 12))[2] = BOX[2] > 0
            layout = h5py.VirtualLayout(BOX.shape, "u1")
            layout[:] = h5py.VirtualSource("gone.h5", "raw", BOX.shape)
            file.create_virtual_dataset("virtual", layout)
            file["whole"] = BOX

    path = written(folder / "scan.h5", write)
    for name, message in (("chunks", "never written"), ("virtual", "lacks raw of gone.h5")):
        with pytest.raises(mpiflow.InputError, match=message):
            mask_of(path, dataset=name)
    assert np.array_equal(mask_of(path, dataset="whole", seeds=str(path), seeds_dataset="chunks"), BOX > 100)


def write_netcdf(path, array, rows, **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset("image", data=array).attrs.update(attributes)
        for axis, name, values in ((0, "lat", rows), (1, "lon", np.arange(array.shape[1]))):
            file.create_dataset(name, data=values).make_scale(name)
            file["image"].dims[axis].attach_scale(file[name])


def test_seeds_follow_the_coordinates_of_netcdf(folder):
    rows, seeds = np.arange(10.0), np.where(BOX[1], 1, 2).astype(np.uint8)
    scan = written(folder / "scan.nc", lambda path: write_netcdf(path, 0 * seeds, rows))
    flipped = written(folder / "flipped.nc", lambda path: write_netcdf(path, seeds[::-1], rows[::-1]))
    assert np.array_equal(mask_of(scan, seeds=str(flipped)), BOX[1] > 0)
    moved = written(folder / "moved.nc", lambda path: write_netcdf(path, seeds, rows + 100))
    with pytest.raises(mpiflow.InputError, match="another grid"):
        mask_of(scan, seeds=str(moved))


def test_bytes_that_netcdf_calls_unsigned(folder):
    stored = BOX[1].view(np.int8)
    scan = written(
        folder / "scan.nc", lambda path: write_netcdf(path, stored, np.arange(10), _Unsigned="true")
    )
    assert np.array_equal(mask_of(scan), BOX[1] > 0)


def test_missing_cells_of_a_geotiff_draw_a_warning(folder, heard):
    heights, tag = np.where(BOX[1], 200, -9999).astype(np.int16), (42113, "s", 0, "-9999", True)
    mask_of(written(folder / "land.tif", lambda path: tifffile.imwrite(path, heights, extratags=[tag])))
    assert "-9999 marks missing cells" in heard()
