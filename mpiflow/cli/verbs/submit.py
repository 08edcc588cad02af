"""Submit a run to a SLURM cluster, as a job that outlasts its time limit.

Shortly before the limit, the job writes a checkpoint and requeues itself, and it
later continues where it stopped. Submitting the same command again also
continues an unfinished run.

The job is checked first, as far as headers and samples of its files allow. Unless
you request memory yourself, it requests what `mpiflow info` estimates for it.

The job runs solve. To run levels, segment, pit, batch or track, put that verb
before the file, and give that verb's flags. A flag that several verbs share is
listed only once below, so see `mpiflow VERB --help` for its meaning there.

Three defaults differ from those listed below. Without -o, the result goes to
GRAPH.result.h5 (GRAPH.levels.h5 for levels), but segment and pit need -o. The
checkpoint is named after the output, as in result.checkpoint.h5, and it is
written every 15 minutes.

examples:
  mpiflow submit pit blocks.csv -o pit.csv --slope 45 --nodes 2 --dry-run
  mpiflow submit network.max -o result.h5 --nodes 4 --ntasks-per-node 32 --time 2h --dry-run
"""

from __future__ import annotations

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from mpiflow.cli import any_job, arguments, running, slurm
from mpiflow.cluster import script
from mpiflow.errors import InputError
from mpiflow.jobs import flags
from mpiflow.jobs.kind import Kind, Request
from mpiflow.jobs.values import count, duration, positive
from mpiflow.storage import Output

if TYPE_CHECKING:
    from mpiflow.inspection.estimate import Plan

# The default of --checkpoint-every. A longer interval spends less time on writing, but loses more work when
# a node fails.
_TIME_BETWEEN_CHECKPOINTS = "15m"


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `submit` to its parser: those of the SLURM job, and those of every kind of job."""
    arguments.add_graph(
        parser,
        help="the input file or its shards, after the verb to run if that is not solve, as in "
        "`pit blocks.csv`",
    )
    parser.add_argument(
        "--nodes", type=positive, default=1, metavar="N", help="the number of nodes to run on (default: 1)"
    )
    parser.add_argument(
        "--max-requeues",
        type=count,
        default=10,
        metavar="N",
        help="the most times that the job requeues itself. With --max-steps it never does (default: 10)",
    )
    parser.add_argument(
        "--warning-time",
        type=duration,
        metavar="T",
        help="how long before the time limit the run stops, such as 90s or 10m. Allow enough time to write a "
        "checkpoint and a result (default: 5m, or a quarter of --time if that is less)",
    )
    slurm.add_job_flags(parser)
    for kind_name, kind_flags in any_job.flags_by_kind().items():
        arguments.add_flags(parser, f"flags of {kind_name}", kind_flags)
    parser.set_defaults(needs_ranks=False)


def _fill_in_outputs(kind: Kind, files: list[str], args: argparse.Namespace) -> None:
    """Set the output, the checkpoint and its interval in `args`, where the user has left them out.

    Without these a batch job would leave nothing behind. Raises an InputError if the kind requires -o.
    """
    output_flag = any_job.output_flag_of(kind)
    if output_flag and not args.output and output_flag.parsing.get("required"):
        raise InputError(f"`submit {kind.name}` needs -o, for {output_flag.writes}")
    stem = Path(arguments.base_name_of(files if len(files) > 1 else files[0])).stem
    output = os.path.abspath(args.output or f"{stem}.{kind.result_name}.h5")
    args.output = output if output_flag else None
    args.checkpoint = args.checkpoint or f"{os.path.splitext(output)[0]}.checkpoint.h5"
    args.checkpoint_every = args.checkpoint_every or _TIME_BETWEEN_CHECKPOINTS


def _log_files(resources: script.Resources) -> list[Output]:
    """Return the files for the job's stdout and stderr as outputs, except devices such as /dev/null."""
    stdout_log = resources.option("output") or resources.log or script.DEFAULT_LOG
    stderr_log = resources.option("error")
    logs = [stdout_log]
    if stderr_log and stderr_log != stdout_log:
        logs.append(stderr_log)
    return [
        Output("the job's log", log, ["text"])
        for log in logs
        if os.path.isfile(log) or not os.path.exists(log)
    ]


