"""Batch scripts. What a user passes reaches the shell quoted, and a directive only if it is plain."""

import math
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpiflow.errors import InputError, MpiflowError
from mpiflow.parallel.launch import bundled_program
from mpiflow.parallel.steps import without_launcher

DEFAULT_LOG = "mpiflow-%j.log"
_REQUEUEING = """\
# SLURM sends USR1 ahead of the time limit. Passed on, it makes the run write a checkpoint and exit 75.
# TERM (scancel, preemption) does the same, but then SLURM decides whether the job runs again.
warned=0 cancelled=0
{command} &
run=$!
trap 'warned=1; kill -USR1 "$run"' USR1
trap 'cancelled=1; kill -USR1 "$run"' TERM
# A signal ends `wait` early, so wait until the run is gone and then ask for its status.
while kill -0 "$run" 2>/dev/null; do wait "$run"; done
wait "$run"
status=$?

# A warning that comes before the ranks have started kills them, and that too deserves another try.
if [ "$cancelled" -eq 0 ] && {{ [ "$status" -eq 75 ] || [ "$warned$((status > 128))" = 11 ]; }}; then
    if [ "${{SLURM_RESTART_COUNT:-0}}" -lt {max_requeues} ]; then
        # In an array, SLURM_JOB_ID can be the id of all its tasks.
        job=$SLURM_JOB_ID
        [ -z "$task" ] || job=${{SLURM_ARRAY_JOB_ID}}_$task
        scontrol requeue "$job"
    else
        echo "mpiflow: still unfinished after {max_requeues} requeues; submit again to go on" >&2
    fi
elif [ "$cancelled" -eq 0 ]; then
    explain "$status"
fi
exit "$status"
"""

_SET_UP = """\
# Some sites start jobs with --export=NONE, which would hide the modules from the ranks.
export SLURM_EXPORT_ENV=ALL
# Each task of a job array has its own files.
task=${SLURM_ARRAY_TASK_ID:-}
explain() {
    case $1 in 0 | 2 | 75) return ;; esac
    echo "mpiflow: the run ended with status $1. Unless a message above says why, a rank was killed," \\
        "probably for lack of memory. Submit again, with more memory or nodes, to go on." >&2
}

"""


class Command(NamedTuple):
    """The `arguments` of mpiflow, and those of its flags that name a file which it writes."""

    arguments: Sequence[str]
    writing_flags: Sequence[str]


@dataclass(frozen=True)
class Resources:
    nodes: int
    tasks_per_node: int
    seconds: float
    name: str = "mpiflow"
    account: str | None = None
    partition: str | None = None
    log: str | None = None
    modules: Sequence[str] = ()
    launcher: str | None = None
    sbatch_options: Sequence[str] = ()

    def option(self, name: str) -> str | None:
        """The value of an sbatch option that the user gave."""
        given = dict(option.partition("=")[::2] for option in self.sbatch_options)
        return given.get(f"--{name}")


def _one_line(text: str) -> str:
    if not text.isprintable():
        raise InputError(f"{text!r} has a line break or control character, which a job script cannot hold")
    return text


def _directive(option: str) -> str:
    name, equals, value = _one_line(option).partition("=")
    if not re.fullmatch(r"--[a-z][a-z-]*", name):
        raise InputError(f"an sbatch option must read --name or --name=value, not {option!r}")
    if re.search(r"[\"\\]", value):
        raise InputError(f"{option!r} has a double quote or a backslash, which an #SBATCH line cannot hold")
    plain = re.fullmatch(r"[\w.,:@%/+=-]*", value)
    return f"#SBATCH {name}{equals}" + (value if plain else f'"{value}"')


def _clock(seconds: float) -> str:
    minutes = math.ceil(seconds / 60)
    return f"{minutes // 60}:{minutes % 60:02}:00"


def _log_pattern(resources: Resources) -> str:
    """A percent sign stays text, but in an array %a and %A stand for the task's number and the array's id."""
    if not resources.log:
        return DEFAULT_LOG
    return re.sub("%(?![aA])" if resources.option("array") else "%", "%%", resources.log)


def _log_of_a_task(option: str) -> str:
    if not option.startswith(("--output=", "--error=")) or re.search(r"%\d*[ajJ]", option.replace("%%", "")):
        return option
    return "-%a".join(os.path.splitext(option))


