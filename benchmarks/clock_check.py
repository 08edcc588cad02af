"""Check the simulated clock against the real one on 2 ranks, where a machine with two cores can give both."""

from benchmarks.common import graph_arguments, graph_files, print_header, print_row, run_on_ranks
from benchmarks.simulation import run_simulated

_REPEATS = 4  # The quickest of up to this many runs counts. More give a steadier ratio, but take longer.


def main() -> None:
    """Print for each graph the simulated time to the cut over the real time."""
    args = graph_arguments(__doc__, ("photo", "volume", "social", "pit", "mesh")).parse_args()
    print_header("Graph", "Simulated / real")
    for name, path in graph_files(args):
        real_seconds, _ = run_on_ranks(2, "benchmarks.own_time", path, _REPEATS, "cut")["cut"]
        (by_goal,) = run_simulated(2, "benchmarks.many_ranks", "--worker", "cut", _REPEATS, path)
        print_row([name, by_goal["cut"]["seconds"] / real_seconds])


if __name__ == "__main__":
    main()
