"""What the verbs that solve share: from arguments to a job, and from a job to an exit status."""

import argparse
import itertools
import os
import shlex
import time
from collections.abc import Callable
from contextlib import ExitStack

from mpiflow.cli import arguments, display, model_flags
from mpiflow.errors import InputError, StoppedEarlyError, warn
from mpiflow.formats.files import read_graph, reading_line, streaming
from mpiflow.formats.weights import read_weights
from mpiflow.graph.arcs import Graph
from mpiflow.models import origins
from mpiflow.models.model import Model
from mpiflow.models.nesting import by_pit_stem
from mpiflow.parallel import signals
from mpiflow.parallel.team import Team
from mpiflow.parametric.job import run_levels
from mpiflow.parametric.result import Levels
from mpiflow.run.checkpoint import Checkpoints, previous_path
from mpiflow.run.job import Job, reopen, run
from mpiflow.run.options import Options
from mpiflow.run.result import Result
from mpiflow.run.watch import Watch, peak_bytes
from mpiflow.storage.claim import ClaimedError, claiming
from mpiflow.storage.publish import check_writable

STOPPED = 75

MakeJob = Callable[[argparse.Namespace, Watch, ExitStack], Job]


def _claim_new_checkpoint(args: argparse.Namespace, team: Team, claims: ExitStack) -> str:
    """Runs without a result file may share a folder, so each takes the first name that is free."""
    output = args.output or getattr(args, "target", "").rstrip("/")
    stem = os.path.splitext(output or arguments.stem_of(args.graph))[0]
    for number in itertools.count(1):
        name = f"{stem}.checkpoint{f'-{number}' * (number > 1)}.h5"
        if not team.broadcast(os.path.exists(name) or os.path.exists(previous_path(name))):
            try:
                claims.enter_context(claiming(team, name))
                break
            except ClaimedError:
                if output:
                    raise
    return name


def _read(args: argparse.Namespace, team: Team, options: Options) -> Graph:
    if "target" in args:
        settings = model_flags.settings_of(args.verb, args)
        return origins.module_of(args.verb).build(
            team, args.graph, settings, [options.output, options.checkpoint]
        )
    with team.agreement():
        reading = arguments.reading_options(args)
    try:
        return read_graph(args.graph, **reading, comm=team)
    except InputError as error:
        advice = origins.other_verb(args.graph) if team.rank == 0 else None
        raise InputError(f"{error}; {advice}") if advice else error from None


def new_job(args: argparse.Namespace, watch: Watch, claims: ExitStack) -> Job:
    team, given = watch.team, arguments.solving_options(args)
    if "target" in args:
        given["cut_only"] = not args.output
    may_stop = "target" in args or any(
        name in given for name in ("output", "max_steps", "time_limit", "checkpoint_every")
    )
    if "checkpoint" in given:
        claims.enter_context(claiming(team, given["checkpoint"]))
    elif may_stop or team.broadcast(os.access(".", os.W_OK)):
        given["checkpoint"] = _claim_new_checkpoint(args, team, claims)
    options = Options(**given)
    checkpoints = Checkpoints(team, options, args.graph)
    if getattr(args, "weights", None):
        for written in filter(None, (options.output, options.checkpoint)):
            check_writable(team, written, [args.weights])
    if getattr(args, "nested", None) or getattr(args, "factors", None):
        options.check_for_levels()
    resumes = args.resume and checkpoints.are_unfinished()
    if not resumes and not args.overwrite:
        checkpoints.refuse_unfinished()
    with watch.timing("read"):
        graph = _read(args, team, options)
    return (
        reopen(watch, given["checkpoint"], graph, given)
        if resumes
        else Job(graph, options, watch, checkpoints)
    )


def resumed_job(args: argparse.Namespace, watch: Watch, claims: ExitStack) -> Job:
    claims.enter_context(claiming(watch.team, args.checkpoint or args.checkpoint_file))
    return reopen(watch, args.checkpoint_file, args.graph, arguments.solving_options(args))


