"""Graph files, one module a format.

`files` chooses between them. `containers` opens compressed files, `text`, `tokens`, `fields` and `numbers`
turn bytes into columns, `table` and `layout` find how a table is laid out, and `writing` makes text.
"""

WRITTEN_FORMATS = ("dimacs", "metis", "mtx", "edgelist", "npz", "hdf5")
FORMATS = (*WRITTEN_FORMATS, "matrix", "adjlist", "tntp", "pajek", "bbk", "parquet", "graphml", "gml", "json")
