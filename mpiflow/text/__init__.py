"""From bytes to columns, whatever the format.

`containers` opens compressed files, a `file` gives each rank its lines, and `shards` does so for the
many files that `listing` finds. `delimiters` and `quoting` find how fields are written, and
`tokens`, `fields` and `numbers` read them.
"""
