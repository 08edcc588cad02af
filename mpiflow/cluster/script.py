"""Writing SLURM batch scripts, and submitting them.

No text from the user may change the meaning of a script. Each argument reaches the shell quoted, and text
that an #SBATCH line (a *directive*) cannot hold safely is refused.

In a job array, every task runs the same script. The script therefore puts the task's number into the names of
the files that it writes.
"""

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
from mpiflow.parallel.job_steps import without_launcher
from mpiflow.parallel.launch import bundled_program

DEFAULT_LOG = "mpiflow-%j.log"  # SLURM replaces %j with the job's id
# How long before its time limit a job is told to stop, by default. A longer warning leaves more time to write
# the checkpoint, and less to work.
_DEFAULT_WARNING_SECONDS = 300
_WARNING_SECONDS_LIMIT = 2**16  # sbatch's --signal takes only times below this, which is about 18 hours
# The suffixes of two parts, such as .nii.gz and .ome.tif, which a task's number must not split.
_DOUBLE_SUFFIX = re.compile(r"(?i)\.(nii|csv|tsv|txt)\.(gz|bz2|xz)$|\.ome\.\w+$")

# The end of a script that requeues itself, as a template for `str.format`.
_REQUEUEING_BODY = """\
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

# The shell code with which every script starts, after its directives and modules.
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
    """The mpiflow command that a batch script runs."""

    arguments: Sequence[str]  # the verb first, and each flag with a value as one word, `--name=value`
    writing_flags: Sequence[str]  # the flags whose values name output files


@dataclass(frozen=True)
class Resources:
    """What a batch job asks of SLURM, and how it sets up and starts its ranks."""

    nodes: int
    tasks_per_node: int
    seconds: float  # the time limit
    name: str = "mpiflow"
    account: str | None = None
    partition: str | None = None  # SLURM's queue, which has nothing to do with the partition of a graph
    log: str | None = None
    modules: Sequence[str] = ()  # the environment modules to load
    launcher: str | None = None  # the command that starts the ranks, or None for srun
    sbatch_options: Sequence[str] = ()  # further options, each as `--name` or `--name=value`

    def option(self, name: str) -> str | None:
        """Return the value of the last `--name` in `sbatch_options`, or None if that option is absent.

        An option without a value gives "".
        """
        for option in reversed(self.sbatch_options):
            option_name, _, value = option.partition("=")
            if option_name == f"--{name}":
                return value
        return None

    @property
    def ranks(self) -> int:
        """The number of the job's ranks, which fill its nodes unless an option --ntasks says otherwise."""
        ntasks = self.option("ntasks") or ""
        return int(ntasks) if ntasks.isdecimal() and int(ntasks) else self.nodes * self.tasks_per_node

    @property
    def array_tasks(self) -> list[int]:
        """The numbers of a job array's tasks, from an option such as --array=1,10-20:2%4."""
        ranges = re.findall(
            r"(\d{1,7})(?:-(\d{1,7})(?::([1-9]\d*))?)?", (self.option("array") or "").partition("%")[0]
        )
        return [
            task
            for first, last, step in ranges
            for task in range(int(first), int(last or first) + 1, int(step or 1))
        ]

    @property
    def is_array(self) -> bool:
        """Whether the job is a SLURM job array."""
        return bool(self.option("array"))


def _require_one_line(text: str) -> str:
    """Return `text` unchanged, or raise an InputError if it has a line break or a control character."""
    if not text.isprintable():
        raise InputError(f"{text!r} has a line break or control character, which a job script cannot hold")
    return text


