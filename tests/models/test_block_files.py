"""What a block model's file says about its blocks."""

import csv
import re

import pyarrow
import pyarrow.parquet
import pytest
from ranks import on_first_rank, run_job, saved_file

import mpiflow
from mpiflow.inspection.model_pictures import plot_any

pytestmark = pytest.mark.mpi

BLOCKS = [(i, j, k) for k in range(3) for j in range(7) for i in range(7)]


def worth(i, j, k):
    """Ore of 50 under two benches of waste. As cubes, the pit has 19 blocks and a profit of 32."""
    return 50 if (i, j, k) == (3, 3, 0) else -1


def centre(i, j, k):
    return f"{5 + 10 * i},{5 + 10 * j},{5 + 10 * k}"


def sized(*at):
    return f"{centre(*at)},10,10,10,{worth(*at)}"


def plain(*at):
    return f"{centre(*at)},{worth(*at)}"


def planned(path, target="pit.csv", **flags):
    return run_job("pit", path, {"target": str(path.parent / target), **flags})[0].model


def model_of(folder, head, row, tail=""):
    return saved_file(
        folder / "model.txt", head + "\n" + "".join(f"{row(*block)}\n" for block in BLOCKS) + tail
    )


VULCAN = """centroid_x,centroid_y,centroid_z,dim_x,dim_y,dim_z,value
Variable descriptions:,,,,,,Net
Variable types:,,,,,,float
Variable defaults:,,,,,,-99"""
ROTATED = "XC,YC,ZC,VALUE,ANGLE1,ANGLE2,ROTAXIS1,ROTAXIS2"


@pytest.mark.parametrize(
    "head, row, profit, doubt",
    [
        ("Title\n1 7 7 3 10.0 10.0 2.5 20.0 20.0 5.0 1\nvalue", worth, 48, ""),
        (VULCAN, sized, 32, ""),
        ("EAST,NORTH,RL,_EAST,_NORTH,_RL,VALUE", sized, 32, ""),
        ("x,y,z,value\nm,m,m,$", plain, 32, ""),
        ("x,y,z,value", lambda *at: plain(*at).replace("-1", "(1)"), 32, ""),
        ("x,y,z,Value ($/t),Total profit", lambda *at: f"{centre(*at)},1,{worth(*at)}", 32, ""),
        ("x,y,z,value\nm,m,m,$/t", plain, 32, "by the tonne"),
        ("x,y,depth,value", lambda i, j, k: f"{centre(i, j, 2 - k)},{worth(i, j, k)}", 32, "point down"),
        (ROTATED, lambda *at: f"{plain(*at)},30,0,3,1", 32, "may be rotated"),
        (ROTATED, lambda *at: f"{plain(*at)},0,0,3,1", 32, ""),
        ("# azimuth: 0 degrees\n# dip: 25 degrees\nx,y,z,value", plain, 32, "may be rotated"),
        ("# azimuth: 0 degrees\n# dip: 0 degrees\nx,y,z,value", plain, 32, ""),
        (
            "x,y,z,value\nm,m,m below surface,$",
            lambda i, j, k: f"{centre(i, j, 2 - k)},{worth(i, j, k)}",
            32,
            "point down",
        ),
        ("x,y,z,Au_gpt", plain, 32, "by the tonne"),
        ("x,y,z,value", lambda *at: plain(*at) if any(at) else "5,5,5,-999", 32, "code for missing"),
        ("x,y,z,value", lambda *at: plain(*at) if any(at) else "5,5,5,-1.0e21", 32, "code for missing"),
        (
            "x,y,z,value",
            lambda i, j, k: plain(i, j, k) if j or k else f"{centre(i, j, k)},{-999 + i}",
            32,
            "",
        ),
    ],
)
def test_the_profit_and_the_doubts(head, row, profit, doubt, folder, heard):
    assert planned(model_of(folder, head, row)).facts["profit"] == profit
    assert doubt in (said := heard()) and bool(said) == bool(doubt)


def test_the_count_of_rows_that_psql_adds(folder):
    path = model_of(folder, "x|y|z|value", lambda *at: plain(*at).replace(",", "|"), "(147 rows)\n")
    assert planned(path).facts["profit"] == 32


def test_refusals(folder):
    for head, row, message in (
        (ROTATED, lambda *at: f"{plain(*at)},90,30,3,1", "rotated out of the level"),
        ("x,y,z,value\nm,m,ft,$", plain, "differ in their units"),
        ("x,y,z,value\ndeg,deg,m,$", plain, "differ in their units"),
        ("x,y,z,value", lambda *at: "", "no rows"),
    ):
        with pytest.raises(mpiflow.InputError, match=message):
            planned(model_of(folder, head, row))


@pytest.mark.parametrize(
    "kind, target", [("csv", "pit.csv"), ("parquet", "pit.csv"), ("parquet", "pit.parquet")]
)
def test_a_column_in_the_names_of_folders(kind, target, folder):
    def write():
        for k in range(3):
            (place := folder / f"model/z={5 + 10 * k}").mkdir(parents=True)
            rows = [
                {"x": 10 * i, "y": 10 * j, "value": worth(i, j, k)} for i, j, bench in BLOCKS if bench == k
            ]
            if kind == "parquet":
                pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), place / "part.parquet")
            else:
                (place / "part.csv").write_text(
                    "x,y,value\n" + "".join("{x},{y},{value}\n".format(**one) for one in rows)
                )

    on_first_rank(write)
    assert planned(folder / "model", target).facts == {"profit": 32, "blocks": 19}
    path = folder / target
    rows = (
        csv.DictReader(path.read_text().splitlines())
        if "csv" in target
        else pyarrow.parquet.read_table(path).to_pylist()
    )
    assert sorted(int(row["z"]) for row in rows if int(row["pit"])) == [5] + [15] * 5 + [25] * 13


def test_the_summary_tells_what_may_limit_the_pit(folder):
    assert "touches the model's floor, which" in planned(model_of(folder, "x,y,z,value", plain)).summary
    section = saved_file(folder / "section.txt", "-9\n-9\n-9\n-1\n5\n-1\n")
    assert "touches" not in planned(section, shape=[3, 1, 2]).summary
    assert "west side" in planned(saved_file(section, "-9\n-9\n-9\n5\n-1\n-1\n"), shape=[3, 1, 2]).summary


def test_the_plot_draws_the_latest_pit(folder):
    planned(model_of(folder, "x,y,z,value", plain), "first.csv")
    blocks = planned(folder / "first.csv", "second.csv", slope="80").facts["blocks"]
    on_first_rank(lambda: plot_any(str(folder / "second.csv"), None, str(folder / "pit.svg")))
    assert int(re.search(r"(\d+) blocks", (folder / "pit.svg").read_text())[1]) == blocks == 3
