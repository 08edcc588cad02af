"""The flags that describe a SLURM job, and submitting that job. `submit` and `scale` share both."""

from __future__ import annotations

import argparse
import dataclasses
import math
import os
import re
from collections.abc import Callable
from typing import TYPE_CHECKING

from mpiflow.cli import display
from mpiflow.cluster import script
from mpiflow.errors import InputError, MpiflowError
from mpiflow.jobs.reports import memory_text
from mpiflow.jobs.values import duration, positive

if TYPE_CHECKING:
    from mpiflow.inspection.estimate import Plan

_DEFAULT_TIME_LIMIT_SECONDS = 3600.0


def _parse_job_time(text: str) -> float:
    """Parse the value of --time into seconds. Warn about a bare number, which SLURM would read as minutes."""
    seconds = duration(text)
    is_bare_number = text.strip().replace(".", "").isdecimal()
    if is_bare_number and seconds >= 60:  # a limit of under a minute is refused later, with its own message
        display.print_message(
            f"mpiflow: warning: --time {text} is seconds here, though minutes to SLURM: the job gets "
            f"{math.ceil(seconds / 60)} minutes. Write {text}m for minutes, or {text}s"
        )
    return seconds


def _sbatch_time_limit(sbatch_options: list[str]) -> float | None:
    """Return the limit of the last `--time=` among raw sbatch options, in seconds.

    The value is read as SLURM reads it, so a bare number is minutes. Returns None if there is no such option,
    or if it is unlimited.
    """
    limits = [option.removeprefix("--time=") for option in sbatch_options if option.startswith("--time=")]
    if not limits:
        return None
    limit = limits[-1]
    if limit.lower() in ("unlimited", "infinite", "-1"):
        return None
    if not re.fullmatch(r"[\d:-]+", limit):
        raise InputError(f"--sbatch=--time={limit} is not a time that SLURM reads, such as 90 or 1:30:00")
    try:
        return duration(f"{limit}m" if limit.isdecimal() else limit)
    except argparse.ArgumentTypeError as error:
        raise InputError(f"--sbatch=--time: {error}") from None


