"""A graph that stands for another, and the snapshots of its solver.

Each rank appends the arcs that it adds to its own slice, so their numbers depend on the ranks. But each kind
of arc forms a *group*, which has the same order on any ranks. A checkpoint therefore stores each group by
itself.
"""

from collections.abc import MutableMapping, Sequence
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.route import reslice
from mpiflow.parallel.team import Team
from mpiflow.run.checkpoint import Snapshot
from mpiflow.run.cut_work import free_arcs
from mpiflow.run.job import Job
from mpiflow.run.options import Options
from mpiflow.run.snapshots import snapshot_of, solver_from
from mpiflow.run.solver import Solver

# The arrays of a solver's snapshot that have an entry for each arc, and those that only the same ranks can
# use.
_FLOWS = ("flow", "previous_flow")
_HINTS = ("label", "parent")


class Reduction(NamedTuple):
    """A graph, and the length of each group of arcs in this rank's slice."""

    graph: GraphRecord
    groups: Sequence[int]


def by_group(name: str, values: Array, groups: Sequence[int]) -> dict[str, Array]:
    """Return the groups of an array over this rank's arcs, by the names under which they are stored."""
    parts = np.split(values, np.cumsum(groups)[:-1])
    return {f"{name}_{k}": part for k, part in enumerate(parts)}


def take_groups(team: Team, arrays: MutableMapping[str, Array], name: str, groups: Sequence[int]) -> Array:
    """Take what `by_group` gave on any ranks out of `arrays`, and return it for this rank's arcs.

    Collective.
    """
    parts = []
    for k, length in enumerate(groups):
        part = arrays.pop(f"{name}_{k}")
        parts.append(reslice(team, part, team.offsets(len(part)), team.offsets(length)))
    return np.concatenate(parts)


def solver_of(reduction: Reduction, job: Job, options: Options, snapshot: Snapshot | None) -> Solver:
    """Return a solver for a reduction, which goes on from a snapshot of `snapshot_by_group`. Collective.

    The solver has its own `options`, and uses the reduction's graph up.
    """
    if snapshot:
        arrays = snapshot.arrays
        for name in _FLOWS:
            if f"{name}_0" in arrays:
                arrays[name] = take_groups(job.graph.team, arrays, name, reduction.groups)
        snapshot = Snapshot(snapshot.facts | {"options": snapshot.facts["solver_options"]}, arrays)
    solver = solver_from(reduction.graph, options, job.watch, snapshot)
    free_arcs(solver)
    return solver


def snapshot_by_group(solver: Solver, groups: Sequence[int], job: Job) -> Snapshot:
    """Return the state of a job's solver for a reduction, in a form that any ranks can resume. Collective."""
    snapshot = snapshot_of(solver)
    arrays = {name: values for name, values in snapshot.arrays.items() if name not in _HINTS}
    for name in _FLOWS:
        if name in arrays:
            arrays |= by_group(name, arrays.pop(name), groups)
    of_job = {"options": job.options.stored(), "vertices": job.graph.num_vertices, "arcs": job.graph.num_arcs}
    return Snapshot(snapshot.facts | of_job | {"solver_options": solver.options.stored()}, arrays)
