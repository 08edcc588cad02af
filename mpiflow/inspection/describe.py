"""Facts about any file that mpiflow reads or writes. All collective."""

import json
from typing import Any

import numpy as np

from mpiflow.formats.files import read_graph, streaming
from mpiflow.graph.checks import LEVELS_TO_A_CUT, estimated_bytes
from mpiflow.graph.ids import id_text
from mpiflow.graph.record import GraphRecord
from mpiflow.inspection.estimate import estimate
from mpiflow.parallel.team import Team
from mpiflow.run import result_file
from mpiflow.run.checkpoint import read_checkpoint
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import kind_of_file, reading

_LISTED_TERMINALS = 8


def describe(team: Team, path: FilePath, reading_options: dict[str, Any], ranks: int) -> dict[str, Any]:
    kind = kind_of_file(team, path)
    if kind == "graph":
        with streaming():
            graph = read_graph(path, **reading_options, need_terminals=False, comm=team)
        found = _of_graph(graph)
        memory = estimate(
            graph, ranks, graph.has_real_capacities or (found["largest_capacity"] or 0) >= 2**30
        )
        return {"kind": kind, **found, **_sizes(graph.num_vertices, graph.num_arcs, *memory)}
    with reading(team, path, kind) as file:
        facts = {"kind": kind, "format_version": int(file.attrs["format_version"])}
        if kind == "partition":
            names = ("method", "parts", "links", "cut_links", "imbalance")
            return facts | {name: np.asarray(file.attrs[name]).item() for name in names}
        if kind in ("result", "levels"):
            facts |= {name: value for name, value in result_file.scalars(file).items() if name != "seconds"}
            facts |= {"graph": json.loads(file.attrs["graph_origin"]).get("path"), "has_flow": "flow" in file}
            facts |= (
                {"input": reading_of} if (reading_of := json.loads(file.attrs.get("input", "{}"))) else {}
            )
            facts["vertices"] = len(file["vertex_id"])
            if kind == "levels":
                scales = {name: file.attrs[name].item() for name in ("scale", "weight_scale", "exact")}
                return facts | scales | {"breakpoints": len(file["breakpoints/level"])}
            facts["cut_arcs"] = len(file["cut_arcs"])
            return facts | ({"epochs": len(file["series/epoch"])} if "series" in file else {})
    snapshot, _ = read_checkpoint(team, path)
    stored = snapshot.facts
    facts |= {name: stored[name] for name in ("finished", "phase", "steps", "ranks", "seconds")}
    facts |= {"method": stored["options"]["method"], "graph": stored["graph_origin"].get("path")}
    facts |= {"epoch": stored["series"]["epoch"]} if "series" in stored else {}
    by_vertex, times = ("weight", LEVELS_TO_A_CUT) if snapshot.is_of_levels else ("source_side", 1)
    num_vertices, num_arcs = (team.sum(len(snapshot.arrays[name])) for name in (by_vertex, "flow"))
    in_all = estimated_bytes(times * num_vertices, times * num_arcs, ranks)
    return facts | _sizes(num_vertices, num_arcs, in_all, in_all // ranks)


def _of_graph(graph: GraphRecord) -> dict[str, Any]:
    own = [
        end.item() for piece, _ in graph.capacity_chunks() if len(piece) for end in (piece.min(), piece.max())
    ]
    extremes = [end for found in graph.team.gather([min(own), max(own)] if own else []) for end in found]
    facts = {
        "format": graph.origin["format"],
        "input": graph.reading,
        "capacities": "real" if graph.has_real_capacities else "integer",
        "smallest_capacity": min(extremes, default=None),
        "largest_capacity": max(extremes, default=None),
    }
    for role, group in (("sources", graph.sources), ("sinks", graph.sinks)):
        listed = ", ".join(map(id_text, graph.ids_of(group[:_LISTED_TERMINALS])))
        facts[role] = listed + f", ... ({len(group)} in all)" * (len(group) > _LISTED_TERMINALS) or None
    return facts


def _sizes(num_vertices: int, num_arcs: int, in_all: int, on_a_rank: int) -> dict[str, int]:
    return {
        "vertices": num_vertices,
        "arcs": num_arcs,
        "estimated_memory_bytes": in_all,
        "estimated_memory_a_rank_bytes": on_a_rank,
    }
