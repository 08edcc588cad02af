"""mpiflow against the serial solvers, interleaved in one run. Prints medians as ratios."""

import math
import statistics
from collections import defaultdict
from pathlib import Path

from benchmarks.common import (
    Arrays,
    geometric_means,
    graph_arguments,
    graph_files,
    on_ranks,
    print_header,
    print_row,
)
from benchmarks.solvers import CUT_PEERS, FLOW_PEERS, timed


def median_seconds(path: Path, repeats: int, patience: float) -> dict[str, float]:
    arcs, seconds, values = Arrays(path), defaultdict(list), set()
    for _ in range(repeats):
        for ranks in (1, 2):
            for goal, (time, value) in on_ranks(ranks, "benchmarks.own_time", path).items():
                seconds[f"{goal} {ranks}"].append(time)
                values.add(value)
        for name, peer in (CUT_PEERS | FLOW_PEERS).items():
            # BK and SciPy can take hours; once well behind, their time no longer matters.
            rival = {"BK": "HPF lifo", "SciPy": "OR-Tools"}.get(name)
            time_out = patience * seconds[rival][0] if rival else 600
            time, value = (math.inf, None) if math.inf in seconds[name] else timed(peer, arcs, time_out)
            seconds[name].append(time)
            values.add(value)
    if len(values - {None}) != 1:
        raise SystemExit(f"{path}: the solvers disagree: {values}")
    return {name: statistics.median(times) for name, times in seconds.items()}


def main() -> None:
    parser = graph_arguments(__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--patience", type=float, default=1.2, help="BK gets so many times HPF's time, SciPy OR-Tools'"
    )
    args = parser.parse_args()
    print_header(
        "Graph",
        "Fastest peer",
        "Cut, 1 rank",
        "Cut, 2 ranks",
        "2 ranks / 1",
        "Flow, 2 ranks / OR-Tools",
        "/ SciPy",
    )
    rows = []
    for name, path in graph_files(args):
        time = median_seconds(path, args.repeats, args.patience)
        best = min(CUT_PEERS | FLOW_PEERS, key=time.__getitem__)
        rows.append(
            [
                time["cut 1"] / time[best],
                time["cut 2"] / time[best],
                time["cut 2"] / time["cut 1"],
                time["flow 2"] / time["OR-Tools"],
            ]
        )
        scipy = time["flow 2"] / time["SciPy"] or f"< {rows[-1][3] / args.patience:.2f}"
        print_row([name, f"{best}, {time[best]:.2f} s", *rows[-1], scipy])
    print_row(["geometric mean", "", *geometric_means(rows), ""])


if __name__ == "__main__":
    main()
