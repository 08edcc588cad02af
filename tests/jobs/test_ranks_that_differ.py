"""Ranks that disagree all get an error, and none waits for another."""

import numpy as np
import pytest
import reference
from ranks import WORLD, spread

import mpiflow

pytestmark = [pytest.mark.mpi, pytest.mark.skipif(WORLD.size == 1, reason="one rank agrees with itself")]

IS_LAST = WORLD.rank == WORLD.size - 1


@pytest.fixture
def graph():
    return spread(reference.grid_case(0))


@pytest.mark.parametrize(
    "name, value",
    [
        ("checkpoint", "c.h5"),
        ("output", "r.h5"),
        ("gap", 0.5),
        ("gap", -1),
        ("cut_only", True),
        ("largest", True),
        ("acyclic", True),
        ("method", "concurrent"),
        ("partition", "block"),
        ("max_steps", 3),
    ],
)
def test_options(name, value, graph, folder):
    options = {name: folder / value if str(value).endswith(".h5") else value} if IS_LAST else {}
    mpiflow.solve(graph, max_steps=0, checkpoint=folder / "stopped.h5")
    calls = [mpiflow.solve, lambda graph, **options: mpiflow.resume(folder / "stopped.h5", graph, **options)]
    calls += [mpiflow.levels] if name in ("checkpoint", "output", "partition", "max_steps") else []
    calls += [mpiflow.Tracker] if name not in ("cut_only", "acyclic", "output") else []
    for call in calls:
        with pytest.raises(mpiflow.InputError, match=name):
            call(graph, **options)


def test_other_arguments(graph, folder):
    mpiflow.solve(graph, max_steps=0, checkpoint=folder / "c.h5", output=folder / "r.h5")
    graph.save(folder / "g.h5")
    for call in (
        lambda: mpiflow.resume(folder / ("other.h5" if IS_LAST else "c.h5"), graph),
        lambda: mpiflow.resume(folder / "c.h5", None if IS_LAST else graph, comm=WORLD),
        lambda: mpiflow.Tracker(graph, steps_per_epoch=3 if IS_LAST else 4),
        lambda: mpiflow.read_result(folder / ("other.h5" if IS_LAST else "r.h5"), comm=WORLD),
        lambda: mpiflow.read_graph(folder / "g.h5", undirected=IS_LAST, comm=WORLD),
        lambda: mpiflow.read_graph(folder / "g.h5", source=2 if IS_LAST else None, comm=WORLD),
        lambda: graph.save(folder / ("g.max" if IS_LAST else "g.h5")),
    ):
        with pytest.raises(mpiflow.InputError, match="the same on all ranks"):
            call()


def test_arcs_in_another_order_are_called_so(folder):
    def chain(tail):
        return mpiflow.Graph.from_arcs(tail, tail + 1, 10 + tail % 7, source=0, sink=99, comm=WORLD)

    mpiflow.solve(chain(np.arange(WORLD.rank, 99, WORLD.size)), max_steps=0, checkpoint=folder / "c.h5")
    with pytest.raises(mpiflow.InputError, match="the same arcs in another order"):
        mpiflow.resume(folder / "c.h5", chain(np.array_split(np.arange(99), WORLD.size)[WORLD.rank]))
