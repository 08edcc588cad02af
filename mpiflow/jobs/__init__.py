"""What a job is, and the one way in which every job is run.

A `kind` of job states its `flags` and files, and how to load, size, solve and deliver it. Each module in
`kinds` is one, and the `registry` finds them. The `driver` starts, saves and resumes them all. It relies on
`checks` before the work, and on `restarts` to compare a job with the one that a checkpoint remembers.
`values` parses the text of flags, and `reports` words the outcome.

The command line builds its help from the kinds, so they import numerical libraries only when they run.
"""
