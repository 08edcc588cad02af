"""Tables with the types that databases give them."""

import unicodedata
import uuid
from decimal import Decimal

import networkx as nx
import numpy as np
import pandas
import polars
import pyarrow as pa
import pytest
from ranks import WORLD

import mpiflow
from mpiflow import Graph, InputError

pytestmark = pytest.mark.mpi

UUIDS = [uuid.UUID(int=2**127 + 256 * k) for k in range(3)]


def value(table, source=1, sink=3, **options):
    """Every rank passes the same rows, so the capacities add up."""
    return mpiflow.solve(Graph.from_table(table, source=source, sink=sink, **options, comm=WORLD)).value


def path(ids, capacity=(7, 6), make=pa.table, kind=None):
    ends = (pa.array(some, kind) if kind else some for some in (ids[:2], ids[1:]))
    return make({**dict(zip(("from", "to"), ends, strict=True)), "capacity": list(capacity)})


@pytest.mark.parametrize(
    ("table", "source", "sink"),
    [
        (path(list(map(Decimal, (1, 2, 3)))), 1, Decimal("3.0")),
        (path(list(map(Decimal, (1, 2, 3))), make=polars.DataFrame), 1, 3),
        (path(UUIDS, make=pandas.DataFrame), UUIDS[0], str(UUIDS[2])),
        (path([one.bytes for one in UUIDS], kind=pa.binary(16)), UUIDS[0], UUIDS[2]),
        (path(np.array([1, 2**63, 2**64 - 1], np.uint64)), 1, 2**64 - 1),
        (path([1, 2, 3], ["7", " 6.0"]), 1, 3),
        (
            path([1, 2, 3], make=pandas.DataFrame).assign(rings=[[[1, 2], [3]], [[4]]], more=[{}, {"a": 1}]),
            1,
            3,
        ),
        (path([1, 2, 3], make=pandas.DataFrame).assign(lanes=[2, 1]).set_index(["from", "to"]), 1, 3),
        (
            path([1, 2, 3], make=pandas.DataFrame)
            .set_axis(["a", "b", "capacity"], axis=1)
            .set_index(["a", "b"]),
            1,
            3,
        ),
        ({"from": ["a", "é"], "to": [unicodedata.normalize("NFD", "é "), "c"], "capacity": [7, 6]}, "a", "c"),
        (dict(list(path([1, 2, 3], make=dict).items())[:: 1 - WORLD.rank % 2 * 2]), 1, 3),
    ],
)
def test_types_and_layouts(table, source, sink, caplog):
    assert value(table, source, sink) == 6 * WORLD.size
    assert not caplog.text


@pytest.mark.parametrize("make", [pa.table, pandas.DataFrame, polars.DataFrame])
def test_decimals_stay_exact(make):
    assert value(path([1, 2, 3], [Decimal("0.10"), Decimal("0.70")], make)) == float(
        Decimal("0.1") * WORLD.size
    )
    assert value(path([1, 2, 3], [Decimal(2**56 + 1), Decimal(2**57)], make)) == (2**56 + 1) * WORLD.size
    with pytest.raises(InputError, match="too large"):
        value(make({"from": [1, 1], "to": [3, 2], "capacity": [Decimal(2**56 + 1), Decimal("0.5")]}))


@pytest.mark.parametrize(
    "change",
    [
        {"to": pa.array([2, None]).dictionary_encode()},
        {"to": pa.chunked_array([pa.array(["b", None]).dictionary_encode()])},
        {"to": pandas.Series(["b", None], dtype="category")},
        {"to": polars.Series(["b", None], dtype=polars.Categorical)},
        {"to": np.ma.array([2, 3], mask=[0, 1])},
        {"to": ["b", " "]},
        {"capacity": np.ma.array([2, 3], mask=[0, 1])},
        {"capacity": pandas.Series([2, None], dtype="Int64")},
    ],
)
def test_a_missing_value_is_named(change):
    with pytest.raises(InputError, match="row 1: .*(no value|missing value)"):
        value(path([1, 2, 3], make=dict) | change)


def test_a_masked_arc_is_refused():
    with pytest.raises(InputError, match="entry 1 is masked"):
        Graph.from_arcs([0, 1], [1, 2], np.ma.array([2, 3], mask=[0, 1]), source=0, sink=2, comm=WORLD)


def test_undirected_and_amounts():
    assert value(path([1, 2, 3]), 3, 1) == 0
    assert value(path([1, 2, 3]), 3, 1, undirected=True) == 6 * WORLD.size
    assert value(path(["a", "b", "c"]), {"a": 3, "b": 2.5}, {"c": np.inf}) == 5.5


def test_networkx_with_numbers_as_text():
    roads = nx.MultiDiGraph([("a", "b", {"capacity": "1800"}), ("b", "c", {"capacity": "900"})])
    assert mpiflow.solve(Graph.from_networkx(roads, source="a", sink="c", comm=WORLD)).value == 900
    assert mpiflow.solve(Graph.from_networkx(roads, source={"a": 40}, sink="c", comm=WORLD)).value == 40
