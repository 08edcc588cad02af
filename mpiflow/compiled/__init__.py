"""Compiling with numba, and helpers for flat arrays. Nothing here knows of graphs, MPI or file formats.

- `kernel`: the decorators that compile functions, and the cache of the compiled code.
- `arrays`: allocating, converting and joining flat arrays.
- `vectors`: SIMD and bit operations that kernels can call.
- `numbering`: hashing 64-bit keys, and giving them consecutive numbers.
- `decimals`: recognising floats as the decimal numbers that they stand for.
"""
