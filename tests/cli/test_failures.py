"""Stops, kills, full disks and broken installations."""

import json
import os
import re
import shlex
import shutil
import signal
import sys
from pathlib import Path

import pytest
from shell import (
    MPIFLOW,
    ROOT,
    TIME_OUT_SECONDS,
    answer,
    descendants,
    has_ended,
    mpiflow,
    run,
    start,
    wait_until,
)

from mpiflow.parallel import launch

ENDLESS = ["--method", "concurrent", "--checkpoint", "c.h5", "--checkpoint-every", "0.1s"]


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGUSR1, 1), (signal.SIGTERM, 2), (signal.SIGINT, 2)])
def test_a_signal_stops_with_the_command_that_resumes(number, ranks, slow, here):
    process = start([*MPIFLOW, "solve", slow.path, *ENDLESS, "-n", ranks, "-o", "r.h5"])
    wait_until((here / "c.h5").exists)
    process.send_signal(number)
    _, messages = process.communicate(timeout=TIME_OUT_SECONDS)
    assert process.returncode == 75
    assert "not the checkpoint of a finished run" in mpiflow("solve", slow.path, *ENDLESS, status=2).stderr
    slow.path.rename("moved.max")
    command = shlex.split(messages.rpartition("to go on: mpiflow")[2])
    assert "--graph" in mpiflow(*command, status=2).stderr
    assert answer(*command, "--graph", "moved.max", "--method", "auto")["value"] == slow.value
    mpiflow("verify", "moved.max", "r.h5")


def test_each_stop_without_a_named_checkpoint_gets_a_new_file(small, here):
    for steps in (1, 2):
        assert answer("solve", small.path, "--max-steps", steps, status=75)["status"] == "stopped"
    assert answer("info", "small.checkpoint.h5")["steps"] == 1
    assert answer("resume", "small.checkpoint-2.h5")["value"] == small.value


@pytest.mark.parametrize("victim", ["rank", "command"])
def test_a_killed_process_takes_the_others_along(victim, slow, here):
    process = start([*MPIFLOW, "solve", slow.path, *ENDLESS, "-n", 2])
    wait_until((here / "c.h5").exists)
    family = descendants(process.pid)
    os.kill(family[-1] if victim == "rank" else process.pid, signal.SIGKILL)
    process.communicate(timeout=30)
    assert process.returncode == (1 if victim == "rank" else -9)
    wait_until(lambda: all(map(has_ended, family)))


@pytest.mark.skipif(not launch.bundled_program("mpiexec.gforker"), reason="needs the bundled MPICH")
def test_a_killed_run_leaves_no_shared_memory_to_break_a_later_one(slow, here):
    process = start([*MPIFLOW, "solve", slow.path, *ENDLESS, "-n", 2])
    wait_until((here / "c.h5").exists)
    rank = descendants(process.pid)[-1]
    segments = re.findall(r"/dev/shm/mpich\S+", Path(f"/proc/{rank}/maps").read_text())
    os.kill(rank, signal.SIGKILL)
    process.communicate(timeout=30)
    assert segments
    assert not any(map(os.path.exists, segments))


@pytest.mark.parametrize("fault", ["raise ZeroDivisionError('planted')", "sys.exit(0)"])
def test_an_error_on_one_rank_ends_all_with_one_message(fault, small, here):
    (here / "faulty.py").write_text(
        "import sys, mpiflow.cli, mpiflow.balancing.sweeps as sweeps\n"
        "from mpi4py import MPI\n"
        f"def fail(*arguments): {fault}\n"
        "if MPI.COMM_WORLD.rank == 1: sweeps.sweep = fail\n"
        "sys.exit(mpiflow.cli.main())\n"
    )
    (here / "r.h5").write_text("earlier")
    command, variables = launch.launcher(3)
    done = run(
        [*command, sys.executable, "faulty.py", "solve", small.path, "-o", "r.h5"], status=1, **variables
    )
    assert done.stderr.count("mpiflow: rank 1: ") == done.stderr.count("mpiflow:") == 1
    assert (here / "r.h5").read_text() == "earlier"


def test_random_kills_lose_nothing(here):
    done = run([sys.executable, "-m", "benchmarks.kills", "--kills", 4], PYTHONPATH=str(ROOT))
    assert "4 kills" in done.stdout


@pytest.mark.skipif(
    os.geteuid() != 0 or not shutil.which("unshare"), reason="mounting a small disk needs root"
)
def test_a_full_disk_leaves_the_earlier_files_whole(slow, here):
    script = """
        mkdir disk && mount -t tmpfs -o size=2m none disk || exit 9
        mpiflow solve slow.max --max-steps 1 --checkpoint disk/c.h5 -o disk/r.h5 -q
        cat /dev/zero > disk/filler; truncate -s -8192 disk/filler
        cksum disk/* > before
        mpiflow resume disk/c.h5 --max-steps 2 -n 2; [ $? = 1 ] || exit 8
        mpiflow solve slow.max -o disk/r.h5; [ $? = 1 ] || exit 7
        cksum disk/* | cmp before && [ $(ls -A disk | wc -l) = 3 ]
    """
    messages = run(["unshare", "--mount", "bash", "-c", script]).stderr
    assert "disk/c.h5: cannot write: No space left" in messages
    assert "disk/r.h5: cannot write: No space left" in messages


def test_ranks_that_believe_they_are_alone(small):
    assert "--mpi=pmi2" in mpiflow("info", small.path, status=2, SLURM_STEP_NUM_TASKS="4").stderr


def test_without_an_mpi_library(small):
    missing = {"MPI4PY_LIBMPI": "/no/libmpi.so"}
    assert answer("solve", small.path, **missing)["value"] == small.value
    assert "pip install mpich" in mpiflow("solve", small.path, status=2, PMI_SIZE="2", **missing).stderr


