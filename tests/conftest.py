"""Fixtures for all tests.

A module with `pytestmark = pytest.mark.mpi` also runs on several ranks at once:

mpiexec -n 3 python -m mpi4py -m pytest -x --with-mpi -m mpi
"""

import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import reference
from projects import copy_inputs
from ranks import WORLD, on_first_rank

from mpiflow.graph import strides
from mpiflow.parallel import node, team
from mpiflow.partition.layout import Layout
from mpiflow.run.solver import Solver
from mpiflow.text import file as text


@pytest.fixture
def folder():
    """One temporary folder for all ranks."""
    path = Path(on_first_rank(tempfile.mkdtemp))
    yield path
    if WORLD.size == 1 or WORLD.allreduce(1) and WORLD.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def tiny_pieces(monkeypatch):
    """Bounds so small that little graphs need many chunks, blocks and messages."""
    monkeypatch.setattr(team, "CHUNK_LENGTH", 37)
    monkeypatch.setattr(team, "MAX_MESSAGE_BYTES", 50)
    monkeypatch.setattr(text, "BLOCK_BYTES", 61)


@pytest.fixture
def kept_spread(monkeypatch):
    """Tells the solver that rank 0 has no spare memory, so that every rank gets a region.

    By default a graph as small as those of the tests moves to rank 0. A test of the messages between
    regions asks for this fixture.
    """
    monkeypatch.setattr(node, "spare_bytes", lambda team: 0)


# One rank has nothing to spread. By default rank 0 does the same work however many others wait for it, so one
# number of ranks is enough for that case.
_LAYOUTS = {1: ["default"], 3: ["default", "kept spread"]}.get(WORLD.size, ["kept spread"])


@pytest.fixture(params=_LAYOUTS)
def default_and_spread(request):
    """Runs a test as users would run it, and again with `kept_spread`."""
    if request.param == "kept spread":
        request.getfixturevalue("kept_spread")


@pytest.fixture
def storages(monkeypatch):
    """The names of the kinds of network that solvers have built. Even the smallest graph may be a lattice."""
    built, build = [], Solver.build

    def noted_build(solver, *arguments):
        build(solver, *arguments)
        built.append(type(solver.network).__name__.removesuffix("Network"))

    monkeypatch.setattr(Solver, "build", noted_build)
    monkeypatch.setattr(strides, "FEWEST_ARCS", 0)
    return built


@pytest.fixture
def uneven_boxes(monkeypatch):
    """Cuts every lattice at random, alike on all ranks. Many boxes are thin, and some are empty."""

    def cut_at_random(layout, first, stop, generator):
        low, high, middle = layout.low, layout.high, (first + stop) // 2
        if stop - first > 1:
            axis = generator.integers(len(layout.shape))
            position = generator.integers(low[first, axis], high[first, axis] + 1)
            layout.cuts.axis[middle], layout.cuts.position[middle] = axis, position
            low[middle], high[middle] = low[first], high[first]
            high[first, axis] = low[middle, axis] = position
            cut_at_random(layout, first, middle, generator)
            cut_at_random(layout, middle, stop, generator)

    def share_out(layout, cut_costs, work):
        cut_at_random(layout, 0, layout.ranks, np.random.default_rng([*layout.shape, layout.ranks]))

    monkeypatch.setattr(Layout, "_share_out", share_out)


class GraphFile(NamedTuple):
    path: Path
    case: reference.Case
    value: int


def _graph_file(path, case):
    path.write_text(reference.dimacs_text(case))
    return GraphFile(path, case, reference.maximum_flow(case)[0])


@pytest.fixture
def heard(caplog):
    """Calling this returns the warnings since the last call, on every rank."""

    def warnings():
        text = WORLD.bcast(caplog.text)
        caplog.clear()
        return text

    return warnings


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def project(here):
    """The current folder, with a graph, its weights and updates, a scan, its seeds and a block model."""
    return copy_inputs(here)


@pytest.fixture
def small(here):
    return _graph_file(here / "small.max", reference.grid_case(0))


@pytest.fixture
def slow(here):
    """So long and thin that `concurrent` needs minutes, and `auto` no time."""
    return _graph_file(here / "slow.max", reference.grid_case(0, 900, 2))
