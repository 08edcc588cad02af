"""SciPy's sparse matrices, as `save_npz` writes them. Entry (i, j) is the capacity of an arc from i to j.

The file is a zip archive of .npy arrays. Each rank reads its own slices of those arrays, so neither SciPy nor
the whole matrix is needed.
"""

import io
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, narrowed
from mpiflow.errors import InputError, MpiflowError
from mpiflow.formats.common import Arcs, Hints
from mpiflow.formats.format import BinaryFormat
from mpiflow.graph.checks import capacity_array, whole_numbers
from mpiflow.graph.memory import check_size
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.route import collect
from mpiflow.parallel.team import CHUNK_LENGTH, Team
from mpiflow.storage import FilePath
from mpiflow.storage.publish import publishing, writing
from mpiflow.text.containers import check_expansion, is_npz_archive
from mpiflow.text.shards import Shard

ZIP_MAGIC = b"PK\3\4"


class _StoredArray:
    """An array in the archive, which is read a slice at a time as if it were flat."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._file = archive.open(f"{name}.npy")
        if np.lib.format.read_magic(self._file) == (1, 0):
            shape, _, self._dtype = np.lib.format.read_array_header_1_0(self._file)
        else:
            shape, _, self._dtype = np.lib.format.read_array_header_2_0(self._file)
        self.length = int(np.prod(shape))
        self._data_start = self._file.tell()
        if self._data_start + self.length * self._dtype.itemsize != archive.getinfo(f"{name}.npy").file_size:
            raise ValueError(f"the size of {name} contradicts its header")

    def read(self, start: int, stop: int) -> Array:
        """Return a writable copy of the entries from `start` up to `stop`."""
        self._file.seek(self._data_start + start * self._dtype.itemsize)
        content = self._file.read((stop - start) * self._dtype.itemsize)
        return np.frombuffer(content, self._dtype, stop - start).copy()


def recognises(path: FilePath, start: bytes) -> bool:
    """Return whether a file is a zip archive with NumPy arrays in it."""
    return start.startswith(ZIP_MAGIC) and is_npz_archive(path)


@contextmanager
def _opened_archive(team: Team, path: FilePath) -> Iterator[zipfile.ZipFile]:
    """Open the archive, and turn any rank's failure in the block into an InputError on all. Collective.

    The block must not communicate.
    """
    with team.agreement():
        try:
            with zipfile.ZipFile(path) as archive:
                expanded = sum(member.file_size for member in archive.infolist())
                check_expansion(path, expanded, os.path.getsize(path))
                yield archive
        except MpiflowError:
            raise
        except Exception as error:  # zipfile and numpy's header parser raise a dozen kinds of error.
            raise InputError(
                f"{path}: damaged, or not a matrix from scipy.sparse.save_npz: {error}"
            ) from None


def read(team: Team, shards: list[Shard], hints: Hints) -> Arcs:
    """Return this rank's arcs of a sparse matrix in coo, csr or csc form. Collective.

    The ranks divide the entries of a coo matrix evenly, and the rows or columns of the other two.
    """
    path = shards[0].path
    with _opened_archive(team, path) as archive:
        form = _StoredArray(archive, "format").read(0, 1).astype(str)[0]
        size, num_columns = map(int, _StoredArray(archive, "shape").read(0, 2))
        if form not in ("csr", "csc", "coo") or size != num_columns:
            raise InputError(
                f"{path}: expected a square csr, csc or coo matrix, not {size} x {num_columns} {form}"
            )
        num_entries = _StoredArray(archive, "data").length
    check_size(team, size, num_entries, str(path))
    arcs = Arcs(num_vertices=size)
    with _opened_archive(team, path) as archive:
        data = _StoredArray(archive, "data")
        if form == "coo":
            chunks = _coordinate_chunks(team, archive, num_entries)
        else:
            chunks = _compressed_chunks(team, archive, size, num_entries)
        for chunk, major, minor in chunks:
            major, minor = (narrowed(whole_numbers(ends, f"{path}: indices")) for ends in (major, minor))
            tail, head = (minor, major) if form == "csc" else (major, minor)
            capacity = capacity_array(data.read(chunk.start, chunk.stop), f"{path}: data")
            arcs.add(tail, head, narrowed(capacity))
    return arcs


def _coordinate_chunks(
    team: Team, archive: zipfile.ZipFile, num_entries: int
) -> Iterator[tuple[slice, Array, Array]]:
    """Yield this rank's entries of a coo matrix in chunks: their range, their rows and their columns."""
    columns, rows = _StoredArray(archive, "col"), _StoredArray(archive, "row")
    own = team.share(num_entries)
    for start in range(own.start, own.stop, CHUNK_LENGTH):
        stop = min(start + CHUNK_LENGTH, own.stop)
        yield slice(start, stop), rows.read(start, stop), columns.read(start, stop)


