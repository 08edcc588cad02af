"""Graphs from grids, tables and NetworkX, and other terminals."""

import itertools

import maxflow
import networkx as nx
import numpy as np
import pandas
import polars
import pyarrow
import pytest
from graphs import verify
from ranks import WORLD, assert_optimal, spread, whole
from reference import grid_case, maximum_flow

import mpiflow
from mpiflow import Graph, InputError
from mpiflow.graph.grid import offsets_of_neighbours

pytestmark = pytest.mark.mpi


def slab_of(length):
    """Uneven: on three ranks and five layers, none, two and three."""
    return slice(*(length * rank**2 // WORLD.size**2 for rank in (WORLD.rank, WORLD.rank + 1)))


def by_pymaxflow(bias, offsets, weights, outside):
    """With source and sink swapped, its sink side is the smallest source side."""
    graph = maxflow.Graph[int]()
    nodes = graph.add_grid_nodes(bias.shape)
    for (offset, (there, back)), cell in itertools.product(
        zip(offsets, weights, strict=True), np.ndindex(bias.shape)
    ):
        other = tuple(np.add(cell, offset))
        if min(other) >= 0 and all(np.less(other, bias.shape)) and not outside[cell] | outside[other]:
            graph.add_edge(nodes[cell], nodes[other], back[cell], there[cell])
    graph.add_grid_tedges(nodes, (-bias).clip(0) * ~outside, bias.clip(0) * ~outside)
    return graph.maxflow(), graph.get_grid_segments(nodes)


@pytest.mark.parametrize("layers", [3, 5])
@pytest.mark.parametrize(
    ("rest", "neighbours"),
    [
        ((7,), 4),
        ((7,), 8),
        ((4, 3), 6),
        ((4, 3), 18),
        ((4, 3), 26),
        ((7,), [(2, -1), (0, 3), (-1, 0), (9, 0)]),
    ],
)
def test_neighbourhoods_agree_with_pymaxflow(layers, rest, neighbours):
    rng, shape, slab = np.random.default_rng(layers), (layers, *rest), slab_of(layers)
    offsets = offsets_of_neighbours(neighbours, len(shape))
    assert (
        isinstance(neighbours, list)
        or len({*offsets, *(tuple(-np.array(one)) for one in offsets)}) == neighbours
    )
    bias, weights = rng.integers(-40, 40, shape), rng.integers(0, 5, (len(offsets), 2, *shape))
    nowhere, somewhere = np.zeros(shape, bool), rng.random(shape) < 0.2
    for given, meant, outside in [
        (2, 0 * weights + 2, nowhere),
        (weights[0, 0][slab].tolist(), 0 * weights + weights[0, 0], nowhere),
        (list(weights[:, 0, slab]), weights[:, [0, 0]], nowhere),
        ([(1, 3)] * len(offsets), 0 * weights + np.reshape([1, 3], (2, *[1] * len(shape))), nowhere),
        (weights[:, :, slab], weights, somewhere),
    ]:
        masked = np.ma.array(bias, mask=outside)[slab]
        result = mpiflow.solve(Graph.from_grid(masked, given, neighbours=neighbours, comm=WORLD))
        value, side = by_pymaxflow(bias, offsets, meant, outside)
        assert result.value == value
        assert np.array_equal(result.mask, side[slab])


def test_opposite_offsets_give_one_direction_each():
    bias = np.random.default_rng(0).integers(-9, 9, (6, 6))[slab_of(6)]
    values = [
        mpiflow.solve(Graph.from_grid(bias, 2, neighbours=around, comm=WORLD)).value
        for around in (4, [(1, 0), (-1, 0), (0, 1), (0, -1)])
    ]
    assert values[0] == values[1]


@pytest.mark.parametrize("kind", [np.int32, np.int64])
def test_the_extreme_integers_are_seeds(kind):
    seeds = np.array([[np.iinfo(kind).max, 0, np.iinfo(kind).min]] * 3, kind)
    assert mpiflow.solve(Graph.from_grid(seeds[slab_of(3)], 5, comm=WORLD)).value == 15


@pytest.mark.parametrize(
    ("weights", "neighbours", "message"),
    [
        (1, 6, "4 or 8 in 2D"),
        (1, [(0, 0)], "all zeros"),
        (1, [(1, 0, 0)], "offsets of 2 integers"),
        ([1, 2, 3], 8, "3 entries for 4 offsets"),
        (np.ones((9, 9)), 8, "do not fit"),
        (-1, 8, "negative"),
    ],
)
def test_one_ranks_bad_grid_is_raised_on_all(weights, neighbours, message):
    is_last = WORLD.rank == WORLD.size - 1
    with pytest.raises(InputError, match=message):
        Graph.from_grid(
            np.ones((2, 4)), weights if is_last else 1, neighbours=neighbours if is_last else 8, comm=WORLD
        )


@pytest.mark.parametrize("make", [dict, pandas.DataFrame, polars.DataFrame, pyarrow.table])
@pytest.mark.parametrize("name", [lambda k: 10**12 - 7 * k, lambda k: f" é{k}, x"])
def test_tables_speak_in_their_own_ids(make, name, folder):
    case = grid_case(0)
    rows = slab_of(len(case.tail))
    ends = {
        "to": [name(k) for k in case.head.tolist()][rows],
        "from": [name(k) for k in case.tail.tolist()][rows],
    }
    table = make({"id": np.arange(len(case.tail))[rows], **ends, "capacity": case.capacity[rows]})
    graph = Graph.from_table(table, source=name(case.source), sink={name(case.sink)}, comm=WORLD)
    result, (value, side) = mpiflow.solve(graph, output=folder / "r.h5"), maximum_flow(case)
    assert result.value == value
    assert set(whole(result.vertex_id[result.source_side]).tolist()) == set(
        map(name, np.flatnonzero(side).tolist())
    )
    assert "both are optimal" in verify(graph, folder / "r.h5")
    against = {"source": name(case.sink), "sink": name(case.source), "columns": ("to", "from", "capacity")}
    assert mpiflow.solve(Graph.from_table(table, **against, comm=WORLD)).value == value


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"capacity": [-1]}, "row .*negative"),
        ({"capacity": ["wide"]}, "not text"),
        ({"head": [None]}, "has no value"),
        ({"head": ["b", "b"]}, "differ in length"),
        ({"tail": [1.5]}, "whole numbers"),
    ],
)
def test_one_ranks_bad_table_is_raised_on_all(change, message):
    table = {"tail": ["a"], "head": ["b"], "capacity": [1]} | (change if WORLD.rank == WORLD.size - 1 else {})
    with pytest.raises(InputError, match=message):
        Graph.from_table(table, source="a", sink="b", comm=WORLD)


