"""Measure how the time of a job changes with the number of ranks, and explain it.

A strong study runs the same job on each number of ranks. A weak study grows the
problem with the ranks: it mirrors a scan, a block model or a saved grid until
each rank has a copy, or it generates a graph of a --family. The runs are made on
this machine, or with --slurm as one SLURM job for each number of ranks.

The job is solve. For levels, segment, pit, batch or track, put that verb before
the file, and give that verb's flags, which `mpiflow VERB --help` explains. Pass
--max-steps to cut the runs of a slow method short. The job's own outputs are
written, timed and deleted.

The study prints its times, the causes of the time lost, and a verdict. It writes
summary.csv, results.csv, results.json, and scaling.png, .pdf and .svg into its
folder. The folder keeps every run, so repeating the command continues a study.

examples:
  mpiflow scale strong segment ring.png --threshold 128 --ranks 1,2 -o strong
  mpiflow scale weak --family segmentation3d --arcs 1e5 --ranks 1,2 -o weak
"""

from __future__ import annotations

import argparse
import dataclasses
import math
import os
import shlex
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

from mpiflow.cli import any_job, display, running, slurm
from mpiflow.cluster.script import Command, plain_script
from mpiflow.cluster.study import REPORT_FILES, Study
from mpiflow.errors import InputError
from mpiflow.graph import FAMILIES
from mpiflow.jobs import flags
from mpiflow.jobs.flags import Flag
from mpiflow.jobs.kind import GOAL_ANSWERS, GOAL_SERIES, Kind, Request
from mpiflow.jobs.values import count, positive
from mpiflow.parallel import launch, runtime
from mpiflow.partition import PARTITIONERS
from mpiflow.run.options import METHODS
from mpiflow.storage import Output
from mpiflow.storage.suffixes import format_named

if TYPE_CHECKING:
    from mpiflow.inspection.estimate import Plan


def _methods(text: str) -> list[str]:
    """Parse the value of --method, such as `auto,concurrent`, into distinct methods."""
    methods = list(dict.fromkeys(text.split(",")))
    for method in methods:
        if method not in METHODS:
            raise argparse.ArgumentTypeError(f"unknown method {method!r}: choose from {', '.join(METHODS)}")
    return methods


# The flags that say what a study measures: its subject. The study's folder stores them in this order and
# compares them with those of a later command, so the order must not change.
_SUBJECT_FLAGS = (
    Flag(
        "--family",
        choices=FAMILIES,
        metavar="NAME",
        help=f"generate a graph of this family instead of reading GRAPH: {', '.join(FAMILIES)}",
    ),
    Flag(
        "--arcs",
        type=positive,
        default=10**6,
        metavar="M",
        help="the approximate number of arcs to generate: in total for a strong study, and per rank for a "
        "weak one (default: 1e6)",
    ),
    Flag(
        "--seed",
        type=count,
        default=0,
        metavar="N",
        help="the random seed of the generated graph and of --method randomized (default: 0)",
    ),
    Flag(
        "--method",
        type=_methods,
        default=["auto"],
        metavar="A,B",
        help=f"the method, or several to compare side by side: {', '.join(METHODS)} (default: auto)",
    ),
    Flag("--gap", type=float, default=0.0, metavar="REL", help=flags.GAP_HELP),
    flags.CUT_ONLY,
    Flag(
        "--partition",
        default="auto",
        metavar="HOW",
        help=f"how to divide the vertices among the ranks: a partitioner ({', '.join(PARTITIONERS)}), or a "
        "file, in whose name %%r stands for the number of ranks. One rank needs no file (default: auto, "
        "which may use fewer ranks if that is faster)",
    ),
)
# The flags of jobs that mean something else here, or nothing. A study stops at no time, and saves no state.
_NOT_OF_THE_JOB = (
    *(flag.long_name for flag in _SUBJECT_FLAGS),
    "--output",
    "--time-limit",
    "--checkpoint",
    "--checkpoint-every",
)


