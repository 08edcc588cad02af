"""Scans and mines: graphs that are made from a user's own file, and answer in its terms.

A scan goes through `stores`, `images`, `segmentation` and `masks`. A mine's `blocks` come from `block_text`,
`block_parquet` and `minelib`; `block_grid` places them, `slopes` gives the cone, and `pits` joins those.
`model` is what both share, and `origins` makes either again for a resumed run or a result.
"""
