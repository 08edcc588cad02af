"""The largest source side, and grids of any dimension that are saved as grids."""

import h5py
import numpy as np
import pytest
import reference
from graphs import verify
from mpi4py import MPI
from ranks import WORLD, on_first_rank, spread, whole, whole_case

import mpiflow
from mpiflow.inspection.checker import VerificationError
from mpiflow.library.graph import record_of

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("default_and_spread")]


def largest_side(case):
    """All that the smallest source side of the reversed graph leaves out."""
    turned = case._replace(tail=case.head, head=case.tail, source=case.sink, sink=case.source)
    return ~np.asarray(reference.maximum_flow(turned)[1])


def random_grid(seed):
    rng = np.random.default_rng(seed)
    shape = [(23,), (6, 5), (4, 3, 4), (3, 2, 3, 3)][seed % 4]
    slab = slice(*(shape[0] * rank // WORLD.size for rank in (WORLD.rank, WORLD.rank + 1)))
    bias = np.ma.array(rng.integers(-3, 4, shape), mask=rng.random(shape) < 0.1 * (seed % 3))
    weights = [(rng.integers(0, 3, shape)[slab], [1, np.inf, 0.5][seed % 3]) for _ in shape]
    return mpiflow.Graph.from_grid(bias[slab], weights), np.ma.getmaskarray(bias)


@pytest.mark.parametrize("method", ["auto", "concurrent"])
def test_the_largest_side_of_random_graphs(method, folder):
    for seed in range(24 if method == "auto" else 4):
        graph = spread(case := reference.random_case(seed))
        result = mpiflow.solve(graph, method, largest=True, output=folder / "result.h5")
        assert np.array_equal(whole(result.source_side), largest_side(case))
        assert "both are optimal" in verify(graph, folder / "result.h5")


def test_verify_and_resume_tell_the_sides_apart(folder):
    graph = spread(reference.Case(4, np.arange(3), np.arange(1, 4), np.ones(3, int), 0, 3))
    mpiflow.solve(graph, max_steps=1, checkpoint=folder / "c.h5")
    for largest in (False, True, False):
        result = mpiflow.resume(folder / "c.h5", graph, largest=largest, output=folder / "result.h5")
        assert whole(result.source_side).tolist() == [True, largest, largest, False]

    def claim_largest():
        with h5py.File(folder / "result.h5", "r+") as file:
            file.attrs["largest"] = True

    on_first_rank(claim_largest)
    with pytest.raises(VerificationError, match="the largest one has it"):
        verify(graph, folder / "result.h5")


@pytest.mark.parametrize("seed", range(12))
def test_a_saved_grid_is_the_same_graph_on_any_ranks(seed, folder, storages):
    (graph, is_masked), largest = random_grid(seed), seed % 5 > 1
    result = mpiflow.solve(graph, largest=largest, output=folder / "result.h5")
    assert storages[-1] == "Lattice"
    if seed % 3 == 0:
        case = whole_case(graph)
        assert np.array_equal(
            whole(result.source_side), largest_side(case) if largest else reference.maximum_flow(case)[1]
        )
    graph.save(folder / "grid.h5")
    assert not whole(result.mask)[is_masked].any()
    for comm in (WORLD, MPI.COMM_SELF):
        again = mpiflow.read_graph(folder / "grid.h5", comm=comm)
        assert record_of(again).grid and "both are optimal" in verify(again, folder / "result.h5")
        for one in (
            mpiflow.solve(again, largest=largest),
            mpiflow.read_result(folder / "result.h5", comm=comm),
        ):
            assert np.array_equal(whole(one.mask, comm), whole(result.mask))


def test_a_saved_grid_is_small_unless_its_arcs_were_changed(folder):
    graph = mpiflow.Graph.from_grid(np.ones((20, 30, 30), int), 5, neighbours=26)
    graph.save(folder / "grid.h5")
    assert (folder / "grid.h5").stat().st_size < 10_000 + graph.num_vertices
    graph.capacity[0] = 77
    graph.save(folder / "arcs.h5")
    assert mpiflow.read_graph(folder / "arcs.h5").fingerprint() == graph.fingerprint()
