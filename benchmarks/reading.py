"""How fast DIMACS text in the page cache is read, on 1 and 2 ranks."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import mpiflow
from benchmarks.common import answer, on_ranks
from mpiflow.formats import files
from mpiflow.graph.generators import generate
from mpiflow.parallel.team import Team


def worker(path: str) -> None:
    team = Team.of(None)
    mpiflow.read_graph(path, comm=team)
    start = time.perf_counter()
    mpiflow.read_graph(path, comm=team)
    answer(team, time.perf_counter() - start)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "graph.max")
        files.write_graph(path, generate(Team(), "segmentation3d", 15_000_000), "dimacs")
        megabytes = path.stat().st_size / 1e6
        rounds = [[on_ranks(ranks, __spec__.name, path) for ranks in (1, 2)] for _ in range(5)]
    one, two = map(statistics.median, zip(*rounds, strict=True))
    print(
        f"{megabytes:.0f} MB: {megabytes / one:.0f} MB/s on 1 rank, "
        f"{megabytes / two / 2:.0f} MB/s a rank on 2, {one / two:.2f} times as fast"
    )


if __name__ == "__main__":
    worker(sys.argv[1]) if sys.argv[1:] else main()
