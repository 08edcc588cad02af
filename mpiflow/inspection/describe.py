"""Gather the facts that `info` shows about a graph, a result, levels, a checkpoint or a partition."""

import json
from typing import Any

import numpy as np

from mpiflow.formats.files import read_graph, streaming
from mpiflow.graph.ids import id_text
from mpiflow.graph.memory import Task
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.sample import Sample
from mpiflow.inspection.estimate import Plan
from mpiflow.parallel.team import Team
from mpiflow.run import result_file
from mpiflow.run.checkpoint import read_checkpoint
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import kind_of_file, reading

_MAX_LISTED_TERMINALS = 8  # Of the sources, and of the sinks, only this many are shown by their ids.


def describe(team: Team, path: FilePath, reading_options: dict[str, Any], ranks: int) -> dict[str, Any]:
    """Return the facts about a graph's file, or about a file that a run wrote, by name. Collective.

    `reading_options` go to `read_graph`. For a graph or a checkpoint, the facts include the memory that a run
    on `ranks` ranks would take.
    """
    kind = kind_of_file(team, path)
    if kind == "graph":
        with streaming():
            graph = read_graph(path, **reading_options, need_terminals=False, comm=team)
        return {"kind": kind} | _graph_facts(graph, ranks)
    with reading(team, path, kind) as file:
        facts = {"kind": kind, "format_version": int(file.attrs["format_version"])}
        if kind == "partition":
            names = ("method", "parts", "links", "cut_links", "imbalance")
            return facts | {name: np.asarray(file.attrs[name]).item() for name in names}
        if kind == "labelling":
            names = ("status", "energy", "lower_bound", "steps", "ranks")
            facts["graph"] = json.loads(file.attrs["graph_origin"]).get("path")
            facts["shape"] = list(file["labels"].shape)
            return facts | {name: np.asarray(file.attrs[name]).item() for name in names}
        if kind in ("result", "levels"):
            return facts | _result_facts(file, has_levels=kind == "levels")
    return facts | _checkpoint_facts(team, path, ranks)


def _graph_facts(graph: GraphRecord, ranks: int) -> dict[str, Any]:
    """Return a graph's format, capacities, terminals, size and memory on `ranks` ranks. Collective."""
    own = []
    for capacities, _ in graph.capacity_chunks():
        if len(capacities):
            own += [capacities.min().item(), capacities.max().item()]
    own_extremes = [min(own), max(own)] if own else []
    extremes = [capacity for of_rank in graph.team.gather(own_extremes) for capacity in of_rank]
    facts = {
        "format": graph.origin["format"],
        "input": graph.reading,
        "capacities": "real" if graph.has_real_capacities else "integer",
        "smallest_capacity": min(extremes, default=None),
        "largest_capacity": max(extremes, default=None),
    }
    for role, terminals in (("sources", graph.sources), ("sinks", graph.sinks)):
        listed = ", ".join(map(id_text, graph.ids_of(terminals[:_MAX_LISTED_TERMINALS])))
        if len(terminals) > _MAX_LISTED_TERMINALS:
            listed += f", ... ({len(terminals)} in all)"
        facts[role] = listed or None
    return facts | _size_facts(Plan(Sample.of_whole(graph), Task()), ranks)


def _result_facts(file: Any, has_levels: bool) -> dict[str, Any]:
    """Return the facts in an open result file, or with `has_levels` in an open file of levels."""
    facts = {name: value for name, value in result_file.read_scalars(file).items() if name != "seconds"}
    facts["graph"] = json.loads(file.attrs["graph_origin"]).get("path")
    facts["has_flow"] = "flow" in file
    if how_read := json.loads(file.attrs.get("input", "{}")):
        facts["input"] = how_read
    facts["vertices"] = len(file["vertex_id"])
    if has_levels:
        facts |= {name: file.attrs[name].item() for name in ("scale", "weight_scale", "exact")}
        facts["breakpoints"] = len(file["breakpoints/level"])
    else:
        facts["cut_arcs"] = len(file["cut_arcs"])
        if "series" in file:
            facts["epochs"] = len(file["series/epoch"])
    return facts


def _checkpoint_facts(team: Team, path: FilePath, ranks: int) -> dict[str, Any]:
    """Return how far a checkpoint's run has come, its graph's size, and its memory on `ranks`. Collective."""
    snapshot, _ = read_checkpoint(team, path)
    stored = snapshot.facts
    facts = {name: stored[name] for name in ("finished", "phase", "steps", "ranks", "seconds")}
    facts["method"] = stored["options"]["method"]
    facts["graph"] = stored["graph_origin"].get("path")
    if "series" in stored:
        facts["epoch"] = stored["series"]["epoch"]
    if stored["phase"] == "expansion":  # The checkpoint cannot tell its memory, but `info segment` does.
        return facts | {"energy": stored["history"][-1][-1]}
    if stored["phase"] == "batch":
        task = Task(is_changeable=True, ranks_per_copy=1)
        return facts | _size_facts(Plan(Sample(stored["vertices"], stored["arcs"], "hdf5"), task), ranks)
    if "arcs" in stored:  # the arrays are those of a reduction
        num_vertices, num_arcs = stored["vertices"], stored["arcs"]
    else:
        by_vertex = snapshot.arrays["weight" if snapshot.is_of_levels else "source_side"]
        num_vertices, num_arcs = team.sum(len(by_vertex)), team.sum(len(snapshot.arrays["flow"]))
    task = Task(
        of_levels=snapshot.is_of_levels, with_checkpoints=True, is_iteration=facts["method"] != "auto"
    )
    return facts | _size_facts(Plan(Sample(num_vertices, num_arcs, "hdf5"), task), ranks)


def _size_facts(plan: Plan, ranks: int) -> dict[str, int]:
    """Return a graph's size and its memory on `ranks` ranks, under the keys of `info`. Collective."""
    estimate = plan.estimate(ranks)
    return {
        "vertices": plan.sample.num_vertices,
        "arcs": plan.sample.num_arcs,
        "estimated_memory_bytes": estimate.total_bytes,
        "estimated_memory_a_rank_bytes": estimate.rank_bytes,
    }
