"""The list of all formats, and the recognition of a file's format."""

from mpiflow.errors import InputError
from mpiflow.formats import (
    FORMATS,
    adjacency,
    bbk,
    dense,
    dimacs,
    edge_list,
    gml,
    graphml,
    hdf5_graph,
    matrix_market,
    metis,
    node_link,
    npz,
    pajek,
    parquet,
    tntp,
)
from mpiflow.formats.common import Hints
from mpiflow.formats.format import BinaryFormat, TextFormat
from mpiflow.storage import FilePath
from mpiflow.text.containers import first_bytes, refuse_foreign
from mpiflow.text.file import TextFile
from mpiflow.text.shards import ShardedText

# A file is taken for the first of these formats that recognises it. The binary formats are asked before the
# file is opened as text, and a text that no format recognises is an edge list.
REGISTRY: tuple[BinaryFormat | TextFormat, ...] = (
    npz.FORMAT,
    hdf5_graph.FORMAT,
    parquet.FORMAT,
    bbk.FORMAT,
    adjacency.FORMAT,
    graphml.FORMAT,
    node_link.FORMAT,
    gml.FORMAT,
    tntp.FORMAT,
    pajek.FORMAT,
    matrix_market.FORMAT,
    dimacs.FORMAT,
    metis.FORMAT,
    dense.FORMAT,
    edge_list.FORMAT,
)
BINARY_FORMATS = tuple(format for format in REGISTRY if isinstance(format, BinaryFormat))
TEXT_FORMATS = tuple(format for format in REGISTRY if isinstance(format, TextFormat))


def format_called(name: str) -> BinaryFormat | TextFormat:
    """Return the record of the format with this name, or raise an InputError that lists the names."""
    for format in REGISTRY:
        if format.name == name:
            return format
    raise InputError(f"unknown format {name!r}: choose one of {', '.join(FORMATS)}")


def recognise_binary(path: FilePath) -> BinaryFormat | None:
    """Return the binary format of a file, or None if the file may be text.

    A known kind of file that mpiflow does not read, such as a spreadsheet, raises an InputError.
    """
    start = first_bytes(path)
    refuse_foreign(path, start)
    return next((format for format in BINARY_FORMATS if format.recognises(path, start)), None)


def recognise_text(text: TextFile, hints: Hints) -> TextFormat:
    """Return the first text format that recognises the file, or else the edge list. Collective."""
    for format in TEXT_FORMATS:
        if format.recognises and not _is_ruled_out(format, text, hints) and format.recognises(text):
            return format
    return edge_list.FORMAT


def _is_ruled_out(format: TextFormat, text: TextFile, hints: Hints) -> bool:
    """Return whether the user's options or the number of files rule out a format, whatever the content."""
    if hints.columns and not format.takes_columns:
        return True
    if hints.delimiter and format.is_blank_separated:
        return True
    # A shard of an edge list may look like anything that is made of numbers.
    return isinstance(text, ShardedText) and format.resembles_edge_list
