"""The user's graph: each rank holds a slice of the arcs.

`arcs` has the class; `grid` and `generators` make graphs.
"""

FAMILIES = (
    "segmentation2d",
    "segmentation3d",
    "rmf-wide",
    "rmf-long",
    "levels",
    "power-law",
    "mesh",
    "bipartite",
)
