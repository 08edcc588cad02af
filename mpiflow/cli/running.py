"""What `solve`, `resume` and `track` share: from arguments to a job, and from a job to an exit status."""

import argparse
import itertools
import os
import shlex
from collections.abc import Callable
from pathlib import Path

from mpiflow.cli import arguments, display
from mpiflow.formats.files import read_graph, reading_line
from mpiflow.parallel import signals
from mpiflow.parallel.team import Team
from mpiflow.run.checkpoint import Checkpoints, previous_path
from mpiflow.run.job import Job, reopen, run
from mpiflow.run.options import Options
from mpiflow.run.result import Result
from mpiflow.run.watch import Watch

STOPPED = 75


def _unused_checkpoint_name(args: argparse.Namespace) -> str:
    stem = os.path.splitext(args.output or Path(args.graph).name)[0]
    names = (f"{stem}.checkpoint{f'-{number}' * (number > 1)}.h5" for number in itertools.count(1))
    return next(
        name for name in names if not os.path.exists(name) and not os.path.exists(previous_path(name))
    )


def new_job(args: argparse.Namespace, watch: Watch) -> Job:
    team, given = watch.team, arguments.solving_options(args)
    may_stop = any(name in given for name in ("output", "max_steps", "time_limit", "checkpoint_every"))
    if "checkpoint" not in given and (may_stop or team.broadcast(os.access(".", os.W_OK))):
        given["checkpoint"] = team.broadcast(_unused_checkpoint_name(args))
    options = Options(**given)
    checkpoints = Checkpoints(team, options, args.graph)
    resumes = args.resume and checkpoints.are_unfinished()
    if not resumes and not args.overwrite:
        checkpoints.refuse_unfinished()
    with team.agreement():
        reading = arguments.reading_options(args)
    with watch.timing("read"):
        graph = read_graph(args.graph, **reading, comm=team)
    return (
        reopen(watch, given["checkpoint"], graph, given)
        if resumes
        else Job(graph, options, watch, checkpoints)
    )


def resumed_job(args: argparse.Namespace, watch: Watch) -> Job:
    return reopen(watch, args.checkpoint_file, args.graph, arguments.solving_options(args))


def execute(args: argparse.Namespace, make_job: Callable[[argparse.Namespace, Watch], Job]) -> int:
    with display.progress_display(args.quiet or args.verb == "track") as progress:
        job = make_job(args, Watch(Team.of(None), progress, signals.stop_requested))
        if job.graph._reading and not args.quiet:
            display.say(f"read as {reading_line(job.graph._reading)}")
        tracking = args.verb == "track" or bool(job.snapshot and "tracking" in job.snapshot.facts)
        result = None if tracking else run(job)
    if result:
        if not args.quiet or not args.json:
            display.summarise(result)
        if args.json:
            display.show_facts({**result.summary(), "input": job.graph._reading}, as_json=True)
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

    job.watch.progress, job.watch.wants_reports = None, False
    return TrackingRun(job, args.updates, args.steps_per_epoch, args.cuts).run(report)
