"""A run from its first check to its last file."""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

from mpiflow.compiled.arrays import release_memory, smallest_type
from mpiflow.errors import InputError
from mpiflow.graph.arcs import Graph
from mpiflow.models.origins import read_again
from mpiflow.network.listed import ListedNetwork
from mpiflow.partition import PARTITIONERS
from mpiflow.run.checkpoint import Checkpoints, Snapshot, align, read_checkpoint
from mpiflow.run.options import Options
from mpiflow.run.outcome import result_of
from mpiflow.run.result import Result
from mpiflow.run.result_file import write_result
from mpiflow.run.snapshots import snapshot_of, solver_from
from mpiflow.run.watch import Watch, peak_bytes
from mpiflow.storage import FilePath, GraphPath
from mpiflow.text.shards import is_there, name_of


class Job(NamedTuple):
    """A run that is ready to start, or to go on from `snapshot`."""

    graph: Graph
    options: Options
    watch: Watch
    checkpoints: Checkpoints
    snapshot: Snapshot | None = None

    def save(self, take_snapshot: Callable[[], Snapshot], finished: bool = False) -> None:
        """Collective."""
        with self.watch.timing("checkpoint"):
            self.checkpoints.write(self.graph, take_snapshot(), finished)
        self.watch.alarm.saved()


def reopen(watch: Watch, path: FilePath, graph: Graph | GraphPath | None, changes: dict[str, Any]) -> Job:
    """Collective. The job that a checkpoint belongs to, with `changes` to its options."""
    team = watch.team
    with watch.timing("checkpoint"):
        snapshot, whole = read_checkpoint(team, path)
    stored, origin = dict(snapshot.facts["options"]), snapshot.facts["graph_origin"]
    if stored["partition"] not in PARTITIONERS:
        usable = snapshot.facts["ranks"] == team.size and team.broadcast(os.path.exists(stored["partition"]))
        stored["partition"] = stored["partition"] if usable else "auto"
    options = Options.resumed(stored, {"checkpoint": path, **changes})
    if not isinstance(graph, Graph):
        if graph is None and not team.broadcast(bool(origin) and is_there(origin["path"])):
            where = (
                f"{name_of(origin['path'])}, is no longer there"
                if origin
                else "which came from memory, is needed"
            )
            raise InputError(f"{path}: its graph, {where}: name it with --graph (in Python, pass `graph`)")
        with watch.timing("read"):
            graph = read_again(team, origin, graph, {})
    fingerprint = align(snapshot, graph, path)
    checkpoints = Checkpoints(team, options, graph.origin.get("path"))
    checkpoints.fingerprint = fingerprint
    if options.checkpoint and os.path.realpath(options.checkpoint) != os.path.realpath(path):
        checkpoints.refuse_unfinished()
    else:
        checkpoints.keep_current = whole
    return Job(graph, options, watch, checkpoints, snapshot)


def run(job: Job, use_up_graph: bool = False) -> Result:
    """Collective. Where nobody needs the graph afterwards, its tails and heads are freed early, and the
    result's flow may stay in a narrow type."""
    graph, options, watch, checkpoints, snapshot = job
    checkpoints.bind(graph)
    solver = solver_from(graph, options, watch, snapshot)

    # A lattice reads its arcs again for the result, and a finer scale would need a new network.
    if use_up_graph and isinstance(solver.network, ListedNetwork) and solver.network.scale.exact:
        del graph.tail, graph.head
        if graph.capacity.dtype.kind == "i":
            graph.capacity = graph.capacity.astype(
                smallest_type(0, graph.capacity.max(initial=0)), copy=False
            )
        release_memory(graph._own_arcs)

    save = functools.partial(job.save, lambda: snapshot_of(solver))
    finished = solver.run(recover=not options.cut_only, save=save)
    if not finished and options.checkpoint:
        save()
    solver.network.drop_adjacency()  # makes room for the flow
    result = result_of(solver, finished, with_flow=not options.cut_only, narrow=use_up_graph)
    if options.output:
        with watch.timing("write"):
            cut_arcs = solver.network.cut_arcs(solver.bounds.cut.side)
            write_result(options.output, graph, checkpoints.fingerprint, options, result, cut_arcs)
    if finished and graph._model:
        with watch.timing("write"):
            graph._model.deliver(result.source_side if result.grid_side is None else result.grid_side)
    # Only now, so that a crash while writing the result leaves a run that can be resumed.
    if finished and checkpoints.exist():
        save(finished=True)
    result.seconds, result.peak_rank_bytes = watch.seconds(), graph.team.max(peak_bytes())
    return result