def _compressed_chunks(
    team: Team, archive: zipfile.ZipFile, size: int, num_entries: int
) -> Iterator[tuple[slice, Array, Array]]:
    """Yield this rank's entries of a csr matrix in chunks: their range, their rows and their columns.

    For a csc matrix, rows and columns change places.
    """
    columns = _StoredArray(archive, "indices")
    own_rows = team.share(size)
    row_starts = as_int64(_StoredArray(archive, "indptr").read(own_rows.start, own_rows.stop + 1))
    starts_wrongly = own_rows.start == 0 and row_starts[0] != 0
    ends_wrongly = own_rows.stop == size and row_starts[-1] != num_entries
    if starts_wrongly or ends_wrongly or np.any(np.diff(row_starts) < 0):
        raise ValueError("its indptr is out of order")
    own_start, own_stop = int(row_starts[0]), int(row_starts[-1])
    for start in range(own_start, own_stop, CHUNK_LENGTH):
        stop = min(start + CHUNK_LENGTH, own_stop)
        rows = own_rows.start + row_starts.searchsorted(np.arange(start, stop), "right") - 1
        yield slice(start, stop), rows, columns.read(start, stop)


def write(path: FilePath, graph: GraphRecord) -> None:
    """Write a graph as a sparse matrix in coo form, without its terminals. Collective.

    A zip archive can have only one writer, so the arcs pass through rank 0 a chunk at a time. The other ranks
    take the same steps on an archive in memory, which receives no entries.
    """
    team, size = graph.team, graph.num_vertices
    arrays = {"row": graph.tail, "col": graph.head, "data": graph.capacity}
    with publishing(team, path) as temporary:
        with writing(team, path):
            archive = zipfile.ZipFile(temporary if team.rank == 0 else io.BytesIO(), "w")
            for name, value in (("format", np.array(b"coo")), ("shape", np.array([size, size]))):
                with archive.open(f"{name}.npy", "w") as member:
                    np.lib.format.write_array(member, value)
        for name, values in arrays.items():
            dtype = np.result_type(*team.gather(values.dtype))
            with writing(team, path):
                member = archive.open(f"{name}.npy", "w", force_zip64=True)
                header = {"descr": dtype.str, "fortran_order": False, "shape": (graph.num_arcs,)}
                np.lib.format.write_array_header_1_0(member, header)
            for first_in_chunk in range(0, graph.num_arcs, CHUNK_LENGTH):
                start = first_in_chunk - graph.first_arc  # negative if the chunk starts on a lower rank
                own_part = values[max(start, 0) : max(start + CHUNK_LENGTH, 0)]
                chunk = collect(team, own_part.astype(dtype))
                with writing(team, path):
                    member.write(chunk.tobytes())
            with writing(team, path):
                member.close()
        with writing(team, path):
            archive.close()


FORMAT = BinaryFormat(name="npz", suffixes=(".npz",), recognises=recognises, read=read, write=write)
