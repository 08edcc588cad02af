"""Run a strong or weak scaling study, locally or as SLURM jobs.

A strong study keeps the graph as it is; a weak one generates --arcs for each rank. The folder keeps
each run, so the same command continues an interrupted study.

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

# What a study measures. Its folder remembers these flags, in this order.
_SUBJECT = (
    Flag("--family", choices=FAMILIES, metavar="NAME", help=", ".join(FAMILIES)),
    Flag("--arcs", type=positive, default=10**6, metavar="M", help="of the family (default: 1e6)"),
    Flag("--seed", type=count, default=0, metavar="N"),
    Flag("--method", choices=METHODS, default="auto"),
    Flag("--gap", type=float, default=0.0, metavar="REL"),
    Flag("--cut-only", action="store_true"),
    Flag("--partition", choices=PARTITIONERS, default="auto"),
)


def _rank_counts(text: str) -> list[int]:
    return sorted({positive(part) for part in text.split(",")})


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("kind", nargs="?", choices=("strong", "weak"))
    add("graph", nargs="?", metavar="GRAPH", help="or --family")
    add("--ranks", type=_rank_counts, metavar="LIST", help="default: 1,2; for --report, all")
    add("--repeats", type=positive, default=3, metavar="N", help="default: 3")
    add("-o", "--output", default="scaling", metavar="FOLDER", help="default: scaling")
    for flag in _SUBJECT:
        flag.add_to(parser)
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--slurm", action="store_true", help="submit one job for each rank count")
    mode("--measure", action="store_true", help="under a launcher: only add the runs of its rank count")
    mode("--report", action="store_true", help="only report the runs made so far in the folder")
    slurm.add_job(parser)
    arguments.add_reading(parser)


def run(args: argparse.Namespace) -> int:
    if args.report:
        study = Study.stored(Path(args.output))
        return _report(study, args.ranks or study.rank_counts())
    args.ranks = args.ranks or [1, 2]
    if not args.kind:
        raise InputError("say which kind of study to run: strong or weak")
    if bool(args.graph) == bool(args.family) or args.kind == "weak" and args.graph:
        raise InputError(
            "a strong study takes a GRAPH or --family; a weak one takes --family, which it can grow"
        )
    if not args.measure and runtime.launched_size() > 1:
        raise InputError("scale starts its own ranks: run it without a launcher, or pass --measure")
    study = Study(Path(args.output), args.kind, args.repeats)
    subject = [os.path.abspath(args.graph)] if args.graph else []
    subject += flags.words_of([*_SUBJECT, *flags.READING], vars(args))
    _check_files(args)
    if args.measure:
        return _measure(args, study, subject)
    if not args.dry_run:
        study.claim(subject)
        for ranks in args.ranks:
            study.expect(ranks)
    command = [
        "scale",
        args.kind,
        *subject,
        "--measure",
        f"--repeats={args.repeats}",
        f"--output={study.folder.absolute()}",
    ]
    for ranks in args.ranks:
        if len(study.runs(ranks)) >= args.repeats:
            continue
        if args.slurm or args.dry_run:
            job = slurm.resources(args, math.ceil(ranks / args.ntasks_per_node), ranks)
            slurm.hand_in(
                args, job, _size(args, ranks), lambda job: plain_script(job, Command(command, ["--output"]))
            )
        else:
            display.say(f"measuring on {ranks} rank(s)")
            if status := launch.run_ranks(ranks, command):
                return status
    if args.slurm or args.dry_run:
        display.say(f"when the jobs have ended: mpiflow scale --report -o {shlex.quote(args.output)}")
        return 0
    return _report(study, args.ranks)


def _check_files(args: argparse.Namespace) -> None:
    """Refuse a study whose report would replace one of its inputs."""
    from mpiflow.storage.outputs import check_names

    inputs = flags.inputs_of(flags.READING, vars(args)) + (
        [Input("the graph", args.graph)] if args.graph else []
    )
    reports = ("results.csv", "results.json", "scaling.png")
    check_names([Output("the report", os.path.join(args.output, name)) for name in reports], inputs)


def _size(args: argparse.Namespace, ranks: int) -> Size | None:
    from mpiflow.formats.sizes import size_of_arcs

    if args.graph:
        solve = all_kinds()["solve"]
        return solve.size(Request(solve, args.graph, flags.given_values(flags.READING, vars(args))), ranks)
    return Size(*size_of_arcs(args.arcs * (ranks if args.kind == "weak" else 1)))


def _report(study: Study, rank_counts: list[int]) -> int:
    from mpiflow.cluster import report

    rows = study.report(rank_counts)
    display.show(report.table(rows))
    if missing := [str(ranks) for ranks in rank_counts if not study.runs(ranks)]:
        display.say(f"mpiflow: warning: no runs yet on {', '.join(missing)} rank(s)")
    try:
        report.plot(rows, study.kind, study.title, study.folder / "scaling.png")
    except InputError as error:
        display.say(f"no picture: {error}")
    return 0


def _measure(args: argparse.Namespace, study: Study, subject: list[str]) -> int:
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
        return generate(team, args.family, args.arcs * (team.size if args.kind == "weak" else 1), args.seed)

    options = Options(args.method, bool(args.cut_only), args.gap, args.seed, args.partition)
    measure(team, study, options, load_graph)
    return 0
