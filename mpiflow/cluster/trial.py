"""The timed runs of a scaling study on one number of ranks, made on those ranks."""

import dataclasses
import os
import platform
import socket
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from mpiflow.balancing.concurrent import Concurrent
from mpiflow.cluster.study import Study
from mpiflow.cluster.verdict import IO_PHASES
from mpiflow.compiled.kernel import compiling
from mpiflow.errors import InputError, without_warnings
from mpiflow.expansion.problem import problem_of
from mpiflow.formats.files import streaming
from mpiflow.graph.mirroring import Mirrored
from mpiflow.jobs import driver
from mpiflow.jobs.kind import GOAL_LEVELS, GOAL_PITS, Request
from mpiflow.jobs.kinds.segment import LabelInMemory
from mpiflow.jobs.registry import all_kinds
from mpiflow.jobs.reports import Report
from mpiflow.parallel import runtime
from mpiflow.parallel.node import own_cores
from mpiflow.parallel.team import Team
from mpiflow.run.result_file import versions
from mpiflow.run.solver import Solver
from mpiflow.run.watch import Watch, peak_bytes, reset_peak

# The number of `concurrent` steps that are timed. More give a steadier mean, and make a study longer.
_TIMED_STEPS = 10
NOT_A_GRID = (
    "a weak study mirrors a grid: a scan, a block model without --precedence, or a saved grid with its own "
    "terminals. For any other graph, use a strong study or --family"
)


def measure(team: Team, study: Study, make_request: Callable[[], Request]) -> None:
    """Make the timed runs that the study still lacks for this team's number of ranks. Collective.

    Each run is saved as soon as it ends. `make_request` returns the job, and is called only if a run is
    missing. The methods take turns, so that a slow spell of the machine does not fall on one of them alone.
    """
    runs = team.broadcast(study.runs(team.size) if team.rank == 0 else [])
    missing = team.broadcast(study.missing(team.size) if team.rank == 0 else [])
    if not missing:
        return
    request = make_request()
    machine = _describe_machine(team)
    requests = {method: _with_method(request, method) for method in missing}
    # The untimed runs compile the kernels, warm the caches and give any warnings.
    for untimed in requests.values():
        run_once(team, untimed)
    with without_warnings():
        for method in missing:
            run = run_once(team, requests[method])
            step_seconds = _time_concurrent_step(team, request) if request.kind.name == "solve" else None
            runs.append({**run, "step_seconds": step_seconds, **machine})
            with team.agreement():
                if team.rank == 0:
                    study.save_runs(team.size, runs)


def _with_method(request: Request, method: str) -> Request:
    """Return the same job with another method."""
    return dataclasses.replace(request, given_options={**request.given_options, "method": method})


def mirrored(team: Team, request: Request) -> Request:
    """Return the job of solving a grid with a mirrored copy of the request's for each rank. Collective.

    That grid is in memory, and the job writes no files.
    """
    if request.goal == GOAL_PITS:
        raise InputError("a weak study cannot mirror the pits of revenue factors: drop --factors")
    with streaming():
        graph = request.kind.load(team, request)
    if not graph.grid or graph.sources.tolist() + graph.sinks.tolist() != [
        graph.grid.cells,
        graph.grid.cells + 1,
    ]:
        raise InputError(NOT_A_GRID)
    large = Mirrored(graph.grid)
    options = {name: value for name, value in request.given_options.items() if name != "output"}
    if problem := problem_of(graph):
        links = large.graph()
        links.model = dataclasses.replace(problem, costs=problem.costs.moved(large.cells), write=None)
        return Request(LabelInMemory(), None, given_options=options, graph=links)
    if request.goal != GOAL_LEVELS:
        return Request(all_kinds()["solve"], None, given_options=options, graph=large.graph())
    weights = large.on_vertices(graph.model.weights) if graph.model else None
    return Request(all_kinds()["levels"], None, given_options=options, graph=large.graph(), weights=weights)


