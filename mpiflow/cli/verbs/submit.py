"""Submit a run to a SLURM cluster, as a job that outlasts its time limit.

Shortly before the limit, the job writes a checkpoint and requeues itself, and it
later continues where it stopped. Submitting the same command again also
continues an unfinished run.

The job runs solve. To run levels, segment, pit or track instead, put that verb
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

import argparse
import os
from pathlib import Path

from mpiflow.cli import arguments, running, slurm
from mpiflow.cluster import script
from mpiflow.errors import InputError
from mpiflow.jobs import flags
from mpiflow.jobs.flags import Flag
from mpiflow.jobs.kind import Kind, Request, Size
from mpiflow.jobs.registry import all_kinds
from mpiflow.jobs.values import count, duration, positive
from mpiflow.storage import Output
from mpiflow.storage.moves import absolute, paths_in

_DEFAULT_KIND = "solve"
# The default of --checkpoint-every. A longer interval spends less time on writing, but loses more work when
# a node fails.
_TIME_BETWEEN_CHECKPOINTS = "15m"


def _as_text_flag(flag: Flag) -> Flag:
    """Return a copy of a flag that is optional, keeps its value as text, and stores it by its long name."""
    parsing = {key: value for key, value in flag.parsing.items() if key not in ("type", "dest", "required")}
    return Flag(*flag.names, **parsing)


def _flags_by_kind() -> dict[str, list[Flag]]:
    """Return the flags of all kinds of job, each listed under the name of the first kind that has it.

    The flags keep their values as text, since only the parser of the chosen kind knows what those mean.
    """
    kinds = all_kinds()
    default_kind = kinds.pop(_DEFAULT_KIND)
    seen = set()
    by_kind: dict[str, list[Flag]] = {}
    for kind in (default_kind, *kinds.values()):
        for flag in kind.all_flags:
            if flag.long_name not in seen:
                seen.add(flag.long_name)
                by_kind.setdefault(kind.name, []).append(_as_text_flag(flag))
    return by_kind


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
    for kind_name, kind_flags in _flags_by_kind().items():
        arguments.add_flags(parser, f"flags of {kind_name}", kind_flags)
    parser.set_defaults(needs_ranks=False)


def _kind_and_files(names: list[str]) -> tuple[Kind, list[str]]:
    """Split the positional arguments into the kind of job and its input files.

    The first of several names is the kind if it is a job's verb, unless a file of that name exists.
    Otherwise all names are files, and the kind is `solve`.
    """
    kinds = all_kinds()
    first, *others = names
    if others and first in kinds and not os.path.isfile(first):
        return kinds[first], others
    return kinds[_DEFAULT_KIND], names


def _refuse_flags_of_other_kinds(kind: Kind, args: argparse.Namespace) -> None:
    """Raise an InputError if the command gives a flag that only another kind of job takes."""
    accepted = {flag.long_name for flag in kind.all_flags}
    for kind_name, kind_flags in _flags_by_kind().items():
        for flag, _ in flags.given_flags(kind_flags, vars(args)):
            if flag.long_name not in accepted:
                raise InputError(
                    f"`{kind.name}` does not take {flag.long_name}: that belongs to `submit {kind_name} FILE`"
                )


def _fill_in_outputs(kind: Kind, files: list[str], args: argparse.Namespace) -> None:
    """Set the output, the checkpoint and its interval in `args`, where the user has left them out.

    Without these a batch job would leave nothing behind. Raises an InputError if the kind requires -o.
    """
    output_flag = next((flag for flag in kind.all_flags if flag.long_name == "--output"), None)
    if output_flag and not args.output and output_flag.parsing.get("required"):
        raise InputError(f"`submit {kind.name}` needs -o, for {output_flag.writes}")
    stem = Path(arguments.base_name_of(files if len(files) > 1 else files[0])).stem
    output = os.path.abspath(args.output or f"{stem}.{kind.result_name}.h5")
    args.output = output if output_flag else None
    args.checkpoint = args.checkpoint or f"{os.path.splitext(output)[0]}.checkpoint.h5"
    args.checkpoint_every = args.checkpoint_every or _TIME_BETWEEN_CHECKPOINTS


def _parse_as_verb(kind: Kind, files: list[str], args: argparse.Namespace) -> argparse.Namespace:
    """Parse the job's files and flags again with the parser of its own verb, and return the outcome.

    This converts and checks the values that the parser of `submit` has kept as text.
    """
    parser = arguments.Parser(prog=f"mpiflow {kind.name}", allow_abbrev=False)
    running.configure(kind, parser)
    flag_arguments = []
    for kind_flags in _flags_by_kind().values():
        flag_arguments += flags.as_arguments(kind_flags, vars(args))
    return parser.parse_args([*paths_in(absolute(files)), *flag_arguments])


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


def _check_and_size(
    request: Request, resources: script.Resources, is_dry_run: bool, has_files_per_task: bool
) -> Size | None:
    """Raise the InputErrors that the job would raise at its start, and return its problem's size if known.

    `has_files_per_task` says that the job is an array whose paths contain %a, the number of the task.
    """
    from mpiflow.jobs import checks, driver
    from mpiflow.parallel.team import Team
    from mpiflow.storage.outputs import check_names
    from mpiflow.text.shards import find_shards

    assert request.path
    for flag, value in flags.given_flags(request.kind.setting_flags, request.settings):
        if flag.reads and value == "-":
            raise InputError(f"a job has no standard input: name a file with {flag.long_name}")
    request.kind.check(request)
    inputs = checks.inputs_of(request)
    logs = _log_files(resources)
    check_names([*checks.outputs_of(request), *logs], inputs)
    has_input = checks.main_input_exists(request)
    # The files themselves cannot be checked if each task of an array has its own, or if a dry run is made
    # away from the cluster that holds them.
    if not has_files_per_task and (has_input or not is_dry_run):
        if not has_input:
            find_shards(Team(), request.path)  # raises an error that says what is missing
        for other in inputs[1:]:
            if not os.path.exists(str(other.path)):
                raise InputError(
                    f"{other.path}: No such file or directory (the job needs it for {other.role})"
                )
        # SLURM fills in a name with % only when the job starts.
        logs_with_known_names = [log for log in logs if "%" not in str(log.path)]
        driver.check_before_queueing(Team(), request, logs_with_known_names)
    if not has_input:
        return None
    return request.kind.size(request, resources.nodes * resources.tasks_per_node)


def run(args: argparse.Namespace) -> None:
    """Check the job, write a batch script that requeues itself, and submit or print that script."""
    kind, files = _kind_and_files(arguments.names_of(args.graph))
    _refuse_flags_of_other_kinds(kind, args)
    _fill_in_outputs(kind, files, args)
    job_args = _parse_as_verb(kind, files, args)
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
    has_files_per_task = resources.is_array and any("%a" in word for word in command.arguments)
    size = _check_and_size(request, resources, args.dry_run, has_files_per_task)
    slurm.submit_job(args, resources, size, make_script)
