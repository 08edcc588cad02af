"""What Python programs call. The manual's reference is made from the docstrings here.

- `graph` has `Graph` and `read_graph`.
- `api` has `solve`, `levels`, `resume` and `read_result`.
- `batches` has `batch`.
- `labels` has `label`.
- `tracker` has `Tracker`.
- `adapters` stands in for the solvers of SciPy and NetworkX.
"""