def _directive(option: str) -> str:
    """Return the #SBATCH line for an option, with its value quoted if need be.

    Raises an InputError if the option is malformed, or if no quoting would make it safe.
    """
    name, equals, value = _require_one_line(option).partition("=")
    if not re.fullmatch(r"--[a-z][a-z-]*", name):
        raise InputError(f"an sbatch option must read --name or --name=value, not {option!r}")
    if re.search(r"[\"\\]", value):
        raise InputError(f"{option!r} has a double quote or a backslash, which an #SBATCH line cannot hold")
    if not re.fullmatch(r"[\w.,:@%/+=-]*", value):
        value = f'"{value}"'
    return f"#SBATCH {name}{equals}{value}"


def _slurm_time(seconds: float) -> str:
    """Format a time limit as H:MM:00, rounded up to whole minutes."""
    minutes = math.ceil(seconds / 60)
    return f"{minutes // 60}:{minutes % 60:02}:00"


def _log_pattern(resources: Resources) -> str:
    """Return the value of sbatch's --output for the job's log.

    Percent signs in the user's name are doubled, so that SLURM takes them literally. In a job array, %a and
    %A are left for SLURM to replace with the task's number and the array's id.
    """
    if not resources.log:
        return DEFAULT_LOG
    literal_percent = "%(?![aA])" if resources.is_array else "%"
    return re.sub(literal_percent, "%%", resources.log)


def _with_log_per_task(option: str) -> str:
    """Return an sbatch option, changed if necessary so that each task of a job array has its own log.

    If the option is --output or --error, and its name would be the same for all tasks, `-%a` goes before the
    suffix. Any other option is returned unchanged.
    """
    if not option.startswith(("--output=", "--error=")):
        return option
    differs_by_task = re.search(r"%\d*[ajJ]", option.replace("%%", ""))
    if differs_by_task:
        return option
    stem, suffix = os.path.splitext(option)
    return f"{stem}-%a{suffix}"


def _quote_argument(argument: str, in_array: bool, writing_flags: Sequence[str]) -> str:
    """Quote one argument of mpiflow for the script, with the array task's number put in where it belongs.

    In a job array, that number replaces each %a. An output file (the value of one of the `writing_flags`)
    without %a gets the number before its suffix, if the script turns out to run as a task of an array.
    """
    if in_array and "%a" in argument:
        return '"$task"'.join(map(shlex.quote, argument.split("%a")))
    if argument.partition("=")[0] not in writing_flags:
        return shlex.quote(argument)
    if double_suffix := _DOUBLE_SUFFIX.search(argument):
        stem, suffix = argument[: double_suffix.start()], double_suffix[0]
    else:
        stem, suffix = os.path.splitext(argument)
    # The shell expands this to -NUMBER in an array, and to nothing otherwise.
    task_number = '"${task:+-$task}"'
    return shlex.quote(stem) + task_number + (shlex.quote(suffix) if suffix else "")


def _preamble(resources: Resources, extra_options: Sequence[str]) -> str:
    """Return the start of a batch script: its #SBATCH lines, the loading of modules, and the shell's set-up.

    The user's own sbatch options come last, after `extra_options`, so that they override all others.
    """
    if resources.seconds < 60:
        raise InputError("SLURM counts --time in minutes: give 1m or more, as in 30m, 2h or 1:30:00")
    values = {
        "job-name": resources.name,
        "nodes": resources.nodes,
        "ntasks-per-node": resources.tasks_per_node,
        "time": _slurm_time(resources.seconds),
        "account": resources.account,
        "partition": resources.partition,
        "output": _log_pattern(resources),
    }
    options = [f"--{name}={value}" for name, value in values.items() if value is not None]
    options += [*extra_options, *resources.sbatch_options]
    if resources.is_array:
        options = [_with_log_per_task(option) for option in options]
    lines = ["#!/bin/bash", *map(_directive, options), ""]
    for module in resources.modules:
        lines.append(f"module load {shlex.quote(_require_one_line(module))} || exit 1")
    if resources.modules:
        lines.append("")
    return "\n".join(lines) + "\n" + _SET_UP


