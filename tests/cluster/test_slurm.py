"""Real jobs, on the SLURM of two nodes that .ci/with-slurm starts."""

import json
import os
import re
import signal
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from shell import MPIFLOW, ROOT, answer, descendants, mpiflow, run, wait_until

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
    wait_until(lambda: any("  step " in log.read_text() for log in here.glob(f"*-{job}.*")))
    run(["scancel", "--signal=USR1", *how, job])
    wait_until(lambda: field(job, "Restarts") == "1" and field(job, "JobState") == "PENDING")


def node_process(node):
    return int(Path(os.environ["MPIFLOW_TEST_SLURM"], f"{node}.unshare").read_text())


def processes_on(node):
    """Their ids and command lines."""
    for pid in descendants(node_process(node)):
        with suppress(OSError):  # it has just ended, which must not hide the others
            yield pid, Path(f"/proc/{pid}/cmdline").read_text()


def skip_requeue_delay(job):
    # The daemon of the earlier step lingers, and would take the new step's socket with it.
    step = f"[{field(job, 'JobId')}.0]"
    wait_until(lambda: not any(step in line for node in ("node1", "node2") for _, line in processes_on(node)))
    # Not "now": the node refuses a launch from the same second in which it revoked the last one's credential.
    run(["scontrol", "update", f"JobId={job}", "StartTime=now+2"])


def test_submit_through_signal_checkpoint_requeue_and_resume(here):
    mpiflow("generate", "mesh", "g.h5", "--arcs", "1e5")
    options = ["--method", "accelerated", "--nodes", 2, "--time", "10m"]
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


def test_a_scan_and_a_pit_are_requeued_and_end_in_their_files(here):
    rng = np.random.default_rng(0)
    np.save("scan.npy", rng.integers(0, 256, (1200, 1200), np.uint8))
    np.savetxt("worth.dat", rng.integers(-9, 9, 100 * 100 * 20), "%d")
    runs = {
        "mask.npy": ["segment", "scan.npy", "--threshold", 128, "--smoothness", 40],
        "pit.csv": ["pit", "worth.dat", "--shape", "100,100,20"],
    }
    # The paper's method outlasts the way of the signal that SLURM sends ahead of the limit.
    options = ["--method", "accelerated", "--nodes", 2, "--time", "10m"]
    for name, words in runs.items():
        job = mpiflow("submit", *words, "-o", name, *options).stdout.split()[-1]
        interrupt_and_requeue(job, here, "--batch")
        assert not (here / name).exists()
        skip_requeue_delay(job)
        mpiflow(*words, "-o", f"unbroken-{name}")
        finish(job, here)
        assert (here / name).read_bytes() == (here / f"unbroken-{name}").read_bytes()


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
    mpiflow("generate", "rmf-wide", "g.h5", "--arcs", "8e6")  # outlasts the signal's way by seconds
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


ON_TWO_NODES = ["--nodes", 2, "--time", "5m"]
ENDLESS = ["-o", "r.h5", "--method", "concurrent", "--checkpoint-every", "0.2s"]


def submit(*words):
    return mpiflow("submit", *words).stdout.split()[-1]


def rank_on(node, folder):
    return next(pid for pid, line in processes_on(node) if "\0-m\0mpiflow\0" in line and str(folder) in line)


def write_large_scan():
    z, y, x = np.ogrid[:180, :180, :180]
    noise = np.random.default_rng(0).normal(0, 12, (180, 180, 180))
    np.save("scan.npy", (128 + 60 * np.sin(x / 9) * np.sin(y / 9) * np.sin(z / 9) + noise).astype(np.uint8))


def test_jobs_fit_the_memory_that_submit_requests_and_are_killed_with_half(here):
    write_large_scan()
    np.savetxt("worth.dat", np.random.default_rng(0).integers(-9, 6, 150 * 150 * 30), "%d")
    segment = ["segment", "scan.npy", "--threshold", 128, "--smoothness", 6, "--neighbours", 26]
    segment += ["--contrast", 30, "--result", "r.h5"]
    pit = ["pit", "worth.dat", "--shape", "150,150,30"]
    for words, output in ((pit, "pit.csv"), (segment, "mask.npy")):
        job = submit(*words, "-o", output, *ON_TWO_NODES)
        requested = field(job, "MinMemoryNode")
        assert "(optimal)" in finish(job, here) and (here / output).exists()
    half = int(requested.removesuffix("M")) // 2
    starved = submit(*segment, "-o", "half.npy", *ON_TWO_NODES, f"--sbatch=--mem={half}M")
    wait_until(lambda: field(starved, "JobState") not in ("PENDING", "RUNNING", "COMPLETING"))
    assert "xceeded" in (here / f"mpiflow-{starved}.log").read_text()
    assert field(starved, "JobState") != "COMPLETED" and not (here / "half.npy").exists()


