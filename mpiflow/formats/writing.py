"""Graphs and results as text."""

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

COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": lambda block: gzip.compress(block, 6, mtime=0),
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}


def delimiter_for(path: FilePath, given: str | None = None) -> bytes:
    """The one that the suffix implies. A table keeps the delimiter that it was `given` where that fits."""
    stem, suffix = os.path.splitext(os.fspath(path).lower())
    suffix = os.path.splitext(stem)[1] if suffix in COMPRESSORS else suffix
    if suffix == ".csv":
        return b";" if given == ";" else b","
    return given.encode() if given and suffix != ".tsv" else b"\t"


def terminal_comments(graph: GraphRecord, mark: str, first_id: int | None = None) -> str:
    """Collective. For formats that have no place for terminals; `note_terminals` reads them back."""
    comments = ""
    for role, group in (("source", graph.sources), ("sink", graph.sinks)):
        for name in map(id_text, graph.ids_of(group) if first_id is None else group + first_id):
            # A spreadsheet would split the comment into cells, and run one that is a formula.
            is_safe = name.isprintable() and not re.search(r'[,;|"=+@]| -', name)
            comments += f"{mark} mpiflow {role}" + (
                f": {name}\n" if is_safe else f" (encoded): {quote(name)}\n"
            )
    return comments


def as_cells(ids: Array) -> Array:
    """Names that a spreadsheet shows and does not run."""
    if ids.dtype.kind != "S":
        return ids
    cells = ids.astype(f"S{ids.itemsize + 1}")
    for k in np.flatnonzero(
        np.isin(np.strings.lstrip(ids, b" ").astype("S1"), list(map(str.encode, "'=+-@\t\r")))
    ):
        cells[k] = b"'" * bool(FORMULA.match(name := ids[k].lstrip(b" "))) + name
    return cells


def as_text(values: Array, delimiter: bytes = b" ") -> Array:
    """Numbers in their shortest exact form, and names, quoted where they need it."""
    if values.dtype.kind != "S":
        return narrowed(values).astype("S")
    special = np.frombuffer(delimiter + b' "#%,;\t|\r\n', np.uint8)
    needs_quotes = np.isin(values.view(np.uint8).reshape(-1, values.itemsize), special).any(axis=1)
    if not needs_quotes.any():
        return values
    return np.where(needs_quotes, b'"' + np.strings.replace(values, b'"', b'""') + b'"', values)


def lines(columns: Sequence[Array], delimiter: bytes = b" ", prefix: bytes = b"") -> Iterator[bytes]:
    """One line for each entry of the columns, in blocks."""
    for start in range(0, len(columns[0]), CHUNK_LENGTH):
        first, *others = (as_text(column[start : start + CHUNK_LENGTH], delimiter) for column in columns)
        text = prefix + first
        for column in others:
            text = text + delimiter + column
        yield (text + b"\n").tobytes().replace(b"\0", b"")


def write_text(team: Team, path: FilePath, header: str, blocks: Iterator[bytes]) -> None:
    """Collective. Compresses if the suffix asks for it: compressed streams may be laid end to end."""
    compress = COMPRESSORS.get(os.path.splitext(path)[1].lower(), bytes)
    first = [compress(header.encode())] if team.rank == 0 else []
    publish_in_order(team, path, first + [compress(block) for block in blocks])
