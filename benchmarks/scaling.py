"""Simulated seconds from arrays in memory to the cut, by rank count, and perhaps beside another checkout.

All jobs stay up and take turns, and of a fixed number of turns the quickest counts.
"""

import argparse
from contextlib import ExitStack
from pathlib import Path

from benchmarks.common import graph_arguments, graph_files, print_header, print_row
from benchmarks.many_ranks import plot
from benchmarks.turns import job

REAL = ["real:noisy,zoom=1.5", "real:noisy", "real:seeded", "real:halves", "real:strokes", "real:mine"]


def arguments() -> argparse.Namespace:
    parser = graph_arguments(__doc__, REAL)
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


def values_agree(runs: dict[tuple, list], args: argparse.Namespace) -> bool:
    """Return whether all runs that must give the same value do. The keys are ranks and checkout."""
    values: dict[tuple, set] = {}
    for (ranks, checkout), turns in runs.items():
        # A weak study has another problem for each rank count. Under `randomized` each rank has its own
        # stream, so the value depends on the partition, in which two checkouts may differ.
        group: tuple = ()
        if args.weak or args.method == "randomized":
            group = ranks, checkout if args.method and ranks > 1 else None
        values.setdefault(group, set()).update(run[1] for run in turns)
    return all(len(found) == 1 for found in values.values())


def main() -> None:
    args, speed_ups = arguments(), {}
    options = {"method": args.method, "max_steps": args.steps} if args.method else {}
    checkouts = [None, args.against] if args.against else [None]
    with ExitStack() as stack:
        jobs = {
            (ranks, checkout): stack.enter_context(job("simulated", ranks, checkout))
            for ranks in args.ranks
            for checkout in checkouts
        }
        compared = ["Time over the other's", "Memory over the other's"] if args.against else []
        bound = ["Efficiency of unconnected copies"] if args.unconnected else []
        print_header(
            "Graph", "Ranks", "Seconds", "Efficiency" if args.weak else "Speed-up", *compared, *bound
        )
        for name in list(args.names):
            args.names = [f"{name},copies={ranks}" if args.weak else name for ranks in args.ranks]
            paths = dict(zip(args.ranks, (path for _, path in graph_files(args)), strict=True))
            runs: dict[tuple, list] = {key: [] for key in jobs}
            unconnected: dict[int, list[float]] = {ranks: [] for ranks in args.ranks}
            for _ in range(args.turns):
                for key, take_turn in jobs.items():
                    runs[key].append(take_turn(paths[key[0]], runs=args.runs, **options))
                for ranks in args.ranks if args.unconnected else ():
                    turn = jobs[ranks, None](
                        paths[args.ranks[0]], runs=args.runs, unconnected=True, **options
                    )
                    unconnected[ranks].append(turn[0])
            if not values_agree(runs, args):
                raise SystemExit(f"{name}: the values differ")
            seconds, memory = ({key: min(run[k] for run in runs[key]) for key in runs} for k in (0, 2))
            speed_ups[name] = [seconds[args.ranks[0], None] / seconds[ranks, None] for ranks in args.ranks]
            for ranks, speed_up in zip(args.ranks, speed_ups[name], strict=True):
                ratios = [one[ranks, None] / one[ranks, args.against] for one in (seconds, memory)]
                row = [name, ranks, seconds[ranks, None], speed_up, *ratios[: len(compared)]]
                if args.unconnected:
                    row.append(seconds[args.ranks[0], None] / min(unconnected[ranks]))
                print_row(row)
    if args.plot:
        plot(args.ranks, {name.removeprefix("real:"): one[1:] for name, one in speed_ups.items()}, args.plot)


if __name__ == "__main__":
    main()