@pytest.mark.parametrize("kind", ["strong", "weak"])
def test_a_study_of_a_scan_as_jobs(kind, here):
    np.save("scan.npy", np.random.default_rng(0).integers(0, 256, (60, 60, 60), np.uint8))
    study = ["scale", kind, "segment", "scan.npy", "--threshold", 128, "--repeats", 1, "--time", "5m"]
    for job in re.findall(r"\d+", mpiflow(*study, "--ntasks-per-node", 1, "--slurm").stdout):
        assert field(job, "MinMemoryNode") != "0"
        finish(job, here)
    assert "Verdict on auto: On 2 ranks" in mpiflow("scale", "--report").stdout
    one, two = json.loads((here / "scaling/results.json").read_text())["runs"]
    assert two["hardware"]["hosts"] == 2
    assert two["value"] == one["value"] * (2 if kind == "weak" else 1)


def bytes_through(node):
    (port,) = json.loads(run(["ip", "-json", "-statistics", "link", "show", node]).stdout)
    return port["stats64"]["rx"]["bytes"]


def test_a_plain_job_on_two_nodes_keeps_its_environment_under_export_none(here):
    mpiflow("generate", "mesh", "g.h5", "--arcs", "2e5")
    script = mpiflow(
        "submit", "g.h5", "-o", "r.h5", *ON_TWO_NODES, "--sbatch=--export=NONE", "--dry-run"
    ).stdout
    # As a module would.
    settings = "".join(
        f"export {name}={value}\n"
        for name, value in os.environ.items()
        if re.match("SLURM_CONF|MPIFLOW_CACHE|PYTHON[A-Z]+$", name)
    )
    script = script.replace("\n\n", f"\n{settings}export LOADED=yes\n", 1).replace(
        "warned=0", "srun printenv LOADED\nwarned=0"
    )
    before = bytes_through("node2")
    log = finish(run(["sbatch", "--parsable"], input=script).stdout.strip(), here)
    assert log.count("yes\n") == 2
    assert "on 1 of 2 rank(s)" in log
    assert bytes_through("node2") > before + 10**5
    mpiflow("verify", "g.h5", "r.h5")


def test_a_job_is_requeued_at_its_time_limit(slow, here):
    job = submit(slow.path, *ENDLESS, "--nodes", 2, "--time", "2m", "--warning-time", "115s")
    wait_until(lambda: field(job, "Restarts") == "1")
    run(["scancel", job])
    assert "stopped" in next(here.glob("*.log")).read_text()
    wait_until(lambda: field(job, "JobState") == "CANCELLED")
    finish(submit(slow.path, "-o", "r.h5", "--method", "auto", *ON_TWO_NODES), here)
    mpiflow("verify", slow.path, "r.h5")


def test_a_killed_rank_ends_the_job_and_a_second_job_cannot_disturb_one(slow, here):
    job = submit(slow.path, *ENDLESS, *ON_TWO_NODES)
    wait_until((here / "r.checkpoint.h5").exists)
    twin = submit(slow.path, *ENDLESS, "--sbatch=--nodelist=node2", "--time", "5m")
    wait_until(lambda: field(twin, "JobState") == "FAILED")
    assert field(twin, "ExitCode") == "2:0"
    assert f"SLURM job {job}," in (here / f"mpiflow-{twin}.log").read_text()
    assert field(job, "JobState") == "RUNNING"

    os.kill(rank_on("node2", here), signal.SIGKILL)
    start = time.monotonic()
    wait_until(lambda: field(job, "JobState") == "FAILED")
    assert time.monotonic() - start < 30
    assert "a rank was killed" in (here / f"mpiflow-{job}.log").read_text()
    steps = answer("info", "r.checkpoint.h5")["steps"]
    finish(
        submit(slow.path, "-o", "r.h5", "--method", "auto", "--sbatch=--nodelist=node2", "--time", "5m"), here
    )
    assert answer("info", "r.h5")["steps"] > steps > 0
    mpiflow("verify", slow.path, "r.h5")


