import shutil

import h5py
import numpy as np
import pytest
from graphs import verify
from ranks import on_first_rank, spread
from reference import case_of, grid_case

import mpiflow
from mpiflow.inspection.checker import VerificationError

pytestmark = pytest.mark.mpi

# Vertex 4 is isolated, and vertex 1 lies between two equal cuts.
CASE = case_of(6, [(0, 1, 2), (1, 5, 2), (0, 2, 5), (2, 3, 3), (3, 5, 4), (3, 2, 1)], 0, 5)


def altered(original, change):
    def alter():
        with h5py.File(shutil.copy(original, original.with_name("altered.h5")), "r+") as file:
            change(file)

    on_first_rank(alter)
    return original.with_name("altered.h5")


def add(name, index, amount):
    def change(file):
        file[name][index] = file[name][index] ^ True if name == "source_side" else file[name][index] + amount

    return change


@pytest.mark.parametrize("divisor", [1, 7.0])
def test_any_one_altered_flow_or_side_is_rejected(divisor, folder):
    graph, path = (
        spread(CASE._replace(capacity=CASE.capacity if divisor == 1 else CASE.capacity / divisor)),
        folder / "r.h5",
    )
    mpiflow.solve(graph, output=path)
    assert "both are optimal" in verify(graph, path)
    amount = 1 if divisor == 1 else 1e-6
    changes = [add("flow", arc, sign * amount) for arc in range(len(CASE.tail)) for sign in (1, -1)]
    changes += [add("source_side", vertex, 1) for vertex in range(CASE.size)]
    changes += [add("cut_arcs", 0, 1), lambda file: file.attrs.update(value=4, lower_bound=0)]
    for change in changes:
        with pytest.raises(VerificationError):
            verify(graph, altered(path, change))


def test_the_wrong_graph_is_rejected(folder):
    mpiflow.solve(spread(CASE), output=folder / "r.h5")
    for other in (
        grid_case(0),
        CASE._replace(capacity=CASE.capacity + (np.arange(6) == 5)),
        CASE._replace(sink=4),
    ):
        with pytest.raises(VerificationError, match="another graph"):
            verify(spread(other), folder / "r.h5")


@pytest.mark.parametrize(
    "options", [{"max_steps": 2}, {"max_steps": 15, "method": "accelerated"}, {"gap": 0.3}]
)
def test_bounds_are_checked_short_of_the_optimum(options, folder):
    graph, path = spread(grid_case(0, everywhere=True)), folder / "r.h5"
    result = mpiflow.solve(graph, output=path, **options)
    assert "between" in verify(graph, path)
    for claim in ({"value": result.upper_bound}, {"upper_bound": result.value}):
        with pytest.raises(VerificationError):
            verify(graph, altered(path, lambda file, claim=claim: file.attrs.update(claim)))
