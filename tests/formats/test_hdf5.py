"""HDF5 graphs as other programs lay them out."""

import h5py
import pytest
from ranks import WORLD, few_open_files, on_first_rank, whole

import mpiflow

pytestmark = pytest.mark.mpi

TAIL, HEAD, CAPACITY = [1, 1, 2, 2, 3, 3, 4, 4], [2, 3, 3, 4, 4, 5, 5, 2], [12, 25, 3, 9, 11, 14, 31, 6]


def arcs_of(graph):
    return [whole(column).tolist() for column in (graph.tail, graph.head, graph.capacity)]


def hdf5_graph(path, capacity, **options):
    def write():
        with h5py.File(path, "w", **options) as file:
            file.update(tail=TAIL, head=HEAD)
            capacity(file)
            file.attrs.update(num_vertices=6, source=1, sink=5)

    on_first_rank(write)
    return path


def test_hdf5_with_a_user_block_large_chunks_or_an_open_handle(folder):
    def chunked(file):
        file.create_dataset("capacity", data=CAPACITY, chunks=(5,), compression="gzip")

    path = hdf5_graph(folder / "g.h5", chunked, userblock_size=512)
    with h5py.File(path):
        assert arcs_of(mpiflow.read_graph(path, comm=WORLD)) == [TAIL, HEAD, CAPACITY]


def test_missing_hdf5_data_is_not_read_as_zeros(folder):
    def half_written(file):
        file.create_dataset("capacity", (8,), int, chunks=(4,))[:4] = 1

    def virtual(file):
        layout = h5py.VirtualLayout((8,), int)
        layout[:] = h5py.VirtualSource("part.h5", "capacity", (8,))
        file.create_virtual_dataset("capacity", layout)

    for make, message in ((half_written, "never written"), (virtual, "lacks capacity of part.h5")):
        with pytest.raises(mpiflow.InputError, match=message):
            mpiflow.read_graph(hdf5_graph(folder / "g.h5", make), comm=WORLD)
    hdf5_graph(folder / "part.h5", lambda file: file.update(capacity=CAPACITY))
    assert arcs_of(mpiflow.read_graph(folder / "g.h5", comm=WORLD)) == [TAIL, HEAD, CAPACITY]


def test_a_virtual_graph_of_many_sources_behind_a_link(folder):
    def write():
        (folder / "parts").mkdir()
        with h5py.File(folder / "parts/all.h5", "w") as whole_file:
            whole_file.attrs.update(num_vertices=2, source=0, sink=1)
            for name, values in (("tail", [0, 0]), ("head", [1, 1]), ("capacity", [1, 2])):
                layout = h5py.VirtualLayout((160,), "i8")
                for k in range(80):
                    with h5py.File(folder / f"parts/{k}.h5", "a") as part:
                        part[name] = values
                    at = slice(2 * k, 2 * k + 2) if name == "tail" else slice(k, None, 80)
                    layout[at] = h5py.VirtualSource(f"{k}.h5", name, shape=(2,))
                whole_file.create_virtual_dataset(name, layout)
        (folder / "link.h5").symlink_to("parts/all.h5")

    on_first_rank(write)
    with few_open_files(40):
        graph = mpiflow.read_graph(folder / "link.h5", comm=WORLD)
    assert whole(graph.capacity).tolist() == [1] * 80 + [2] * 80