def _launch_line(resources: Resources, command: Command) -> str:
    """Return the shell command that runs mpiflow under the job's launcher, with one argument per line."""
    default_launcher = "srun --mpi=pmi2" if bundled_program("mpiexec.hydra") else "srun"
    try:
        launcher = shlex.split(_require_one_line(resources.launcher or default_launcher))
    except ValueError as error:
        raise InputError(f"--launcher {resources.launcher!r}: {error}") from None
    if launcher and os.path.basename(launcher[0]) == "srun":
        # Without this option, the other ranks would wait for a killed rank until the time limit.
        launcher.insert(1, "--kill-on-bad-exit=1")
    verb, *arguments = command.arguments
    lines = [shlex.join([*launcher, sys.executable, "-m", "mpiflow", verb])]
    for argument in arguments:
        lines.append(_quote_argument(_require_one_line(argument), resources.is_array, command.writing_flags))
    return " \\\n    ".join(lines)


def plain_script(resources: Resources, command: Command) -> str:
    """Return a batch script that runs a command once, and exits with its status."""
    ending = 'status=$?\nexplain "$status"\nexit "$status"\n'
    return f"{_preamble(resources, [])}{_launch_line(resources, command)}\n{ending}"


def requeueing_script(
    resources: Resources, command: Command, warning_seconds: float | None, max_requeues: int
) -> str:
    """Return a batch script that runs a command, and requeues itself up to `max_requeues` times to finish it.

    The command gets the signal USR1 `warning_seconds` before the time limit; None chooses the default. It
    must then save its work and exit with status 75, and must resume by itself when it is run again.
    """
    if warning_seconds is None:
        warning_seconds = min(_DEFAULT_WARNING_SECONDS, resources.seconds / 4)
    if not 1 <= warning_seconds < min(resources.seconds, _WARNING_SECONDS_LIMIT):
        raise InputError("--warning-time must be at least 1s, and less than --time and 18h")
    # "B:" sends the signal to the batch shell, which passes it on.
    options = ["--requeue", "--open-mode=append", f"--signal=B:USR1@{round(warning_seconds)}"]
    body = _REQUEUEING_BODY.format(command=_launch_line(resources, command), max_requeues=max_requeues)
    return _preamble(resources, options) + body


def _environment_for_sbatch() -> dict[str, str]:
    """Return this process's environment, without the variables that a new job must not inherit.

    A job that is submitted from inside another job would otherwise take over that job's position in a step
    or an array. It would also take over that job's resources, and srun refuses two kinds of memory limit.
    """
    dropped_prefixes: tuple[str, ...] = ("SLURM_ARRAY_", "SLURM_RESTART_COUNT")
    if "SLURM_JOB_ID" in os.environ:
        dropped_prefixes += (
            "SLURM_MEM_",
            "SLURM_CPU_BIND",
            "SLURM_CPUS_PER_TASK",
            "SLURM_TRES_PER_TASK",
            "SLURM_NTASKS",
            "SLURM_NPROCS",
        )
    environment = without_launcher(os.environ)
    return {name: value for name, value in environment.items() if not name.startswith(dropped_prefixes)}


def submit(script: str) -> str:
    """Submit a batch script with sbatch, and return the new job's id. Raises an MpiflowError on failure."""
    # SBATCH_ variables override a script's directives but not sbatch's arguments, so each is given as both.
    options = [shlex.split(line)[1] for line in script.splitlines() if line.startswith("#SBATCH ")]
    try:
        sbatch = subprocess.run(
            ["sbatch", "--parsable", *options],
            input=script,
            env=_environment_for_sbatch(),
            capture_output=True,
            text=True,
        )
    except OSError as error:
        raise MpiflowError(f"cannot run sbatch ({error.strerror}): use a login node, or --dry-run") from None
    if sbatch.returncode:
        raise MpiflowError(f"sbatch refused the job: {sbatch.stderr.strip()}")
    return sbatch.stdout.strip().partition(";")[0]  # --parsable prints ID or ID;CLUSTER
