"""Files that appear whole or not at all, and never replace what a user would miss.

`publish` writes a file from all ranks. `hdf5` lays out and opens mpiflow's own files, whose `heaps` it checks
first. `outputs` refuses a file that must not be written, with the help of `suffixes` and `authorship`.
`claim` keeps two runs off one checkpoint, and `moves` follows a project folder that has moved.
"""

import os
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

FilePath: TypeAlias = str | os.PathLike[str]
GraphPath: TypeAlias = FilePath | Sequence[FilePath]  # a file, a folder or a pattern of shards, or several


class Input(NamedTuple):
    """A file that a command needs. Its `role` names it in messages, as in "the seeds"."""

    role: str
    path: GraphPath
    suffixes: Sequence[str] = ("",)  # if it is a folder or a pattern: how the names of its files may end


class Output(NamedTuple):
    """A file that a command writes."""

    role: str
    path: FilePath
    # The formats that it can be written in, as `suffixes` names them. Empty if its writer checks the name.
    formats: Sequence[str] = ()
    # Only a run's own checkpoint may replace an unfinished one.
    is_checkpoint: bool = False
    # For an output that is a folder: returns what an existing folder holds that mpiflow did not write.
    foreign_content: Callable[[str], list[str]] | None = None