def test_other_terminals_share_the_arcs_and_leave_the_first_graph():
    case = grid_case(0)
    graph = spread(case)
    other = graph.with_terminals(source={3}, sink=range(50, 51))
    assert other.tail is graph.tail and other.capacity is graph.capacity
    assert_optimal(case._replace(source=3, sink=50), mpiflow.solve(other))
    assert_optimal(case._replace(source=3), mpiflow.solve(graph.with_terminals(source=3)))
    assert_optimal(case, mpiflow.solve(graph))
    for source, message in [
        (10**6, "not a vertex"),
        (set(), "no source"),
        (case.sink, "both source and sink"),
    ]:
        with pytest.raises(InputError, match=message):
            graph.with_terminals(source=source)


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_networkx_graphs_of_every_kind(kind):
    simple = nx.grid_2d_graph(5, 4, create_using=nx.DiGraph if kind().is_directed() else nx.Graph)
    nx.set_edge_attributes(
        simple, {(u, v): 1 + (sum(u) * sum(v)) % 5 for u, v in list(simple.edges)[3:]}, "width"
    )
    graph, expected = kind(simple), nx.maximum_flow_value(simple, (0, 0), (4, 3), "width")
    if graph.is_multigraph():
        graph.add_edges_from(simple.edges(data=True))
    ours = Graph.from_networkx(graph, source=(0, 0), sink=[(4, 3)], capacity="width", comm=WORLD)
    result = mpiflow.solve(ours)
    assert result.value == expected * (1 + graph.is_multigraph())
    assert whole(result.vertex_id).tolist() == list(graph)
    with pytest.raises(InputError, match=r"sink \(9, 9\) is not a vertex"):
        ours.with_terminals(sink=[(9, 9)])
