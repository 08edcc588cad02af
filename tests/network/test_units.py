"""No answer depends on the user's units, and none is rounded away in silence."""

import numpy as np
import pytest
from graphs import verify, verify_levels
from ranks import WORLD, on_first_rank, run_job, saved_file, whole

import mpiflow
from mpiflow.graph import grid

pytestmark = pytest.mark.mpi

POWERS = range(-30, 31) if WORLD.size == 1 else range(-30, 31, 13)
SEEDS = range(3)


def slab(array):
    return np.array_split(array, WORLD.size)[WORLD.rank]


def numbers(seed, low, high, shape):
    """Few distinct values, so that many cuts tie: whole ones, or decimals. Or else any reals."""
    random = np.random.default_rng(seed)
    return (
        random.uniform(low, high, shape)
        if seed % 3 == 2
        else random.integers(low, high, shape) / [1, 10][seed % 3]
    )


def ranks_of(levels):
    return np.unique(whole(levels), return_inverse=True)[1].tolist()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_mask_of_a_grid(seed, folder):
    terminal, links = numbers(seed, -6, 7, (7, 8)), numbers(seed + 3, 0, 4, (7, 8))
    expected = mpiflow.solve(mpiflow.Graph.from_grid(slab(terminal), slab(links)))
    for power in POWERS:
        graph = mpiflow.Graph.from_grid(slab(terminal) * 10.0**power, slab(links) * 10.0**power)
        result = mpiflow.solve(graph, output=folder / "r.h5")
        assert np.array_equal(whole(result.mask), whole(expected.mask)), power
        assert result.value == pytest.approx(expected.value * 10.0**power, rel=1e-12, abs=0)
        assert "both are optimal" in verify(graph, folder / "r.h5")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("scales_weights", [False, True])
def test_the_order_of_levels(seed, scales_weights, folder):
    data, weights = numbers(seed, -9, 10, (6, 5)), numbers(seed + 3, 1, 4, (6, 5))
    expected = ranks_of(mpiflow.levels(mpiflow.Graph.from_grid(slab(data), 0.7), slab(weights)).level)
    for power in POWERS:
        graph = mpiflow.Graph.from_grid(slab(data) * 10.0**power, 0.7 * 10.0**power)
        try:
            found = mpiflow.levels(
                graph, slab(weights) * 10.0 ** (power * scales_weights), output=folder / "l.h5"
            )
        except mpiflow.InputError as error:  # a level is a fraction of two 64-bit numbers
            assert "64 bits" in str(error) and not scales_weights and abs(power) > 9
            continue
        assert ranks_of(found.level) == expected, power
        assert "all levels are right" in verify_levels(graph, folder / "l.h5")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "flags", [{"smoothness": 1}, {}, {"contrast": 3, "neighbours": 8}, {"contrast": 1.5, "threshold": None}]
)
def test_the_mask_of_a_scan(seed, flags, folder, monkeypatch):
    monkeypatch.setattr(grid, "_CELLS_PER_BAND", 8)
    grey, labels = numbers(seed, 0, 11, (9, 8)) * (10 if seed % 3 == 1 else 1), np.zeros((9, 8), np.uint8)
    labels[1, 1], labels[7, 6] = 1, 2
    on_first_rank(lambda: np.save(folder / "seeds.npy", labels))
    files, masks = {"target": str(folder / "mask.npy"), "seeds": str(folder / "seeds.npy")}, set()
    for power in [0, *POWERS]:
        on_first_rank(lambda power=power: np.save(folder / "scan.npy", grey * 10.0**power))
        scaled = {
            name: value if name == "neighbours" or value is None else value * 10.0**power
            for name, value in ({"threshold": 5} | flags).items()
        }
        masks.add(whole(run_job("segment", folder / "scan.npy", files | scaled)[1].mask).tobytes())
        assert len(masks) == 1, power


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("flags", [{}, {"factors": ["0.5", "1", "2"]}])
def test_a_pit(seed, flags, folder):
    values, pits = numbers(seed, -4, 5, 6 * 4 * 3), set()
    for power in [0, *POWERS]:
        saved_file(folder / "values.txt", "".join(f"{one!r}\n" for one in (values * 10.0**power).tolist()))
        run_job(
            "pit", folder / "values.txt", {"target": str(folder / "pit.csv"), "shape": [6, 4, 3], **flags}
        )
        pits.add(
            on_first_rank(
                lambda: np.genfromtxt(folder / "pit.csv", delimiter=",", names=True)["pit"].tobytes()
            )
        )
        assert len(pits) == 1, power


def segmented(folder, grey, labels, **flags):
    on_first_rank(lambda: (np.save(folder / "scan.npy", grey), np.save(folder / "seeds.npy", labels)))
    files = {"target": str(folder / "mask.npy"), "seeds": str(folder / "seeds.npy")}
    graph, result = run_job("segment", folder / "scan.npy", files | flags)
    return graph, whole(result.source_side)[: grey.size].reshape(grey.shape).astype(int).tolist()


