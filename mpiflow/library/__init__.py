"""What Python programs call.

`api` has `solve`, `levels` and `resume`, and `tracker` has `Tracker`. `adapters` stands in for SciPy's and
NetworkX's solvers.
"""
