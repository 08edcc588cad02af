"""Measure the simulated time from arrays in memory to the cut, for several rank counts.

There is one MPI job for each rank count, and with --against a second one that runs another checkout of
mpiflow. All jobs stay up and take a fixed number of turns, of which the quickest counts.
"""

import argparse
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from benchmarks.common import graph_arguments, graph_files, print_header, print_row
from benchmarks.many_ranks import plot_speed_ups
from benchmarks.turns import Turn, standing_job

_DEFAULT_PROBLEMS = [
    "real:noisy,zoom=1.5",
    "real:noisy",
    "real:seeded",
    "real:halves",
    "real:strokes",
    "real:mine",
]

# A job's number of ranks, and the checkout that it runs, where None stands for this one.
JobKey = tuple[int, Path | None]


def parse_arguments() -> argparse.Namespace:
    """Return the arguments of the command line."""
    parser = graph_arguments(__doc__, _DEFAULT_PROBLEMS)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 16])
    parser.add_argument("--turns", type=int, default=3, help="the first also loads the kernels")
    parser.add_argument("--runs", type=int, default=2, help="in a turn; the first pays for cold pages")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="a folder with another mpiflow/")
    parser.add_argument("--weak", action="store_true", help="make a copy of real:tiled for each rank")
    parser.add_argument(
        "--unconnected",
        action="store_true",
        help="in a weak study, also let each rank solve one copy alone: the best that this clock can show",
    )
    parser.add_argument("--method", help="time some steps of one of the paper's methods")
    parser.add_argument("--steps", type=int, default=100, help="of that method")
    parser.add_argument("--plot", type=Path, metavar="PICTURE")
    return parser.parse_args()


def paths_by_rank_count(name: str, args: argparse.Namespace) -> dict[int, Path]:
    """Return the path of the named graph for each rank count. In a weak study it grows with the ranks."""
    paths = {}
    for ranks in args.ranks:
        sized_name = f"{name},copies={ranks}" if args.weak else name
        one_graph = argparse.Namespace(**vars(args))
        one_graph.names = [sized_name]
        paths[ranks] = dict(graph_files(one_graph))[sized_name]
    return paths


def take_turns(
    jobs: dict[JobKey, Callable[..., Turn]], paths: dict[int, Path], args: argparse.Namespace
) -> tuple[dict[JobKey, list[Turn]], dict[int, list[float]]]:
    """Have the jobs solve one problem in turns. `paths` has its graph for each rank count.

    Return the turns of each job, and for each rank count the seconds of the extra turns of --unconnected. In
    such a turn every rank solves the graph of the first rank count alone.
    """
    options = {"method": args.method, "max_steps": args.steps} if args.method else {}
    turns = {key: [] for key in jobs}
    unconnected_seconds = {ranks: [] for ranks in args.ranks}
    for _ in range(args.turns):
        for (ranks, checkout), take_turn in jobs.items():
            turns[ranks, checkout].append(take_turn(paths[ranks], runs=args.runs, **options))
        if args.unconnected:
            for ranks in args.ranks:
                take_turn = jobs[ranks, None]
                turn = take_turn(paths[args.ranks[0]], runs=args.runs, unconnected=True, **options)
                unconnected_seconds[ranks].append(turn.seconds)
    return turns, unconnected_seconds


def values_agree(turns: dict[JobKey, list[Turn]], args: argparse.Namespace) -> bool:
    """Return whether all turns that must give the same value of the flow do so."""
    values_by_group: dict[tuple, set] = {}
    for (ranks, checkout), turns_of_job in turns.items():
        # A weak study has another problem for each rank count. Under `randomized` each rank has its own
        # random stream, so the value depends on the partition, in which two checkouts may differ.
        if not args.weak and args.method != "randomized":
            group = ()
        elif args.method and ranks > 1:
            group = (ranks, checkout)
        else:
            group = (ranks,)
        values_by_group.setdefault(group, set()).update(turn.value for turn in turns_of_job)
    return all(len(values) == 1 for values in values_by_group.values())


def report_problem(
    name: str, jobs: dict[JobKey, Callable[..., Turn]], args: argparse.Namespace
) -> list[float]:
    """Measure the named problem and print a row for each rank count. Return the speed-ups over the first."""
    turns, unconnected_seconds = take_turns(jobs, paths_by_rank_count(name, args), args)
    if not values_agree(turns, args):
        raise SystemExit(f"{name}: the values differ")
    seconds = {key: min(turn.seconds for turn in turns[key]) for key in jobs}
    memory = {key: min(turn.total_peak_bytes for turn in turns[key]) for key in jobs}
    baseline_seconds = seconds[args.ranks[0], None]
    speed_ups = []
    for ranks in args.ranks:
        ours, other = (ranks, None), (ranks, args.against)
        speed_ups.append(baseline_seconds / seconds[ours])
        row = [name, ranks, seconds[ours], speed_ups[-1]]
        if args.against:
            row += [seconds[ours] / seconds[other], memory[ours] / memory[other]]
        if args.unconnected:
            row.append(baseline_seconds / min(unconnected_seconds[ranks]))
        print_row(row)
    return speed_ups


def main() -> None:
    """Start the jobs, print a table of all problems, and plot the speed-ups if asked."""
    args = parse_arguments()
    checkouts = [None]
    titles = ["Graph", "Ranks", "Seconds", "Efficiency" if args.weak else "Speed-up"]
    if args.against:
        checkouts.append(args.against)
        titles += ["Time over the other's", "Memory over the other's"]
    if args.unconnected:
        titles.append("Efficiency of unconnected copies")
    with ExitStack() as stack:
        jobs = {
            (ranks, checkout): stack.enter_context(standing_job("simulated", ranks, checkout))
            for ranks in args.ranks
            for checkout in checkouts
        }
        print_header(*titles)
        speed_ups = {name: report_problem(name, jobs, args) for name in args.names}
    if args.plot:
        curves = {name.removeprefix("real:"): values[1:] for name, values in speed_ups.items()}
        plot_speed_ups(args.ranks, curves, args.plot)


if __name__ == "__main__":
    main()
