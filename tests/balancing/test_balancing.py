import numpy as np
import pytest
import reference
from mpi4py import MPI
from ranks import WORLD, assert_optimal, saved_file, spread, whole
from reference import case_of, grid_case, random_case
from scipy import optimize

import mpiflow

pytestmark = pytest.mark.mpi


def after_steps(case, method, steps, **options):
    """Balance for exactly so many steps, whatever the certificate says."""
    return mpiflow.Tracker(spread(case), method, cut_only=False, steps_per_epoch=steps, **options).solve()


def inner(case, values):
    return np.delete(values, [case.source, case.sink])


def test_concurrent_is_bit_identical_on_any_ranks_and_partition(folder):
    for case in (
        grid_case(0),
        random_case(5),
        random_case(7),
        grid_case(1)._replace(capacity=grid_case(1).capacity / 7),
    ):
        alone = mpiflow.solve(spread(case, MPI.COMM_SELF), "concurrent", max_steps=9)
        parts = np.random.default_rng(0).integers(0, WORLD.size, case.size)
        for partition in (
            "block",
            "metis",
            "stripe",
            saved_file(folder / "parts", "\n".join(map(str, parts))),
        ):
            result = mpiflow.solve(spread(case), "concurrent", max_steps=9, partition=partition)
            assert whole(result.flow).tobytes() == alone.flow.tobytes()
            assert whole(result.excess).tobytes() == alone.excess.tobytes()


def test_randomized_repeats_for_a_seed():
    first, again, other = (
        whole(after_steps(grid_case(0), "randomized", 7, seed=seed).flow) for seed in (1, 1, 2)
    )
    assert first.tobytes() == again.tobytes() != other.tobytes()


@pytest.mark.parametrize(
    ("method", "steps"), [("concurrent", 1500), ("accelerated", 400), ("randomized", 600)]
)
def test_converges_to_the_quadratic_programs_excess(method, steps):
    for case in (grid_case(0, 4, 4, everywhere=True), random_case(5, 20), random_case(9, 20)):
        result = after_steps(case, method, steps)
        excess = inner(case, whole(result.excess))
        assert excess == pytest.approx(inner(case, reference.balanced_excess(case)), abs=1e-5)
        assert excess == pytest.approx(inner(case, reference.net_inflow(case, whole(result.flow))), abs=1e-9)


def test_erratum_1_the_step_of_one_half_oscillates():
    supply, flow, objectives = np.array([10.0, -2, -2, -2, -2, -2]), np.zeros(5), []
    for _ in range(6):
        excess = supply + np.r_[-flow.sum(), flow]
        objectives.append(excess @ excess / 2)
        flow = np.clip(flow + (excess[0] - excess[1:]) / 2, 0, 10)
    assert objectives == [60, 240] * 3
    star = case_of(
        8,
        [(6, 0, 10), *((0, leaf, 10) for leaf in range(1, 6)), *((leaf, 7, 2) for leaf in range(1, 6))],
        6,
        7,
    )
    assert np.abs(whole(after_steps(star, "concurrent", 5).excess)).max() < 1e-6


def test_erratum_2_the_probe_lowers_the_tail():
    """Raising both ends would measure y_i + y_j = 4 and move by 2; Move takes (7 + 3) / 2."""
    pair = spread(case_of(4, [(2, 0, 7), (0, 1, 100), (1, 3, 3)], 2, 3), MPI.COMM_SELF)
    result = mpiflow.solve(pair, "randomized", max_steps=1, noise=mpiflow.Noise(0, probe=0.25))
    assert result.flow[1] == 5


def test_erratum_3_the_predicted_rate_is_no_bound():
    """On the complete graph the paper's q is 0, which would promise the optimum after one step."""
    arcs = [(i, j, 100 * (j == i + 1)) for i in range(30) for j in range(i + 1, 30)]
    case = case_of(32, [*arcs, (30, 0, 1), (29, 31, 1)], 30, 31)
    laplacian = 30 * np.eye(30) - 1
    assert 1 - np.linalg.eigvalsh(laplacian / 15)[1] / 2 == pytest.approx(0)
    assert np.linalg.norm(whole(after_steps(case, "concurrent", 100).excess)) > 0.5
    assert_optimal(case, mpiflow.solve(spread(case), "accelerated"))


