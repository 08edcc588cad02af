"""Job scripts, run by bash with stand-ins for SLURM's commands."""

import os

import pytest
from shell import answer, mpiflow, run

AWKWARD = "a b'c\"d$(touch planted)`touch planted`%j;#*"


def test_awkward_paths_stay_text_and_requeues_are_bounded(slow, here):
    folder = here / AWKWARD
    folder.mkdir()
    graph = slow.path.rename(folder / f"-{AWKWARD}.max")
    for name in ("scontrol", "module"):
        (here / name).write_text(f'#!/bin/sh\necho "$@" >> {name}.calls\n')
        (here / name).chmod(0o755)
    words = [
        "submit",
        graph,
        "-o",
        folder / "r.h5",
        "--launcher",
        "env",
        "--module",
        AWKWARD,
        "--max-requeues",
        1,
    ]
    script = mpiflow(*words, "--method", "concurrent", "--time-limit", "0.1s", "--dry-run").stdout
    job = {"PATH": f"{here}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    for restarts in ("0", "1"):
        run(["bash", "-c", script], status=75, SLURM_RESTART_COUNT=restarts, **job)
    assert (here / "scontrol.calls").read_text() == "requeue 7\n"
    assert (here / "module.calls").read_text() == f"load {AWKWARD}\n" * 2
    run(["bash", "-c", mpiflow(*words, "--method", "auto", "--dry-run").stdout], **job)
    assert answer("info", folder / "r.h5")["value"] == slow.value
    assert not list(here.rglob("planted"))


def test_directives(small):
    options = ["--nodes", 3, "--time", "90m", "--account", "a b", "--log", "100%.log", "--sbatch=--mem=8G"]
    lines = mpiflow(
        "submit", small.path, *options, "--slurm-partition", "long", "--dry-run"
    ).stdout.splitlines()
    expected = ["nodes=3", "time=1:30:00", 'account="a b"', "output=100%%.log", "mem=8G", "partition=long"]
    assert {f"#SBATCH --{option}" for option in expected} <= set(lines)


@pytest.mark.parametrize(
    "words", [["-o", "a\nb"], ["--account", "a\ntouch x"], ["--job-name", 'a"b'], ["--sbatch=touch x"]]
)
def test_what_a_script_cannot_hold_is_refused(words, small):
    assert mpiflow("submit", small.path, *words, "--dry-run", status=2).stdout == ""
