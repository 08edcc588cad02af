"""Looking at files.

`verify` checks a result with no code of the solvers, `describe` gives the facts of any file, `export`
writes a result as text, and `plotting` draws it.
"""
