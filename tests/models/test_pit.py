"""Block models from file to pit, against a brute-force cone, OR-Tools and published answers."""

import csv
import io
import math

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import reference
from graphs import verify
from mpi4py import MPI
from ortools.graph.python import max_flow
from ranks import on_first_rank, run_job, saved_file

import mpiflow
from mpiflow.graph import grid
from mpiflow.jobs import results
from mpiflow.parallel.team import Team

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("default_and_spread")]

# One ore block under three of waste, and one that does not pay.
SECTION = [(0, 0, 0, -5), (1, 0, 0, 10), (2, 0, 0, -5), (0, 0, 1, -1), (1, 0, 1, -2), (2, 0, 1, -3)]
MINED = ["0", "1", "0", "1", "1", "1"]


def plan(path, target, largest=False, **flags):
    graph, _ = run_job("pit", path, {"target": str(target), **flags}, largest=largest)
    return graph.model.facts["profit"], graph.model.facts["blocks"]


def lines(pattern, rows=SECTION):
    return "".join(pattern.format(*row) + "\n" for row in rows)


def table_in(path, delimiter=","):
    return list(csv.reader(io.StringIO(path.read_text()), delimiter=delimiter))


def by_or_tools(worth, slopes, benches, size):
    """With an arc for every pair in the cone."""
    solver, cells = max_flow.SimpleMaxFlow(), list(np.ndindex(worth.shape))
    source, sink = len(cells), len(cells) + 1
    solver.add_arc_with_capacity(source, sink, 0)
    for k, cell in enumerate(cells):
        solver.add_arc_with_capacity(*((source, k) if worth[cell] > 0 else (k, sink)), abs(int(worth[cell])))
        for j, other in enumerate(cells):
            east, north, up = ((b - a) * one for a, b, one in zip(cell, other, size, strict=True))
            if 0 < other[2] - cell[2] <= benches:
                slope = np.interp(
                    math.degrees(math.atan2(east, north)), list(slopes), list(slopes.values()), period=360
                )
                if math.hypot(east, north) <= up / math.tan(math.radians(slope)) + 1e-7:
                    solver.add_arc_with_capacity(k, j, 10**9)
    solver.solve(source, sink)
    return worth.clip(0).sum() - solver.optimal_flow(), {
        cells[k] for k in solver.get_source_side_min_cut() if k < source
    }


@pytest.mark.parametrize("seed", range(10))
def test_random_models_agree_with_a_brute_force_cone(seed, folder, monkeypatch):
    monkeypatch.setattr(grid, "_CELLS_PER_BAND", 8)
    rng = np.random.default_rng(seed)
    shape, size = (rng.integers(3, 8), rng.integers(2, 7), 5), rng.choice([5, 10, 12.5, 20], 3).tolist()
    worth = np.where(rng.random(shape) < 0.2, rng.integers(0, 60, shape), -rng.integers(0, 9, shape))
    azimuths = rng.choice(360, 1 + seed % 4, replace=False).tolist()
    slopes, benches = (
        {one: int(rng.choice([20, 35, 45, 60, 90])) for one in azimuths},
        int(rng.integers(1, 6)),
    )
    cells = [tuple(one) for one in rng.permutation(list(np.ndindex(shape))).tolist()]
    rows = [(*(7e5 + np.multiply(cell, size)), worth[cell]) for cell in cells]
    path = saved_file(folder / "blocks.csv", "XC,YC,ZC,Value\n" + lines("{},{},{},{}", rows))
    slope = ",".join(f"{azimuth}:{degrees}" for azimuth, degrees in slopes.items())
    profit, expected = by_or_tools(worth, slopes, benches, size)
    assert plan(path, folder / "pit.csv", slope=slope, benches=benches) == (profit, len(expected))
    assert {
        cell for cell, row in zip(cells, table_in(folder / "pit.csv")[1:], strict=True) if row[4] == "1"
    } == expected


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (lines("{} {} {} {}"), {}),
        (
            "Model of May\n\neasting;northing;rl;profit\n"
            + lines("1{}5,5;20;{}{}5,5;{},0", [(x, "", z, v) for x, _, z, v in SECTION]),
            {},
        ),
        ("# x y z value\n" + lines("{}\t{}\t{}\t{}"), {}),
        ("title\n5\nIX\nIY\nIZ\nau\nvalue\n" + lines("{} {} {} 0.3 {}"), {"block_size": [9, 9, 9]}),
        ("title\n1 3 1 2\nvalue\n" + lines("{3}"), {}),
        (lines("{3}"), {"shape": [3, 1, 2]}),
        (lines("{3},0"), {"shape": [3, 1, 2]}),
        (
            "a,b,c,d,e\n"
            + lines("{3},{2},{1},{0},7", SECTION[:3])
            + "a,b,c,d,e\n"
            + lines("{3},{2},{1},{0},7", SECTION[3:]),
            {"columns": "d 3 b a".split()},
        ),
    ],
)
def test_each_layout(text, flags, folder, tiny_pieces):
    assert plan(saved_file(folder / "blocks.txt", text), folder / "pit.tsv", **flags) == (4, 4)
    assert [row[-1] for row in table_in(folder / "pit.tsv", "\t")] == ["pit", *MINED]


