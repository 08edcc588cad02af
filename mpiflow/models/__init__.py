"""Make graphs from scans and from the block models of mines, and turn their cuts into masks and pits.

`model` has the base class and the helpers that scans and mines share.

Scans, for the `segment` verb:

- `image_formats/` opens an image file of any format.
- `store` describes an open file, with all its axes, channels and frames.
- `volume` picks one grey image of two or three axes from a store.
- `geometry` records the spacing, the unit and the axes of an image.
- `slices` orders the files in a folder of slices.
- `alignment` transposes and flips the seeds to fit the scan.
- `images` reads the pixels, on one rank or on all.
- `scan_input` has the flags of `segment`, and reads and checks the scan and its seeds.
- `scan_weights` computes the weights of the cells and links, and chooses their unit.
- `segmentation` builds the graph.
- `masks` writes the mask or the image of labels, and `zarr_masks` does so for Zarr.

Mines, for the `pit` verb:

- `blocks` holds the rows of a block model, and recognises its columns.
- `block_text` and `block_parquet` read those rows.
- `minelib` reads what is special to the files of the MineLib benchmarks.
- `block_doubts` warns of input that may not mean what `pit` assumes.
- `block_grid` finds the grid that the blocks lie on.
- `slopes` lists the blocks that must be mined before a given block.
- `pit_samples` samples a large block model, to plan its job.
- `economics` computes the blocks' values from their revenues and costs.
- `pits` builds the graph, and `mine` ties its cells to the rows and writes the pit.
- `nesting` numbers and tabulates nested pits.

In all these modules, a *doubt* is the text of a warning about the input. Doubts are collected while a file is
read, and shown afterwards.
"""

SLICE_SUFFIXES = (".png", ".tif", ".tiff", ".npy")  # In a folder of slices, other files are ignored.
