"""Measuring one rank count of a study, on those ranks. All collective."""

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

_TIMED_STEPS = 10


def measure(team: Team, study: Study, options: Options, load_graph: Callable[[], GraphRecord]) -> None:
    """Add the runs that the study lacks for this many ranks, saving after each."""
    runs = team.broadcast(study.runs(team.size) if team.rank == 0 else [])
    if len(runs) >= study.repeats:
        return
    graph, machine = load_graph(), _machine(team)
    run_once(graph, options)  # compiles, and warms the caches
    while len(runs) < study.repeats:
        runs.append({**run_once(graph, options), **machine})
        with team.agreement():
            if team.rank == 0:
                study.save_runs(team.size, runs)


def phase_costs(watch: Watch) -> dict[str, dict[str, float]]:
    team = watch.team
    phases = {}
    for name, cost in watch.costs.items():
        by_rank = team.gather(dict(cost))
        compute = [rank["seconds"] - rank["waiting_seconds"] for rank in by_rank]
        phases[name] = {
            "seconds": max(rank["seconds"] for rank in by_rank),
            "compute_seconds": max(compute),
            "waiting_seconds": sum(rank["waiting_seconds"] for rank in by_rank) / team.size,
            "imbalance": max(compute) * team.size / sum(compute) - 1,
            "rounds": max(rank["exchanges"] for rank in by_rank),
            "reductions": max(rank["reductions"] for rank in by_rank),
            "halo_bytes": sum(rank["bytes_sent"] for rank in by_rank),
            "busiest_rank_bytes": max(rank["bytes_sent"] for rank in by_rank),
            "busiest_rank_work": max(rank["work"] for rank in by_rank),
        }
    return phases


def run_once(graph: GraphRecord, options: Options) -> dict[str, Any]:
    """From arcs in memory to the answer, and then the time of a `concurrent` step."""
    team = graph.team
    watch = Watch(team)
    solver = Solver(graph, options, watch)
    result = result_of(solver, solver.run(recover=not options.cut_only), with_flow=not options.cut_only)
    phases = phase_costs(watch)
    method = Concurrent(solver.network)
    method.move(0)
    team.max(0)
    start = time.perf_counter()
    for step in range(_TIMED_STEPS):
        method.move(step)
    step_seconds = max(team.gather(time.perf_counter() - start)) / _TIMED_STEPS
    summary = {**result.summary(), "seconds": result.seconds["total"]}
    return {**summary, "arcs": graph.num_arcs, "step_seconds": step_seconds, "phases": phases}


def _machine(team: Team) -> dict[str, Any]:
    hosts = defaultdict(list)
    for host, allowed in team.gather((socket.gethostname(), own_cores())):
        hosts[host].append(allowed)
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t: ")
    return {
        "oversubscribed": any(len(ranks) > len(set().union(*ranks)) for ranks in hosts.values()),
        "hardware": {"hosts": len(hosts), "processor": processor, "cores_a_host": os.cpu_count()},
        "versions": {**versions(), "mpi": runtime.library_version() if team.size > 1 else None},
    }
