"""The record that describes a format of graph files.

The module of each format makes one `TextFormat` or `BinaryFormat`, and `registry` lists them. The two differ
only in what their functions are given: a decoded `TextFile`, or the files as they are stored.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.strides import Lattice
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath
from mpiflow.text.file import TextFile
from mpiflow.text.sampling import SampledText
from mpiflow.text.shards import Shard


class SizeEstimate(NamedTuple):
    """The approximate size of a graph, as the header of its file gives it."""

    num_vertices: int | None  # None if the header counts only the arcs
    num_arcs: int
    largest_part: int = 0  # the most arcs that one rank must read together, as in a row group of Parquet


class ArcSample(NamedTuple):
    """Some of the arcs of a large file, or the thinned copy of a saved grid."""

    arcs: Arcs
    num_arcs: int  # in the whole file; perhaps an estimate
    has_all_vertices: bool = True  # If not, `arcs` numbers only the vertices that they touch.
    lattice: Lattice | None = None  # of the whole grid
    constraints: tuple[str, ...] = ()  # the fields of `Constraints` that the file stores


@dataclass(frozen=True, kw_only=True)
class Format:
    """The facts that text formats and binary formats both have."""

    # The value of --format and --to. It is also stored in results and checkpoints.
    name: str
    # The suffixes that promise this format, in lower case.
    suffixes: tuple[str, ...] = ()
    # Suffixes that promise no particular format, but select this one when a graph is written.
    generic_suffixes: tuple[str, ...] = ()
    # Writes a graph to a file. Collective. None if the format is only read.
    write: Callable[[FilePath, GraphRecord], None] | None = None
    # Whether one graph may be split over several files.
    may_come_in_shards: bool = False

    def has_suffix_in(self, path: FilePath) -> bool:
        """Return whether any suffix of a file's name, not just the last, is one of this format's."""
        return any(suffix.lower() in self.suffixes for suffix in Path(path).suffixes)

    def shards_error(self, first_shard: FilePath) -> InputError:
        """Return the error that refuses several files which this format cannot read as one graph."""
        return InputError(
            f"{first_shard}: only tables of arcs can come in shards, and this is read as {self.name}"
        )


@dataclass(frozen=True, kw_only=True)
class TextFormat(Format):
    """A format of text. Its functions need not care how the file is encoded or compressed."""

    # Tells whether a file has this format, with the same answer on all ranks. None if nothing marks it.
    recognises: Callable[[TextFile], bool] | None
    # Returns this rank's arcs. Collective.
    read: Callable[[TextFile, Hints], Arcs]
    # Reads the size from the header, on one rank. It returns None if this file's header does not tell.
    estimate_size: Callable[[TextFile], SizeEstimate | None] | None = None
    # Reads a sample of the arcs, on one rank. It returns None if this file cannot be sampled.
    read_sample: Callable[[SampledText, Hints], ArcSample | None] | None = None
    # Whether the format is still recognised when the user passes --columns.
    takes_columns: bool = False
    # Whether blanks always separate the numbers. If so, --delimiter says that the file has another format.
    is_blank_separated: bool = False
    # Whether an edge list could pass for this format. If so, shards are never recognised as this format, and
    # a size is estimated only for a file with one of its suffixes.
    resembles_edge_list: bool = False


@dataclass(frozen=True, kw_only=True)
class BinaryFormat(Format):
    """A binary format. Its functions get a list of exactly one shard, unless it `may_come_in_shards`."""

    # Tells from a file's path and first bytes whether the file has this format. Not collective.
    recognises: Callable[[FilePath, bytes], bool]
    # Returns this rank's arcs. Collective.
    read: Callable[[Team, list[Shard], Hints], Arcs]
    # Reads the size from the header, on one rank.
    estimate_size: Callable[[list[Shard]], SizeEstimate] | None = None
    # Reads a sample of the arcs, on one rank.
    read_sample: Callable[[list[Shard], Hints], ArcSample] | None = None