def execute(args: argparse.Namespace, make_job: MakeJob) -> int:
    team, start = Team.of(None), time.perf_counter()
    with ExitStack() as claims:
        try:
            return _execute(args, team, lambda watch: make_job(args, watch, claims))
        except StoppedEarlyError:
            team.early_stop = None
    display.say("stopped before the first step; to go on, run the same command again")
    if args.json and args.verb != "track":
        nothing = {"status": "stopped", "value": 0, "lower_bound": 0, "upper_bound": None, "steps": 0}
        costs = {"seconds": {"total": time.perf_counter() - start}, "peak_rank_bytes": team.max(peak_bytes())}
        display.show_facts(
            {**nothing, "method": args.method or "auto", "ranks": team.size, "finisher_ranks": 0, **costs}
            | ({"profit": None, "blocks": None} if args.verb == "pit" else {}),
            True,
        )
    return STOPPED


def _run(args: argparse.Namespace, job: Job) -> Result:
    graph, weights = job.graph, job.graph._model and job.graph._model.weights
    of_levels = args.verb == "levels" or weights is not None
    if job.snapshot and job.snapshot.is_of_levels != of_levels:
        if args.verb != "resume":
            found = "the levels" if job.snapshot.is_of_levels else "a single cut"
            raise InputError(f"{job.options.checkpoint} is the checkpoint of a run for {found}")
        of_levels = job.snapshot.is_of_levels
    if not of_levels:
        return run(job, use_up_graph=True)
    if getattr(args, "weights", None):
        with job.watch.timing("read"):
            weights = read_weights(args.weights, graph)
    return run_levels(job, 1 if weights is None and args.verb == "levels" else weights)


def _outcome_of_levels(team: Team, found: Levels) -> str:
    if found.status == "stopped":
        return f"{found.history[-1].lower_bound} of {found.history[-1].upper_bound} vertices have their level"
    count = team.sum(len(found.breakpoints["level"].compress(found.breakpoints["denominator"])))
    rounding = (
        f"; capacities rounded to multiples of {1 / found.scale:.3g}, weights of {1 / found.weight_scale:.3g}"
    )
    return f"{count} finite level(s) (optimal)" + rounding * (not found.exact)


def _draw_pits(team: Team, target: str) -> None:
    """The pits are written already, so a picture that cannot be drawn fails nothing."""
    from mpiflow.inspection.model_pictures import plot_any

    stem = by_pit_stem(target)
    try:
        if team.rank == 0:
            plot_any(f"{stem}.csv", None, f"{stem}.png")
    except InputError as error:
        warn(team, f"{error}; `mpiflow plot` can draw {stem}.csv later")


def _execute(args: argparse.Namespace, team: Team, make_job: Callable[[Watch], Job]) -> int:
    team.early_stop = signals.stop_requested
    with display.progress_display(args.quiet or args.verb == "track") as progress, streaming():
        job = make_job(Watch(team, progress, signals.stop_requested))
        if job.graph._reading and not args.quiet:
            display.say(f"read as {reading_line(job.graph._reading)}")
        tracking = args.verb == "track" or bool(job.snapshot and "tracking" in job.snapshot.facts)
        result = None if tracking else _run(args, job)
    if result:
        model = job.graph._model or Model()
        if not args.quiet or not args.json:
            display.summarise(
                result, _outcome_of_levels(team, result) if isinstance(result, Levels) else None
            )
            if model.summary:
                display.say(model.summary)
        if "pits" in model.facts:
            _draw_pits(team, job.graph.origin["settings"]["target"])
        if args.json:
            display.show_facts({**result.summary(), **model.facts, "input": job.graph._reading}, as_json=True)
    if result.status != "stopped" if result else _track(args, job):
        return 0
    if job.options.checkpoint:
        path = (
            os.path.join(".", job.options.checkpoint)
            if str(job.options.checkpoint).startswith("-")
            else job.options.checkpoint
        )
        ranks = ["-n", str(args.launch_ranks)] if args.launch_ranks else []
        display.say(f"stopped; to go on: {shlex.join(['mpiflow', 'resume', str(path), *ranks])}")
    return STOPPED


def _track(args: argparse.Namespace, job: Job) -> bool:
    from mpiflow.tracking.series import TrackingRun

    def report(epoch: int, result: Result, finished: bool) -> None:
        if args.json and finished:
            display.show_facts(
                {"epoch": epoch, **result.summary(), "input": job.graph._reading}, as_json=True
            )
        elif not args.json:
            bounds = display.outcome(result).removesuffix(" (stopped)" if finished else "")
            display.say(f"epoch {epoch}: {bounds}, {result.seconds['total']:.3f} s")

    job.watch.reporter.silence()
    return TrackingRun(job, args.updates, args.steps_per_epoch, args.cuts).run(report)
