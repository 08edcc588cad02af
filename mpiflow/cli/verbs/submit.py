"""Submit a SLURM job that checkpoints before its time limit, requeues itself and resumes.

Submitting the same command again continues an unfinished run. With a verb before the file, such as
`levels`, `segment`, `pit` or `track`, the job runs that verb, and takes its flags.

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
_TIME_BETWEEN_CHECKPOINTS = "15m"


def _job_flags() -> dict[str, list[Flag]]:
    """Return the flags of all kinds of job, each under the first kind that has it.

    They take their values as text, since only the parser of the chosen kind knows what those mean.
    """
    kinds, seen = all_kinds(), set()
    by_kind: dict[str, list[Flag]] = {}
    for kind in {_DEFAULT_KIND: kinds[_DEFAULT_KIND], **kinds}.values():
        for flag in kind.all_flags:
            if flag.long_name not in seen:
                seen.add(flag.long_name)
                parsing = {
                    key: value
                    for key, value in flag.parsing.items()
                    if key not in ("type", "dest", "required")
                }
                by_kind.setdefault(kind.name, []).append(Flag(*flag.names, **parsing))
    return by_kind


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_graph(parser)
    parser.add_argument("--nodes", type=positive, default=1, metavar="N")
    parser.add_argument("--max-requeues", type=count, default=10, metavar="N", help="default: 10")
    parser.add_argument(
        "--warning-time",
        type=duration,
        metavar="T",
        help="stop this long before the limit (default: 5m, or a quarter of --time if that is less)",
    )
    slurm.add_job(parser)
    for name, own in _job_flags().items():
        arguments.add_flags(parser, f"flags of {name}", own)
    parser.set_defaults(needs_ranks=False)


def _kind_and_files(names: list[str]) -> tuple[Kind, list[str]]:
    """Take the verb off the names. A file of the same name stays a shard."""
    kinds, (first, *others) = all_kinds(), names
    if others and first in kinds and not os.path.isfile(first):
        return kinds[first], others
    return kinds[_DEFAULT_KIND], names


def _refuse_foreign_flags(kind: Kind, args: argparse.Namespace) -> None:
    own = {flag.long_name for flag in kind.all_flags}
    for name, some in _job_flags().items():
        for flag, _ in flags.with_values(some, vars(args)):
            if flag.long_name not in own:
                raise InputError(
                    f"`{kind.name}` does not take {flag.long_name}: that belongs to `submit {name} FILE`"
                )


def _name_outputs(kind: Kind, files: list[str], args: argparse.Namespace) -> None:
    """Fill in the output and the checkpoint, without which a job would leave nothing behind."""
    output = next((flag for flag in kind.all_flags if flag.long_name == "--output"), None)
    if output and not args.output and output.parsing.get("required"):
        raise InputError(f"`submit {kind.name}` needs -o, for {output.writes}")
    stem = Path(arguments.stem_of(files if files[1:] else files[0])).stem
    name = os.path.abspath(args.output or f"{stem}.{kind.result_name}.h5")
    args.output = name if output else None
    args.checkpoint = args.checkpoint or f"{os.path.splitext(name)[0]}.checkpoint.h5"
    args.checkpoint_every = args.checkpoint_every or _TIME_BETWEEN_CHECKPOINTS


def _as_the_job_parses(kind: Kind, files: list[str], args: argparse.Namespace) -> argparse.Namespace:
    running.configure(kind, parser := arguments.Parser(prog=f"mpiflow {kind.name}", allow_abbrev=False))
    words = [word for some in _job_flags().values() for word in flags.words_of(some, vars(args))]
    return parser.parse_args([*paths_in(absolute(files)), *words])


def _log_of(job: script.Resources) -> list[Output]:
    """Return the job's logs as outputs, except those that go to a device such as /dev/null."""
    logs = dict.fromkeys(
        filter(None, (job.option("output") or job.log or script.DEFAULT_LOG, job.option("error")))
    )
    return [
        Output("the job's log", log, ["text"])
        for log in logs
        if os.path.isfile(log) or not os.path.exists(log)
    ]


def _check(request: Request, job: script.Resources, is_dry_run: bool, has_many_files: bool) -> Size | None:
    """Refuse now what the job would refuse when it starts. Return the size of its problem, if known."""
    from mpiflow.jobs import checks, driver
    from mpiflow.parallel.team import Team
    from mpiflow.storage.outputs import check_names
    from mpiflow.text.shards import find_shards

    assert request.path
    for flag, value in flags.with_values(request.kind.setting_flags, request.settings):
        if flag.reads and value == "-":
            raise InputError(f"a job has no standard input: name a file with {flag.long_name}")
    request.kind.check(request)
    inputs = checks.inputs_of(request)
    check_names([*checks.outputs_of(request), *_log_of(job)], inputs)
    # A dry run may be made away from the cluster, and the tasks of an array each have their own files.
    has_file = checks.has_first_file(request)
    if not has_many_files and (has_file or not is_dry_run):
        if not has_file:
            find_shards(Team(), request.path)  # says what is wrong
        for one in inputs[1:]:
            if not os.path.exists(str(one.path)):
                raise InputError(f"{one.path}: No such file or directory (the job needs it for {one.role})")
        driver.check_before_queueing(
            Team(), request, [one for one in _log_of(job) if "%" not in str(one.path)]
        )
    return request.kind.size(request, job.nodes * job.tasks_per_node) if has_file else None


def run(args: argparse.Namespace) -> None:
    kind, files = _kind_and_files(arguments.names_of(args.graph))
    _refuse_foreign_flags(kind, args)
    _name_outputs(kind, files, args)
    parsed = _as_the_job_parses(kind, files, args)
    request, job = running.request_of(kind, parsed), slurm.resources(args, args.nodes)
    words = flags.words_of(kind.all_flags, flags.absolute_values(kind.all_flags, vars(parsed)))
    command = script.Command(
        [kind.name, *arguments.names_of(parsed.graph), "--resume", *words],
        [flag.long_name for flag in kind.all_flags if flag.writes],
    )
    # A run that has reached --max-steps would only stop again.
    max_requeues = args.max_requeues if request.options.max_steps is None else 0

    def write(job: script.Resources) -> str:
        return script.requeueing_script(job, command, args.warning_time, max_requeues)

    write(job)  # refuses what a script cannot hold, before any file is looked at
    has_many_files = bool(job.option("array")) and any("%a" in word for word in command.arguments)
    slurm.hand_in(args, job, _check(request, job, args.dry_run, has_many_files), write)
