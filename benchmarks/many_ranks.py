"""Rounds, bytes and the busiest rank's work on oversubscribed ranks, and what they predict for 1,024.

The model: seconds = work x the measured seconds a unit of work + rounds x latency + bytes / bandwidth,
each count extrapolated by the power law through the runs.
"""

import sys

import numpy as np

from benchmarks.common import Arrays, answer, graph_arguments, graph_files, on_ranks, print_header, print_row
from mpiflow.cluster.trial import run_once
from mpiflow.parallel.team import Team
from mpiflow.run.options import Options

_PREDICTED = 1024
_LATENCY = 50e-6  # of an exchange or reduction, Python included
_BANDWIDTH = 1e9  # bytes a second for each rank


def counts(run: dict) -> list[float]:
    phases = run["phases"].values()
    names = (("rounds", "reductions"), ("busiest_rank_bytes",), ("busiest_rank_work",))
    return [sum(phase[name] for phase in phases for name in group) for group in names]


def worker(path: str) -> None:
    team = Team.of(None)
    graph = Arrays(path, team).graph()
    runs = [run_once(graph, Options(cut_only=True)) for _ in range(2 if team.size == 1 else 1)]
    answer(team, runs[-1])


def main() -> None:
    parser = graph_arguments(__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[4, 16, 64])
    args = parser.parse_args()
    ranks = " / ".join(map(str, args.ranks))
    print_header(
        "Graph",
        f"Rounds on {ranks}",
        "MB sent, busiest rank",
        "Work, busiest rank / 1 rank",
        f"Predicted speed-up on {_PREDICTED}",
    )
    for name, path in graph_files(args):
        serial = on_ranks(1, __spec__.name, "--worker", path)
        measured = np.array(
            [counts(on_ranks(count, __spec__.name, "--worker", path)) for count in args.ranks]
        )
        slope, intercept = np.polyfit(np.log(args.ranks), np.log(measured), 1)
        rounds, sent, work = np.exp(intercept + slope * np.log(_PREDICTED))
        serial_work = counts(serial)[2]
        predicted = work / serial_work * serial["seconds"] + rounds * _LATENCY + sent / _BANDWIDTH
        columns = zip((measured / [1, 1e6, serial_work]).T, (".0f", ".1f", ".2f"), strict=True)
        print_row(
            [
                name,
                *(" / ".join(format(one, spec) for one in column) for column, spec in columns),
                float(serial["seconds"] / predicted),
            ]
        )


if __name__ == "__main__":
    worker(sys.argv[2]) if sys.argv[1:2] == ["--worker"] else main()
