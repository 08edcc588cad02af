"""The verbs that run a job: from their arguments to the driver, and from its outcome to an exit status.

`configure` makes a verb of any kind of job. `execute` runs that verb, and `resume` too: the two differ only
in the function that checks and loads the job.
"""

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

    # Checks and loads the job of a command, and puts the claim on its checkpoint into the ExitStack.
    LoadRun = Callable[[argparse.Namespace, Watch, ExitStack], Run]

# The exit status of a run that stopped and can be resumed. It is EX_TEMPFAIL in sysexits.h.
EXIT_STOPPED = 75


def configure(kind: Kind, parser: argparse.ArgumentParser) -> None:
    """Add the arguments of a kind of job to its verb's parser, and set the function that runs the verb."""
    if kind.takes_shards:
        arguments.add_graph(parser, metavar=kind.input_name, help=kind.input_help)
    else:
        parser.add_argument("graph", metavar=kind.input_name, help=kind.input_help)
    arguments.add_ranks(parser)
    arguments.add_json_and_quiet(parser)
    if_unfinished = parser.add_mutually_exclusive_group()
    if_unfinished.add_argument(
        "--resume",
        action="store_true",
        help="if the file of --checkpoint holds an unfinished run, continue that run; otherwise start anew",
    )
    if_unfinished.add_argument(
        "--overwrite",
        action="store_true",
        help="start anew even if the file of --checkpoint holds an unfinished run, and discard that run",
    )
    arguments.add_flags(parser, "the problem", kind.problem_flags)
    arguments.add_flags(parser, "the answer", kind.answer_flags)
    arguments.add_flags(parser, "solving", kind.option_flags)
    run = functools.partial(execute, load_run=functools.partial(_start, kind), kind=kind)
    parser.set_defaults(run=run, is_stoppable=True)


def request_of(kind: Kind, args: argparse.Namespace) -> Request:
    """Return the request for the job that a verb's parsed arguments describe."""
    options = flags.options_of(kind.option_flags, vars(args))
    settings = flags.absolute_values(kind.setting_flags, vars(args))
    return Request(kind, args.graph, settings, options | kind.implied_options(options), use_up_graph=True)


def _claim_default_checkpoint(
    args: argparse.Namespace, request: Request, team: Team, claims: ExitStack
) -> str | None:
    """Choose an unused checkpoint name for a run without --checkpoint, claim it and return it. Collective.

    The name follows the run's first output, or else its input. Returns None, for no checkpoint, if the run
    has no output, limit or checkpoint timer, and the current folder is read-only.
    """
    from mpiflow.run.checkpoint import existing_files
    from mpiflow.storage.claim import ClaimedError, claiming

    outputs = flags.outputs_of(request.kind.all_flags, vars(args))
    plans_to_save = any(
        name in request.given_options for name in ("max_steps", "time_limit", "checkpoint_every")
    )
    if not (outputs or plans_to_save or team.broadcast(os.access(".", os.W_OK))):
        return None
    base_name = str(outputs[0].path).rstrip("/") if outputs else arguments.base_name_of(args.graph)
    stem = os.path.splitext(base_name)[0]
    for number in itertools.count(1):
        name = f"{stem}.checkpoint.h5" if number == 1 else f"{stem}.checkpoint-{number}.h5"
        if not existing_files(team, name):
            try:
                claims.enter_context(claiming(team, name))
                break
            except ClaimedError:
                # Runs without outputs may share a folder, and each takes the next name. But if the name comes
                # from an output, the run that has claimed it is writing the same output.
                if outputs:
                    raise
    return name


