"""Lower bounds, vertex capacities and revenue factors on the command line."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from projects import run_in_process
from shell import ROOT, mpiflow

PIPES = "pipes.csv --source Well --sink Town --lower min_flow"


@pytest.fixture(autouse=True)
def project(here):
    for name in ("pipes.csv", "stations.csv", "ore.csv"):
        shutil.copy(ROOT / "examples" / name, here)


def test_a_moved_project_resumes_and_verifies(here):
    run_in_process(
        f"solve {PIPES} --vertex-capacities stations.csv -o r.h5 --checkpoint c.h5 --max-steps 6", status=75
    )
    Path("moved").mkdir()
    for path in here.glob("*.*"):
        path.rename(here / "moved" / path.name)
    assert run_in_process("resume moved/c.h5 --json", status=0).facts["value"] == 9
    Path("moved").rename("again")
    run_in_process("verify again/pipes.csv again/r.h5", status=0)
    assert (
        "the vertex capacities" in run_in_process("convert again/r.h5 again/stations.csv", status=2).messages
    )
    run_in_process("convert again/r.h5 rows.csv --to rows", status=0)
    assert pd.read_csv("rows.csv")["against_cut"].tolist() == [0, 0, 0, 0, 1]


def test_changed_constraints_cannot_resume():
    job = f"solve {PIPES} --vertex-capacities stations.csv --checkpoint c.h5"
    run_in_process(f"{job} --max-steps 1", status=75)
    Path("stations.csv").write_text("Pump,7\n")
    assert "stations.csv differs" in run_in_process(f"{job} --resume", status=2).messages


def test_bounds_that_cannot_be_met_end_with_the_status_2():
    Path("stations.csv").write_text("Well,0\n")
    refusal = run_in_process(f"solve {PIPES} --vertex-capacities stations.csv", status=2).messages
    assert "cannot be met, by 1" in refusal and "must pass on 1, but can take in only 0" in refusal


@pytest.mark.parametrize(
    "verb", ["levels", "batch --outages", "track --updates pipes.csv", "submit levels --dry-run"]
)
def test_other_jobs_refuse_them_by_name(verb):
    run_in_process(f"convert {PIPES} pipes.h5", status=0)
    words, _, flags = verb.partition(" --")
    for graph in (PIPES, "pipes.h5"):
        command = (
            f"{words} {graph} {'--' + flags if flags else ''} -o out.{'csv' if words == 'batch' else 'h5'}"
        )
        assert "cannot honour lower bounds" in run_in_process(command, status=2).messages


def test_submit_passes_them_on():
    script = run_in_process(
        f"submit solve {PIPES} --vertex-capacities stations.csv -o r.h5 --dry-run", status=0
    ).printed
    assert "--lower=min_flow" in script and f"--vertex-capacities={Path('stations.csv').resolve()}" in script


def test_a_stored_checkpoint_of_revenue_factors_goes_on():
    shutil.copy(ROOT / "tests/stored/version-5/revenue-checkpoint.h5", "c.h5")
    facts = run_in_process("resume c.h5 --json", status=0).facts
    assert [pit["blocks"] for pit in facts["pits"]] == [0, 218, 346, 622]
    assert Path("pits-by-pit.png").exists()


def test_a_second_file_does_not_replace_the_first():
    refusal = mpiflow(
        "solve", *PIPES.split(), "--vertex-capacities=stations.csv", "--vertex-capacities=b.csv", status=2
    )
    assert "only once" in refusal.stderr
