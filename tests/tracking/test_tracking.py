import numpy as np
import pytest
import reference
from ranks import WORLD, assert_optimal, spread, whole
from reference import case_of, grid_case, random_case

import mpiflow

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("default_and_spread")]


def epochs(case, tracker, seed, count, values=None):
    """Change a few arcs at a time, each rank naming some; yields the graph as it then is."""
    rng = np.random.default_rng(seed)
    capacity = case.capacity.astype(case.capacity.dtype if values is None else np.array(values).dtype)
    yield case
    for _ in range(count if len(capacity) else 0):
        arcs = rng.integers(0, len(capacity), rng.choice([1, 3, 12]))
        new = (
            case.capacity[arcs] * rng.integers(0, 5, len(arcs)) // 2
            if values is None
            else rng.choice(values, len(arcs))
        )
        capacity[arcs] = new
        tracker.update(*(np.array_split(column, WORLD.size)[WORLD.rank] for column in (arcs, new)))
        yield case._replace(capacity=capacity)


@pytest.mark.parametrize("seed", range(12))
def test_every_epoch_equals_a_solve_from_scratch(seed):
    case = [random_case(seed), grid_case(seed), grid_case(seed, 16, 12, everywhere=True)][seed % 3]
    tracker = mpiflow.Tracker(
        spread(case), cut_only=seed % 2 == 0, partition=("block", "metis", "stripe")[seed // 4]
    )
    for now in epochs(case, tracker, seed, 20):
        assert_optimal(now, tracker.solve())


@pytest.mark.parametrize("method", ["concurrent", "accelerated", "randomized"])
def test_exact_epochs_by_balancing(method):
    case = grid_case(0, 4, 4, everywhere=True)
    tracker = mpiflow.Tracker(spread(case), method, cut_only=False)
    for now in epochs(case, tracker, 0, 5):
        assert_optimal(now, tracker.solve())


@pytest.mark.parametrize("method", ["auto", "accelerated", "randomized"])
@pytest.mark.parametrize("values", [None, [0, 0.5, 1 / 3, 1e6]])
def test_the_papers_mode_encloses_the_value(method, values):
    for case in (grid_case(0, 5, 5, everywhere=True), random_case(5), random_case(9)):
        tracker = mpiflow.Tracker(spread(case), method, steps_per_epoch=4)
        for epoch, now in enumerate(epochs(case, tracker, 0, 10, values)):
            result = tracker.solve()
            assert result.lower_bound <= reference.maximum_flow(now)[0] <= result.upper_bound
            assert result.steps == 4 * (epoch + 1)


@pytest.mark.parametrize(
    "values", [[0, 3, 2**31, 2**45], [0.0, 0.25, 1e-3, 50.0, 1e7], [0.0, 1 / 3, np.pi, 1e18]]
)
def test_updates_may_outgrow_the_scale(values):
    for seed in (1, 5, 9):
        case = random_case(seed, 9)
        tracker = mpiflow.Tracker(spread(case))
        for now in epochs(case, tracker, seed, 12, values):
            assert tracker.solve().value == pytest.approx(
                float(reference.maximum_flow(now)[0]), rel=1e-9, abs=0
            )


def test_a_refused_update_can_be_mended():
    case = case_of(3, [(0, 1, np.inf), (1, 2, 4.0)], 0, 2)
    graph = spread(case)
    tracker = mpiflow.Tracker(graph)
    with pytest.raises(mpiflow.InputError, match="out of range"):
        tracker.update([0, 2] if WORLD.rank == 0 else [], 1)
    assert tracker.solve().value == 4
    with pytest.raises(mpiflow.UnboundedFlowError):
        tracker.update([1], [np.inf])
        tracker.solve()
    tracker.update([1], [6])
    assert tracker.solve().value == 6
    assert whole(graph.capacity).tolist() == [np.inf, 4]


def test_work_follows_the_change():
    case = grid_case(0, 150, 150, everywhere=True)
    tracker, work = mpiflow.Tracker(spread(case)), []
    for _ in epochs(case, tracker, 0, 9):
        before = tracker.graph.team.traffic.work
        tracker.solve()
        work.append(WORLD.allreduce(tracker.graph.team.traffic.work - before))
    assert np.median(work[2:]) < work[0] / 50


@pytest.mark.parametrize("steps_per_epoch", [None, 3])
def test_a_tracker_resumes_with_its_capacities(steps_per_epoch, folder):
    case, path = grid_case(0, everywhere=True), folder / "run.h5"
    tracker = mpiflow.Tracker(spread(case), steps_per_epoch=steps_per_epoch, checkpoint=path)
    for _ in epochs(case, tracker, 0, 3):
        tracker.solve()
    tracker.checkpoint()
    results = []
    for one in (tracker, mpiflow.Tracker.resume(path, spread(case))):
        one.update([0, 400], [0, 77])
        results.append(one.solve())
    assert (
        len({(result.lower_bound, result.upper_bound, result.source_side.tobytes()) for result in results})
        == 1
    )