def _start(kind: Kind, args: argparse.Namespace, watch: Watch, claims: ExitStack) -> Run:
    """Check and load the job that a verb's arguments describe. Collective.

    If the arguments name no checkpoint, an unused name is chosen. The claim on it goes into `claims`.
    """
    from mpiflow.jobs import driver

    request = request_of(kind, args)
    if "checkpoint" not in request.given_options:
        if args.resume:
            warn(watch.team, "--resume needs --checkpoint FILE to go on from, so this run starts anew")
        checkpoint = _claim_default_checkpoint(args, request, watch.team, claims)
        options = {**request.given_options, "checkpoint": checkpoint}
        request = dataclasses.replace(request, given_options=options)
    if args.resume:
        return driver.start(request, watch, claims, if_unfinished="resume")
    return driver.start(request, watch, claims, if_unfinished="overwrite" if args.overwrite else "refuse")


def execute(args: argparse.Namespace, load_run: LoadRun, kind: Kind) -> int:
    """Run the job that `load_run` loads, print its outcome, and return the exit status. Collective.

    A signal may stop the run before its first step, when it has no result yet. Only then is `kind` used, to
    say what `--json` prints.
    """
    from mpiflow.parallel.team import Team
    from mpiflow.run.watch import peak_bytes

    team = Team.of(None)
    start_time = time.perf_counter()
    with ExitStack() as claims:
        try:
            return _run_and_report(args, team, lambda watch: load_run(args, watch, claims))
        except StoppedEarlyError:
            team.early_stop = None
    display.print_message("stopped before the first step; to go on, run the same command again")
    common_facts = {
        "status": "stopped",
        "value": 0,
        "lower_bound": 0,
        "upper_bound": None,
        "steps": 0,
        "method": getattr(args, "method", None) or "auto",  # `levels` has no --method
        "ranks": team.size,
        "finisher_ranks": 0,
        "seconds": {"total": time.perf_counter() - start_time},
        "peak_rank_bytes": team.max(peak_bytes()),
    }
    facts = kind.facts_when_stopped(common_facts) if args.json else None
    if facts:
        display.print_facts(facts, as_json=True)
    return EXIT_STOPPED


def _print_report(report: Report, as_json: bool, with_lines: bool) -> None:
    """Print a report's text to stderr if `with_lines` is set, and its facts to stdout if `as_json` is."""
    if with_lines:
        for line in report.lines:
            display.print_message(line)
    if as_json and report.facts:
        display.print_facts(report.facts, as_json=True)


def _resume_command(checkpoint: str, launch_ranks: int | None) -> str:
    """Return the shell command that resumes a checkpoint, with -n if the stopped run had that flag."""
    if checkpoint.startswith("-"):  # the name would pass for a flag
        checkpoint = os.path.join(".", checkpoint)
    command = ["mpiflow", "resume", checkpoint]
    if launch_ranks:
        command += ["-n", str(launch_ranks)]
    return shlex.join(command)


def _run_and_report(args: argparse.Namespace, team: Team, load_run: Callable[[Watch], Run]) -> int:
    """Load a job, run it under a progress display, print its outcome and return the exit status. Collective.

    Raises StoppedEarlyError if a signal comes before the first step.
    """
    from mpiflow.formats.files import reading_line, streaming
    from mpiflow.jobs import driver
    from mpiflow.run.watch import Watch

    def show_interim_report(report: Report) -> None:
        _print_report(report, args.json, with_lines=not args.json)

    team.early_stop = signals.stop_requested
    with ExitStack() as open_display:
        progress = open_display.enter_context(display.progress_display(args.quiet))
        with streaming():
            run = load_run(Watch(team, progress, signals.stop_requested))
        request, job = run
        if job.graph.reading and not args.quiet:
            display.print_message(f"read as {reading_line(job.graph.reading)}")
        if not request.kind.shows_progress:
            job.watch.reporter.silence()
            open_display.close()
        finished, result = driver.complete(run, show_interim_report)
    if finished:
        request.kind.draw(team, request)
    if result:
        _print_report(request.kind.report(job, result), args.json, with_lines=not (args.json and args.quiet))
    if not finished and job.options.checkpoint:
        command = _resume_command(os.fspath(job.options.checkpoint), args.launch_ranks)
        display.print_message(f"stopped; to go on: {command}")
    return 0 if finished else EXIT_STOPPED
