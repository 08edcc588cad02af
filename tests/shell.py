"""Helpers that run the command line in processes of its own, as a user does, and watch those processes."""

import json
import os
import subprocess
import sys
import sysconfig
import time
from contextlib import suppress
from pathlib import Path

import h5py

ROOT = Path(__file__).parents[1]
MPIFLOW = [sys.executable, "-m", "mpiflow"]
TIME_OUT_SECONDS = 200  # how long a test waits for a command or a condition before it fails


def environment(**more):
    """Return the environment for a command: this one, with Python's scripts first on PATH, and `more`."""
    return {**os.environ, "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"], **more}


def run(command, status=0, input=None, **variables):
    """Run a command to its end, and return the completed process with its output as text.

    Assert that it exits with `status` and shows no traceback. `input` is the text of its standard input, and
    `variables` are added to its environment.
    """
    command = list(map(str, command))
    done = subprocess.run(
        command,
        input=input or "",
        env=environment(**variables),
        capture_output=True,
        text=True,
        timeout=TIME_OUT_SECONDS,
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def mpiflow(*arguments, **options):
    """Run `mpiflow` with these arguments, and return the completed process. `options` go to `run`."""
    return run([*MPIFLOW, *arguments], **options)


def answer(*arguments, **options):
    """Run `mpiflow` with these arguments and `--json`, and return the value that it prints."""
    return json.loads(mpiflow(*arguments, "--json", **options).stdout)


def start(command, **options):
    """Start a command, and return its process without waiting for it.

    Its three standard streams are text pipes, unless the `options` for `Popen` say otherwise.
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(list(map(str, command)), env=environment(), text=True, **(pipes | options))


def wait_until(condition):
    """Wait until the function `condition` returns a true value, and fail if that takes too long."""
    deadline = time.monotonic() + TIME_OUT_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def descendants(pid):
    """Return the ids of a process's children, of their children, and so on. This needs Linux's /proc."""
    children = []
    with suppress(OSError):
        for path in Path(f"/proc/{pid}/task").glob("*/children"):
            children += map(int, path.read_text().split())
    return children + [grandchild for child in children for grandchild in descendants(child)]


def has_ended(pid):
    """Return whether a process is gone, or is a zombie that its parent has not yet waited for."""
    try:
        stat = Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return True
    # The state follows the program's name, which stands in parentheses and may itself hold any character.
    _, _, after_name = stat.rpartition(")")
    return after_name.split()[0] == "Z"


def saved_steps(checkpoint="c.h5"):
    """Return the number of steps in a checkpoint, or 0 if there is none yet."""
    try:
        with h5py.File(checkpoint, locking=False) as file:
            return file.attrs["steps"]
    except OSError:
        return 0