def _rank_counts(text: str) -> list[int]:
    """Parse the value of --ranks, such as `1,2,4`, into distinct numbers in rising order."""
    return sorted({positive(part) for part in text.split(",")})


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `scale` to its parser."""
    parser.add_argument(
        "kind",
        nargs="?",
        choices=("strong", "weak"),
        help="the kind of study. It is required, except with --report",
    )
    parser.add_argument(
        "graph",
        nargs="*",
        default=[],
        metavar="GRAPH",
        help="the input file or its shards, after the verb to run if that is not solve, as in "
        "`pit blocks.csv`. Leave it out if you give --family",
    )
    parser.add_argument(
        "--ranks",
        type=_rank_counts,
        metavar="LIST",
        help="the numbers of ranks to measure, separated by commas (default: 1,2; with --report, all that "
        "the study has)",
    )
    parser.add_argument(
        "--repeats",
        type=positive,
        default=3,
        metavar="N",
        help="the timed runs of each method on each number of ranks, whose median counts (default: 3)",
    )
    parser.add_argument(
        "-o",
        "--output",
        default="scaling",
        metavar="FOLDER",
        help="the folder for the study's runs and its report (default: scaling)",
    )
    for flag in _SUBJECT_FLAGS:
        flag.add_to(parser)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument(
        "--slurm",
        action="store_true",
        help="submit one SLURM job for each number of ranks, instead of running on this machine",
    )
    mode.add_argument(
        "--measure",
        action="store_true",
        help="for use under mpiexec or srun: measure only on the ranks that the launcher has started, add "
        "those runs to the folder, and report nothing",
    )
    mode.add_argument(
        "--report", action="store_true", help="run nothing, and report on the runs that the folder holds"
    )
    slurm.add_job_flags(parser)
    any_job.add_unlisted_flags(parser, _NOT_OF_THE_JOB)


def run(args: argparse.Namespace) -> int:
    """Run, submit or report a scaling study as the flags say, and return the exit status."""
    if args.report:
        study = Study.from_folder(Path(args.output))
        _report(study, args.ranks or study.rank_counts())
        return 0
    kind, files = any_job.kind_and_files(args.graph)
    _check_usage(args, kind)
    study = Study(Path(args.output), args.kind, args.repeats, args.method)
    verb = [] if kind.name == any_job.DEFAULT_KIND else [kind.name]
    subject = [*verb, *map(os.path.abspath, files), *flags.as_arguments(_SUBJECT_FLAGS, vars(args))]
    subject += any_job.flag_arguments(kind, args, _NOT_OF_THE_JOB)
    if args.measure:
        _measure(args, study, subject)
        return 0
    return _run_study(args, study, subject)


def _check_usage(args: argparse.Namespace, kind: Kind) -> None:
    """Raise an InputError if the study lacks its kind or a fitting input, or is wrongly under a launcher."""
    if not args.kind:
        raise InputError("say which kind of study to run: strong or weak")
    if bool(args.graph) == bool(args.family):
        raise InputError("a study takes either a file, after the verb to run on it, or --family")
    if args.kind == "weak" and args.graph:
        if kind.goal({}) in (GOAL_SERIES, GOAL_ANSWERS) or args.weights or args.partition not in PARTITIONERS:
            raise InputError("a weak study cannot mirror updates, questions, weights or a partition file")
    if not args.measure and runtime.launched_size() > 1:
        raise InputError("scale starts its own ranks: run it without a launcher, or pass --measure")


def _scratch_folder(args: argparse.Namespace, ranks: int) -> str:
    """Return the folder for the outputs of the timed runs on `ranks` ranks."""
    return os.path.join(args.output, f".outputs-{ranks}")


def _request(args: argparse.Namespace, ranks: int, method: str) -> Request:
    """Return the job that the study runs on `ranks` ranks, with its outputs in the scratch folder.

    With --family, the request has no input yet.
    """
    kind, files = any_job.kind_and_files(args.graph)
    values = vars(args) | {"method": [method], "partition": args.partition.replace("%r", str(ranks))}
    if ranks == 1 and args.partition not in PARTITIONERS:
        values["partition"] = "block"  # stores the graph as lists, as a file of one part would
    accepted = {flag.long_name for flag in kind.all_flags}
    words = any_job.flag_arguments(kind, args, _NOT_OF_THE_JOB)
    for flag in _SUBJECT_FLAGS:
        is_given = values[flag.key] != flag.parsing["default"]
        if is_given and flag.long_name in accepted:
            words += flag.as_arguments(values[flag.key])
        elif is_given and flag.key not in ("family", "arcs"):
            raise InputError(f"`{kind.name}` does not take {flag.long_name}")
    if files and any_job.output_flag_of(kind):
        words.append(f"--output={kind.default_output(files[0])}")
    job_args = any_job.parse_as_verb(kind, files or [args.family], words)
    for flag, path in flags.given_flags(kind.all_flags, vars(job_args)):
        if flag.writes:
            name = f"{flag.key}-{os.path.basename(path)}"
            setattr(job_args, flag.key, os.path.join(_scratch_folder(args, ranks), name))
    request = running.request_of(kind, job_args)
    return request if files else dataclasses.replace(request, path=None, use_up_graph=False)


def _arcs_to_generate(args: argparse.Namespace, ranks: int) -> int:
    """Return the number of arcs of the generated graph. In a weak study it grows with the `ranks`."""
    return int(args.arcs * ranks if args.kind == "weak" else args.arcs)


def _check_files(args: argparse.Namespace, request: Request) -> None:
    """Raise an InputError if a file of the study's report would replace one of the job's inputs."""
    from mpiflow.jobs.checks import inputs_of
    from mpiflow.storage.outputs import check_names

    reports = [Output("the report", os.path.join(args.output, name)) for name in REPORT_FILES]
    check_names(reports, inputs_of(request))


def _check_and_plan(args: argparse.Namespace, rank_counts: list[int]) -> dict[int, Plan | None]:
    """Check the study's job, and return the plan of its memory on each number of ranks, or None if unknown.

    The plans are for the method that takes the most memory. A dry run may be made without the input.
    """
    from mpiflow.cluster.trial import NOT_A_GRID
    from mpiflow.formats.sizes import size_of_arcs
    from mpiflow.graph.sample import Sample
    from mpiflow.inspection.estimate import Plan
    from mpiflow.jobs import checks, sizing

    method = max(args.method, key=METHODS.index)
    requests = {ranks: _request(args, ranks, method) for ranks in rank_counts}
    first = requests[rank_counts[0]]
    _check_files(args, first)
    if args.graph and args.dry_run and not checks.main_input_exists(first):
        slurm.warn_of_missing_input(any_job.kind_and_files(args.graph)[1])
        return dict.fromkeys(rank_counts)
    for request in requests.values():
        sizing.check_without_writing(request)
    sample = first.kind.sample(first) if args.graph else None
    if args.graph and args.kind == "weak" and not (sample and sample.is_grid):
        raise InputError(NOT_A_GRID)
    plans: dict[int, Plan | None] = {}
    for ranks, request in requests.items():
        if args.family:
            sample = Sample(*size_of_arcs(_arcs_to_generate(args, ranks)), format="")
        plan = Plan(sample, request.kind.task(request)._replace(with_checkpoints=False)) if sample else None
        if plan and args.graph and args.kind == "weak":
            plan = plan.mirrored(ranks)
        sizing.check_ranks(request, plan, ranks)
        plans[ranks] = plan
    return plans


def _run_study(args: argparse.Namespace, study: Study, subject: list[str]) -> int:
    """Start `scale --measure` on each number of ranks that still lacks runs, and return the exit status.

    Locally, the measurements run one after another and a report follows. With --slurm, each is submitted as
    a job. `subject` has the arguments that say what to measure.
    """
    rank_counts = args.ranks or [1, 2]
    uses_slurm = args.slurm or args.dry_run
    plans = _check_and_plan(args, rank_counts)
    is_new = not study.check(subject, may_replace=True)
    if is_new and format_named(args.output):
        display.print_message(
            f"mpiflow: warning: {args.output} becomes the study's folder: a study keeps no output of its job"
        )
    if uses_slurm and not args.ntasks_per_node and rank_counts[-1] > 1:
        display.print_message(
            f"mpiflow: warning: each rank gets a node of its own, so this asks for up to {rank_counts[-1]} "
            "nodes: pass --ntasks-per-node to put several on each"
        )
    if not args.dry_run:
        study.claim(subject, may_replace=True)
        for ranks in rank_counts:
            study.add_rank_count(ranks)
    measure_arguments = [
        "scale",
        args.kind,
        *subject,
        "--measure",
        f"--repeats={args.repeats}",
        f"--output={study.folder.absolute()}",
    ]
    command = Command(measure_arguments, writing_flags=["--output"])
    for ranks in filter(study.missing, rank_counts):
        if uses_slurm:
            resources = slurm.resources_of(args, math.ceil(ranks / (args.ntasks_per_node or 1)), ranks)
            slurm.submit_job(args, resources, plans[ranks], lambda job: plain_script(job, command))
        else:
            display.print_message(f"measuring on {ranks} rank(s)")
            status = launch.run_ranks(ranks, measure_arguments)
            if status != 0:
                return status
    if uses_slurm:
        folder = shlex.quote(args.output)
        display.print_message(f"when the jobs have ended: mpiflow scale --report -o {folder}")
    else:
        _report(study, rank_counts)
    return 0


def _report(study: Study, rank_counts: list[int]) -> None:
    """Write the study's result files and figures, print its report, and warn of rank counts without runs."""
    from mpiflow.cluster import report
    from mpiflow.inspection.plotting import save_figure

    runs = study.write_results(rank_counts)
    display.print_output(report.text(runs))
    missing = [str(ranks) for ranks in rank_counts if not study.runs(ranks)]
    if missing:
        display.print_message(f"mpiflow: warning: no runs yet on {', '.join(missing)} rank(s)")
    try:
        figure = report.figure(runs, study.kind, study.subject_name)
        for name in REPORT_FILES:
            if name.startswith("scaling."):
                save_figure(figure, study.folder / name)
    except InputError as error:
        display.print_message(f"no picture: {error}")


def _measure(args: argparse.Namespace, study: Study, subject: list[str]) -> None:
    """Make the timed runs that the study lacks on the ranks that run this command. Collective.

    `subject` has the arguments that say what to measure, which must match those in the study's folder.
    """
    from mpiflow.cluster import trial
    from mpiflow.graph.generators import generate
    from mpiflow.parallel.team import Team
    from mpiflow.storage.publish import writing

    team = Team.of(None)
    request, scratch = _request(args, team.size, args.method[0]), _scratch_folder(args, team.size)
    with writing(team, scratch, InputError):
        if team.rank == 0:
            _check_files(args, request)
            study.claim(subject)
            os.makedirs(scratch, exist_ok=True)

    def make_request() -> Request:
        if args.family:
            graph = generate(team, args.family, _arcs_to_generate(args, team.size), args.seed)
            return dataclasses.replace(request, graph=graph)
        return trial.mirrored(team, request) if args.kind == "weak" else request

    try:
        trial.measure(team, study, make_request)
    finally:
        if team.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)
