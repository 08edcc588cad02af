import errno
import os
import shutil

import h5py
import numpy as np
import pytest
from graphs import generated
from ranks import WORLD, assert_optimal, on_first_rank, spread, whole, whole_case
from reference import grid_case, maximum_flow

import mpiflow
from mpiflow.balancing.sweeps import Sweeps
from mpiflow.exact import pacing, trees
from mpiflow.parallel.team import Team
from mpiflow.storage import publish

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("default_and_spread")]

CASE = grid_case(0, 20, 8)


def phase_of(path):
    with h5py.File(path, locking=False) as file:
        return file.attrs["phase"]


def on_ranks(count, action):
    """Run `action(comm)` on the first `count` ranks, or all if there are fewer; return rank 0's outcome."""
    comm = WORLD.Split(int(WORLD.rank < count))
    outcome = action(comm) if WORLD.rank < count else None
    comm.Free()
    return WORLD.bcast(outcome)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "concurrent"},
        {"method": "accelerated"},
        {"method": "randomized", "seed": 3},
        {"method": "randomized", "noise": mpiflow.Noise(0.1)},
    ],
)
def test_resuming_is_bit_identical(options, folder):
    graph, path = spread(CASE), folder / "run.h5"
    unbroken = mpiflow.solve(graph, max_steps=45, **options)
    mpiflow.solve(graph, max_steps=7, checkpoint=path, **options)
    mpiflow.resume(path, graph, max_steps=20)
    resumed = mpiflow.resume(path, graph, max_steps=45)
    assert (resumed.steps, resumed.lower_bound, resumed.upper_bound) == (
        45,
        unbroken.lower_bound,
        unbroken.upper_bound,
    )
    assert resumed.flow.tobytes() == unbroken.flow.tobytes()


def test_concurrent_resumes_bit_identically_on_other_ranks(folder):
    path = folder / "run.h5"
    on_ranks(
        2, lambda comm: mpiflow.solve(spread(CASE, comm), "concurrent", max_steps=5, checkpoint=path).steps
    )
    on_ranks(3, lambda comm: mpiflow.resume(path, spread(CASE, comm), max_steps=11, partition="metis").steps)
    flow = on_ranks(1, lambda comm: mpiflow.resume(path, spread(CASE, comm), max_steps=30).flow)
    assert flow.tobytes() == whole(mpiflow.solve(spread(CASE), "concurrent", max_steps=30).flow).tobytes()


def test_auto_resumes_from_every_step_on_2_then_3_then_1_ranks(folder, monkeypatch):
    monkeypatch.setattr(pacing, "WORK_BETWEEN_PAUSES", 2000)
    phases = set()
    for steps in range(200):
        path = folder / f"{steps}.h5"

        def start(comm, steps=steps, path=path):
            return mpiflow.solve(spread(CASE, comm), max_steps=steps, checkpoint=path).status

        if on_ranks(2, start) == "optimal":
            break
        phases.add(on_first_rank(lambda path=path: phase_of(path)))
        on_ranks(
            3,
            lambda comm, steps=steps, path=path: (
                mpiflow.resume(path, spread(CASE, comm), max_steps=steps + 1).steps
            ),
        )
        on_ranks(
            1, lambda comm, path=path: assert_optimal(CASE, mpiflow.resume(path, spread(CASE, comm)), comm)
        )
    assert phases == {"balancing", "finishing", "recovery"}


@pytest.mark.parametrize("seed", range(4))
def test_a_lone_rank_takes_up_its_trees_again_and_more_ranks_do_without(seed, folder, monkeypatch):
    # A checkpoint keeps no half-made labels, so each step here must be long enough for a whole labelling.
    monkeypatch.setattr(pacing, "WORK_BETWEEN_PAUSES", 24_000)
    monkeypatch.setattr(Sweeps, "_is_hopeless", lambda *_: True)  # as on a large mesh
    case, path = (
        whole_case(generated(Team(WORLD), ("mesh", "levels")[seed % 2], 10_000, seed)),
        folder / "run.h5",
    )

    plant, planted = trees.plant, []

    def checked_plant(region, node, parent):
        plant(region, node, parent)
        assert np.array_equal(trees.parents(region.links, node), parent)
        planted.append(np.count_nonzero(parent))

    monkeypatch.setattr(trees, "plant", checked_plant)

    def chop(comm):
        graph = spread(case, comm)
        unbroken = mpiflow.solve(graph, cut_only=True)
        result = mpiflow.solve(graph, max_steps=3, checkpoint=path, cut_only=True)
        while result.status == "stopped" and result.steps < 1.5 * unbroken.steps + 5:
            with h5py.File(path, locking=False) as file:
                if "parent" in file:
                    shutil.copy(path, folder / "trees.h5")
            result = mpiflow.resume(path, graph, max_steps=result.steps + 1)
        assert result.status == "optimal"
        assert any(planted)
        assert np.array_equal(result.source_side, maximum_flow(case)[1])

    on_ranks(1, chop)
    assert_optimal(case, mpiflow.resume(folder / "trees.h5", spread(case), cut_only=False))


