"""Job scripts, run by bash with stand-ins for SLURM's commands."""

import os
import re

import pytest
from shell import ROOT, answer, mpiflow, run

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


@pytest.mark.parametrize(
    ("given", "clock"),
    [("1-00", "24:00:00"), ("1-12:30", "36:30:00"), ("2-0:0:60", "48:01:00"), ("120", "0:02:00")],
)
def test_times_as_slurm_writes_them(given, clock, small):
    done = mpiflow("submit", small.path, "--time", given, "--dry-run")
    assert f"#SBATCH --time={clock}\n" in done.stdout
    assert ("gets 2 minutes" in done.stderr) == (given == "120")


def test_memory_follows_the_header_unless_the_user_chose(here):
    (here / "g.max").write_text("p max 100000000 1000000000\n")
    requests = [
        int(re.search(r"--mem=(\d+)M", mpiflow("submit", "g.max", "--nodes", nodes, "--dry-run").stdout)[1])
        for nodes in (1, 10)
    ]
    assert 30_000 < requests[0] < 200_000
    assert requests[0] / 10 < requests[1] < requests[0] / 3  # a header cannot rule out a ghost for each link
    for option, is_short in [("--mem=1G", True), ("--mem-per-cpu=500", True), ("--mem=1T", False)]:
        done = mpiflow("submit", "g.max", f"--sbatch={option}", "--dry-run")
        assert done.stdout.count("#SBATCH --mem") == 1
        assert ("but asks for" in done.stderr) == is_short


@pytest.mark.parametrize("script", ["submit", "scale", "solve.sbatch", "track.sbatch", "scale.sbatch"])
def test_every_script_separates_array_tasks_and_explains_a_kill(script, small, here):
    (here / "srun").write_text('#!/bin/sh\necho "$SLURM_EXPORT_ENV $*"\nexit "$STATUS"\n')
    (here / "scontrol").write_text('#!/bin/sh\necho "$*"\n')
    for name in ("srun", "scontrol"):
        (here / name).chmod(0o755)
    words = {
        "submit": [small.path, "-o", "r.h5"],
        "solve.sbatch": [small.path, "r.h5"],
        "track.sbatch": [small.path, "u.csv", "r.h5"],
    }.get(script, ["strong", small.path, "-o", "r", "--ranks", 2])
    if script.endswith(".sbatch"):
        command = ["bash", ROOT / "jobs" / script, *words]
    else:
        command = ["bash", "-c", mpiflow(script, *words, "--dry-run").stdout]
    job = {"PATH": f"{here}:{os.environ['PATH']}", "SLURM_JOB_ID": "7", "SLURM_ARRAY_JOB_ID": "7"}
    job |= {"SLURM_ARRAY_TASK_ID": "2", "SLURM_NTASKS": "1", "SLURM_NTASKS_PER_NODE": "1"}
    killed = run(command, status=137, STATUS="137", **job)
    assert re.match(r"ALL .*--kill-on-bad-exit=1 .*\br-2\b", killed.stdout)
    assert "a rank was killed" in killed.stderr
    stopped = run(command, status=75, STATUS="75", **job)
    assert stopped.stdout.endswith("requeue 7_2\n") == ("scale" not in script)


def test_a_tasks_log_and_slurms_own_time(small):
    words = ["--sbatch=--array=0-2", "--log", "run-%a-5%.log", "--sbatch=--time=8"]
    lines = mpiflow("submit", small.path, *words, "--dry-run").stdout.splitlines()
    assert {"#SBATCH --output=run-%a-5%%.log", "#SBATCH --signal=B:USR1@120"} <= set(lines)


def test_a_job_does_not_inherit_the_memory_of_the_job_that_submits_it(small, here):
    (here / "sbatch").write_text('#!/bin/sh\necho "7${SLURM_MEM_PER_CPU:-}"\n')
    (here / "sbatch").chmod(0o755)
    inside = {"PATH": f"{here}:{os.environ['PATH']}", "SLURM_JOB_ID": "6", "SLURM_MEM_PER_CPU": "500"}
    assert mpiflow("submit", small.path, **inside).stdout == "Submitted batch job 7\n"


def test_a_tracking_job(project):
    job = ["submit", "track", "network.max", "--launcher", "env", "--dry-run", "--updates"]
    assert "no standard input" in mpiflow(*job, "-", status=2).stderr
    run(["bash", "-c", mpiflow(*job, "day.csv", "-o", "day.h5").stdout])
    assert (answer("info", "day.h5")["epochs"], answer("info", "day.h5")["value"]) == (4, 15)
