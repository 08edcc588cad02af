"""Graph files, one module a format.

`files` chooses between them. `layout` finds how a text table is laid out, `batches` and `records` serve the
formats that a library parses, `terminals` finds the sources and sinks, and `writing` makes text.
"""

WRITTEN_FORMATS = ("dimacs", "metis", "mtx", "edgelist", "npz", "hdf5")
FORMATS = (*WRITTEN_FORMATS, "matrix", "adjlist", "tntp", "pajek", "bbk", "parquet", "graphml", "gml", "json")
