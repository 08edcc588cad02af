import numpy as np
import pytest
from mpi4py import MPI
from ranks import WORLD, assert_optimal, saved_file, spread, whole_case
from reference import Case, grid_case

import mpiflow
from mpiflow.graph import FAMILIES
from mpiflow.graph.fingerprint import fingerprint_of
from mpiflow.graph.generators import generate
from mpiflow.library.graph import public_graph, record_of
from mpiflow.network.listed import ListedNetwork
from mpiflow.network.scale import Scale
from mpiflow.parallel.ghosts import Ghosts
from mpiflow.parallel.team import Team
from mpiflow.partition import choice
from mpiflow.partition.files import write_partition
from mpiflow.partition.quality import quality
from mpiflow.partition.survey import Survey

pytestmark = pytest.mark.mpi


def test_multilevel_is_close_to_metis_on_a_shuffled_grid():
    survey = Survey(generate(Team(WORLD), "segmentation3d", 200_000, shuffle=True), 16)
    ours, metis = (quality(survey, choice.find_parts(survey, method)) for method in ("multilevel", "metis"))
    assert ours["cut_links"] <= 1.3 * metis["cut_links"]
    assert ours["imbalance"] <= 0.05


@pytest.mark.parametrize(
    ("family", "shuffle", "expected"),
    [
        ("segmentation3d", False, "box"),
        ("segmentation3d", True, "metis"),
        ("segmentation2d", True, "metis"),
        ("rmf-wide", True, "metis"),
        ("levels", True, "metis"),
        ("power-law", False, "stripe"),
        ("bipartite", False, "stripe"),
    ],
)
def test_auto_partitions_only_where_it_pays(family, shuffle, expected):
    assert (
        choice.resolve(Survey(generate(Team(WORLD), family, 200_000, shuffle=shuffle), 3), "auto") == expected
    )


def test_auto_deals_a_sparse_random_graph_out_in_stripes():
    tail, head = np.random.default_rng(0).integers(0, 50_000, (2, 150_000))[:, Team(WORLD).share(150_000)]
    graph = mpiflow.Graph.from_arcs(tail, head, np.ones(len(tail)), source=5, sink=7, comm=WORLD)
    assert choice.resolve(Survey(record_of(graph), 3), "auto") == "stripe"


@pytest.mark.parametrize("seed", range(4))
def test_auto_does_not_partition_a_sparse_matching(seed):
    half = 30_000
    left, right = np.arange(2, half + 2), np.arange(half + 2, 2 * half + 2)
    tail = np.r_[left.repeat(3), 0 * left, right]
    head = np.r_[np.random.default_rng(seed).choice(right, 3 * half), left, 0 * right + 1]
    graph = spread(Case(2 * half + 2, tail, head, np.ones(len(tail), int), 0, 1))
    assert choice.resolve(Survey(record_of(graph), 3), "auto") == "stripe"


@pytest.mark.parametrize(("num_ids", "expected"), [(5000, 5000), (5000, 1), (2**40, 2**40)])
def test_ghosts_are_numbered_in_order_by_table_and_by_hash(num_ids, expected):
    batches = np.random.default_rng(0).integers(0, num_ids, (5, 700))
    ghosts = Ghosts(num_ids, expected)
    tickets = [ghosts.note(ids) for ids in batches]
    distinct = ghosts.seal()
    assert np.array_equal(distinct, np.unique(batches))
    assert np.array_equal([distinct[ghosts.numbers(noted)] for noted in tickets], batches)


def test_a_power_law_is_told_from_the_sample_alone(monkeypatch):
    monkeypatch.delattr(Survey, "_neighbours")
    assert Survey(generate(Team(WORLD), "power-law", 2_000_000), 2).is_expander


@pytest.mark.parametrize("family", ["power-law", "bipartite"])
def test_stripes_balance_vertices_and_links_with_fewer_ghosts_than_blocks(family):
    graph = generate(Team(WORLD), family, 400_000)
    stripes, blocks = (
        ListedNetwork(graph, choice.choose_ownership(graph, how), Scale()) for how in ("stripe", "block")
    )
    for count in (stripes.num_owned, stripes.num_links):
        assert count <= 1.05 * WORLD.allreduce(count) / WORLD.size
    if WORLD.size > 1:
        fewer, more = (
            WORLD.allreduce(network.num_local - network.num_owned) for network in (stripes, blocks)
        )
        assert fewer < 0.9 * more


@pytest.mark.parametrize("method", ["block", "metis", "multilevel", "stripe"])
def test_a_hub_does_not_overload_its_rank(method):
    leaves = np.arange(3, 6003)
    tail, head = np.r_[0, 0 * leaves + 2, leaves], np.r_[2, leaves, 0 * leaves + 1]
    graph = spread(Case(6003, tail, head, np.r_[10**6, np.ones(12000, int)], 0, 1))
    record = record_of(graph)
    assert (
        ListedNetwork(record, choice.choose_ownership(record, method), Scale()).num_links
        <= 1.1 * 6000 / WORLD.size
    )
    assert mpiflow.solve(graph, partition=method).value == 6000


def test_stored_partitions(folder):
    case = grid_case(0)
    graph = spread(case)
    for parts in (WORLD.size, 7):
        write_partition(
            folder / f"{parts}.h5",
            record_of(graph),
            (graph.vertex_id % parts).astype(np.int32),
            {"parts": parts},
        )
    assert_optimal(case, mpiflow.solve(graph, partition=folder / f"{WORLD.size}.h5"))
    for path, message in [
        (folder / "7.h5", "has 7 parts"),
        (saved_file(folder / "short", "0\n0\n"), "partition of 2 vertices"),
        (saved_file(folder / "wide", "0\n9\n"), "wide:2: part"),
        ("metsi", "No such file.*auto, block, metis"),
    ]:
        with pytest.raises(mpiflow.InputError, match=message):
            mpiflow.solve(graph, partition=path)


@pytest.mark.usefixtures("tiny_pieces")
@pytest.mark.parametrize("family", FAMILIES)
def test_generators_are_the_same_on_any_ranks(family, default_and_spread):
    graph, alone = (
        generate(Team(comm), family, 1500, seed=4, shuffle=family == "mesh")
        for comm in (WORLD, MPI.COMM_SELF)
    )
    case = whole_case(graph)
    assert all(map(np.array_equal, case[1:4], (alone.tail, alone.head, alone.capacity)))
    assert (
        fingerprint_of(graph)
        == fingerprint_of(alone)
        != fingerprint_of(generate(Team(), family, 1500, seed=5))
    )
    assert_optimal(case, mpiflow.solve(public_graph(graph)))


@pytest.mark.parametrize(
    ("family", "pieces"), [("segmentation2d", (4, 4)), ("surface", (4, 4, 1)), ("pit", (1, 4, 4))]
)
def test_lattices_are_cut_into_boxes_or_columns(family, pieces):
    survey = Survey(generate(Team(WORLD), family, 1_000_000), 16)
    assert choice.resolve(survey, "auto") == "box"
    layout = choice._layout(survey.lattice, 16)
    assert tuple(len(set(along)) for along in layout.low.T) == pieces
    assert quality(survey, choice.find_parts(survey, "box"))["imbalance"] < 0.25


def test_a_lattice_that_flow_crosses_lengthwise_is_cut_into_slabs():
    assert choice.resolve(Survey(generate(Team(WORLD), "mesh", 200_000), 4), "auto") == "block"
