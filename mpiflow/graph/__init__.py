"""The user's graph, of which each rank holds a slice of the arcs, and the ways to make one.

The graph itself:

- `record` has `GraphRecord`, the form in which the whole package reads a graph.
- `slices` reads a rank's arcs, whether they are held as arrays or come from a stream.
- `stream` is the interface for arcs that are computed or read only when they are needed.
- `amounts` holds the limits on what single sources supply and single sinks take.
- `constraints` holds and checks lower bounds and vertex capacities, and `constraining` gives them to a graph.
- `rows` converts between the arcs and the rows of the table that they came from, which may have keys.
- `by_row` gives a flow and a cut for each of those rows.
- `ids` converts between the input's own vertex ids and vertex numbers.
- `checks` validates arrays and capacities.
- `memory` estimates the memory of a run, and refuses a graph that cannot fit.
- `sample` is the small part of a problem from which a job is planned.
- `fingerprint` hashes a graph, so that checkpoints and results can be matched to it.
- `strides` recognises a lattice from a sample of the arcs.

Making a graph from a program's data:

- `building` has one function for each kind of input.
- `grid` computes arcs from arrays of weights, whose accepted forms `grid_weights` interprets.
- `mirroring` makes a large grid from mirrored copies of a small one.
- `nodes` takes the arcs of a NetworkX graph.
- `table` takes arcs from the rows of a table, whose columns `table_values` converts to arrays.
- `columns` decides which columns hold the tail, the head and the capacity.
- `qualifiers` reads columns that change what a row means, such as its direction.
- `unnamed_constraints` notices lower bounds and vertex capacities that the user has not named.
- `names` merges different spellings of a vertex's name, and warns of suspect names.

Generating a graph:

- `generators` makes each rank's slice of a graph of one of the `FAMILIES`.
- `classics` has the families of the max-flow literature, and `applications` those that imitate real problems.
- `recipes` has the random numbers and the groups of arcs from which families are built.
"""

FAMILIES = (
    # From `classics`.
    "segmentation2d",
    "segmentation3d",
    "rmf-wide",
    "rmf-long",
    "levels",
    "power-law",
    "mesh",
    "bipartite",
    # From `applications`.
    "seeded",
    "seeded-26",
    "scribbles",
    "expansion",
    "layered",
    "surface",
    "pit",
    "roads",
    "two-points",
    "evacuation",
    "matching",
    "dense-group",
    "line",
)
