"""Write graphs and results as text.

Each rank formats its own rows with numpy's operations on arrays of byte strings, and perhaps compresses them.
The ranks' blocks then go into one file in rank order.
"""

import bz2
import gzip
import lzma
import os
import re
from collections.abc import Callable, Iterator, Sequence
from urllib.parse import quote

import numpy as np

from mpiflow.compiled.arrays import Array, narrowed
from mpiflow.graph.ids import id_text
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.team import CHUNK_LENGTH, Team
from mpiflow.storage import FilePath
from mpiflow.storage.publish import publish_in_order
from mpiflow.text.fields import FORMULA

# The default of the gzip program. A higher level makes smaller files, and takes longer.
_GZIP_LEVEL = 6
COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": lambda block: gzip.compress(block, _GZIP_LEVEL, mtime=0),
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}
# The characters with which a match of `FORMULA` can start.
_FORMULA_INITIALS = [b"'", b"=", b"+", b"-", b"@", b"\t", b"\r"]


def delimiter_for(path: FilePath, given: str | None = None) -> bytes:
    """Return the delimiter for writing a table: a comma for a .csv file, and otherwise a tab.

    `given` is the delimiter that the table was read with. It is kept where it fits the suffix: a semicolon in
    a .csv file, and any delimiter in a file that is neither .csv nor .tsv.
    """
    stem, suffix = os.path.splitext(os.fspath(path).lower())
    if suffix in COMPRESSORS:
        suffix = os.path.splitext(stem)[1]
    if suffix == ".csv":
        return b";" if given == ";" else b","
    return given.encode() if given and suffix != ".tsv" else b"\t"


def terminal_comments(graph: GraphRecord, mark: str, first_id: int | None = None) -> str:
    """Return a comment line for each terminal, for formats that cannot name them otherwise. Collective.

    The lines start with `mark`, and `read_terminal_comments` reads them back. They give the graph's own ids,
    or if there is a `first_id`, the vertices numbered from that.
    """
    comments = ""
    for role, terminals in (("source", graph.sources), ("sink", graph.sinks)):
        ids = graph.ids_of(terminals) if first_id is None else terminals + first_id
        for name in map(id_text, ids):
            # A spreadsheet would split the comment into cells, and run any cell that is a formula.
            if name.isprintable() and not re.search(r'[,;|"=+@]| -', name):
                comments += f"{mark} mpiflow {role}: {name}\n"
            else:
                comments += f"{mark} mpiflow {role} (encoded): {quote(name)}\n"
    return comments


def as_cells(ids: Array) -> Array:
    """Return the ids with an apostrophe before each name that a spreadsheet would run as a formula."""
    if ids.dtype.kind != "S":
        return ids
    cells = ids.astype(f"S{ids.itemsize + 1}")
    is_suspect = np.isin(np.strings.lstrip(ids, b" ").astype("S1"), _FORMULA_INITIALS)
    for k in np.flatnonzero(is_suspect):
        name = ids[k].lstrip(b" ")
        cells[k] = b"'" + name if FORMULA.match(name) else name
    return cells


def as_text(values: Array, delimiter: bytes = b" ") -> Array:
    """Return values as byte strings: numbers in their shortest exact form, and names quoted where needed."""
    if values.dtype.kind != "S":
        return narrowed(values).astype("S")
    special = np.frombuffer(delimiter + b' "#%,;\t|\r\n', np.uint8)
    needs_quotes = np.isin(values.view(np.uint8).reshape(-1, values.itemsize), special).any(axis=1)
    if not needs_quotes.any():
        return values
    return np.where(needs_quotes, b'"' + np.strings.replace(values, b'"', b'""') + b'"', values)


def lines(columns: Sequence[Array], delimiter: bytes = b" ", prefix: bytes = b"") -> Iterator[bytes]:
    """Yield blocks of text, with a line for each row of the `columns`. Every line starts with `prefix`."""
    for start in range(0, len(columns[0]), CHUNK_LENGTH):
        first, *others = (as_text(column[start : start + CHUNK_LENGTH], delimiter) for column in columns)
        text = prefix + first
        for column in others:
            text = text + delimiter + column
        # numpy pads all strings of an array to one length with zero bytes.
        yield (text + b"\n").tobytes().replace(b"\0", b"")


def write_text(team: Team, path: FilePath, header: str, blocks: Iterator[bytes]) -> None:
    """Write rank 0's `header` to a file, followed by every rank's `blocks` in rank order. Collective.

    If the suffix asks for compression, each block is compressed on its own, since compressed streams may be
    laid end to end.
    """
    compress = COMPRESSORS.get(os.path.splitext(path)[1].lower(), bytes)
    first = [compress(header.encode())] if team.rank == 0 else []
    publish_in_order(team, path, first + [compress(block) for block in blocks])
