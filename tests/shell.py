"""Running the command line as a user does."""

import json
import os
import subprocess
import sys
import sysconfig
import time
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).parents[1]
MPIFLOW = [sys.executable, "-m", "mpiflow"]
SECONDS = 200


def environment(**more):
    return {**os.environ, "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"], **more}


def run(command, status=0, input=None, **variables):
    command = list(map(str, command))
    done = subprocess.run(
        command,
        input=input or "",
        env=environment(**variables),
        capture_output=True,
        text=True,
        timeout=SECONDS,
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def mpiflow(*arguments, **options):
    return run([*MPIFLOW, *arguments], **options)


def answer(*arguments, **options):
    return json.loads(mpiflow(*arguments, "--json", **options).stdout)


def start(command, **options):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(list(map(str, command)), env=environment(), text=True, **pipes | options)


def wait_until(condition):
    deadline = time.monotonic() + SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def descendants(pid):
    children = []
    with suppress(OSError):
        for path in Path(f"/proc/{pid}/task").glob("*/children"):
            children += map(int, path.read_text().split())
    return children + [grandchild for child in children for grandchild in descendants(child)]


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except OSError:
        return True
