"""The flags that describe a SLURM job, and handing one in. `submit` and `scale` share them."""

import argparse
import dataclasses
import math
import os
import re
from collections.abc import Callable

from mpiflow.cli import display
from mpiflow.cluster import script
from mpiflow.errors import InputError, MpiflowError
from mpiflow.jobs.kind import Size
from mpiflow.jobs.reports import memory_text
from mpiflow.jobs.values import duration, positive

_DEFAULT_SECONDS = 3600.0


def _job_time(text: str) -> float:
    seconds = duration(text)
    if text.strip().replace(".", "").isdecimal() and seconds >= 60:
        display.say(
            f"mpiflow: warning: --time {text} is seconds here, though minutes to SLURM: the job gets "
            f"{math.ceil(seconds / 60)} minutes. Write {text}m for minutes, or {text}s"
        )
    return seconds


def _slurm_seconds(options: list[str]) -> float | None:
    """The limit of a --time among the options for sbatch, which overrides ours. A bare number is minutes
    there."""
    given = [option.removeprefix("--time=") for option in options if option.startswith("--time=")]
    if not given or given[-1].lower() in ("unlimited", "infinite", "-1"):
        return None
    if not re.fullmatch(r"[\d:-]+", given[-1]):
        raise InputError(f"--sbatch=--time={given[-1]} is not a time that SLURM reads, such as 90 or 1:30:00")
    try:
        return duration(given[-1] + "m" * given[-1].isdecimal())
    except argparse.ArgumentTypeError as error:
        raise InputError(f"--sbatch=--time: {error}") from None


def add_job(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the job").add_argument
    add("--ntasks-per-node", type=positive, default=1, metavar="N")
    add(
        "--time",
        type=_job_time,
        metavar="T",
        help="of one run of the job: 90m, 2h, 1:30:00, 1-12:00 (default: 1h)",
    )
    add("--account")
    add("--slurm-partition", metavar="NAME")
    add("--job-name", metavar="NAME", help="default: mpiflow")
    add("--log", metavar="FILE", help="default: mpiflow-JOBID.log")
    add("--module", action="append", default=[], metavar="NAME", help="load this first; may be repeated")
    add("--launcher", metavar="COMMAND", help="default: srun, with --mpi=pmi2 for the bundled MPICH")
    add(
        "--sbatch",
        action="append",
        default=[],
        metavar="OPTION",
        help="as in --sbatch=--mem=8G; may be repeated",
    )
    add("--dry-run", action="store_true", help="print the script and submit nothing")


def _site_defaults(args: argparse.Namespace) -> list[str]:
    """Return the options that SBATCH_ variables set, where the user gave no flag of ours."""
    defaulted = (
        ("--time", "SBATCH_TIMELIMIT", args.time),
        ("--job-name", "SBATCH_JOB_NAME", args.job_name),
        ("--output", "SBATCH_OUTPUT", args.log),
    )
    return [
        f"{option}={os.environ[variable]}"
        for option, variable, given in defaulted
        if given is None and os.environ.get(variable)
    ]


def resources(args: argparse.Namespace, nodes: int, tasks: int | None = None) -> script.Resources:
    """Return what the flags ask of SLURM, for so many nodes, and perhaps so many `tasks` in all."""
    options = [*([f"--ntasks={tasks}"] if tasks else []), *_site_defaults(args), *args.sbatch]
    return script.Resources(
        nodes,
        min(args.ntasks_per_node, tasks or args.ntasks_per_node),
        _slurm_seconds(options) or (_DEFAULT_SECONDS if args.time is None else args.time),
        "mpiflow" if args.job_name is None else args.job_name,
        args.account,
        args.slurm_partition,
        args.log,
        args.module,
        args.launcher,
        options,
    )


def hand_in(
    args: argparse.Namespace,
    job: script.Resources,
    size: Size | None,
    write: Callable[[script.Resources], str],
) -> None:
    """Submit the script that `write` makes, asking for the memory that a problem of this `size` needs."""
    from mpiflow.cluster import memory

    plain = text = write(job)
    needed, request = (memory.needed(job, size), memory.request(job, size)) if size else (0, "")
    warning = f"mpiflow: warning: the job needs about {memory_text(needed)} of memory a node"
    if needed > memory.asked(job):
        display.say(
            f"{warning}, but asks for {memory_text(memory.asked(job))}: ask for more, or for more nodes"
        )
    if needed and not memory.is_chosen(job):
        text = write(dataclasses.replace(job, sbatch_options=[*job.sbatch_options, request]))
    if args.dry_run:
        display.show(text.rstrip("\n"))
        return
    try:
        number = script.submit(text)
    except MpiflowError:
        if text == plain:
            raise
        # Some sites forbid --mem, or do not tell SLURM what their nodes have.
        number = script.submit(plain)
        display.say(f"{warning}, and sbatch refused {request}: it gets the default, and may not fit")
    display.show(f"Submitted batch job {number}")
