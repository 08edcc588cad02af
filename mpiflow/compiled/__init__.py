"""numba's `kernel` decorator with its cache, and helpers for flat `arrays` and for `vectors`.

Nothing here knows of graphs, MPI or files.
"""
