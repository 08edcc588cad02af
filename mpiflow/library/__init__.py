"""What Python programs call.

`api` has `solve` and `resume`; `adapters` stands in for SciPy's and NetworkX's solvers.
"""
