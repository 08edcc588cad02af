"""Writing files so that they appear whole or not at all, and never replace anything that a user would miss.

- `publish`: writes one file from all ranks, atomically.
- `hdf5`: lays out, writes and opens mpiflow's own HDF5 files.
- `heaps`: checks the part of an HDF5 file on which the library would hang if it were damaged.
- `checksums`: checksums of distributed arrays, for checkpoints and results.
- `outputs`: refuses an output that must not be written, before any work is done.
- `suffixes`: tells which format a file's name promises.
- `authorship`: tells what mpiflow wrote into an HDF5 file from what somebody added.
- `claim`: keeps two runs from using one checkpoint.
- `moves`: finds a run's files after its project folder has moved.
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
    """A file or folder that a command writes. Its `role` names it in messages, as in "the result"."""

    role: str
    path: FilePath
    # The formats that it can be written in, as `suffixes` names them. Empty if its writer checks the name.
    formats: Sequence[str] = ()
    # Only a run's own checkpoint may replace an unfinished one.
    is_checkpoint: bool = False
    # For an output that is a folder: returns what an existing folder holds that mpiflow did not write.
    foreign_content: Callable[[str], list[str]] | None = None
