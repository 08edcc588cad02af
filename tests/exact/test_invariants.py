"""The finisher's invariants, after each of its steps and discharges, on both storages."""

import invariants
import numpy as np
import pytest
from graphs import generated
from ranks import WORLD, assert_optimal, spread, whole_case
from reference import grid_case, random_case

import mpiflow
from mpiflow.balancing import plane_sweeps
from mpiflow.exact import pacing, router, trees
from mpiflow.exact.finisher import Finisher
from mpiflow.exact.router import Router
from mpiflow.library.graph import record_of
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.scale import Scale
from mpiflow.parallel.team import Team
from mpiflow.partition.ownership import Ownership

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("kept_spread")]


@pytest.fixture
def checked(monkeypatch, storages):
    """The stages in which a step was checked."""
    stages, running, advance, discharge = set(), [], Finisher.advance, Router.discharge

    def checked_advance(finisher, step):
        running[:] = [finisher]
        advance(finisher, step)
        finisher.excess()  # brings any seams back
        invariants.check_flow(finisher.network)
        stages.add(finisher.stage)
        running.clear()

    def checked_discharge(mover, *arguments):
        yield from discharge(mover, *arguments)
        if running and mover.region.excess is running[0].network.excess:
            invariants.check_router(mover, running[0].network)
            stages.add(running[0].stage)

    monkeypatch.setattr(Finisher, "advance", checked_advance)
    monkeypatch.setattr(Router, "discharge", checked_discharge)
    monkeypatch.setattr(pacing, "WORK_BETWEEN_PAUSES", 3000)
    return stages


def test_invariants_hold_on_random_graphs(checked):
    for case in map(random_case, range(40)):
        assert_optimal(case, mpiflow.solve(spread(case)))
    assert "pull" in checked


def test_invariants_hold_in_every_stage(checked, storages):
    cases = [grid_case(0, 70, 9), grid_case(1, 20, 20, everywhere=True)]
    cases += [whole_case(generated(Team(WORLD), name, 4000)) for name in ("pit", "rmf-long", "matching")]
    for case in cases:
        for partition in ("auto", "block"):
            assert_optimal(case, mpiflow.solve(spread(case), partition=partition))
    assert set(storages) == {"Lattice", "Listed"}
    assert checked >= ({"push", "lighter", "pull"} if WORLD.size == 1 else {"push", "regions", "pull"})


def test_a_lattice_with_very_many_directions_gets_wide_nodes(checked, storages, monkeypatch):
    node_type, sizes = trees.node_type, set()

    def recorded_type(links):
        sizes.add(node_type(links).itemsize)
        return node_type(links)

    monkeypatch.setattr(trees, "node_type", recorded_type)
    monkeypatch.setattr(trees, "_MOST_NARROW_DIRECTIONS", 2)
    case = grid_case(0, 70, 9)
    assert_optimal(case, mpiflow.solve(spread(case)))
    assert "Lattice" in storages
    assert sizes == {24}


def test_the_pull_inherits_an_array_without_trees(checked, monkeypatch):
    pass_nodes_to, cleared = Router.pass_nodes_to, []

    def checked_passing(giver, heir):
        parents = np.count_nonzero(giver._node["parent"])
        pass_nodes_to(giver, heir)
        if heir._spare_node is not None:
            assert not any(heir._spare_node[field].any() for field in ("parent", "child", "scanned"))
            cleared.append(parents)

    monkeypatch.setattr(Router, "pass_nodes_to", checked_passing)
    monkeypatch.setattr(router, "_FEW_UNDECIDED", 0)  # every graph then counts as mostly decided
    monkeypatch.setattr(plane_sweeps, "_MOST_SWEEPS", 16)  # a poor guess leaves load to push
    for seed in range(4):
        case = grid_case(seed, 40, 40, everywhere=True)
        assert_optimal(case, mpiflow.solve(spread(case)))
    assert Team(WORLD).sum(sum(cleared)) > 0


def test_the_checker_sees_damage():
    graph = spread(grid_case(0, everywhere=True))
    network = ListedNetwork(record_of(graph), Ownership(record_of(graph), graph.vertex_offsets), Scale())
    mover = Router(network, network.excess, 1, Team())
    for _ in mover.route_alone():
        pass
    invariants.check_flow(network)
    invariants.check_router(mover, network)
    network.excess[: network.num_owned] += 1
    with pytest.raises(AssertionError):
        invariants.check_flow(network)
    mover.label[:] = 5 * np.arange(network.num_local)
    with pytest.raises(AssertionError):
        invariants.check_router(mover, network)
