"""Graph files, one module a format.

`files` chooses between them. `layout` finds how a text table is laid out, `batches` and `records` serve the
formats that a library parses, `terminals` finds the sources and sinks, and `writing` makes text.
"""

WRITTEN_FORMATS = ("dimacs", "metis", "mtx", "edgelist", "npz", "hdf5")
FORMATS = (*WRITTEN_FORMATS, "matrix", "adjlist", "tntp", "pajek", "bbk", "parquet", "graphml", "gml", "json")


class ListedLine(str):
    """A line of a file of terminals. Only the graph can tell whether it is one name, or an id and an
    amount."""

    path: str
    line: int
    is_first: bool  # of those that are no comments
