"""Reading text files as columns of ids and numbers, in the parts that all text formats share.

From files to lines:

- `listing` finds the files that a name, a folder or a pattern stands for.
- `containers` recognises a file by its first bytes, and decompresses it.
- `file` decodes one file, and gives each rank its blocks of whole lines.
- `shards` does the same for a table that is split into many files.
- `sampling` reads only a sample of the lines, to plan a job.

From lines to columns:

- `delimiters` finds the character that separates the fields.
- `quoting` joins the lines of a quoted field that has line breaks.
- `tokens` has the kernels that split lines into fields.
- `fields` converts columns of fields to arrays, with errors that name the line.
- `numbers` parses numbers in the notations that people write, such as decimal commas.
"""
