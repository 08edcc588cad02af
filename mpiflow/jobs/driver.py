"""Starting, resuming, saving and finishing a job of any kind. All collective.

`start` and `resume` check a job and load it. They put their claim on its checkpoint into `claims`, which the
caller closes when the job has ended. `complete` then does the work.
"""

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any, Literal, NamedTuple

from mpiflow.errors import InputError
from mpiflow.graph.record import GraphRecord
from mpiflow.jobs import flags, restarts
from mpiflow.jobs.checks import check_job
from mpiflow.jobs.kind import Kind, Request
from mpiflow.jobs.reports import Tell
from mpiflow.parallel.team import Team
from mpiflow.run.checkpoint import (
    Checkpoints,
    Snapshot,
    align,
    existing_files,
    is_unfinished,
    read_checkpoint,
    read_facts,
)
from mpiflow.run.job import Job
from mpiflow.run.result import Result
from mpiflow.run.watch import Watch, peak_bytes
from mpiflow.storage import FilePath, GraphPath, Input, Output
from mpiflow.storage.claim import claiming
from mpiflow.storage.moves import absolute
from mpiflow.storage.outputs import check_outputs


class Run(NamedTuple):
    """A job that is ready for its work."""

    request: Request
    job: Job


class Remembered(NamedTuple):
    """A checkpoint that has been read, and the job that it describes."""

    path: FilePath
    snapshot: Snapshot
    is_whole: bool  # False if it was damaged, and the snapshot is that of the previous checkpoint
    request: Request


def start(
    request: Request,
    watch: Watch,
    claims: ExitStack,
    if_unfinished: Literal["refuse", "resume", "overwrite"] = "refuse",
) -> Run:
    """Check and load a new job. `if_unfinished` says what to do about an unfinished run's checkpoint."""
    team = watch.team
    check_job(team, request)
    checkpoint = request.options.checkpoint
    claims.enter_context(claiming(team, checkpoint))
    if checkpoint and if_unfinished == "resume" and is_unfinished(team, checkpoint):
        earlier = remember(checkpoint, watch)
        request = restarts.repeated(team, earlier.snapshot, earlier.request, request)
        check_job(team, request, _dropped_partition(earlier))  # it may have kept an earlier output
        return _go_on(earlier, request, watch)
    if if_unfinished == "refuse":
        _refuse_unfinished(team, checkpoint)
    return Run(request, _load(request, watch))


def check_before_queueing(team: Team, request: Request, other_outputs: Sequence[Output]) -> None:
    """Refuse what `start` would refuse of a job with --resume, short of loading it."""
    check_job(team, request)
    check_outputs(team, other_outputs)
    checkpoint = request.options.checkpoint
    if checkpoint and is_unfinished(team, checkpoint):
        snapshot = Snapshot(read_facts(team, checkpoint), {})
        earlier = restarts.remembered(team, snapshot, checkpoint)
        check_job(team, restarts.repeated(team, snapshot, earlier, request))


def remember(path: FilePath, watch: Watch) -> Remembered:
    """Read a checkpoint, or the previous one if it is damaged."""
    watch.team.require_same(path=os.path.normpath(path))
    with watch.timing("checkpoint"):
        snapshot, is_whole = read_checkpoint(watch.team, path)
    return Remembered(path, snapshot, is_whole, restarts.remembered(watch.team, snapshot, path))


def resume(
    earlier: Remembered, watch: Watch, claims: ExitStack, options: Mapping[str, Any], **changes: Any
) -> Run:
    """Check and load the job that a checkpoint describes, with `options` and `changes` to its request."""
    team, path = watch.team, earlier.path
    given = restarts.resumed_options(team, earlier.snapshot, earlier.request, {"checkpoint": path, **options})
    request = dataclasses.replace(earlier.request, given=vars(given), **changes)
    restarts.require_inputs(team, request, path)
    writes_elsewhere = not _is_same_file(team, given.checkpoint, path)
    sources = [Input("the checkpoint that it resumes", one) for one in existing_files(team, path)]
    check_job(team, request, [*_dropped_partition(earlier), *(sources if writes_elsewhere else ())])
    claims.enter_context(claiming(team, given.checkpoint))
    if writes_elsewhere:
        _refuse_unfinished(team, given.checkpoint)
    return _go_on(earlier, request, watch)


