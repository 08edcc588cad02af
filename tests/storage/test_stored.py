"""Files that releases wrote must always open. Add a folder for each new format version; never change one."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from graphs import verify, verify_levels
from mpi4py import MPI
from ranks import WORLD, whole

import mpiflow
from mpiflow.storage.hdf5 import FORMAT_VERSIONS

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("default_and_spread")]

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def stored():
    return STORED / "version-1"


def test_every_version_has_its_files():
    for kind, newest in FORMAT_VERSIONS.items():
        for version in range(1, newest + 1):
            with h5py.File(STORED / f"version-{version}/{kind}.h5") as file:
                assert (file.attrs["kind"], file.attrs["format_version"]) == (kind, version)


def test_a_grid_and_its_largest_side():
    stored = STORED / "version-2"
    graph = mpiflow.read_graph(stored / "graph.h5", comm=WORLD)
    assert "both are optimal" in verify(graph, stored / "result.h5")
    resumed = mpiflow.resume(stored / "checkpoint.h5", graph, checkpoint=None)
    for result in (resumed, mpiflow.read_result(stored / "result.h5", comm=WORLD)):
        assert (result.value, WORLD.allreduce(result.mask.sum())) == (4, 5)


def test_graph_and_results(stored):
    graph = mpiflow.read_graph(stored / "graph.h5", comm=WORLD)
    for name, value in (("result.h5", 23), ("tracked.h5", 15)):
        assert mpiflow.read_result(stored / name, comm=WORLD).value == value
        assert "both are optimal" in verify(graph, stored / name)


def test_partition(stored):
    pair = WORLD.Split(WORLD.rank // 2)
    graph = mpiflow.read_graph(stored / "graph.h5", comm=pair)
    if pair.size == 2:
        assert mpiflow.solve(graph, partition=stored / "partition.h5").value == 23
    else:
        with pytest.raises(mpiflow.InputError, match="has 2 parts"):
            mpiflow.solve(graph, partition=stored / "partition.h5")
    pair.Free()


def test_checkpoints(stored):
    graph = mpiflow.read_graph(stored / "graph.h5", comm=WORLD)
    assert mpiflow.resume(stored / "checkpoint.h5", graph, checkpoint=None).value == 23
    tracker = mpiflow.Tracker.resume(stored / "tracking-checkpoint.h5", graph, checkpoint=None)
    assert tracker.solve().value == 16


def test_a_checkpoint_with_trees(stored):
    graph = mpiflow.read_graph(stored / "mesh.h5", comm=WORLD)
    assert mpiflow.resume(stored / "trees-checkpoint.h5", graph, checkpoint=None).value == 263


def stored_grid(comm):
    cell = np.array_split(np.arange(6 * 7 * 8).reshape(6, 7, 8), comm.size)[comm.rank]
    return mpiflow.Graph.from_grid(cell * cell % 41 - 20, [cell % 5 + 1, cell % 3 + 2, cell % 7], comm=comm)


@pytest.mark.parametrize("release", ["0f980f3", "94c1806"])
def test_the_files_of_a_grid(release):
    graph = stored_grid(WORLD)
    assert "both are optimal" in verify(stored_grid(MPI.COMM_SELF), STORED / f"grids/result-{release}.h5")
    for phase in ("concurrent", "finishing"):
        assert mpiflow.resume(STORED / f"grids/{phase}-{release}.h5", graph, checkpoint=None).value == 1098


@pytest.mark.parametrize("phase", ["concurrent", "sweeping", "finishing", "recovery", "levels"])
def test_the_checkpoints_of_a_lattice_in_boxes(phase):
    assert (
        mpiflow.resume(STORED / f"grids/{phase}-d67dce8.h5", stored_grid(WORLD), checkpoint=None).value
        == 1098
    )


def test_the_result_of_a_lattice_in_boxes():
    stored = mpiflow.read_result(STORED / "grids/result-d67dce8.h5", comm=WORLD)
    assert stored.value == 1098 and np.array_equal(
        whole(stored.mask), whole(mpiflow.solve(stored_grid(WORLD)).mask)
    )


def test_levels_and_their_checkpoint(stored):
    graph = mpiflow.read_graph(stored / "graph.h5", comm=WORLD)
    assert "all levels are right" in verify_levels(graph, stored / "levels.h5")
    resumed = mpiflow.resume(STORED / "version-3/checkpoint.h5", graph, checkpoint=None)
    for found in (resumed, mpiflow.read_result(stored / "levels.h5", comm=WORLD)):
        assert whole(found.numerator).tolist() == [1, 4, 4, -2, 4, -1] and whole(
            found.denominator
        ).tolist() == [0, 5, 5, 1, 5, 0]


def test_levels_that_count_in_tens():
    graph = mpiflow.Graph.from_grid(np.array([3, 1, 8, 2]) * 1e20, [(np.inf, 0)], comm=MPI.COMM_SELF)
    assert "all levels are right" in verify_levels(graph, STORED / "version-2/levels.h5")
    resumed = mpiflow.resume(STORED / "version-4/checkpoint.h5", graph, checkpoint=None)
    assert resumed.level[:4].tolist() == [2000, 2000, 5000, 5000]


def test_the_files_of_a_table_with_keys():
    graph = mpiflow.read_graph(
        STORED / "version-5/lines.csv", source="Plant", sink="City", key="line_id", comm=WORLD
    )
    assert "both are optimal" in verify(graph, STORED / "version-3/result.h5")
    assert "all levels are right" in verify_levels(graph, STORED / "version-3/levels.h5")


def test_the_files_of_a_graph_with_constraints():
    graph = mpiflow.read_graph(STORED / "version-3/graph.h5", comm=WORLD)
    assert "its value, 9," in verify(graph, STORED / "version-3/constrained-result.h5")
    assert mpiflow.resume(STORED / "version-5/constrained-checkpoint.h5", graph, checkpoint=None).value == 9
