"""The verbs that run a job: from their arguments to the driver, and from its outcome to an exit status."""

from __future__ import annotations

import argparse
import dataclasses
import functools
import itertools
import os
import shlex
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING

from mpiflow.cli import arguments, display
from mpiflow.errors import StoppedEarlyError, warn
from mpiflow.jobs import flags
from mpiflow.jobs.kind import Kind, Request
from mpiflow.jobs.reports import Report
from mpiflow.parallel import signals

if TYPE_CHECKING:
    from mpiflow.jobs.driver import Run
    from mpiflow.parallel.team import Team
    from mpiflow.run.watch import Watch

    OpenRun = Callable[[argparse.Namespace, Watch, ExitStack], Run]

STOPPED = 75


def configure(kind: Kind, parser: argparse.ArgumentParser) -> None:
    """Make `parser` that of the verb for a kind of job."""
    if kind.takes_shards:
        arguments.add_graph(parser, metavar=kind.input_name)
    else:
        parser.add_argument("graph", metavar=kind.input_name, help=kind.input_help)
    arguments.add_ranks(parser)
    arguments.add_showing(parser)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--resume", action="store_true", help="go on from --checkpoint if it is unfinished")
    add("--overwrite", action="store_true", help="replace an unfinished run's checkpoint")
    arguments.add_flags(parser, "the problem", kind.problem_flags)
    arguments.add_flags(parser, "the answer", kind.answer_flags)
    arguments.add_flags(parser, "solving", kind.option_flags)
    run = functools.partial(execute, open_run=functools.partial(_start, kind), kind=kind)
    parser.set_defaults(run=run, is_stoppable=True)


def request_of(kind: Kind, args: argparse.Namespace) -> Request:
    """Return the job that a verb's arguments ask for."""
    given = flags.options_of(kind.option_flags, vars(args))
    settings = flags.absolute_values(kind.setting_flags, vars(args))
    return Request(kind, args.graph, settings, given | kind.implied_options(given), use_up_graph=True)


def _default_checkpoint(
    args: argparse.Namespace, request: Request, team: Team, claims: ExitStack
) -> str | None:
    """Claim and return a free name for the checkpoint. Runs without outputs may share a folder."""
    from mpiflow.run.checkpoint import existing_files
    from mpiflow.storage.claim import ClaimedError, claiming

    written = flags.outputs_of(request.kind.all_flags, vars(args))
    may_stop = any(name in request.given for name in ("max_steps", "time_limit", "checkpoint_every"))
    if not (written or may_stop or team.broadcast(os.access(".", os.W_OK))):
        return None
    stem = os.path.splitext(str(written[0].path).rstrip("/") if written else arguments.stem_of(args.graph))[0]
    for number in itertools.count(1):
        name = f"{stem}.checkpoint.h5" if number == 1 else f"{stem}.checkpoint-{number}.h5"
        if not existing_files(team, name):
            try:
                claims.enter_context(claiming(team, name))
                break
            except ClaimedError:
                if written:  # the other run writes the same outputs
                    raise
    return name


def _start(kind: Kind, args: argparse.Namespace, watch: Watch, claims: ExitStack) -> Run:
    from mpiflow.jobs import driver

    request = request_of(kind, args)
    if "checkpoint" not in request.given:
        if args.resume:
            warn(watch.team, "--resume needs --checkpoint FILE to go on from, so this run starts anew")
        checkpoint = _default_checkpoint(args, request, watch.team, claims)
        request = dataclasses.replace(request, given={**request.given, "checkpoint": checkpoint})
    return driver.start(
        request, watch, claims, "resume" if args.resume else "overwrite" if args.overwrite else "refuse"
    )


def execute(args: argparse.Namespace, open_run: OpenRun, kind: Kind) -> int:
    """Run the job that `open_run` loads, and return the exit status. `kind` reports an early stop."""
    from mpiflow.parallel.team import Team
    from mpiflow.run.watch import peak_bytes

    team, start = Team.of(None), time.perf_counter()
    with ExitStack() as claims:
        try:
            return _execute(args, team, lambda watch: open_run(args, watch, claims))
        except StoppedEarlyError:
            team.early_stop = None
    display.say("stopped before the first step; to go on, run the same command again")
    nothing = {"status": "stopped", "value": 0, "lower_bound": 0, "upper_bound": None, "steps": 0}
    ranks = {"method": getattr(args, "method", None) or "auto", "ranks": team.size, "finisher_ranks": 0}
    costs = {"seconds": {"total": time.perf_counter() - start}, "peak_rank_bytes": team.max(peak_bytes())}
    if args.json and (facts := kind.facts_when_stopped(nothing | ranks | costs)):
        display.show_facts(facts, as_json=True)
    return STOPPED


def _show(report: Report, as_json: bool, with_lines: bool) -> None:
    for line in report.lines if with_lines else ():
        display.say(line)
    if as_json and report.facts:
        display.show_facts(report.facts, as_json=True)


def _execute(args: argparse.Namespace, team: Team, open_run: Callable[[Watch], Run]) -> int:
    from mpiflow.formats.files import reading_line, streaming
    from mpiflow.jobs import driver
    from mpiflow.run.watch import Watch

    team.early_stop = signals.stop_requested
    with ExitStack() as showing:
        progress = showing.enter_context(display.progress_display(args.quiet))
        with streaming():
            request, job = run = open_run(Watch(team, progress, signals.stop_requested))
        if job.graph.reading and not args.quiet:
            display.say(f"read as {reading_line(job.graph.reading)}")
        if not request.kind.shows_progress:
            job.watch.reporter.silence()
            showing.close()
        finished, result = driver.complete(run, lambda report: _show(report, args.json, not args.json))
    if finished:
        request.kind.draw(team, request)
    if result:
        _show(request.kind.report(job, result), args.json, not (args.json and args.quiet))
    if not finished and job.options.checkpoint:
        path = os.fspath(job.options.checkpoint)
        command = ["mpiflow", "resume", os.path.join(".", path) if path.startswith("-") else path]
        command += ["-n", str(args.launch_ranks)] if args.launch_ranks else []
        display.say(f"stopped; to go on: {shlex.join(command)}")
    return 0 if finished else STOPPED
