"""The verbs that are not kinds of job, one in each module.

- `resume`: continues a stopped job.
- `verify`: checks a result against its graph.
- `convert`: writes a graph in another format, or a result as text.
- `generate`: writes a test graph.
- `partition`: splits a graph into parts.
- `info`: describes a file.
- `plot`: draws a result, a mask or a pit.
- `submit`: runs a job on a SLURM cluster.
- `doctor`: checks an installation.
- `scale`: runs a scaling study.

A module's docstring is its verb's `--help`, so it is written for users. The module's `configure` adds the
verb's arguments to a parser. Its `run` takes the parsed arguments, and returns the exit status or None for 0.
"""
