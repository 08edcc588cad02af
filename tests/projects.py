"""A small project folder with inputs for every kind of job, and a way to run commands in this process."""

import contextlib
import io
import json
import logging
import shlex
import shutil
from pathlib import Path
from typing import NamedTuple

from shell import ROOT

from mpiflow import InputError, cli
from mpiflow.parallel.team import Team

STORED_PROJECT = ROOT / "tests/stored/project-d67dce8"
INPUTS = ("network.max", "weights.csv", "day.csv", "scan.npy", "seeds.npy", "blocks.csv")


class Outcome(NamedTuple):
    """The exit status and the output of a command."""

    status: int
    messages: str  # the errors, warnings and summaries, which a user gets on the standard error stream
    printed: str  # the standard output

    @property
    def facts(self):
        """The JSON value on the last line of the standard output, as `--json` prints it."""
        return json.loads(self.printed.splitlines()[-1])


def copy_inputs(folder):
    """Copy the stored project's input files into `folder`, which is made if necessary, and return it."""
    folder.mkdir(exist_ok=True)
    for name in INPUTS:
        shutil.copy(STORED_PROJECT / name, folder)
    return folder


def run_in_process(command, status=None):
    """Run a command of mpiflow in this process, and return its `Outcome`.

    That is a hundred times quicker than starting a process. `command` is the text that a user would type
    after `mpiflow`. If a `status` is given, assert that the command ends with it.
    """
    printed, messages = io.StringIO(), io.StringIO()
    log_handler = logging.StreamHandler(messages)
    logging.getLogger("mpiflow").addHandler(log_handler)
    try:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(messages):
            args = cli._parse(shlex.split(command))
            actual_status = args.run(args) or 0
    except InputError as error:
        actual_status = 2  # the command line's status for bad input
        messages.write(str(error))
    finally:
        logging.getLogger("mpiflow").removeHandler(log_handler)
        Team.of(None).early_stop = None
    assert status in (None, actual_status), (command, messages.getvalue())
    return Outcome(actual_status, messages.getvalue(), printed.getvalue())


def contents(folder):
    """Return the bytes of every file under a folder, by its path."""
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