def _largest_task(
    kind: Kind, files: list[str], words: list[str], resources: script.Resources
) -> Request | None:
    """Return the job of the array task that has the largest input, or None if no task's input exists.

    In the job's `files` and in its flags, the `words`, %a stands for the number of the task.
    """
    from mpiflow.text.listing import files_exist, files_of

    def of_task(texts: list[str], task: int) -> list[str]:
        return [text.replace("%a", str(task)) for text in texts]

    def input_bytes(task: int) -> int:
        names = of_task(files, task)
        if os.path.isdir(names[0]):
            return sum(path.stat().st_size for path in Path(names[0]).rglob("*") if path.is_file())
        return sum(map(os.path.getsize, files_of(names))) if files_exist(names) else -1

    # If all tasks share their input, the first stands for all.
    tasks = resources.array_tasks if any("%a" in name for name in files) else resources.array_tasks[:1]
    largest = max(tasks, key=input_bytes, default=None)
    if largest is None or input_bytes(largest) < 0:
        return None
    return running.request_of(
        kind, any_job.parse_as_verb(kind, of_task(files, largest), of_task(words, largest))
    )


def _check_names(request: Request, resources: script.Resources) -> None:
    """Raise an InputError if a job's flags or the names of its files are wrong. No input is opened."""
    from mpiflow.jobs import checks, sizing
    from mpiflow.storage.outputs import check_names

    sizing.refuse_standard_input(request)
    request.kind.check(request)
    check_names([*checks.outputs_of(request), *_log_files(resources)], checks.inputs_of(request))


def _check_and_plan(request: Request, resources: script.Resources, is_one_of_many: bool) -> Plan | None:
    """Raise the InputErrors that a job would raise, as far as headers and samples of its files show them.

    Return the plan of the job's memory, or None if its size is unknown. `is_one_of_many` says that the
    request stands for the tasks of an array, whose outputs get their names only when they start.
    """
    from mpiflow.jobs import driver, sizing
    from mpiflow.parallel.team import Team

    sizing.require_inputs(request)
    if not is_one_of_many:
        # SLURM fills in a name with % only when the job starts.
        logs = [log for log in _log_files(resources) if "%" not in str(log.path)]
        driver.check_before_queueing(Team(), request, logs)
    plan = sizing.plan_of(request)
    sizing.check_ranks(request, plan, resources.ranks)
    return plan


def run(args: argparse.Namespace) -> None:
    """Check the job, write a batch script that requeues itself, and submit or print that script."""
    from mpiflow.jobs.checks import main_input_exists

    kind, files = any_job.kind_and_files(arguments.names_of(args.graph))
    any_job.flag_arguments(kind, args)  # refuses the flags of other kinds, before a missing -o is named
    _fill_in_outputs(kind, files, args)
    words = any_job.flag_arguments(kind, args)
    job_args = any_job.parse_as_verb(kind, files, words)
    request = running.request_of(kind, job_args)
    resources = slurm.resources_of(args, args.nodes)
    flag_arguments = flags.as_arguments(kind.all_flags, flags.absolute_values(kind.all_flags, vars(job_args)))
    command = script.Command(
        [kind.name, *arguments.names_of(job_args.graph), "--resume", *flag_arguments],
        writing_flags=[flag.long_name for flag in kind.all_flags if flag.writes],
    )
    # A run that has reached --max-steps would only stop again.
    max_requeues = args.max_requeues if request.options.max_steps is None else 0

    def make_script(resources: script.Resources) -> str:
        return script.requeueing_script(resources, command, args.warning_time, max_requeues)

    make_script(resources)  # refuses what a script cannot hold, before any file is looked at
    _check_names(request, resources)
    has_files_per_task = resources.is_array and any("%a" in word for word in command.arguments)
    checked: Request | None = request
    if has_files_per_task:
        checked = _largest_task(kind, files, words, resources)
    elif args.dry_run and not main_input_exists(request):  # a dry run may be made away from the cluster
        checked = None
    if checked is None:
        slurm.warn_of_missing_input(files)
    plan = _check_and_plan(checked, resources, has_files_per_task) if checked else None
    slurm.submit_job(args, resources, plan, make_script)
