"""Starting, resuming, saving and finishing a job of any kind.

`start` and `resume` check a job and load its graph, and `complete` then does the work. The command line and
the Python functions both go through here.

A run *claims* its checkpoint, so that no second run uses the same file. `start` and `resume` put that claim
into the caller's ExitStack, `claims`, which the caller closes when the job has ended.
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
from mpiflow.jobs.reports import ShowReport
from mpiflow.parallel.team import Team
from mpiflow.run.checkpoint import (
    Checkpoints,
    Snapshot,
    align_to_graph,
    existing_files,
    is_unfinished,
    read_checkpoint,
    read_facts,
)
from mpiflow.run.job import Job, Outcome
from mpiflow.run.watch import Watch, peak_bytes
from mpiflow.storage import FilePath, GraphPath, Input, Output
from mpiflow.storage.claim import claiming
from mpiflow.storage.moves import absolute
from mpiflow.storage.outputs import check_outputs


class Run(NamedTuple):
    """A job that has been checked and loaded, together with the request for it."""

    request: Request
    job: Job


class EarlierRun(NamedTuple):
    """A checkpoint that has been read, and the request of the run that wrote it."""

    path: FilePath
    snapshot: Snapshot
    is_intact: bool  # False if the file was damaged, so that the snapshot comes from the previous checkpoint
    request: Request


def start(
    request: Request,
    watch: Watch,
    claims: ExitStack,
    if_unfinished: Literal["refuse", "resume", "overwrite"] = "refuse",
) -> Run:
    """Check a new job, claim its checkpoint and load its graph. Collective.

    `if_unfinished` says what to do if the checkpoint of an unfinished run is already at the job's checkpoint
    path: raise an InputError, continue that run, or start anew.
    """
    team = watch.team
    check_job(team, request)
    checkpoint = request.options.checkpoint
    claims.enter_context(claiming(team, checkpoint))
    if checkpoint and if_unfinished == "resume" and is_unfinished(team, checkpoint):
        earlier = read_earlier_run(checkpoint, watch)
        request = restarts.merge_with_earlier(team, earlier.snapshot, earlier.request, request)
        # The merged request may have taken over an output of the earlier run, which is not yet checked.
        check_job(team, request, _earlier_partition_file(earlier))
        return _load_from_checkpoint(earlier, request, watch)
    if if_unfinished == "refuse":
        _refuse_unfinished(team, checkpoint)
    return Run(request, _load(request, watch))


def check_before_queueing(team: Team, request: Request, other_outputs: Sequence[Output]) -> None:
    """Make the checks that `start` would make for a job with --resume, but load nothing. Collective.

    `other_outputs` are further files to check, such as the log of the batch job.
    """
    check_job(team, request)
    check_outputs(team, other_outputs)
    checkpoint = request.options.checkpoint
    if checkpoint and is_unfinished(team, checkpoint):
        snapshot = Snapshot(read_facts(team, checkpoint), {})
        earlier = restarts.stored_request(team, snapshot, checkpoint)
        check_job(team, restarts.merge_with_earlier(team, snapshot, earlier, request))


def read_earlier_run(path: FilePath, watch: Watch) -> EarlierRun:
    """Read a checkpoint, and return it with the request of the run that wrote it. Collective.

    If the checkpoint is damaged, the previous checkpoint is read instead.
    """
    watch.team.require_same(path=os.path.normpath(path))
    with watch.timing("checkpoint"):
        snapshot, is_intact = read_checkpoint(watch.team, path)
    return EarlierRun(path, snapshot, is_intact, restarts.stored_request(watch.team, snapshot, path))


def resume(
    earlier: EarlierRun, watch: Watch, claims: ExitStack, options: Mapping[str, Any], **changes: Any
) -> Run:
    """Check and load the job that a checkpoint describes, so that it continues from there. Collective.

    `options` replace options of the earlier run, and `changes` replace fields of its `Request`. The run
    keeps writing to the same checkpoint, unless `options` name another.
    """
    team, path = watch.team, earlier.path
    if earlier.snapshot.facts["phase"] == "expansion" and not earlier.request.path:
        raise InputError(f"{path} is the checkpoint of mpiflow.label: call that again with this checkpoint")
    new_options = restarts.resumed_options(
        team, earlier.snapshot, earlier.request, {"checkpoint": path, **options}
    )
    request = dataclasses.replace(earlier.request, given_options=vars(new_options), **changes)
    restarts.require_inputs(team, request, path)
    writes_elsewhere = not _is_same_file(team, new_options.checkpoint, path)
    old_checkpoints = existing_files(team, path)
    protected = _earlier_partition_file(earlier)
    if writes_elsewhere:
        protected += [Input("the checkpoint that it resumes", name) for name in old_checkpoints]
    check_job(team, request, protected)
    claims.enter_context(claiming(team, new_options.checkpoint))
    if writes_elsewhere:
        _refuse_unfinished(team, new_options.checkpoint)
    return _load_from_checkpoint(earlier, request, watch)


def _earlier_partition_file(earlier: EarlierRun) -> list[Input]:
    """Return a list with the earlier run's partition file, or an empty list if it used none.

    No output may replace that file, even if the resumed run cannot use it.
    """
    return flags.inputs_of(flags.RUNNING, earlier.request.given_options)


def _is_same_file(team: Team, path: FilePath | None, other: FilePath) -> bool:
    """Return whether `path` is given and names the same file as `other`, as rank 0 sees it. Collective."""
    return team.broadcast(bool(path and os.path.realpath(path) == os.path.realpath(other)))


def _refuse_unfinished(team: Team, checkpoint: FilePath | None) -> None:
    """Raise an InputError if `checkpoint` exists and is not that of a finished run. Collective."""
    if is_unfinished(team, checkpoint):
        raise InputError(
            f"{existing_files(team, checkpoint)[0]} already exists and is not the checkpoint of a "
            "finished run: go on with `resume`, name another checkpoint, or delete it (as --overwrite does)"
        )


def _load(request: Request, watch: Watch, snapshot: Snapshot | None = None) -> Job:
    """Read the request's graph unless it is in memory, and return the job for it. Collective.

    `snapshot` is the state from which the job continues, if it is resumed.
    """
    options, graph = request.options, request.graph
    if not graph:
        with watch.timing("read"):
            graph = request.kind.load(watch.team, request)
    request.kind.check_constraints(request, graph.constraints.names)
    path = absolute(request.path) if request.path else request.path
    description = {"kind": request.kind.name, "path": path, "settings": dict(request.settings)}
    checkpoints = Checkpoints(watch.team, options, description)
    # A fingerprint is needed only to write a file, or to compare the graph with a snapshot.
    if options.checkpoint or options.output or snapshot:
        with watch.timing("read"):
            checkpoints.take_fingerprints(graph)
    return Job(graph, options, watch, checkpoints, snapshot)


def _load_from_checkpoint(earlier: EarlierRun, request: Request, watch: Watch) -> Run:
    """Load a job that continues from the earlier run's snapshot. Collective.

    Raises an InputError if the request's graph is not the graph of that snapshot.
    """
    job = _load(dataclasses.replace(request, origin_to_match=earlier.request.origin), watch, earlier.snapshot)
    checkpoints = job.checkpoints
    if not align_to_graph(earlier.snapshot, job.graph, checkpoints.fingerprint):
        raise restarts.mismatch_error(
            earlier.path,
            earlier.snapshot,
            earlier.request,
            request,
            job.graph,
            checkpoints.unordered_fingerprint,
        )
    if _is_same_file(watch.team, request.options.checkpoint, earlier.path):
        # The old checkpoint may be kept as the fallback only if resuming it would give the same outputs.
        has_same_outputs = watch.team.broadcast(restarts.has_same_outputs(earlier.request, request))
        checkpoints.note_resumed(earlier.is_intact, has_same_outputs)
    return Run(request, job)


def complete(run: Run, show_report: ShowReport = lambda report: None) -> tuple[bool, Outcome | None]:
    """Work on a job until it finishes or is stopped, and write its outputs and its checkpoint. Collective.

    Returns whether the job finished, and its result. A tracking job has no result to return: it passes each
    epoch's outcome to `show_report`.
    """
    request, job = run
    team, watch = job.watch.team, job.watch
    work = request.kind.begin(job, request, show_report)
    team.early_stop = None  # from here on there is work to save, so a stop must wait for the end of a step
    replaced_checkpoint = job.checkpoints.discard_other_run()
    save = functools.partial(job.save, work.snapshot)
    finished = work.run(save)
    if not finished:
        save()
    result = work.conclude(finished)
    if finished and result and request.kind.outputs(request.settings):
        with watch.timing("write"):
            request.kind.deliver(job, request, result)
    # The checkpoint is marked as finished last, so that a crash while writing the outputs can be resumed.
    if finished and (replaced_checkpoint or existing_files(team, job.options.checkpoint)):
        save(finished=True)
    if result:
        result.seconds = watch.seconds()
        result.peak_rank_bytes = team.max(peak_bytes())
    return finished, result


def request_for_graph(
    kind: Kind, graph: GraphRecord, given_options: Mapping[str, Any], weights: Any = None
) -> Request:
    """Return the request for a Python call on a graph that is in memory."""
    return Request(kind, graph.origin.get("path"), given_options=given_options, graph=graph, weights=weights)


def changes_for_graph(team: Team, graph: GraphRecord | GraphPath | None) -> dict[str, Any]:
    """Return the fields of a resumed `Request` to replace, so that the job uses `graph`. Collective.

    `graph` is a graph in memory, the path of one, or None to keep the path that the checkpoint stores.
    """
    team.require_same(graph=type(graph).__name__)
    if isinstance(graph, GraphRecord):
        return {"graph": graph, "path": graph.origin.get("path")}
    return {"path": graph} if graph else {}
