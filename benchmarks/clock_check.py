"""Simulated time over real time on 2 ranks, where this machine can tell both."""

from benchmarks.common import graph_arguments, graph_files, on_ranks, print_header, print_row
from benchmarks.simulation import simulated

_REPEATS = 4


def main() -> None:
    args = graph_arguments(__doc__, ("photo", "volume", "social", "pit", "mesh")).parse_args()
    print_header("Graph", "Simulated / real")
    for name, path in graph_files(args):
        real, _ = on_ranks(2, "benchmarks.own_time", path, _REPEATS, "cut")["cut"]
        (runs,) = simulated(2, "benchmarks.many_ranks", "--worker", "cut", _REPEATS, path)
        print_row([name, runs["cut"]["seconds"] / real])


if __name__ == "__main__":
    main()
