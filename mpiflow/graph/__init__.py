"""The user's graph: each rank holds a slice of the arcs.

`arcs` has the class, whose `slices` hold arrays or a `stream`. `grid`, `table` and `nodes` make its arcs from
a program's data, with the help of `columns` and `ids`. `strides` tells a lattice. `generators` makes the
families of `classics` and `applications`.
"""

FAMILIES = (
    *("segmentation2d", "segmentation3d", "rmf-wide", "rmf-long", "levels", "power-law", "mesh", "bipartite"),
    *("seeded", "seeded-26", "scribbles", "expansion", "layered", "surface", "pit", "roads", "two-points"),
    *("evacuation", "matching", "dense-group", "line"),
)
