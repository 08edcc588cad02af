"""Open an image file of any supported format as a `Store`. Nothing here is collective.

- `opening` tells the formats apart by their content, and calls the right reader.
- `npy`, `hdf5`, `zarr`, `tiff`, `nifti`, `png` and `jpeg` are the readers, one for each format.
- `attributes` interprets the attributes of HDF5 and Zarr arrays.

Each reader has a function `open_store(path, choice, stack)`. It registers what it opens with the ExitStack,
so the Store can be read until that is closed.
"""
