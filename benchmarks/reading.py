"""How fast graph files in the page cache are read, and how that grows with their size."""

import sys
import tempfile
import time
from pathlib import Path

import pyarrow.parquet

import mpiflow
from benchmarks.common import answer, on_ranks, print_header, print_row
from mpiflow.formats import files
from mpiflow.graph.generators import generate
from mpiflow.parallel.team import Team
from mpiflow.run.watch import peak_bytes


def worker(path: str) -> None:
    team, seconds = Team.of(None), []
    for _ in range(3):
        start = time.perf_counter()
        mpiflow.read_graph(path, need_terminals=False, comm=team)
        seconds.append(time.perf_counter() - start)
    answer(team, [min(seconds), peak_bytes()])


def write(path: Path, graph: mpiflow.Graph) -> None:
    if path.suffix == ".parquet":
        table = pyarrow.table({"tail": graph.tail, "head": graph.head, "capacity": graph.capacity})
        pyarrow.parquet.write_table(table, path)
    else:
        files.write_graph(path, graph, files.format_to_write(path, None))


def main() -> None:
    print_header(
        "Format", "Million arcs a second", "Speed-up on 2 ranks", "Time at ten times the arcs", "Memory"
    )
    tiny, small, large = (generate(Team(), "segmentation3d", arcs) for arcs in (10**4, 10**6, 10**7))
    with tempfile.TemporaryDirectory() as folder:
        for suffix in ("max", "csv", "parquet"):
            path, runs = Path(folder, f"graph.{suffix}"), []
            for graph in (tiny, small, large):
                write(path, graph)
                runs.append(on_ranks(1, __spec__.name, path))
            (_, idle), (short, little), (long, much) = runs
            speed_up = long / on_ranks(2, __spec__.name, path)[0]
            print_row(
                [suffix, large.num_arcs / long / 1e6, speed_up, long / short, (much - idle) / (little - idle)]
            )


if __name__ == "__main__":
    worker(sys.argv[1]) if sys.argv[1:] else main()
