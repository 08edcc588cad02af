"""Graph files, one module a format.

`files` chooses between them. `text`, `tokens`, `fields` and `numbers` turn bytes into columns.
"""

FORMATS = ("dimacs", "metis", "mtx", "edgelist", "npz", "hdf5")