def test_rows_come_back_as_text_that_stays_text(folder):
    notes = ["007", "=1+1", '"a, ""b"""', "-x", "", "1e5"]
    text = "x,y,z,value,pit,note\n" + lines(
        "{},{},{},{}.50,9,{}", [(*row, note) for row, note in zip(SECTION, notes, strict=True)]
    )
    assert plan(saved_file(folder / "blocks.csv", text), folder / "pit.csv") == (3.0, 4)
    header, *rows = table_in(folder / "pit.csv")
    assert header[4:] == ["pit", "note", "pit_2"] and rows[0] == ["0", "0", "0", "-5.50", "9", "007", "0"]
    assert [row[5] for row in rows] == ["007", "'=1+1", 'a, "b"', "'-x", "", "1e5"]


def test_parquet_and_text_in_shards(folder):
    table = pyarrow.table([*zip(*SECTION, strict=True), ["@a"] * 6], names=["x", "y", "z", "value", "rock"])

    def write():
        for k in range(3):
            pyarrow.parquet.write_table(table[2 * k : 2 * k + 2], folder / f"part-{k}.parquet")
            (folder / f"part-{k}.csv").write_text(
                "x,y,z,value\n" + lines("{},{},{},{}", SECTION[2 * k : 2 * k + 2])
            )

    on_first_rank(write)
    for kind, target in (("parquet", "pit.parquet"), ("csv", "other.csv"), ("parquet", "pit.csv")):
        assert plan(folder / f"part-*.{kind}", folder / target) == (4, 4)
    assert pyarrow.parquet.read_table(folder / "pit.parquet").to_pydict() == {
        **table.to_pydict(),
        "pit": list(map(int, MINED)),
    }
    assert table_in(folder / "pit.csv")[2] == ["1", "0", "0", "10", "'@a", "1"]
    assert [row[-1] for row in table_in(folder / "other.csv")[1:]] == MINED


UPIT = "NAME: m\nTYPE: UPIT\nNBLOCKS: 4\nOBJECTIVE_FUNCTION:\n% a comment\n3 -1\n0 7.25\n1 -2\n2 -9\nEOF\n"
PRECEDENCES = "% blocks\n0 2 1 3\n1 0\n2 1 3\n3 0\n"


def test_minelib(folder):
    flags = {"precedence": str(saved_file(folder / "m.prec", PRECEDENCES))}
    flags["target"] = str(folder / "pit.csv")
    graph, _ = run_job("pit", saved_file(folder / "m.upit", UPIT), flags, output=folder / "result.h5")
    assert graph.model.facts == {"profit": 4.25, "blocks": 3}
    assert (folder / "pit.csv").read_text() == "id,value,pit\n3,-1,1\n0,7.25,1\n1,-2,1\n2,-9,0\n"
    assert "both are optimal" in verify(
        results.read_again(Team(MPI.COMM_SELF), graph.origin, None, {}), folder / "result.h5"
    )


