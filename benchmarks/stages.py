"""Where the time goes: each stage's time, work and rounds, and a picture of the ranks against time."""

import sys
from pathlib import Path

import mpiflow
from benchmarks.common import (
    answer,
    arrays_in,
    graph_arguments,
    graph_files,
    on_ranks,
    print_header,
    print_row,
)
from benchmarks.simulation import simulated, simulated_team
from mpiflow.cluster.stages import Timeline, plot_timelines, recording, stage_costs
from mpiflow.parallel.team import Team
from mpiflow.parallel.traffic import Moment


def worker(kind: str, repeats: str, *paths: str) -> None:
    team = simulated_team() if kind == "simulated" else Team.of(None)
    for path in paths:
        arrays, runs = arrays_in(path, team), []
        for _ in range(int(repeats)):
            with recording(team) as moments:
                mpiflow.solve(arrays.graph(), cut_only=True)
            runs.append((team.broadcast(moments[-1].seconds - moments[0].seconds), moments))
        answer(team, team.gather(min(runs)[1]))


def timelines_of(paths: list[Path], ranks: int, repeats: int, is_real: bool = False) -> list[list[Timeline]]:
    """Return for each graph the timelines of its quickest run."""
    if is_real:
        runs = [on_ranks(ranks, __spec__.name, "--worker", "real", repeats, path) for path in paths]
    else:
        runs = list(simulated(ranks, __spec__.name, "--worker", "simulated", repeats, *paths))
    return [[[Moment(*one) for one in timeline] for timeline in run] for run in runs]


def print_stages(timelines: list[Timeline]) -> None:
    times = "Seconds", "Mean busy seconds", "Most busy seconds"
    print_header("Stage", *times, "Mean work", "Most work", "Rounds", "Reductions", "Most MB sent")
    costs = stage_costs(timelines)
    seconds = sum(cost.seconds for cost in costs.values())
    for stage, cost in costs.items():
        if cost.seconds > seconds / 200:
            work = cost.mean_work / 1e6, cost.most_work / 1e6
            print_row([stage, *cost[:3], *work, cost.rounds, cost.reductions, cost.most_bytes_sent / 1e6])
    working = sum(timeline[-1].work > timeline[0].work for timeline in timelines)
    print(f"{seconds:.3f} s in all. The graph gave work to {working} of {len(timelines)} rank(s).")
    print("Means and maxima are over the ranks. Work is in millions of links moved or looked at.")


def main() -> None:
    parser = graph_arguments(__doc__, ["real:noisy,zoom=1.5"])
    parser.add_argument("--ranks", type=int, nargs="+", default=[16])
    parser.add_argument("--real", action="store_true", help="run on real cores, instead of simulating them")
    parser.add_argument("--repeats", type=int, default=2, help="the quickest counts; the first loads kernels")
    parser.add_argument("--plots", type=Path, metavar="FOLDER", help="draw each run into this folder")
    args = parser.parse_args()
    paths = dict(graph_files(args))
    if args.plots:
        args.plots.mkdir(parents=True, exist_ok=True)
    for ranks in args.ranks:
        runs = timelines_of(list(paths.values()), ranks, args.repeats, args.real)
        for name, timelines in zip(paths, runs, strict=True):
            title = f"{name} on {ranks} {'real' if args.real else 'simulated'} rank(s)"
            print(f"\n{title}")
            print_stages(timelines)
            if args.plots:
                plot_timelines(timelines, args.plots / f"{name.removeprefix('real:')}-{ranks}.png", title)


if __name__ == "__main__":
    worker(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main()
