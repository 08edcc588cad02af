"""A small project folder with the inputs of every kind of job, and commands that run in this process."""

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
    status: int
    said: str  # errors, warnings and summaries
    printed: str

    @property
    def facts(self):
        return json.loads(self.printed.splitlines()[-1])


def copy_inputs(folder):
    folder.mkdir(exist_ok=True)
    for name in INPUTS:
        shutil.copy(STORED_PROJECT / name, folder)
    return folder


def typed(command, status=None):
    """Run a command without starting a process, which is a hundred times quicker."""
    printed, said = io.StringIO(), io.StringIO()
    logging.getLogger("mpiflow").addHandler(warnings := logging.StreamHandler(said))
    try:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(said):
            args = cli._parse(shlex.split(command))
            found = args.run(args) or 0
    except InputError as error:
        found = 2
        said.write(str(error))
    finally:
        logging.getLogger("mpiflow").removeHandler(warnings)
        Team.of(None).early_stop = None
    assert status in (None, found), (command, said.getvalue())
    return Outcome(found, said.getvalue(), printed.getvalue())


def contents(folder):
    """Return the bytes of every file under a folder."""
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