def test_bad_input_is_named_and_leaves_the_earlier_pit(folder):
    target, cube = (
        saved_file(folder / "pit.csv", "earlier"),
        [(10 * x + 5, 10 * y + 5, 10 * z + 5, 1) for x, y, z in np.ndindex(4, 4, 4)],
    )
    table = "x,y,z,value\n" + lines("{},{},{},{}", cube)
    halves = [(40 + 2.5 + 5 * x, 2.5 + 5 * y, 2.5 + 5 * z, 1) for x, y, z in np.ndindex(2, 8, 8)]
    thirds = [(3 * x + 1.5, 3 * y + 1.5, 3 * z + 1.5, 1) for x, y, z in np.ndindex(12, 12, 3)]
    thirds += [(9 * x + 4.5, 9 * y + 4.5, 9 * z + 13.5, 1) for x, y, z in np.ndindex(4, 4, 2)]
    cases = [
        ("32 blocks touch no other", lines("{},{},{},{}", thirds), {}),
        (":66: the value 'NaN'", table + "45,5,5,NaN\n", {}),
        (":66: x = 48 is off the grid", table + "48,5,5,1\n", {}),
        (":66: this block is given twice", table + "5,15,5,1\n", {}),
        (":66: y = 70000005 stretches", table + "5,70000005,5,1\n", {}),
        (":66: expected 4 fields", table + "45,5,5\n", {}),
        ("sub-blocks", table + lines("{},{},{},{}", halves), {}),
        (
            ":66: this block is 5 along x",
            "x,y,z,value,xinc,yinc,zinc\n" + lines("{},{},{},{},10,10,10", cube) + "45,5,5,1,5,10,10\n",
            {},
        ),
        ("above 0 and at most 90", table, {"slope": "0"}),
        ("above 0 and at most 90", table, {"slope": "0:45,90:91"}),
        ("--columns", lines("{0} {1} {2} {3} {3}", cube), {}),
        ("--shape", lines("{3}", cube), {}),
        ("64 values, but", lines("{3}", cube), {"shape": [10**6] * 3}),
        ("--precedence", UPIT, {}),
        ("NBLOCKS is 40000000000", UPIT.replace(": 4", ": 40000000000"), {}),
        (
            "bad.prec:6: the block '4'",
            UPIT,
            {"precedence": str(saved_file(folder / "bad.prec", PRECEDENCES + "1 1 4\n"))},
        ),
    ]
    for k, (message, text, flags) in enumerate(cases):
        with pytest.raises(mpiflow.InputError, match=message):
            plan(saved_file(folder / f"{k}.csv", text), target, **flags)
    assert target.read_text() == "earlier"


def test_the_public_models(folder, storages):
    target = folder / "pit.csv"
    assert plan(reference.mine("bauxitemed.dat"), target, shape=[120, 120, 26]) == (28_416_592, 74_412)
    for largest in (False, True):
        assert plan(reference.mine("sim2d76.dat"), target, largest, shape=[75, 1, 40]) == (
            295_932,
            945 + largest,
        )
    profit, blocks = plan(reference.mine("copper.txt"), target, columns=list("1235"))
    assert (round(profit, 2), blocks) == (307_066_061.23, 6684)
    assert set(storages) == {"Lattice"}


def test_the_bauxite_model_as_a_shuffled_table_without_air(folder):
    def write():
        worth = np.loadtxt(model, np.int64)
        kept = np.random.default_rng(0).permutation(np.flatnonzero(worth))
        z, y, x = (
            7.5 * one + first
            for one, first in zip(
                np.unravel_index(kept, (26, 120, 120)), (103.75, 7_412_003.75, 512_003.75), strict=True
            )
        )
        rows = lines(
            "{};{};{};{}", zip(x.tolist(), y.tolist(), z.tolist(), worth[kept].tolist(), strict=True)
        )
        (folder / "blocks.csv").write_text("Easting;Northing;Elevation;Value\n" + rows.replace(".", ","))

    model = reference.mine("bauxitemed.dat")
    on_first_rank(write)
    assert plan(folder / "blocks.csv", folder / "pit.csv")[0] == 28_416_592
