"""Shards, amounts and updates, as the command line takes them."""

import json

import pandas
import pytest
from shell import answer, mpiflow, run

ROADS = "from,to,capacity\nS,A,10\nA,T,8\nS,T,3\n"


def test_every_verb_takes_shards(here):
    (here / "parts").mkdir()
    for k, line in enumerate(ROADS.splitlines()[1:]):
        (here / f"parts/{k}.csv").write_text(f"from,to,capacity\n{line}\n")
    files, ends = [f"parts/{k}.csv" for k in range(3)], ["--source", "S", "--sink", "T"]
    mpiflow("solve", *files, *ends, "-o", "parts/r.h5", "--max-steps", 0, "-n", 2, status=75)
    assert answer("resume", "parts/r.checkpoint.h5", "--graph", *files)["value"] == 11
    assert "both are optimal" in mpiflow("verify", "parts", "parts/r.h5").stderr
    assert "needs that file" in mpiflow("convert", "parts", files[0], status=2).stderr
    run(["bash", "-c", mpiflow("submit", "parts/*.csv", *ends, "--launcher", "env", "--dry-run").stdout])
    assert answer("info", "parts.result.h5")["value"] == 11


@pytest.mark.parametrize(
    ("listed", "value"),
    [
        ("id,amount\nS,4\nA,2.5\n", 6.5),
        ("S;4\nA;2,5\n", 6.5),
        ("S 4\nA\n", 11),
        ("S\t1\nA\t2\n", 3),
        ("S\nA\n", 11),
    ],
)
def test_a_second_column_gives_amounts(listed, value, here):
    (here / "g.csv").write_text(ROADS)
    (here / "s.txt").write_text(listed)
    assert answer("solve", "g.csv", "--source", "@s.txt", "--sink", "T", "-o", "r.h5")["value"] == value
    (here / "s.txt").unlink()
    assert "both are optimal" in mpiflow("verify", "g.csv", "r.h5").stderr


def test_a_bad_amount_names_its_line(here):
    (here / "g.csv").write_text(ROADS)
    (here / "s.txt").write_text("S,4\nA,-2\n")
    done = mpiflow("solve", "g.csv", "--source", "@s.txt", "--sink", "T", status=2)
    assert "s.txt:2: the amount '-2' is negative" in done.stderr


@pytest.mark.parametrize(
    ("updates", "message"),
    [
        ("epoch,from,to,capacity_change\n1,A,T,2\n", "differences"),
        ("day,hour,from,to,capacity\n1,1,A,T,5\n1,2,A,T,2\n", "both 'day' and 'hour'"),
    ],
)
def test_updates_that_would_be_misread_are_refused(updates, message, here):
    (here / "g.csv").write_text(ROADS)
    (here / "u.csv").write_text(updates)
    assert (
        message
        in mpiflow("track", "g.csv", "--source", "S", "--sink", "T", "--updates", "u.csv", status=2).stderr
    )


def test_parquet_updates(here):
    (here / "g.csv").write_text(ROADS)
    pandas.DataFrame({"capacity": [5, 1], "from": ["A", "S"], "to": "T", "day": [1, 2]}).to_parquet(
        "u.parquet"
    )
    done = mpiflow("track", "g.csv", "--source", "S", "--sink", "T", "--updates", "u.parquet", "--json")
    assert [json.loads(line)["value"] for line in done.stdout.splitlines()] == [11, 8, 6]
