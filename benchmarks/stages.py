"""Show where a run's time goes: each stage's time, work and rounds, and a picture of the ranks over time."""

import sys
from pathlib import Path

import mpiflow
from benchmarks.common import (
    graph_arguments,
    graph_files,
    load_arrays,
    print_answer,
    print_header,
    print_row,
    run_on_ranks,
)
from benchmarks.simulation import run_simulated, simulated_team
from mpiflow.cluster.stages import Timeline, plot_timelines, recording, stage_costs
from mpiflow.parallel.team import Team
from mpiflow.parallel.traffic import Moment


def worker(clock: str, repeats: str, *paths: str) -> None:
    """Print a line for each graph, with every rank's timeline of the quickest run to the cut. Collective.

    `clock` is "real" or "simulated".
    """
    team = simulated_team() if clock == "simulated" else Team.of(None)
    for path in paths:
        arrays = load_arrays(path, team)
        runs = []
        for _ in range(int(repeats)):
            with recording(team) as moments:
                mpiflow.solve(arrays.graph(), cut_only=True)
            # All ranks go by rank 0's time, so that they choose the same run.
            seconds = team.broadcast(moments[-1].seconds - moments[0].seconds)
            runs.append((seconds, moments))
        _, quickest_moments = min(runs)
        print_answer(team, team.gather(quickest_moments))


def timelines_of(paths: list[Path], ranks: int, repeats: int, is_real: bool = False) -> list[list[Timeline]]:
    """Solve each graph `repeats` times, and return for each the ranks' timelines of its quickest run.

    The ranks have simulated cores, unless `is_real` is set.
    """
    if is_real:
        runs = [run_on_ranks(ranks, __spec__.name, "--worker", "real", repeats, path) for path in paths]
    else:
        runs = list(run_simulated(ranks, __spec__.name, "--worker", "simulated", repeats, *paths))
    # JSON has turned each moment into a list of its fields.
    return [[[Moment(*fields) for fields in timeline] for timeline in run] for run in runs]


def print_stages(timelines: list[Timeline]) -> None:
    """Print a table of the costs of each stage that took over 0.5% of a run, given each rank's timeline."""
    time_titles = "Seconds", "Mean busy seconds", "Most busy seconds"
    print_header("Stage", *time_titles, "Mean work", "Most work", "Rounds", "Reductions", "Most MB sent")
    costs = stage_costs(timelines)
    seconds = sum(cost.seconds for cost in costs.values())
    for stage, cost in costs.items():
        if cost.seconds > seconds / 200:
            times = cost.seconds, cost.mean_busy_seconds, cost.most_busy_seconds
            work = cost.mean_work / 1e6, cost.max_work / 1e6
            print_row([stage, *times, *work, cost.rounds, cost.reductions, cost.max_bytes_sent / 1e6])
    working = sum(timeline[-1].work > timeline[0].work for timeline in timelines)
    print(f"{seconds:.3f} s in all. The graph gave work to {working} of {len(timelines)} rank(s).")
    print("Means and maxima are over the ranks. Work is in millions of links moved or looked at.")


def main() -> None:
    """Print the stages of each graph on each rank count, and draw the timelines if asked."""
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
    if sys.argv[1:2] == ["--worker"]:
        worker(*sys.argv[2:])
    else:
        main()