def test_the_kernel_cache_survives_races_damage_and_being_unwritable(here):
    code = (
        "import numpy as np; from mpiflow.compiled import numbering as n\n"
        "print(n.mixed(np.array([0]))[0], sum(n._mix_all.stats.cache_misses.values()))"
    )
    first_splitmix = str(0xE220A8397B1DCDAF)

    def compilations(folder):
        value, misses = run([sys.executable, "-c", code], MPIFLOW_CACHE_DIR=folder).stdout.split()
        assert value == first_splitmix
        return int(misses)

    racers = [start(["env", "MPIFLOW_CACHE_DIR=cache", sys.executable, "-c", code]) for _ in range(3)]
    assert sorted(racer.communicate(timeout=TIME_OUT_SECONDS)[0].split()[1] for racer in racers) == [
        "0",
        "0",
        "1",
    ]
    (compiled,) = (here / "cache").glob("*.kernel")
    compiled.write_bytes(compiled.read_bytes()[:-9])
    assert [compilations("cache"), compilations("cache"), compilations("/dev/null/cache")] == [1, 0, 1]


def test_the_kernel_cache_notices_a_changed_constant_of_another_module(here):
    (here / "user.py").write_text(
        "from mpiflow.compiled.kernel import kernel\nfrom limits import LIMIT\n"
        "@kernel\ndef limit(): return LIMIT\nprint(limit())\n"
    )
    for value in (5, 123):
        (here / "limits.py").write_text(f"LIMIT = {value}")
        assert run([sys.executable, "user.py"], MPIFLOW_CACHE_DIR="cache").stdout == f"{value}\n"


def test_a_second_run_on_a_checkpoint_names_the_first_and_a_killed_one_blocks_nobody(slow, here):
    first = start([*MPIFLOW, "solve", slow.path, *ENDLESS])
    wait_until((here / "c.h5").exists)
    for words in (["solve", slow.path, *ENDLESS, "--resume"], ["resume", "c.h5", "-n", 2]):
        assert f"process {first.pid} on" in mpiflow(*words, status=2).stderr
    assert first.poll() is None
    first.kill()
    assert answer("resume", "c.h5", "--method", "auto")["value"] == slow.value
    assert not list(here.glob(".*.claim"))
    first.communicate()


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("stage", ["text.tokens.split", "partition.survey.mixed", "network.linking.classify"])
def test_a_stop_before_the_first_step_does_not_wait_for_it(stage, ranks, small, here):
    if ranks == 1 and "partition" in stage:
        pytest.skip("a lone rank does not partition")
    module, _, name = stage.rpartition(".")
    (here / "signalled.py").write_text(
        f"import os, signal, sys, mpiflow.cli, mpiflow.{module} as module\n"
        f"original = module.{name}\n"
        "def signalled(*arguments):\n"
        "    if os.environ.get('PMI_RANK', '0') == '0': signal.raise_signal(signal.SIGUSR1)\n"
        "    return original(*arguments)\n"
        f"module.{name} = signalled\n"
        "sys.exit(mpiflow.cli.main())\n"
    )
    command, variables = launch.launcher(ranks) if ranks > 1 else ([], {})
    words = ["solve", small.path, "-o", "r.h5", "--checkpoint", "c.h5", "--resume"]
    done = run([*command, sys.executable, "signalled.py", *words, "--json"], status=75, **variables)
    assert "before the first step" in done.stderr
    assert json.loads(done.stdout)["steps"] == 0
    assert answer(*words)["value"] == small.value


def test_a_warning_while_python_exits_leaves_a_finished_run_finished(small, here):
    (here / "late.py").write_text(
        "import signal, sys, mpiflow.cli\n"
        "class Late:\n"
        "    def __del__(self, send=signal.raise_signal, warning=signal.SIGUSR1): send(warning)\n"
        "sys.late = Late()\n"
        "sys.exit(mpiflow.cli.main())\n"
    )
    done = run([sys.executable, "late.py", "solve", small.path, "--json"])
    assert json.loads(done.stdout)["value"] == small.value


def test_a_command_typed_into_the_shell_of_a_step_is_no_rank(small, here):
    keyboard, terminal = os.openpty()
    step = ["env", "SLURM_STEP_NUM_TASKS=4", "PMI_SIZE=4", "PMI_RANK=0", "PMI_FD=99"]
    shell = start([*step, "bash", "--norc"], stdin=terminal)
    solve = f"mpiflow solve {small.path} --json"
    os.write(keyboard, f"{solve}; {solve} -n 2; exit\n".encode())
    lines = shell.communicate(timeout=TIME_OUT_SECONDS)[0].splitlines()
    assert [json.loads(line)["ranks"] for line in lines] == [1, 2]


def test_a_terminal_hears_once_that_kernels_are_compiled(here):
    words, cache = ["generate", "mesh", "g.h5", "--arcs", 100], {"MPIFLOW_CACHE_DIR": "cache"}
    heard = [
        mpiflow(*words, **cache, MPIFLOW_TERMINAL_WIDTH="80").stderr.count("compiling") for _ in range(2)
    ]
    assert heard == [1, 0]


def test_letters_beyond_ascii_in_a_message_do_not_hang_local_ranks(here):
    Path("g.csv").write_text("from,to,capacity\nKöln,Zürich,3\n", encoding="utf-8")
    solve = ["solve", "g.csv", "--source", "Köln", "-n", 2, "--sink"]
    assert "is not a vertex of the graph" in mpiflow(*solve, "Besançon", status=2).stderr
    assert "maximum flow 3" in mpiflow(*solve, "Zürich").stderr
