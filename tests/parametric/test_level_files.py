"""Files of levels that were tampered with, files of weights, and nested pits."""

import csv
import shutil
from fractions import Fraction

import h5py
import numpy as np
import pyarrow.parquet
import pytest
import reference
from graphs import verify_levels
from ranks import WORLD, on_first_rank, run_job, saved_file, spread, whole

import mpiflow
from mpiflow.formats.vertex_values import read_weights
from mpiflow.inspection.checker import VerificationError
from mpiflow.library.graph import record_of

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("default_and_spread")]

_OF_A_LEVEL = ("numerator", "denominator", "level")


def rejects(graph, path, change):
    def tamper():
        with h5py.File(shutil.copy(path, path.with_name("changed.h5")), "r+") as file:
            change(file)

    on_first_rank(tamper)
    with pytest.raises(VerificationError) as fault:
        verify_levels(graph, path.with_name("changed.h5"))
    return str(fault.value)


def recount(file, case):
    """Make the table's sizes and cuts agree with the levels, as a careful forger would."""
    level, table = file["level"][:], file["breakpoints"]
    sides = [level >= one for one in table["level"]]
    table["size"][:] = [side.sum() for side in sides]
    table["cut"][:] = [case.capacity[side[case.tail] & ~side[case.head]].sum() for side in sides]


def test_verify_rejects_any_changed_level_or_place(folder):
    case, path = reference.grid_case(2, 4, 3, everywhere=True), folder / "l.h5"
    case = case._replace(
        capacity=np.where(np.maximum(case.tail, case.head) < 12, case.capacity // 3, case.capacity)
    )
    found = mpiflow.levels(graph := spread(case), np.arange(14) % 3, output=path)
    levels, rows = whole(found.level), whole(found.breakpoints["level"])
    assert len(rows) > 5

    def moved(vertex, row):
        def change(file):
            for name, lowest in zip(_OF_A_LEVEL, (-1, 0, -np.inf), strict=True):
                file[name][vertex] = np.append(file["breakpoints"][name], lowest)[row]
            recount(file, case)

        return change

    def nudged(row):
        def change(file):
            level = Fraction(*(int(file["breakpoints"][name][row]) for name in _OF_A_LEVEL[:2])) + Fraction(
                1, 4096
            )
            for name, value in zip(_OF_A_LEVEL, (*level.as_integer_ratio(), float(level)), strict=True):
                file["breakpoints"][name][row] = file[name][levels == rows[row]] = value

        return change

    for vertex, level in enumerate(levels):
        own = np.count_nonzero(rows > level)
        for row in {max(own - 1, 0), min(own + 1, len(rows))} - {own}:
            rejects(graph, path, moved(vertex, row))
    for row in range(1, len(rows)):
        assert "its level times its weight" in rejects(graph, path, nudged(row))

    def bumped(name, place):
        return lambda file: file[name].__setitem__(place, file[name][place] + 1)

    assert "none of its breakpoints" in rejects(graph, path, bumped("numerator", 1))
    assert "sizes" in rejects(graph, path, bumped("breakpoints/size", 1))
    assert "cuts" in rejects(graph, path, bumped("breakpoints/cut", 1))
    assert "minimum cut is" in rejects(graph, path, lambda file: file.attrs.modify("value", found.value + 1))


def test_verify_rejects_a_weightless_vertex_that_is_placed_too_high(folder):
    """Its cuts would be minimal all the same, but not the smallest."""
    graph = spread(reference.case_of(5, [(3, 0, 9), (3, 1, 2), (2, 0, 5)], 3, 4))
    found = mpiflow.levels(graph, [1, 1, 0, 0, 0], output=folder / "l.h5")
    assert whole(found.level).tolist() == [9, 2, -np.inf, np.inf, -np.inf]

    def lift(file):
        for name in (*_OF_A_LEVEL, "flow_scale"):
            file[name][2] = file[name][1]
        file["breakpoints/size"][2] += 1

    assert "could be lower" in rejects(graph, folder / "l.h5", lift)


@pytest.fixture
def named():
    table = {"tail": ["in", "a", "b c"], "head": ["a", "b c", "out"], "capacity": [3, 2, 1]}
    own = {name: column * (WORLD.rank == 0) for name, column in table.items()}
    return mpiflow.Graph.from_table(own, source="in", sink="out", comm=WORLD)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("id,weight\nb c,2\na,0\n", [0, 2, 1, 1]),
        ('\ufeff"a";0,5\r\n"b c";2\r\n', [0.5, 2, 1, 1]),
        ("Weights\nWeight,note,Vertex\n3,x,a\n", [3, 1, 1, 1]),
        ("# by vertex\n4\n5\n\n6\n7", [4, 5, 6, 7]),
    ],
)
def test_files_of_weights(text, expected, named, folder):
    assert whole(named.vertex_id).tolist() == [b"a", b"b c", b"in", b"out"]
    assert whole(read_weights(str(saved_file(folder / "w.csv", text)), record_of(named))).tolist() == expected


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("a,1\nz,2\n", "w.csv:2: 'z' is not a vertex"),
        ("a,1\nin,1\na,2\n", "w.csv:3: 'a' is listed twice"),
        ("a,1\nin,-1\n", "w.csv:2: expected a weight of 0 or more"),
        ("a,1\nin,\n", "w.csv:2"),
        ("1\n2\n", "2 weights, but there are 4"),
        ("a,1,2\n", "w.csv:1: expected ID,WEIGHT"),
    ],
)
def test_bad_files_of_weights(text, fault, named, folder):
    with pytest.raises(mpiflow.InputError, match=fault):
        read_weights(str(saved_file(folder / "w.csv", text)), record_of(named))