def test_a_job_outlives_its_second_node(here):
    mpiflow("generate", "mesh", "g.h5", "--arcs", "1e5")
    job = submit("g.h5", "-o", "r.h5", "--method", "accelerated", "--checkpoint-every", "0.2s", *ON_TWO_NODES)
    wait_until((here / "r.checkpoint.h5").exists)
    os.kill(node_process("node2"), signal.SIGKILL)
    # As the controller does by itself, after SlurmdTimeout.
    run(["scontrol", "update", "NodeName=node2", "State=DOWN", "Reason=silent"])
    run(["scontrol", "update", "NodeName=node2", "State=RESUME"])
    wait_until(lambda: field(job, "Restarts") == "1" and field(job, "JobState") == "PENDING")
    skip_requeue_delay(job)
    finish(job, here)
    mpiflow("verify", "g.h5", "r.h5")


def test_one_task_of_an_array_is_requeued_alone(here):
    for task, arcs in enumerate(["2e3", "2e3", "1e5"]):
        mpiflow("generate", "mesh", f"g{task}.h5", "--arcs", arcs, "--seed", task)
    options = ["--method", "accelerated", "--sbatch=--array=0-2", "--log", "run.log", *ON_TWO_NODES]
    array = submit("g%a.h5", "-o", "r.h5", *options)
    last = f"{array}_2"  # the one whose own id is the array's
    wait_until(lambda: (here / "run-2.log").exists() and "balancing" in (here / "run-2.log").read_text())
    run(["scancel", "--signal=USR1", "--batch", last])
    wait_until(lambda: field(last, "Restarts") == "1" and field(last, "JobState") == "PENDING")
    skip_requeue_delay(last)
    for task in range(3):
        wait_until(lambda task=task: field(f"{array}_{task}", "JobState") == "COMPLETED")
        assert (here / f"run-{task}.log").read_text().count("read as") == 1 + (task == 2)
        mpiflow("verify", f"g{task}.h5", f"r-{task}.h5")


def in_step(tasks, commands, status=0, **variables):
    return run(["srun", "--mpi=pmi2", "-N", 1, "-n", tasks, "bash", "-c", commands], status, **variables)


def test_commands_in_the_shell_of_a_step(small, here):
    solve = f"mpiflow solve {small.path} --json"
    answers = in_step(1, f"{solve} && {solve} && UCX_TLS=self,sm {solve} -n 2").stdout.splitlines()
    assert [json.loads(line)["ranks"] for line in answers] == [1, 1, 2]
    first_only = '[ "$SLURM_PROCID" != 0 ] || '
    done = in_step(
        2, f"{first_only}{{ mpiflow info {small.path} && mpiflow submit {small.path} --time 5m; }}"
    )
    assert "on 1 rank(s)" in finish(done.stdout.split()[-1], here)
    assert "srun --overlap" in in_step(2, first_only + solve, 2, MPIFLOW_START_SECONDS="1").stderr
    done = in_step(2, f"{solve} && {solve}", 2)
    assert json.loads(done.stdout)["ranks"] == 2
    assert "srun --overlap" in done.stderr


def test_submit_takes_levels(small, here):
    job = mpiflow("submit", "levels", small.path, "-o", "l.h5", "--nodes", 2, "--time", "10m").stdout.split()[
        -1
    ]
    assert "finite level(s) (optimal)" in finish(job, here)
    assert answer("info", "l.h5")["value"] == small.value
    mpiflow("verify", small.path, "l.h5")


def test_flags_outrank_the_variables_of_sbatch(small, here):
    site = {
        "SBATCH_TIMELIMIT": "7",
        "SBATCH_JOB_NAME": "site",
        "SBATCH_NO_REQUEUE": "1",
        "SBATCH_ACCOUNT": "other",
    }
    words = ["submit", small.path, "--sbatch=--hold", "--account", "mine"]
    for flags, limit, name in (
        (["--time", "3m", "--job-name", "own"], "00:03:00", "own"),
        ([], "00:07:00", "site"),
    ):
        job = mpiflow(*words, *flags, **site).stdout.split()[-1]
        found = [field(job, one) for one in ("TimeLimit", "JobName", "Requeue", "Account")]
        run(["scancel", job])
        assert found == [limit, name, "1", "mine"]
