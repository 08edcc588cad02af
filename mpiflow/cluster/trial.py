"""The timed runs of a scaling study on one number of ranks, made on those ranks."""

import os
import platform
import socket
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpiflow.balancing.concurrent import Concurrent
from mpiflow.cluster.study import Study
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel import runtime
from mpiflow.parallel.node import own_cores
from mpiflow.parallel.team import Team
from mpiflow.run.options import Options
from mpiflow.run.outcome import result_of
from mpiflow.run.result_file import versions
from mpiflow.run.solver import Solver
from mpiflow.run.watch import Watch

# The number of `concurrent` steps that each run times. More give a steadier mean, and make a study longer.
_TIMED_STEPS = 10


def measure(team: Team, study: Study, options: Options, load_graph: Callable[[], GraphRecord]) -> None:
    """Make the timed runs that the study still lacks for this team's number of ranks. Collective.

    Each run is saved as soon as it ends. `load_graph` is called only if a run is missing.
    """
    runs = team.broadcast(study.runs(team.size) if team.rank == 0 else [])
    if len(runs) >= study.repeats:
        return
    graph = load_graph()
    machine = _describe_machine(team)
    run_once(graph, options)  # this run is not recorded: it compiles the kernels and warms the caches
    while len(runs) < study.repeats:
        runs.append({**run_once(graph, options), **machine})
        with team.agreement():
            if team.rank == 0:
                study.save_runs(team.size, runs)


def phase_costs(watch: Watch) -> dict[str, dict[str, float]]:
    """Return the time, imbalance and traffic of each phase of a run, combined over all ranks. Collective.

    The waiting time is the mean over the ranks, and `halo_bytes` is their sum. `imbalance` is the fraction by
    which the longest compute time exceeds the mean. All other values are maxima.
    """
    team = watch.team
    phases = {}
    for name, cost in watch.costs.items():
        by_rank = team.gather(dict(cost))
        compute_seconds = [rank["seconds"] - rank["waiting_seconds"] for rank in by_rank]
        phases[name] = {
            "seconds": max(rank["seconds"] for rank in by_rank),
            "compute_seconds": max(compute_seconds),
            "waiting_seconds": sum(rank["waiting_seconds"] for rank in by_rank) / team.size,
            "imbalance": max(compute_seconds) * team.size / sum(compute_seconds) - 1,
            "rounds": max(rank["exchanges"] for rank in by_rank),
            "reductions": max(rank["reductions"] for rank in by_rank),
            "halo_bytes": sum(rank["bytes_sent"] for rank in by_rank),
            "busiest_rank_bytes": max(rank["bytes_sent"] for rank in by_rank),
            "busiest_rank_work": max(rank["work"] for rank in by_rank),
        }
    return phases


def run_once(graph: GraphRecord, options: Options) -> dict[str, Any]:
    """Solve a graph that is in memory, time a few `concurrent` steps on it, and return a record. Collective.

    The record has the result's summary, the total `seconds` of the solve, the costs of its `phases`, the
    number of `arcs`, and the mean `step_seconds` on the slowest rank.
    """
    team = graph.team
    watch = Watch(team)
    solver = Solver(graph, options, watch)
    finished = solver.run(recover=not options.cut_only)
    result = result_of(solver, finished, with_flow=not options.cut_only)
    phases = phase_costs(watch)

    method = Concurrent(solver.network)
    method.move(0)  # an untimed step warms the caches
    team.max(0)  # serves as a barrier, so that all ranks start their clocks together
    start = time.perf_counter()
    for step in range(_TIMED_STEPS):
        method.move(step)
    step_seconds = max(team.gather(time.perf_counter() - start)) / _TIMED_STEPS
    summary = {**result.summary(), "seconds": result.seconds["total"]}
    return {**summary, "arcs": graph.num_arcs, "step_seconds": step_seconds, "phases": phases}


def _describe_machine(team: Team) -> dict[str, Any]:
    """Return the hardware and the software versions, and whether the ranks are oversubscribed. Collective.

    The ranks are oversubscribed if any host has more of them than the cores that they may use together.
    """
    core_sets_by_host = defaultdict(list)  # for each host, the allowed cores of each of its ranks
    for host, cores in team.gather((socket.gethostname(), own_cores())):
        core_sets_by_host[host].append(cores)
    is_oversubscribed = any(
        len(core_sets) > len(set().union(*core_sets)) for core_sets in core_sets_by_host.values()
    )
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):  # Linux usually has a more exact name
        processor = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t: ")
    return {
        "oversubscribed": is_oversubscribed,
        "hardware": {"hosts": len(core_sets_by_host), "processor": processor, "cores_a_host": os.cpu_count()},
        "versions": {**versions(), "mpi": runtime.library_version() if team.size > 1 else None},
    }
