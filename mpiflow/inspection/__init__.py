"""Looking at files.

`verify` checks a result with no code of the solvers, `describe` gives the facts of any file with an
`estimate` of memory, `export` writes a result as text, and `plotting` draws it.
"""
