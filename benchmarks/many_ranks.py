"""Simulated seconds from arrays in memory to the answer, with a core for each rank."""

import sys
import time
from pathlib import Path

import mpiflow
from benchmarks.common import Arrays, answer, graph_arguments, graph_files, print_header, print_row
from benchmarks.simulation import simulated, simulated_team
from mpiflow.cluster.trial import phase_costs
from mpiflow.graph.generators import generate
from mpiflow.run.options import Options
from mpiflow.run.outcome import result_of
from mpiflow.run.solver import Solver
from mpiflow.run.watch import Watch

_ENOUGH_SECONDS = 10  # of real time, after which a run is not repeated


def run_once(arcs: Arrays, with_flow: bool) -> dict:
    team = arcs.team
    team.max(0)
    start = time.perf_counter()
    watch = Watch(team)
    solver = Solver(arcs.graph(), Options(cut_only=not with_flow), watch)
    value = result_of(solver, solver.run(recover=with_flow), with_flow).value
    team.max(0)
    return {"value": value, "seconds": time.perf_counter() - start, "phases": phase_costs(watch)}


def worker(goal: str, repeats: str, *paths: str) -> None:
    team = simulated_team()
    for family in ("segmentation3d", "power-law", "mesh"):  # loads the kernels
        mpiflow.solve(generate(team, family, 4000 * team.size), cut_only=goal == "cut")
    for path in paths:
        arcs, runs, start = Arrays(path, team), [], time.monotonic()
        while len(runs) < int(repeats) and not team.any(runs and time.monotonic() - start > _ENOUGH_SECONDS):
            runs.append(run_once(arcs, goal == "flow"))
        answer(team, min(runs, key=lambda run: run["seconds"]))


def print_phases(name: str, ranks: int, run: dict) -> None:
    cells = (
        f"{phase} {cost['seconds']:.3f} s, {cost['waiting_seconds'] / cost['seconds']:.0%} waiting, "
        f"{cost['rounds']} rounds, {cost['halo_bytes'] / 1e6:.0f} MB"
        for phase, cost in run["phases"].items()
        if cost["seconds"] > run["seconds"] / 40
    )
    print(f"{name} on {ranks}: {run['seconds']:.3f} s:", "; ".join(cells), flush=True)


def measure(paths: dict[str, Path], ranks: int, goal: str, repeats: int, phases: bool = False) -> dict:
    runs = {}
    found = simulated(ranks, "benchmarks.many_ranks", "--worker", goal, repeats, *paths.values())
    for name, run in zip(paths, found, strict=True):
        runs[name] = run
        if phases:
            print_phases(name, ranks, run)
    return runs


def main() -> None:
    parser = graph_arguments(__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 4, 16])
    parser.add_argument("--repeats", type=int, default=3, help="the quickest counts")
    parser.add_argument("--flow", action="store_true", help="the flow as well as the cut")
    parser.add_argument("--phases", action="store_true", help="time, waiting, rounds and bytes by phase")
    args = parser.parse_args()
    paths, goal = dict(graph_files(args)), "flow" if args.flow else "cut"
    first, *others = (measure(paths, ranks, goal, args.repeats, args.phases) for ranks in args.ranks)
    print_header("Graph", f"Seconds on {args.ranks[0]}", *(f"Speed-up on {n}" for n in args.ranks[1:]))
    for name, run in first.items():
        if any(runs[name]["value"] != run["value"] for runs in others):
            raise SystemExit(f"{name}: the values differ between rank counts")
        print_row([name, run["seconds"], *(run["seconds"] / runs[name]["seconds"] for runs in others)])


if __name__ == "__main__":
    worker(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main()