def planned(path, target, **flags):
    graph, _ = run_job("pit", path, {"target": str(target), **flags})
    WORLD.Barrier()
    return graph.model.facts


def column_of(path, name):
    return np.array([float(row[name]) for row in csv.DictReader(path.read_text().splitlines())])


def test_each_nested_pit_is_the_pit_of_the_multiplied_values(folder):
    rng, shape, factors = np.random.default_rng(3), [9, 7, 5], ["0.2", "0.25", "0.5", "1", "1.5", "4"]
    worth = np.where(rng.random(315) < 0.2, rng.integers(0, 12, 315), -rng.integers(0, 4, 315))
    path = saved_file(folder / "worth.dat", "\n".join(map(str, worth)))
    facts = planned(path, folder / "nested.csv", shape=shape, factors=factors)
    number, least = (column_of(folder / "nested.csv", name) for name in ("pit", "factor"))
    assert len(set(number)) > 4 and set(least) & set(map(float, factors))  # some blocks tie
    for row, factor in zip(facts["pits"], map(Fraction, factors), strict=True):
        multiplied = worth * np.where(worth > 0, *factor.as_integer_ratio())
        single = planned(
            saved_file(folder / "f.dat", "\n".join(map(str, multiplied))), folder / "pit.csv", shape=shape
        )
        mined = column_of(folder / "pit.csv", "pit") > 0
        assert np.array_equal(mined, (0 < number) & (number <= row["pit"])) and np.array_equal(
            mined, least < factor
        )
        counts = mined.sum(), np.sum(worth[mined] > 0), np.sum(worth[mined] < 0), worth[mined].sum()
        assert list(row.values())[1:] == [float(factor), *counts, single["profit"] / factor.denominator]
        assert factor != 1 or single.items() <= facts.items()
    assert column_of(folder / "nested-by-pit.csv", "waste").tolist() == [
        row["waste"] for row in facts["pits"]
    ]


def test_nested_pits_keep_each_format(folder):
    path = saved_file(folder / "b.csv", "x;y;z;value\n0;0;0;2,5\n0;0;1;-1\n")
    planned(path, folder / "pit.csv", nested=True)
    assert (folder / "pit.csv").read_text() == "x;y;z;value;pit;factor\n0;0;0;2,5;1;0,4\n0;0;1;-1;1;0,4\n"
    table = {"x": [0, 0], "y": [0, 0], "z": [0, 1], "value": [-2, 1], "factor": [7, 7]}
    on_first_rank(lambda: pyarrow.parquet.write_table(pyarrow.table(table), folder / "b.parquet"))
    planned(folder / "b.parquet", folder / "pit.parquet", factors=["1"])
    assert pyarrow.parquet.read_table(folder / "pit.parquet").to_pydict() == table | {
        "pit_2": [0, 1],
        "factor_2": [np.inf, 0],
    }
    upit = saved_file(
        folder / "m.upit", "NAME: m\nTYPE: UPIT\nNBLOCKS: 2\nOBJECTIVE_FUNCTION:\n0 4\n1 -6\nEOF\n"
    )
    planned(
        upit,
        folder / "pit.csv",
        precedence=str(saved_file(folder / "m.prec", "0 1 1\n1 0\n")),
        factors=["1.5", "2"],
    )
    assert (folder / "pit.csv").read_text() == "id,value,pit,factor\n0,4,2,1.5\n1,-6,2,1.5\n"
