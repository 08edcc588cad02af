"""Images in HDF5, and so in netCDF-4."""

from contextlib import ExitStack

import h5py

from mpiflow.formats.hdf5_columns import require_all_there
from mpiflow.models.image_formats.attributes import described, text_of
from mpiflow.models.store import Choice, Store, chosen
from mpiflow.storage.hdf5 import open_file


def images_in(file: h5py.File) -> list[str]:
    names: list[str] = []

    def note(name: str, one: object) -> None:
        if isinstance(one, h5py.Dataset) and one.ndim >= 2 and text_of(one.attrs.get("CLASS")) != "PALETTE":
            names.append(name)

    file.visititems(note)
    return names


def _follow_image_attributes(path: str, store: Store, dataset: h5py.Dataset, choice: Choice) -> None:
    """Follow HDF5's own specification of images."""
    attributes = dataset.attrs
    if text_of(attributes.get("IMAGE_SUBCLASS")) == "IMAGE_TRUECOLOR":
        store.name_axes("cyx" if text_of(attributes.get("INTERLACE_MODE")) == "INTERLACE_PLANE" else "yxc")
    store.orient({"UR": 2, "LR": 3, "LL": 4}.get(text_of(attributes.get("DISPLAY_ORIGIN")), 1))
    if not choice.are_seeds and attributes.get("IMAGE_WHITE_IS_ZERO"):
        store.invert(8 * dataset.dtype.itemsize)
    if not choice.are_seeds and text_of(attributes.get("IMAGE_SUBCLASS")) == "IMAGE_INDEXED":
        store.doubts.append(f"{path}: its palette is ignored, and the indices are taken for grey values")


def open_store(path: str, choice: Choice, stack: ExitStack) -> Store:
    file = stack.enter_context(open_file(path))
    is_named = choice.dataset and isinstance(file.get(choice.dataset), h5py.Dataset)
    dataset = file[choice.dataset if is_named else chosen(path, images_in(file), choice)]
    # People paint a few seeds into an empty dataset, whose other chunks are then never written.
    require_all_there(path, dataset, may_be_sparse=choice.are_seeds)
    scales = [axis[0] if len(axis) else None for axis in dataset.dims]
    names = ["" if one is None else one.name.rpartition("/")[2] for one in scales]
    store = described(path, dataset, choice, file, names, scales)
    _follow_image_attributes(path, store, dataset, choice)
    return store
