"""Scans and mines: graphs that are made from a user's own file, and answer in its terms.

A scan is opened by one of the `image_formats`, as a `store`. `images` picks one grey volume from that, or
from `slices`, with its `geometry`, and `alignment` turns the seeds to fit it. `segmentation` makes the graph,
with the `scan_weights`, and `masks` and `zarr_masks` write the answer.

A mine's `blocks` come from `block_text`, `block_parquet` and `minelib`, and `block_doubts` checks what they
mean. `block_grid` places them, `slopes` gives the cone, `pits` joins those, and `nesting` numbers the pits.

`model` is what scans and mines share.
"""

SLICE_SUFFIXES = (".png", ".tif", ".tiff", ".npy")  # of the files that count in a folder of slices
