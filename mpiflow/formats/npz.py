"""SciPy's sparse matrices, as `save_npz` writes them: entry (i, j) is an arc from i to j."""

import io
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, narrowed
from mpiflow.errors import InputError, MpiflowError
from mpiflow.formats.common import Arcs, Hints
from mpiflow.graph.checks import capacity_array, check_size, whole_numbers
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.route import collect
from mpiflow.parallel.team import CHUNK_LENGTH, Team
from mpiflow.storage import FilePath
from mpiflow.storage.publish import publishing, writing
from mpiflow.text.containers import check_expansion


class _Member:
    """An array in the archive, read a slice at a time."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._file = archive.open(f"{name}.npy")
        version = np.lib.format.read_magic(self._file)
        read_header = (
            np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        )
        shape, _, self._dtype = read_header(self._file)
        self.length, self._start = int(np.prod(shape)), self._file.tell()
        if self._start + self.length * self._dtype.itemsize != archive.getinfo(f"{name}.npy").file_size:
            raise ValueError(f"the size of {name} contradicts its header")

    def read(self, start: int, stop: int) -> Array:
        self._file.seek(self._start + start * self._dtype.itemsize)
        return np.frombuffer(
            self._file.read((stop - start) * self._dtype.itemsize), self._dtype, stop - start
        ).copy()


@contextmanager
def _reading(team: Team, path: FilePath) -> Iterator[zipfile.ZipFile]:
    with team.agreement():
        try:
            with zipfile.ZipFile(path) as archive:
                check_expansion(path, sum(one.file_size for one in archive.infolist()), os.path.getsize(path))
                yield archive
        except MpiflowError:
            raise
        except Exception as error:  # zipfile and numpy's header parser raise a dozen kinds
            raise InputError(
                f"{path}: damaged, or not a matrix from scipy.sparse.save_npz: {error}"
            ) from None


def read(team: Team, path: FilePath, hints: Hints) -> Arcs:
    with _reading(team, path) as archive:
        layout = _Member(archive, "format").read(0, 1).astype(str)[0]
        size, columns = map(int, _Member(archive, "shape").read(0, 2))
        if layout not in ("csr", "csc", "coo") or size != columns:
            raise InputError(
                f"{path}: expected a square csr, csc or coo matrix, not {size} x {columns} {layout}"
            )
        entries = _Member(archive, "data").length
    check_size(team, size, entries, str(path))
    arcs = Arcs(num_vertices=size)
    with _reading(team, path) as archive:
        data, minor = _Member(archive, "data"), _Member(archive, "col" if layout == "coo" else "indices")
        if layout == "coo":
            major, share = _Member(archive, "row"), team.share(entries)
        else:
            rows = team.share(size)
            first = as_int64(_Member(archive, "indptr").read(rows.start, rows.stop + 1))
            if (
                np.any(np.diff(first) < 0)
                or rows.start == 0 != first[0]
                or rows.stop == size
                and first[-1] != entries
            ):
                raise ValueError("its indptr is out of order")
            share = slice(int(first[0]), int(first[-1]))
        for start in range(share.start, share.stop, CHUNK_LENGTH):
            stop = min(start + CHUNK_LENGTH, share.stop)
            if layout == "coo":
                row = major.read(start, stop)
            else:
                row = rows.start + first.searchsorted(np.arange(start, stop), "right") - 1
            ends = [
                narrowed(whole_numbers(ids, f"{path}: indices")) for ids in (row, minor.read(start, stop))
            ]
            tail, head = ends[::-1] if layout == "csc" else ends
            arcs.add(tail, head, narrowed(capacity_array(data.read(start, stop), f"{path}: data")))
    return arcs


def write(path: FilePath, graph: GraphRecord) -> None:
    """A coo matrix. A zip archive has one writer, so the arcs stream through rank 0."""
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
            for start in range(-graph.first_arc, graph.num_arcs - graph.first_arc, CHUNK_LENGTH):
                piece = collect(team, values[max(start, 0) : max(start + CHUNK_LENGTH, 0)].astype(dtype))
                with writing(team, path):
                    member.write(piece.tobytes())
            with writing(team, path):
                member.close()
        with writing(team, path):
            archive.close()
