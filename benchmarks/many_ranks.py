"""Measure the speed-up on many simulated ranks, from arrays in memory to the answer, and the cost by phase.

The rank counts run one after another. `benchmarks.scaling` lets them take turns, but shows no phases.
"""

import argparse
import sys
import time
from pathlib import Path

import mpiflow
from benchmarks.common import (
    ArcArrays,
    barrier,
    graph_arguments,
    graph_files,
    print_answer,
    print_header,
    print_row,
)
from benchmarks.simulation import run_simulated, simulated_team
from mpiflow.cluster.trial import phase_costs
from mpiflow.graph.generators import generate
from mpiflow.library.graph import public_graph, record_of
from mpiflow.parallel import runtime
from mpiflow.parallel.team import Team
from mpiflow.run.options import Options
from mpiflow.run.outcome import result_of
from mpiflow.run.solver import Solver
from mpiflow.run.watch import Watch

# A run is not repeated once its repeats have taken this many real seconds. A larger value gives steadier
# figures for slow runs, but makes the benchmark longer.
_ENOUGH_SECONDS = 6


def run_once(arrays: ArcArrays, with_flow: bool) -> dict:
    """Build and solve a graph once, and recover its flow if `with_flow` is set. Collective.

    Return the flow's value, the seconds, the costs of each phase, and the number of ranks that worked.
    """
    team = arrays.team
    barrier(team)
    start = time.perf_counter()
    watch = Watch(team)
    solver = Solver(record_of(arrays.graph()), Options(cut_only=not with_flow), watch)
    value = result_of(solver, solver.run(recover=with_flow), with_flow).value
    barrier(team)
    seconds = time.perf_counter() - start
    return {
        "value": value,
        "seconds": seconds,
        "phases": phase_costs(watch),
        "active_ranks": solver.network.working_ranks or solver.ownership.active_ranks,
    }


def quickest_run(arrays: ArcArrays, with_flow: bool, repeats: int) -> dict:
    """Return the quickest of up to `repeats` results of `run_once`. Slow runs get fewer. Collective."""
    runs = []
    start = time.monotonic()  # unlike `perf_counter`, this stays real time in a simulation
    for _ in range(repeats):
        is_enough = len(runs) > 0 and time.monotonic() - start > _ENOUGH_SECONDS
        if arrays.team.any(is_enough):
            break
        runs.append(run_once(arrays, with_flow))
    return min(runs, key=lambda run: run["seconds"])


def worker(goals: str, repeats: str, *paths: str) -> None:
    """Print a line for each graph file, with the quickest simulated run for each goal. Collective.

    `goals` is "cut" or "cut,flow".
    """
    team = simulated_team()
    # Small graphs load the kernels first, in groups of four ranks. A chain of all ranks would take minutes.
    group = Team(runtime.world().Split(team.rank // 4))
    for family in ("segmentation3d", "power-law", "line"):
        for partition in ("auto", "block"):
            mpiflow.solve(
                public_graph(generate(group, family, 70_000)), cut_only=goals == "cut", partition=partition
            )
    for path in paths:
        arrays = ArcArrays(path, team)
        by_goal = {goal: quickest_run(arrays, goal == "flow", int(repeats)) for goal in goals.split(",")}
        print_answer(team, by_goal)


def print_phases(name: str, ranks: int, run: dict) -> None:
    """Print a line with a run's time, and the costs of each phase that took over a fortieth of that."""
    descriptions = []
    for phase, cost in run["phases"].items():
        if cost["seconds"] > run["seconds"] / 40:
            descriptions.append(
                f"{phase} {cost['seconds']:.3f} s, {cost['waiting_seconds'] / cost['seconds']:.0%} waiting, "
                f"{cost['rounds']} rounds, {cost['halo_bytes'] / 1e6:.0f} MB"
            )
    print(f"{name} on {ranks}: {run['seconds']:.3f} s:", "; ".join(descriptions), flush=True)


def measure(paths: dict[str, Path], ranks: int, args: argparse.Namespace) -> dict:
    """Solve the graphs on simulated ranks, and return the quickest runs by the graph's name and the goal.

    With --phases, also print each run's phases.
    """
    goals = "cut,flow" if args.flow else "cut"
    answers = run_simulated(ranks, "benchmarks.many_ranks", "--worker", goals, args.repeats, *paths.values())
    runs = {}
    for name, by_goal in zip(paths, answers, strict=True):
        runs[name] = by_goal
        if args.phases:
            for run in by_goal.values():
                print_phases(name, ranks, run)
    return runs


def weak_scaling(args: argparse.Namespace) -> None:
    """Print the efficiency on each rank count, for graphs that grow with the ranks. Changes `args.size`."""
    print_header("Graph", "Ranks", f"Efficiency over that on {args.ranks[0]}")
    first_seconds = {}  # of each graph on the first rank count
    for ranks in args.ranks:
        args.size = ranks
        for name, by_goal in measure(dict(graph_files(args)), ranks, args).items():
            seconds = by_goal["cut"]["seconds"]
            first_seconds.setdefault(name, seconds)
            print_row([name, ranks, first_seconds[name] / seconds])


def strong_scaling(args: argparse.Namespace) -> None:
    """Print each graph's speed-ups over the first rank count, and plot them if asked.

    The columns after the speed-ups describe the run on the last rank count.
    """
    paths = dict(graph_files(args))
    first, *others = [measure(paths, ranks, args) for ranks in args.ranks]
    titles = [f"Speed-up on {ranks}" for ranks in args.ranks[1:]]
    if args.flow:
        titles.append("With the flow")
    print_header("Graph", *titles, "Rounds of the finisher", "Ranks at work")
    speed_ups = {}
    for name, baseline in first.items():
        other_values = {run["value"] for other in others for run in other[name].values()}
        if other_values - {baseline["cut"]["value"]}:
            raise SystemExit(f"{name}: the values differ between rank counts")
        speed_ups[name] = [baseline["cut"]["seconds"] / other[name]["cut"]["seconds"] for other in others]
        last = others[-1][name]
        row = [name, *speed_ups[name]]
        if args.flow:
            row.append(baseline["flow"]["seconds"] / last["flow"]["seconds"])
        print_row([*row, last["cut"]["phases"]["finishing"]["rounds"], last["cut"]["active_ranks"]])
    if args.plot:
        plot_speed_ups(args.ranks, speed_ups, args.plot)


def plot_speed_ups(rank_counts: list[int], speed_ups: dict[str, list[float]], path: Path) -> None:
    """Plot each graph's speed-ups to a file. They leave out the first rank count, whose speed-up is 1."""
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
    """Run a study of strong scaling, or with --weak one of weak scaling."""
    parser = graph_arguments(__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 4, 16])
    parser.add_argument("--repeats", type=int, default=3, help="the quickest counts")
    parser.add_argument("--flow", action="store_true", help="the flow as well as the cut")
    parser.add_argument("--phases", action="store_true", help="time, waiting, rounds and bytes by phase")
    parser.add_argument("--weak", action="store_true", help="generate --arcs for each rank")
    parser.add_argument("--plot", type=Path, metavar="PICTURE")
    args = parser.parse_args()
    if args.weak:
        weak_scaling(args)
    else:
        strong_scaling(args)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(*sys.argv[2:])
    else:
        main()