def test_a_run_stopped_after_every_step_still_ends(folder):
    graph, path = spread(CASE), folder / "run.h5"
    result = mpiflow.solve(graph, time_limit=0, checkpoint=path)
    for _ in range(60):
        if result.status == "stopped":
            result = mpiflow.resume(path, graph, time_limit=0)
    assert_optimal(CASE, result)


@pytest.mark.parametrize(
    ("first", "second"), [("concurrent", "auto"), ("auto", "accelerated"), ("accelerated", "randomized")]
)
def test_resuming_with_another_method(first, second, folder):
    case = grid_case(0, everywhere=True)
    mpiflow.solve(spread(case), first, max_steps=3, checkpoint=folder / "run.h5")
    result = mpiflow.resume(folder / "run.h5", spread(case), method=second)
    assert result.method == second
    assert_optimal(case, result)


def test_a_finished_gap_can_be_closed(folder):
    case = grid_case(0, everywhere=True)
    mpiflow.solve(spread(case), gap=0.5, checkpoint=folder / "run.h5", max_steps=1)
    assert mpiflow.resume(folder / "run.h5", spread(case)).status == "gap_reached"
    assert_optimal(case, mpiflow.resume(folder / "run.h5", spread(case), gap=0))


@pytest.fixture
def two_checkpoints(folder):
    graph, path = spread(CASE), folder / "run.h5"
    mpiflow.solve(graph, "concurrent", max_steps=3, checkpoint=path)
    mpiflow.resume(path, graph, max_steps=6)
    return graph, path


def flip_a_bit_of_the_flow(path):
    with h5py.File(path, "r+") as file:
        file["flow"][5] ^= 1


@pytest.mark.parametrize("damage", [flip_a_bit_of_the_flow, lambda path: os.truncate(path, 3000), os.unlink])
def test_a_damaged_checkpoint_falls_back_to_the_previous(damage, two_checkpoints, caplog):
    graph, path = two_checkpoints
    for _ in range(2):  # the damaged file must not become the previous one
        on_first_rank(lambda: damage(path))
        assert mpiflow.resume(path, graph, max_steps=0).steps == 3
    assert WORLD.rank or "falling back" in caplog.text


def test_refusals(two_checkpoints):
    graph, path = two_checkpoints
    with pytest.raises(mpiflow.InputError, match="not the checkpoint of a finished run"):
        mpiflow.solve(graph, checkpoint=path)
    with pytest.raises(mpiflow.InputError, match="another graph"):
        mpiflow.resume(path, spread(grid_case(1, 20, 8)))
    with pytest.raises(mpiflow.InputError, match="came from memory"):
        mpiflow.resume(path, comm=WORLD)
    with pytest.raises(mpiflow.InputError, match="cannot write"):
        mpiflow.solve(graph, output=path.parent / "missing" / "result.h5")

    def make_newer():
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] = 99

    on_first_rank(make_newer)
    with pytest.raises(mpiflow.InputError, match="format_version is 99"):
        mpiflow.resume(path, graph)


def test_a_finished_runs_checkpoint_may_be_replaced(two_checkpoints):
    graph, path = two_checkpoints
    assert_optimal(CASE, mpiflow.resume(path, graph, method="auto"))
    assert_optimal(CASE, mpiflow.resume(path, graph))
    assert mpiflow.solve(graph, checkpoint=path, max_steps=1).status == "stopped"


def test_a_write_that_fails_on_one_rank_leaves_the_earlier_files(two_checkpoints, monkeypatch):
    graph, path = two_checkpoints
    before = on_first_rank(lambda: {file.name: file.read_bytes() for file in path.parent.iterdir()})

    def full_disk(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    if WORLD.rank == WORLD.size - 1:
        monkeypatch.setattr(publish, "_write", full_disk)
    with pytest.raises(mpiflow.MpiflowError, match="run.h5: cannot write: No space left"):
        mpiflow.resume(path, graph, max_steps=9)
    assert on_first_rank(lambda: {file.name: file.read_bytes() for file in path.parent.iterdir()}) == before


def test_one_writer_for_all_ranks_writes_the_same_result(folder, monkeypatch):
    monkeypatch.setattr(publish, "_on_nfs", lambda path: True)
    result = mpiflow.solve(spread(CASE), output=folder / "result.h5")
    stored = mpiflow.read_result(folder / "result.h5", comm=WORLD)
    assert_optimal(CASE, stored)
    assert np.array_equal(whole(stored.flow), whole(result.flow))
    assert stored.history == WORLD.bcast(result.history)


def test_a_writer_that_fails_leaves_no_rank_waiting(folder, monkeypatch):
    monkeypatch.setattr(publish, "_MAX_WRITERS", 1)
    monkeypatch.setattr(publish, "_write", lambda path, pieces: open(path / "inside", "w"))
    with pytest.raises(mpiflow.MpiflowError, match="cannot write"):
        publish.publish_in_order(Team(WORLD), folder / "text", [bytes(10**6)])
