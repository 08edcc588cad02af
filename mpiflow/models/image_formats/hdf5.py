"""Open an image in an HDF5 file. That includes netCDF-4, which is stored as HDF5."""

from contextlib import ExitStack

import h5py

from mpiflow.formats.hdf5_columns import require_all_there
from mpiflow.models.image_formats.attributes import store_from_attributes, text_of
from mpiflow.models.store import Choice, Store, chosen_image
from mpiflow.storage.hdf5 import open_file

# For the corner in which viewers put the first pixel, the value of TIFF's tag Orientation that says the same.
_ORIENTATION_BY_CORNER = {"UR": 2, "LR": 3, "LL": 4}


def images_in(file: h5py.File) -> list[str]:
    """Return the paths of all datasets in a file that have two or more axes, except for palettes."""
    names: list[str] = []

    def add_if_image(name: str, one: object) -> None:
        if isinstance(one, h5py.Dataset) and one.ndim >= 2 and text_of(one.attrs.get("CLASS")) != "PALETTE":
            names.append(name)

    file.visititems(add_if_image)
    return names


def _follow_image_attributes(path: str, store: Store, dataset: h5py.Dataset, choice: Choice) -> None:
    """Apply to the store what HDF5's image specification says of colour, orientation and inverted greys."""
    attributes = dataset.attrs
    subclass = text_of(attributes.get("IMAGE_SUBCLASS"))
    if subclass == "IMAGE_TRUECOLOR":
        store.name_axes("cyx" if text_of(attributes.get("INTERLACE_MODE")) == "INTERLACE_PLANE" else "yxc")
    store.orient(_ORIENTATION_BY_CORNER.get(text_of(attributes.get("DISPLAY_ORIGIN")), 1))
    if not choice.are_seeds and attributes.get("IMAGE_WHITE_IS_ZERO"):
        store.invert(8 * dataset.dtype.itemsize)
    if not choice.are_seeds and subclass == "IMAGE_INDEXED":
        store.doubts.append(f"{path}: its palette is ignored, and the indices are taken for grey values")


def open_store(path: str, choice: Choice, stack: ExitStack) -> Store:
    """Open the chosen dataset of an HDF5 file, or its only image. It stays open until `stack` closes."""
    file = stack.enter_context(open_file(path))
    if choice.dataset and isinstance(file.get(choice.dataset), h5py.Dataset):
        dataset = file[choice.dataset]
    else:
        dataset = file[chosen_image(path, images_in(file), choice)]
    # People paint a few seeds into an empty dataset, whose other chunks are then never written.
    require_all_there(path, dataset, may_be_sparse=choice.are_seeds)
    # A dimension scale is a dataset with the coordinates along an axis, and its name serves as the axis's.
    scales = [axis[0] if len(axis) else None for axis in dataset.dims]
    names = ["" if scale is None else scale.name.rpartition("/")[2] for scale in scales]
    store = store_from_attributes(path, dataset, choice, file, names, scales)
    _follow_image_attributes(path, store, dataset, choice)
    return store
