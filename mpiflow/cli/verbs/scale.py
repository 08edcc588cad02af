"""Measure how the run time changes with the number of ranks.

A strong study solves the same graph on each number of ranks. A weak study
generates a graph that grows with the ranks. The runs are made on this machine,
or with --slurm as one SLURM job for each number of ranks.

The study prints a table, and writes results.json, results.csv and scaling.png
into its folder. The folder keeps every run, so repeating the command continues
an interrupted study.

examples:
  mpiflow scale strong network.max --ranks 1,2 -o strong
  mpiflow scale weak --family segmentation3d --arcs 1e5 --ranks 1,2 -o weak
"""

import argparse
import math
import os
import shlex
from pathlib import Path

from mpiflow.cli import arguments, display, slurm
from mpiflow.cluster.script import Command, plain_script
from mpiflow.cluster.study import Study
from mpiflow.errors import InputError
from mpiflow.graph import FAMILIES
from mpiflow.jobs import flags
from mpiflow.jobs.flags import Flag
from mpiflow.jobs.graph_files import reading_options
from mpiflow.jobs.kind import Request, Size
from mpiflow.jobs.registry import all_kinds
from mpiflow.jobs.values import count, positive
from mpiflow.parallel import launch, runtime
from mpiflow.partition import PARTITIONERS
from mpiflow.run.options import METHODS, Options
from mpiflow.storage import Input, Output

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
    Flag("--method", choices=METHODS, default="auto", help=flags.METHOD_HELP),
    Flag("--gap", type=float, default=0.0, metavar="REL", help=flags.GAP_HELP),
    flags.CUT_ONLY,
    Flag(
        "--partition",
        choices=PARTITIONERS,
        default="auto",
        help="how to divide the vertices among the ranks (default: auto, which may use fewer ranks if that "
        "is faster)",
    ),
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
        nargs="?",
        metavar="GRAPH",
        help="the graph's file, for a strong study. Leave it out if you give --family",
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
        help="the number of timed runs on each number of ranks. The table shows their median (default: 3)",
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
    arguments.add_reading(parser)


def run(args: argparse.Namespace) -> int:
    """Run, submit or report a scaling study as the flags say, and return the exit status."""
    if args.report:
        study = Study.from_folder(Path(args.output))
        _report(study, args.ranks or study.rank_counts())
        return 0
    _check_usage(args)
    study = Study(Path(args.output), args.kind, args.repeats)
    subject = [os.path.abspath(args.graph)] if args.graph else []
    subject += flags.as_arguments([*_SUBJECT_FLAGS, *flags.READING], vars(args))
    _check_files(args)
    if args.measure:
        _measure(args, study, subject)
        return 0
    return _run_study(args, study, subject)


def _run_study(args: argparse.Namespace, study: Study, subject: list[str]) -> int:
    """Start `scale --measure` on each number of ranks that still lacks runs, and return the exit status.

    Locally, the measurements run one after another and a report follows. With --slurm, each is submitted as
    a job. `subject` has the arguments that say what to measure.
    """
    rank_counts = args.ranks or [1, 2]
    uses_slurm = args.slurm or args.dry_run
    if not args.dry_run:
        study.claim(subject)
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
    for ranks in rank_counts:
        if len(study.runs(ranks)) >= args.repeats:
            continue
        if uses_slurm:
            resources = slurm.resources_of(args, math.ceil(ranks / args.ntasks_per_node), ranks)
            slurm.submit_job(args, resources, _size(args, ranks), lambda job: plain_script(job, command))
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


def _check_usage(args: argparse.Namespace) -> None:
    """Raise an InputError if the study lacks its kind or a fitting graph, or is wrongly under a launcher."""
    if not args.kind:
        raise InputError("say which kind of study to run: strong or weak")
    if bool(args.graph) == bool(args.family) or (args.kind == "weak" and args.graph):
        raise InputError(
            "a strong study takes a GRAPH or --family; a weak one takes --family, which it can grow"
        )
    if not args.measure and runtime.launched_size() > 1:
        raise InputError("scale starts its own ranks: run it without a launcher, or pass --measure")


def _check_files(args: argparse.Namespace) -> None:
    """Raise an InputError if a file of the study's report would replace one of its inputs."""
    from mpiflow.storage.outputs import check_names

    inputs = flags.inputs_of(flags.READING, vars(args))
    if args.graph:
        inputs.append(Input("the graph", args.graph))
    reports = ("results.csv", "results.json", "scaling.png")
    check_names([Output("the report", os.path.join(args.output, name)) for name in reports], inputs)


def _arcs_to_generate(args: argparse.Namespace, ranks: int) -> int:
    """Return the number of arcs of the generated graph. In a weak study it grows with the `ranks`."""
    return int(args.arcs * ranks if args.kind == "weak" else args.arcs)


def _size(args: argparse.Namespace, ranks: int) -> Size | None:
    """Return the size of the graph that the study solves on `ranks` ranks, or None if it is unknown."""
    from mpiflow.formats.sizes import size_of_arcs

    if args.graph:
        solve = all_kinds()["solve"]
        return solve.size(Request(solve, args.graph, flags.given_values(flags.READING, vars(args))), ranks)
    return Size(*size_of_arcs(_arcs_to_generate(args, ranks)))


def _report(study: Study, rank_counts: list[int]) -> None:
    """Write the study's result files and plot, print its table, and warn of rank counts without runs."""
    from mpiflow.cluster import report

    rows = study.write_results(rank_counts)
    display.print_output(report.table(rows))
    missing = [str(ranks) for ranks in rank_counts if not study.runs(ranks)]
    if missing:
        display.print_message(f"mpiflow: warning: no runs yet on {', '.join(missing)} rank(s)")
    try:
        report.plot(rows, study.kind, study.graph_name, study.folder / "scaling.png")
    except InputError as error:
        display.print_message(f"no picture: {error}")


def _measure(args: argparse.Namespace, study: Study, subject: list[str]) -> None:
    """Make the timed runs that the study lacks on the ranks that run this command. Collective.

    `subject` has the arguments that say what to measure, which must match those in the study's folder.
    """
    from mpiflow.cluster.trial import measure
    from mpiflow.formats.files import read_graph
    from mpiflow.graph.generators import generate
    from mpiflow.graph.record import GraphRecord
    from mpiflow.parallel.team import Team

    team = Team.of(None)
    with team.agreement():
        if team.rank == 0:
            study.claim(subject)

    def load_graph() -> GraphRecord:
        if args.graph:
            return read_graph(args.graph, **reading_options(vars(args)), comm=team)
        return generate(team, args.family, _arcs_to_generate(args, team.size), args.seed)

    options = Options(
        method=args.method,
        cut_only=bool(args.cut_only),
        gap=args.gap,
        seed=args.seed,
        partition=args.partition,
    )
    measure(team, study, options, load_graph)