def test_erratum_4_excess_is_supply_plus_inflow_minus_outflow():
    result = after_steps(case_of(4, [(2, 0, 8), (0, 1, 1), (1, 3, 6)], 2, 3), "concurrent", 3)
    assert whole(result.excess)[:2].tolist() == [8 - 1, 1 - 6]


@pytest.mark.parametrize(
    "kind", ["gaussian", "biased", lambda generator, count: generator.laplace(size=count)]
)
def test_noise_leaves_an_error_that_falls_with_it_and_true_bounds(kind):
    case = grid_case(0, 4, 4, everywhere=True)
    optimum, errors = reference.balanced_excess(case), []
    for noise in (mpiflow.Noise(4, kind), mpiflow.Noise(0.04, kind), mpiflow.Noise(0.04, kind, probe=100)):
        result = after_steps(case, "randomized", 300, noise=noise)
        assert result.lower_bound <= reference.maximum_flow(case)[0] <= result.upper_bound
        errors.append(np.linalg.norm(whole(result.excess) - optimum))
    assert errors[0] > 10 * errors[1] > 100 * errors[2] > 0


def proven_bounds(case, optimum, steps):
    """Return the bound of docs/method.md on ‖y - y*‖² after 1, 2, ... steps, given the optimal excess y*."""
    terminals = [case.source, case.sink]
    is_inner = ~np.isin(case.tail, terminals) & ~np.isin(case.head, terminals) & (case.tail != case.head)
    capacity = np.zeros((case.size, case.size))
    np.add.at(capacity, (case.tail[is_inner], case.head[is_inner]), case.capacity[is_inner])
    ends = np.unique(np.sort(np.c_[case.tail[is_inner], case.head[is_inner]]), axis=0)
    lower, upper = ends.T
    degree = np.bincount(ends.ravel(), minlength=case.size)
    weight = degree[lower] + degree[upper]
    incidence = np.eye(case.size)[:, upper] - np.eye(case.size)[:, lower]
    is_saturated = (case.tail == case.source) | (case.head == case.sink)
    is_saturated &= (case.head != case.source) & (case.tail != case.sink)
    supply = reference.net_inflow(case, case.capacity * is_saturated)
    # Any flow that leaves y* is optimal. A short one makes the bound tight.
    limits = [(0, most) for most in np.r_[capacity[lower, upper], capacity[upper, lower]]]
    both_ways = np.delete(np.c_[incidence, -incidence], terminals, axis=0)
    found = optimize.linprog(
        np.r_[weight, weight], None, None, both_ways, optimum - inner(case, supply), limits
    )
    assert found.success
    forwards, backwards = found.x.reshape(2, -1)
    k, mu = np.arange(1, steps + 1), 4 / (len(optimum) ** 2 * weight.max())
    return weight @ (forwards - backwards) ** 2 * np.minimum(1 / k, (1 + mu) ** (1.0 - k))


def test_concurrent_keeps_the_proven_rate():
    paths = [
        case_of(n + 2, [(n, 0, 50), *((k, k + 1, 99) for k in range(n - 1)), (n - 1, n + 1, 50)], n, n + 1)
        for n in (2, 3, 6)
    ]
    grids = [grid_case(seed, 3, 4, everywhere=True) for seed in range(4)]
    closest = 0
    for case in (*paths, *grids, *(random_case(seed, 20) for seed in (5, 9))):
        optimum = inner(case, whole(mpiflow.levels(spread(case)).level))
        tracker = mpiflow.Tracker(spread(case), "concurrent", steps_per_epoch=1)
        for bound in proven_bounds(case, optimum, steps=60):
            error = np.sum((inner(case, whole(tracker.solve().excess)) - optimum) ** 2)
            assert error <= bound + 1e-9
            closest = max(closest, error / bound if bound > 1e-6 else 0)
    assert closest > 0.1  # so a bound ten times smaller would fail