def add_job_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that describe a SLURM job, such as --time and --account. --nodes is not among them."""
    group = parser.add_argument_group("the SLURM job")
    group.add_argument(
        "--ntasks-per-node",
        type=positive,
        metavar="N",
        help="the number of MPI ranks on each node (default: 1)",
    )
    group.add_argument(
        "--time",
        type=_parse_job_time,
        metavar="T",
        help="the time limit of each run of the job, such as 90m, 2h, 1:30:00 or 1-12:00 (one day and 12 "
        "hours). A bare number is seconds, unlike in SLURM (default: 1h)",
    )
    group.add_argument("--account", help="the SLURM account to charge (default: SLURM's choice)")
    group.add_argument(
        "--slurm-partition",
        metavar="NAME",
        help="the SLURM partition (queue) in which the job runs (default: SLURM's choice)",
    )
    group.add_argument("--job-name", metavar="NAME", help="the job's name in the queue (default: mpiflow)")
    group.add_argument(
        "--log",
        metavar="FILE",
        help="the file for the job's progress and messages (default: mpiflow-JOBID.log)",
    )
    group.add_argument(
        "--module",
        action="append",
        default=[],
        metavar="NAME",
        help="an environment module that the job loads first. Repeat the flag for several",
    )
    group.add_argument(
        "--launcher",
        metavar="COMMAND",
        help="the command that starts the ranks, such as 'srun --mpi=pmix' or mpiexec (default: srun, with "
        "--mpi=pmi2 if the bundled MPICH is installed)",
    )
    group.add_argument(
        "--sbatch",
        action="append",
        default=[],
        metavar="OPTION",
        help="a further option for sbatch, written as in --sbatch=--mem=8G. Repeat the flag for several",
    )
    group.add_argument("--dry-run", action="store_true", help="print the batch script, and submit nothing")


def _options_from_environment(args: argparse.Namespace) -> list[str]:
    """Return sbatch options for the time, name and log that SBATCH_ variables set and no flag overrides.

    mpiflow has its own defaults for these three, which would otherwise hide the variables.
    """
    candidates = (
        ("--time", "SBATCH_TIMELIMIT", args.time),
        ("--job-name", "SBATCH_JOB_NAME", args.job_name),
        ("--output", "SBATCH_OUTPUT", args.log),
    )
    return [
        f"{option}={os.environ[variable]}"
        for option, variable, flag_value in candidates
        if flag_value is None and os.environ.get(variable)
    ]


def resources_of(args: argparse.Namespace, nodes: int, tasks: int | None = None) -> script.Resources:
    """Return what a job on `nodes` nodes asks of SLURM, according to the parsed flags.

    `tasks`, if given, is the total number of ranks, which need not fill the nodes.
    """
    sbatch_options = [*_options_from_environment(args), *args.sbatch]
    tasks_per_node = args.ntasks_per_node or 1
    if tasks:
        sbatch_options.insert(0, f"--ntasks={tasks}")
        tasks_per_node = min(tasks_per_node, tasks)
    own_time_limit = _DEFAULT_TIME_LIMIT_SECONDS if args.time is None else args.time
    return script.Resources(
        nodes=nodes,
        tasks_per_node=tasks_per_node,
        # The sbatch options come last in the script, so a --time among them overrides mpiflow's own.
        seconds=_sbatch_time_limit(sbatch_options) or own_time_limit,
        name="mpiflow" if args.job_name is None else args.job_name,
        account=args.account,
        partition=args.slurm_partition,
        log=args.log,
        modules=args.module,
        launcher=args.launcher,
        sbatch_options=sbatch_options,
    )


def warn_of_missing_input(files: list[str]) -> None:
    """Say that a job's script is made without checks, because the `files` of its input are not all there."""
    missing = next((name for name in files if not os.path.exists(name)), files[0])
    display.print_message(f"mpiflow: warning: {missing} is missing, so the job is neither checked nor sized")


def submit_job(
    args: argparse.Namespace,
    resources: script.Resources,
    plan: Plan | None,
    make_script: Callable[[script.Resources], str],
) -> None:
    """Submit the batch script that `make_script` returns, or only print it under --dry-run.

    Given a `plan`, the job requests the memory that it needs. If the user has requested
    memory already, that request stays, with a warning if it is too small.
    """
    from mpiflow.cluster import memory

    plain_script = make_script(resources)
    needed_bytes, memory_option = 0, ""
    requested_bytes = memory.requested_bytes_per_node(resources)
    if plan:
        plan = memory.with_fitting_groups(plan, resources.ranks, resources.tasks_per_node, requested_bytes)
        placement = resources.nodes, resources.tasks_per_node, resources.ranks
        needed_bytes = memory.needed_bytes_per_node(plan, *placement)
        memory_option = f"--mem={math.ceil(memory.bytes_to_request(plan, *placement) / 2**20)}M"
    warning = f"mpiflow: warning: the job needs about {memory_text(needed_bytes)} of memory a node"
    if needed_bytes > requested_bytes:
        display.print_message(
            f"{warning}, but asks for {memory_text(requested_bytes)}: ask for more, or for more nodes"
        )
    job_script = plain_script
    if needed_bytes and not memory.is_set_by_user(resources):
        sbatch_options = [*resources.sbatch_options, memory_option]
        job_script = make_script(dataclasses.replace(resources, sbatch_options=sbatch_options))
    if args.dry_run:
        display.print_output(job_script.rstrip("\n"))
        return
    try:
        job_id = script.submit(job_script)
    except MpiflowError:
        if job_script == plain_script:
            raise
        # Some sites forbid --mem, or do not tell SLURM how much memory their nodes have.
        job_id = script.submit(plain_script)
        display.print_message(
            f"{warning}, and sbatch refused {memory_option}: it gets the default, and may not fit"
        )
    display.print_output(f"Submitted batch job {job_id}")
