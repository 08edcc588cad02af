"""Communication between ranks: the only importer of mpi4py.

A `team` offers collectives, a `route` sends entries to chosen ranks, and a `halo` joins the copies of
vertices, with `mail` for their news. A `tiling` copies boxes of an array between ranks, and `rims` are the
halo of a box. `traffic` counts what a rank does. `runtime`, `steps`, `launch` and `signals` start and stop
ranks, and `node` tells what memory they may take.
"""
