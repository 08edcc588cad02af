"""numba's `kernel` decorator with its cache, and helpers for flat `arrays`.

Nothing here knows of graphs, MPI or files.
"""