@pytest.mark.parametrize("contrast", [20, 5, 0.5])
def test_the_cut_takes_the_sharpest_edge_however_weak_the_links(contrast, folder, heard):
    _, mask = segmented(
        folder, np.array([[0, 90, 0, 200, 100]] * 3), [[1, 0, 0, 0, 2]] * 3, contrast=contrast
    )
    assert mask == [[1, 1, 1, 0, 0]] * 3
    assert bool(heard()) == (contrast < 20)  # which is where the links pass the smallest float


def test_ordinary_scans_keep_narrow_integers(folder):
    grey = np.random.default_rng(0).normal(100, 30, (9, 9)).astype(np.float32)
    graph, _ = segmented(folder, grey, np.eye(9), threshold=100, smoothness=20, contrast=5)
    assert WORLD.allreduce(max(one.weight.itemsize for one in graph.grid.weights), max) == 2


def test_without_links_every_cell_follows_the_threshold(folder):
    grey = np.array([[1e-13 * np.pi, -1e-13, 1e3 * np.e, 0]])
    assert segmented(folder, grey, [[0, 0, 0, 2]], threshold=0, smoothness=0)[1] == [[1, 0, 1, 0]]


def test_links_that_vanish_beside_the_cut_draw_a_warning(folder, heard):
    grey = np.array([[0, 1, 2], [0, 60, 0]])
    segmented(folder, np.r_[grey[:1], grey[1:] + [0, 0, 1]], [[1, 0, 2], [1, 0, 2]], contrast=2)
    assert "raise --contrast" in heard()


def test_the_energy_has_what_the_seeds_pay(folder):
    graph, mask = segmented(folder, np.array([[0, 0, 50]]), [[1, 0, 2]], threshold=10, smoothness=1)
    assert mask == [[1, 0, 0]] and graph.model.facts["energy"] == 10 + 1 + 40


def test_light_weights_draw_a_warning(heard):
    data = np.pi * np.arange(1, 5)
    # On slabs of two cells, a pair of numbers would be a weight for each cell.
    rising = [(slab(np.full(4, np.inf)), slab(np.zeros(4)))]
    for light, is_warned in ((1e-9, True), (0.1, False)):
        weights = np.array([1, light, 1, light]) / 3
        found = mpiflow.levels(mpiflow.Graph.from_grid(slab(data * weights), rising), slab(weights))
        assert ("--weights" in heard()) == is_warned
        assert is_warned or whole(found.level)[:4] == pytest.approx(data)


def test_large_whole_numbers_count_in_tens():
    found = mpiflow.levels(mpiflow.Graph.from_grid(slab(np.array([3, 1, 8]) * 10**17), [(2**63 - 1, 0)]))
    assert whole(found.numerator)[:3].tolist() == [2 * 10**17, 2 * 10**17, 8 * 10**17]


def test_masked_cells_get_no_level(folder):
    image = np.ma.masked_invalid([[-1.0, np.nan, 5], [2, np.nan, 7], [2, np.nan, 7]])
    graph = mpiflow.Graph.from_grid(slab(image), 0)
    level = whole(mpiflow.levels(graph, slab(image * 0 + 1), output=folder / "l.h5").level)[:-2]
    assert level.tolist() == image.filled(-np.inf).ravel().tolist() and verify_levels(graph, folder / "l.h5")


def test_levels_need_no_sink():
    tail, head = slab(np.array([0, 1])), slab(np.array([1, 0]))
    graph = mpiflow.Graph.from_arcs(tail, head, tail * 0 + 1, source={0: 2, 1: 8}, sink={})
    assert whole(mpiflow.levels(graph).level).tolist() == [3, 7]
    with pytest.raises(mpiflow.InputError, match="no sink"):
        mpiflow.solve(graph)


def test_a_bad_weight_of_a_grid_is_named_by_its_cell():
    fine, faulty = np.ones((9, 4)), np.ones((9, 4))
    faulty[7, 2] = np.nan
    for build in (
        lambda: mpiflow.Graph.from_grid(slab(fine), slab(faulty)),
        lambda: mpiflow.Graph.from_grid(slab(faulty), 1),
        lambda: mpiflow.levels(mpiflow.Graph.from_grid(slab(fine), 1), slab(faulty)),
    ):
        with pytest.raises(mpiflow.InputError, match=r"\(7, 2\)"):
            build()


def test_weak_links_decide_a_phase_that_lies_on_the_threshold(folder):
    grey = np.array([[0, 100, 190]], np.uint8).repeat(4, axis=1).repeat(6, axis=0)
    assert np.array_equal(
        segmented(folder, grey, 0 * grey + (grey > 100), threshold=100, contrast=15)[-1], grey > 0
    )