def phase_costs(watch: Watch) -> dict[str, dict[str, float]]:
    """Return the time, imbalance and traffic of each phase of a run, combined over all ranks. Collective.

    The values named `mean_`, and the three kinds of waiting, are means over the ranks. `halo_bytes` is a sum,
    and the others are maxima. `imbalance` is the fraction by which the longest compute time exceeds the mean.

    Of `waiting_seconds`, `idle_seconds` were spent by ranks that the solver left without work on purpose.
    `uneven_seconds` are those that a rank would have waited even without any messages, because another had
    more to compute in this phase.
    """
    team = watch.team
    phases = {}
    for name, cost in watch.all_costs().items():
        by_rank = team.gather(cost)
        compute_seconds = [rank["seconds"] - rank["waiting_seconds"] for rank in by_rank]
        longest = max(compute_seconds)
        uneven_seconds = [
            max(min(longest - own, rank["waiting_seconds"]) - rank["idle_seconds"], 0)
            for rank, own in zip(by_rank, compute_seconds, strict=True)
        ]
        phases[name] = {
            "seconds": max(rank["seconds"] for rank in by_rank),
            "compute_seconds": longest,
            "waiting_seconds": sum(rank["waiting_seconds"] for rank in by_rank) / team.size,
            "imbalance": longest * team.size / sum(compute_seconds) - 1,
            "rounds": max(rank["exchanges"] for rank in by_rank),
            "reductions": max(rank["reductions"] for rank in by_rank),
            "halo_bytes": sum(rank["bytes_sent"] for rank in by_rank),
            "busiest_rank_bytes": max(rank["bytes_sent"] for rank in by_rank),
            "busiest_rank_work": max(rank["work"] for rank in by_rank),
            "mean_work": sum(rank["work"] for rank in by_rank) / team.size,
            "mean_seconds": sum(rank["seconds"] for rank in by_rank) / team.size,
            "idle_seconds": sum(rank["idle_seconds"] for rank in by_rank) / team.size,
            "uneven_seconds": sum(uneven_seconds) / team.size,
        }
    return phases


def run_once(team: Team, request: Request) -> dict[str, Any]:
    """Run a job from its input to its outputs, and return a record of the run. Collective.

    The record has the result's summary, the number of `arcs`, and the costs of the `phases`. Its
    `job_seconds` are the whole time, and its `seconds` leave out reading and writing.
    """
    reset_peak()
    team.max(0)  # serves as a barrier, so that all ranks start their clocks together
    watch = Watch(team)
    epochs: list[Report] = []
    with ExitStack() as claims:
        with streaming():
            run = driver.start(request, watch, claims)
        _, result = driver.complete(run, epochs.append)
    peak_rank_bytes = team.max(peak_bytes())  # all ranks also stop their clocks together
    job_seconds = watch.elapsed
    phases = phase_costs(watch)
    summaries = [result.summary()] if result else [epoch.facts for epoch in epochs if epoch.facts]
    if not summaries:
        raise InputError("--max-steps stops the run before its first answer: raise it")
    io_seconds = sum(phases[name]["mean_seconds"] for name in IO_PHASES if name in phases)
    job_seconds = team.broadcast(job_seconds)
    return {
        **{name: value for name, value in summaries[-1].items() if name != "input"},
        "seconds": job_seconds - io_seconds,
        "job_seconds": job_seconds,
        "peak_rank_bytes": peak_rank_bytes,
        # A process keeps the compiler's memory from the time that it first compiles a kernel.
        "peak_has_compiler": team.any(compiling.seconds > 0),
        "arcs": run.job.graph.num_arcs,
        "phases": phases,
    }


def _time_concurrent_step(team: Team, request: Request) -> float:
    """Return the mean seconds of a `concurrent` step on a job's graph, on the slowest rank. Collective."""
    with streaming():
        graph = request.graph or request.kind.load(team, request)
    method = Concurrent(Solver(graph, request.options, Watch(team)).network)
    method.move(0)  # an untimed step warms the caches
    team.max(0)  # serves as a barrier
    start = time.perf_counter()
    for step in range(_TIMED_STEPS):
        method.move(step)
    return max(team.gather(time.perf_counter() - start)) / _TIMED_STEPS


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
