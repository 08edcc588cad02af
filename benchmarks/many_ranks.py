"""Simulated seconds from arrays in memory to the answer, with a core for each rank."""

import argparse
import sys
import time
from pathlib import Path

import mpiflow
from benchmarks.common import Arrays, answer, graph_arguments, graph_files, print_header, print_row
from benchmarks.simulation import simulated, simulated_team
from mpiflow.cluster.trial import phase_costs
from mpiflow.graph.generators import generate
from mpiflow.library.graph import public_graph, record_of
from mpiflow.parallel import runtime
from mpiflow.parallel.team import Team
from mpiflow.run.options import Options
from mpiflow.run.outcome import result_of
from mpiflow.run.solver import Solver
from mpiflow.run.watch import Watch

_ENOUGH_SECONDS = 6  # of real time, after which a run is not repeated


def run_once(arcs: Arrays, with_flow: bool) -> dict:
    team = arcs.team
    team.max(0)
    start = time.perf_counter()
    watch = Watch(team)
    solver = Solver(record_of(arcs.graph()), Options(cut_only=not with_flow), watch)
    value = result_of(solver, solver.run(recover=with_flow), with_flow).value
    team.max(0)
    seconds = time.perf_counter() - start
    return {
        "value": value,
        "seconds": seconds,
        "phases": phase_costs(watch),
        "active_ranks": solver.network.working_ranks or solver.ownership.active_ranks,
    }


def worker(goals: str, repeats: str, *paths: str) -> None:
    team = simulated_team()
    few = Team(runtime.world().Split(team.rank // 4))  # a chain of all ranks would take minutes
    for family in ("segmentation3d", "power-law", "line"):  # loads the kernels
        for partition in ("auto", "block"):
            mpiflow.solve(
                public_graph(generate(few, family, 70_000)), cut_only=goals == "cut", partition=partition
            )
    for path in paths:
        arcs, found = Arrays(path, team), {}
        for goal in goals.split(","):
            runs, start = [], time.monotonic()
            while len(runs) < int(repeats) and not team.any(
                runs and time.monotonic() - start > _ENOUGH_SECONDS
            ):
                runs.append(run_once(arcs, goal == "flow"))
            found[goal] = min(runs, key=lambda run: run["seconds"])
        answer(team, found)


def print_phases(name: str, ranks: int, run: dict) -> None:
    cells = (
        f"{phase} {cost['seconds']:.3f} s, {cost['waiting_seconds'] / cost['seconds']:.0%} waiting, "
        f"{cost['rounds']} rounds, {cost['halo_bytes'] / 1e6:.0f} MB"
        for phase, cost in run["phases"].items()
        if cost["seconds"] > run["seconds"] / 40
    )
    print(f"{name} on {ranks}: {run['seconds']:.3f} s:", "; ".join(cells), flush=True)


def measure(paths: dict[str, Path], ranks: int, args: argparse.Namespace) -> dict:
    runs, goals = {}, "cut,flow" if args.flow else "cut"
    found = simulated(ranks, "benchmarks.many_ranks", "--worker", goals, args.repeats, *paths.values())
    for name, by_goal in zip(paths, found, strict=True):
        runs[name] = by_goal
        for run in by_goal.values() if args.phases else ():
            print_phases(name, ranks, run)
    return runs


def weak_scaling(args: argparse.Namespace) -> None:
    print_header("Graph", "Ranks", f"Efficiency over that on {args.ranks[0]}")
    first: dict = {}
    for ranks in args.ranks:
        args.size = ranks
        for name, runs in measure(dict(graph_files(args)), args.size, args).items():
            print_row(
                [name, args.size, first.setdefault(name, runs)["cut"]["seconds"] / runs["cut"]["seconds"]]
            )


def plot(rank_counts: list[int], speed_ups: dict[str, list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(rank_counts, rank_counts, ":", color="grey", label="ideal")
    for name, values in speed_ups.items():
        axes.plot(rank_counts, [1, *values], "o-", label=name)
    axes.set(
        xscale="log", yscale="log", xlabel="Ranks", ylabel="Speed-up", title="Time to the cut, simulated"
    )
    for set_ticks in (axes.set_xticks, axes.set_yticks):
        set_ticks(rank_counts, map(str, rank_counts))
    axes.minorticks_off()
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = graph_arguments(__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 4, 16])
    parser.add_argument("--repeats", type=int, default=3, help="the quickest counts")
    parser.add_argument("--flow", action="store_true", help="the flow as well as the cut")
    parser.add_argument("--phases", action="store_true", help="time, waiting, rounds and bytes by phase")
    parser.add_argument("--weak", action="store_true", help="generate --arcs for each rank")
    parser.add_argument("--plot", type=Path, metavar="PICTURE")
    args = parser.parse_args()
    if args.weak:
        return weak_scaling(args)
    paths, speed_ups = dict(graph_files(args)), {}
    first, *others = (measure(paths, ranks, args) for ranks in args.ranks)
    titles = [f"Speed-up on {ranks}" for ranks in args.ranks[1:]] + ["With the flow"] * args.flow
    print_header("Graph", *titles, "Rounds of the finisher", "Ranks at work")
    for name, runs in first.items():
        if any(run["value"] != runs["cut"]["value"] for other in others for run in other[name].values()):
            raise SystemExit(f"{name}: the values differ between rank counts")
        speed_ups[name] = [runs["cut"]["seconds"] / other[name]["cut"]["seconds"] for other in others]
        last = others[-1][name]
        with_flow = [runs["flow"]["seconds"] / last["flow"]["seconds"]] if args.flow else []
        print_row(
            [
                name,
                *speed_ups[name],
                *with_flow,
                last["cut"]["phases"]["finishing"]["rounds"],
                last["cut"]["active_ranks"],
            ]
        )
    if args.plot:
        plot(args.ranks, speed_ups, args.plot)


if __name__ == "__main__":
    worker(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main()
