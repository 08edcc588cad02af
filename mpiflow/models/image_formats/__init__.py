"""Opening an image file of any format as a `Store`. Nothing here is collective.

Each of `npy`, `hdf5`, `zarr`, `tiff`, `nifti` and `png` has a function `open_store`. `attributes` reads what
HDF5 and Zarr arrays say about themselves, and `opening` tells the formats apart.
"""
