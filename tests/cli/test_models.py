"""`segment`, `pit` and `levels` as users run them."""

import re
import shutil

import numpy as np
import pytest
from shell import ROOT, answer, mpiflow


@pytest.fixture(autouse=True)
def examples(here):
    shutil.copytree(ROOT / "examples", here, dirs_exist_ok=True)


def test_a_stopped_pit_is_written_by_resume(here):
    stopped = answer("pit", "blocks.csv", "-o", "pit.csv", "--max-steps", 1, "-n", 2, status=75)
    assert stopped["profit"] is None and not (here / "pit.csv").exists()
    found = answer("resume", "pit.checkpoint.h5")
    *_, worth, mined = np.loadtxt("pit.csv", delimiter=",", skiprows=1).T
    assert (found["profit"], found["blocks"]) == (worth @ mined, mined.sum()) and found["profit"] > 0
    said = mpiflow("pit", "blocks.csv", "-o", "again.csv").stderr
    assert f"profit {found['profit']}, from mining {found['blocks']} of {len(mined)} blocks; wrote" in said
    assert found["input"]["block_size"] == [10, 10, 10] and found["input"]["origin"] == [1005, 2005, 305]


def test_solve_points_to_the_right_verb(here):
    for name, verb in (("ring.png", "segment"), ("blocks.csv", "pit")):
        assert f"`mpiflow {verb}`" in mpiflow("solve", name, status=2).stderr
    (here / "g.graph").write_text("5 10\n" + "".join(" ".join(set("12345") - {k}) + "\n" for k in "12345"))
    assert "mpiflow pit" not in mpiflow("solve", "g.graph", status=2).stderr


def test_submit_sizes_the_memory_and_refuses_early(here):
    np.lib.format.open_memmap("scan.npy", "w+", np.uint8, (512,) * 3).flush()
    script = mpiflow("submit", "segment", "scan.npy", "-o", "m.nii.gz", "--threshold", -9, "--dry-run").stdout
    # The manual gives a peak of 7.5 GiB for a hard scan of this size.
    assert 7_700 < int(re.search(r"--mem=(\d+)M", script)[1]) < 12_000
    assert "mpiflow segment" in script and "--threshold=-9.0" in script and '}".nii.gz' in script
    refusal = mpiflow("submit", "pit", "blocks.csv", "-o", "p.csv", "--slope", 95, status=2)
    assert "at most 90" in refusal.stderr
    assert "submit pit" in mpiflow("submit", "network.max", "--slope", 45, status=2).stderr


def test_nested_pits_stop_resume_and_are_drawn(here):
    answer(
        "pit",
        "blocks.csv",
        "-o",
        "p.csv",
        "--factors",
        "1,.5",
        "--result",
        "l.h5",
        "--max-steps",
        4,
        status=75,
    )
    found = answer("resume", "l.checkpoint.h5", "-n", 2)
    *_, worth, number, factor = np.loadtxt("p.csv", delimiter=",", skiprows=1).T
    assert [(row["factor"], row["value"]) for row in found["pits"]] == [
        (f, worth @ (factor < f)) for f in (0.5, 1)
    ]
    assert (found["profit"], found["blocks"]) == (worth @ (number > 0), np.count_nonzero(number))
    assert (here / "p-by-pit.png").exists() and "all levels are right" in mpiflow(
        "verify", "blocks.csv", "l.h5"
    ).stderr
    assert "twice" in mpiflow("pit", "blocks.csv", "-o", "p.csv", "--factors", "1,1.0", status=2).stderr


def test_levels_keep_their_weights_and_no_other_run_takes_their_checkpoint(here):
    (here / "w.csv").write_text("2,3\n3,0\n")
    flags = ["network.max", "--checkpoint", "c.h5", "--resume"]
    assert answer("levels", *flags, "--weights", "w.csv", "-o", "l.h5", "--max-steps", 1, status=75)["exact"]
    assert "other weights" in mpiflow("levels", *flags, status=2).stderr
    assert "a run for the levels" in mpiflow("track", *flags, "--updates", "day.csv", status=2).stderr
    (here / "w.csv").unlink()
    assert answer("resume", "c.h5")["value"] == 23
    mpiflow("convert", "l.h5", "l.csv")
    assert (here / "l.csv").read_text().splitlines()[:3] == [
        "vertex,numerator,denominator,level",
        "1,1,0,inf",
        f"2,2,3,{2 / 3}",
    ]
    assert "does not take --gap" in mpiflow("submit", "levels", "network.max", "--gap", 1, status=2).stderr
