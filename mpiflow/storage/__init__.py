"""Files that appear whole or not at all.

`publish` writes one from all ranks, and `hdf5` lays out and opens the four kinds that mpiflow stores.
`claim` keeps two runs off one checkpoint.
"""

import os
from collections.abc import Sequence
from typing import TypeAlias

FilePath: TypeAlias = str | os.PathLike[str]
GraphPath: TypeAlias = FilePath | Sequence[FilePath]  # a file, a folder or a pattern of shards, or several
