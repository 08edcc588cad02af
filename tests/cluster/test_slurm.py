"""Real jobs, on the one-node SLURM that .ci/with-slurm starts."""

import json
import os
import re

import pytest
from shell import MPIFLOW, ROOT, answer, mpiflow, run, wait_until

pytestmark = pytest.mark.skipif(
    not os.environ.get("MPIFLOW_TEST_SLURM"),
    reason="no SLURM for tests: run under `.ci/isolated .ci/with-slurm`",
)


def field(job, name):
    return re.search(rf"\b{name}=(\S+)", run(["scontrol", "show", "job", job]).stdout)[1]


def sbatch(script, *arguments):
    return run(["sbatch", "--parsable", ROOT / "jobs" / script, *arguments]).stdout.strip()


def finish(job, here):
    wait_until(lambda: field(job, "JobState") in ("COMPLETED", "FAILED", "CANCELLED"))
    log = next(here.glob(f"*-{job}.*")).read_text()
    assert field(job, "JobState") == "COMPLETED", log
    return log


def interrupt_and_requeue(job, here, *how):
    """Warn the job once it is solving, and wait until it has requeued itself."""
    wait_until(lambda: any("balancing" in log.read_text() for log in here.glob(f"*-{job}.*")))
    run(["scancel", "--signal=USR1", *how, job])
    wait_until(lambda: field(job, "Restarts") == "1" and field(job, "JobState") == "PENDING")


def skip_requeue_delay(job):
    # Not "now": the node refuses a launch from the same second in which it revoked the last one's credential.
    run(["scontrol", "update", f"JobId={job}", "StartTime=now+2"])


def test_submit_through_signal_checkpoint_requeue_and_resume(here):
    mpiflow("generate", "mesh", "g.h5", "--arcs", "1e5")
    options = ["--method", "accelerated", "--ntasks-per-node", 2, "--time", "10m"]
    job = mpiflow("submit", "g.h5", "-o", "r.h5", *options).stdout.split()[-1]
    interrupt_and_requeue(job, here, "--batch")
    stopped = answer("info", "r.checkpoint.h5")
    assert not stopped["finished"]
    skip_requeue_delay(job)
    steps = [
        int(step) for step in re.findall(r"balancing  step (\d+)", finish(job, here).partition("to go on")[2])
    ]
    assert steps[0] > stopped["steps"] > 0
    assert answer("info", "r.h5")["status"] != "stopped"
    mpiflow("verify", "g.h5", "r.h5")


def test_a_cancelled_job_saves_and_stays_cancelled(slow, here):
    job = mpiflow(
        "submit", slow.path, "--method", "concurrent", "--ntasks-per-node", 2, "--time", "5m"
    ).stdout.split()[-1]
    wait_until(lambda: any("balancing" in log.read_text() for log in here.glob("*.log")))
    run(["scancel", job])
    wait_until(lambda: field(job, "JobState") == "CANCELLED")
    assert field(job, "Restarts") == "0"
    assert answer("info", "slow.result.checkpoint.h5")["steps"] > 0


def test_the_solve_script_requeues(here):
    mpiflow("generate", "rmf-wide", "g.h5", "--arcs", "4e6")  # outlasts the signal's way by seconds
    job = sbatch("solve.sbatch", "g.h5", "r.h5")
    interrupt_and_requeue(job, here)
    skip_requeue_delay(job)
    assert "(optimal)" in finish(job, here)
    mpiflow("verify", "g.h5", "r.h5")


def test_the_track_and_scale_scripts(small, here):
    (here / "u.csv").write_text("epoch,arc,capacity\n1,0,0\n")
    assert "epoch 1" in finish(sbatch("track.sbatch", small.path, "u.csv", "r.h5"), here)
    assert "speed-up" in finish(sbatch("scale.sbatch", "strong", small.path, "--repeats", 1), here)


def test_a_weak_study_as_jobs(here):
    study = [
        "scale",
        "weak",
        "--family",
        "mesh",
        "--arcs",
        10000,
        "--repeats",
        1,
        "--ntasks-per-node",
        2,
        "--time",
        "5m",
    ]
    for job in re.findall(r"\d+", mpiflow(*study, "--slurm").stdout):
        finish(job, here)
    mpiflow(*study, "--report")
    one, two = json.loads((here / "scaling/results.json").read_text())["medians"]
    assert two["arcs"] == pytest.approx(2 * one["arcs"], rel=0.05)


def test_doctor_under_srun(here):
    assert "2 on 1 host" in run(["srun", "--mpi=pmi2", "-n", 2, *MPIFLOW, "doctor"]).stdout
    assert run(["srun", "--mpi=none", "-n", 2, *MPIFLOW, "doctor"], status=2).stderr.count("--mpi=pmi2") == 1