def _dropped_partition(earlier: Remembered) -> list[Input]:
    """Return the earlier run's partition file, which stays the user's even if this run cannot use it."""
    return flags.inputs_of(flags.RUNNING, earlier.request.given)


def _is_same_file(team: Team, one: FilePath | None, other: FilePath) -> bool:
    return team.broadcast(bool(one and os.path.realpath(one) == os.path.realpath(other)))


def _refuse_unfinished(team: Team, checkpoint: FilePath | None) -> None:
    if is_unfinished(team, checkpoint):
        raise InputError(
            f"{existing_files(team, checkpoint)[0]} already exists and is not the checkpoint of a "
            "finished run: go on with `resume`, name another checkpoint, or delete it (as --overwrite does)"
        )


def _load(request: Request, watch: Watch, snapshot: Snapshot | None = None) -> Job:
    options, graph = request.options, request.graph
    if not graph:
        with watch.timing("read"):
            graph = request.kind.load(watch.team, request)
    path = request.path and absolute(request.path)
    described = {"kind": request.kind.name, "path": path, "settings": dict(request.settings)}
    checkpoints = Checkpoints(watch.team, options, described)
    if options.checkpoint or options.output or snapshot:
        checkpoints.take_fingerprints(graph)
    return Job(graph, options, watch, checkpoints, snapshot)


def _go_on(earlier: Remembered, request: Request, watch: Watch) -> Run:
    job = _load(dataclasses.replace(request, must_match=earlier.request.origin), watch, earlier.snapshot)
    checkpoints = job.checkpoints
    if not align(earlier.snapshot, job.graph, checkpoints.fingerprint):
        raise restarts.mismatch(
            earlier.path,
            earlier.snapshot,
            earlier.request,
            request,
            job.graph,
            checkpoints.unordered_fingerprint,
        )
    if _is_same_file(watch.team, request.options.checkpoint, earlier.path):
        checkpoints.go_on(
            earlier.is_whole, watch.team.broadcast(restarts.wants_the_same(earlier.request, request))
        )
    return Run(request, job)


def complete(run: Run, tell: Tell = lambda report: None) -> tuple[bool, Result | None]:
    """Work until the job is finished or stopped. Return whether it is finished, and its result."""
    request, job = run
    team, watch = job.watch.team, job.watch
    work = request.kind.begin(job, request, tell)
    team.early_stop = None  # from here on, a stop has work to save
    had_checkpoint = job.checkpoints.discard_other_run()
    save = functools.partial(job.save, work.snapshot)
    finished = work.run(save)
    if not finished:
        save()
    result = work.conclude(finished)
    if finished and result and request.kind.outputs(request.settings):
        with watch.timing("write"):
            request.kind.deliver(job, request, result)
    # Only now, so that a crash while writing the outputs leaves a run that can be resumed.
    if finished and (had_checkpoint or existing_files(team, job.options.checkpoint)):
        save(finished=True)
    if result:
        result.seconds, result.peak_rank_bytes = watch.seconds(), team.max(peak_bytes())
    return finished, result


def request_for(kind: Kind, graph: GraphRecord, given: Mapping[str, Any], weights: Any = None) -> Request:
    """Return the job of a Python call on a graph that is in memory."""
    return Request(kind, graph.origin.get("path"), given=given, graph=graph, weights=weights)


def with_graph(team: Team, graph: GraphRecord | GraphPath | None) -> dict[str, Any]:
    """Return the changes to a resumed job for the `graph` that its caller gave: a graph, a file or None."""
    team.require_same(graph=type(graph).__name__)
    if isinstance(graph, GraphRecord):
        return {"graph": graph, "path": graph.origin.get("path")}
    return {"path": graph} if graph else {}