def _quoted(word: str, in_array: bool, writing_flags: Sequence[str]) -> str:
    """In an array, %a stands for the task's number, and files that the run writes get it in any case."""
    if in_array and "%a" in word:
        return '"$task"'.join(map(shlex.quote, word.split("%a")))
    if word.partition("=")[0] in writing_flags:
        double = re.search(r"(?i)\.(nii|csv|tsv|txt)\.(gz|bz2|xz)$|\.ome\.\w+$", word)
        stem, suffix = (word[: double.start()], double[0]) if double else os.path.splitext(word)
        return shlex.quote(stem) + '"${task:+-$task}"' + (suffix and shlex.quote(suffix))
    return shlex.quote(word)


def _preamble(resources: Resources, options: Sequence[str]) -> str:
    if resources.seconds < 60:
        raise InputError("SLURM counts --time in minutes: give 1m or more, as in 30m, 2h or 1:30:00")
    named = {
        "job-name": resources.name,
        "nodes": resources.nodes,
        "ntasks-per-node": resources.tasks_per_node,
        "time": _clock(resources.seconds),
        "account": resources.account,
        "partition": resources.partition,
        "output": _log_pattern(resources),
    }
    directives = [f"--{name}={value}" for name, value in named.items() if value is not None]
    directives += [*options, *resources.sbatch_options]
    if resources.option("array"):
        directives = [_log_of_a_task(directive) for directive in directives]
    lines = ["#!/bin/bash", *map(_directive, directives), ""]
    lines += [f"module load {shlex.quote(_one_line(module))} || exit 1" for module in resources.modules]
    return "\n".join(lines) + "\n" * (1 + bool(resources.modules)) + _SET_UP


def _command(resources: Resources, command: Command) -> str:
    arguments, writing_flags = command
    default = "srun --mpi=pmi2" if bundled_program("mpiexec.hydra") else "srun"
    try:
        launcher = shlex.split(_one_line(resources.launcher or default))
    except ValueError as error:
        raise InputError(f"--launcher {resources.launcher!r}: {error}") from None
    if launcher and os.path.basename(launcher[0]) == "srun":
        launcher.insert(1, "--kill-on-bad-exit=1")  # or the others wait for a killed rank until the limit
    in_array = bool(resources.option("array"))
    start = shlex.join([*launcher, sys.executable, "-m", "mpiflow", arguments[0]])
    return " \\\n    ".join(
        [start, *(_quoted(_one_line(word), in_array, writing_flags) for word in arguments[1:])]
    )


def plain_script(resources: Resources, command: Command) -> str:
    """A job that runs a command once."""
    ending = 'status=$?\nexplain "$status"\nexit "$status"\n'
    return f"{_preamble(resources, [])}{_command(resources, command)}\n" + ending


def requeueing_script(
    resources: Resources, command: Command, warning: float | None, max_requeues: int
) -> str:
    """A job that runs a command, which must resume by itself, until it is finished."""
    warning = min(300, resources.seconds / 4) if warning is None else warning
    if not 1 <= warning < min(resources.seconds, 2**16):
        raise InputError("--warning-time must be at least 1s, and less than --time and 18h")
    options = ["--requeue", "--open-mode=append", f"--signal=B:USR1@{round(warning)}"]
    body = _REQUEUEING.format(command=_command(resources, command), max_requeues=max_requeues)
    return _preamble(resources, options) + body


def submit(script: str) -> str:
    """Hand the script to SLURM; returns the job's id."""
    # Submitted from another job, the new one would inherit that one's place in a step or an array.
    # It would also inherit that one's resources, and srun refuses two kinds of memory limit at once.
    inherited: tuple[str, ...] = ("SLURM_ARRAY_", "SLURM_RESTART_COUNT")
    if "SLURM_JOB_ID" in os.environ:
        inherited += (
            "SLURM_MEM_",
            "SLURM_CPU_BIND",
            "SLURM_CPUS_PER_TASK",
            "SLURM_TRES_PER_TASK",
            "SLURM_NTASKS",
            "SLURM_NPROCS",
        )
    variables = {
        name: value for name, value in without_launcher(os.environ).items() if not name.startswith(inherited)
    }
    # SBATCH_ variables override the lines of a script, but not the arguments of sbatch.
    options = [shlex.split(line)[1] for line in script.splitlines() if line.startswith("#SBATCH ")]
    try:
        done = subprocess.run(
            ["sbatch", "--parsable", *options], input=script, env=variables, capture_output=True, text=True
        )
    except OSError as error:
        raise MpiflowError(f"cannot run sbatch ({error.strerror}): use a login node, or --dry-run") from None
    if done.returncode:
        raise MpiflowError(f"sbatch refused the job: {done.stderr.strip()}")
    return done.stdout.strip().partition(";")[0]
