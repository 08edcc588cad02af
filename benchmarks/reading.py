"""How fast graph files in the page cache are read, and how that grows with their size."""

import itertools
import resource
import sys
import tempfile
import time
from pathlib import Path

import pyarrow.csv
import pyarrow.parquet

import mpiflow
from benchmarks.common import answer, on_ranks, print_header, print_row
from mpiflow.compiled.arrays import even_offsets
from mpiflow.formats import files
from mpiflow.graph.generators import generate
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.team import Team
from mpiflow.run.watch import peak_bytes

_SHARDS = 1000


def worker(path: str) -> None:
    team, seconds = Team.of(None), []
    for _ in range(3):
        graph, start = None, time.perf_counter()
        graph = mpiflow.read_graph(path, need_terminals=False, comm=team)
        seconds.append(time.perf_counter() - start)
    answer(team, [min(seconds), peak_bytes(), graph.fingerprint()])


def write(path: Path, graph: GraphRecord) -> None:
    if path.suffix == ".parquet":
        table = pyarrow.table({"tail": graph.tail, "head": graph.head, "capacity": graph.capacity})
        pyarrow.parquet.write_table(table, path)
    else:
        files.write_graph(path, graph, files.format_to_write(path, None))


def write_shards(folder: Path, whole: Path, graph: GraphRecord) -> None:
    folder.mkdir()
    table = pyarrow.table({"tail": graph.tail, "head": graph.head, "capacity": graph.capacity})
    write_table = pyarrow.parquet.write_table if whole.suffix == ".parquet" else pyarrow.csv.write_csv
    write_table(table, whole)
    for k, (start, stop) in enumerate(itertools.pairwise(even_offsets(len(table), _SHARDS))):
        write_table(table[start:stop], folder / f"part-{k:05}{whole.suffix}")


def shards(graph: GraphRecord) -> None:
    print_header("Format", f"Time of {_SHARDS} shards over one file's, on 3 ranks with 256 open files")
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
    for suffix in ("csv", "parquet"):
        with tempfile.TemporaryDirectory() as folder:
            paths = Path(folder, "shards"), Path(folder, f"whole.{suffix}")
            write_shards(*paths, graph)
            (many, _, one_graph), (one, _, other_graph) = (on_ranks(3, __spec__.name, path) for path in paths)
            if one_graph != other_graph:
                raise SystemExit("the shards give another graph")
            print_row([suffix, many / one])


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
            (_, idle, _), (short, little, _), (long, much, _) = runs
            speed_up = long / on_ranks(2, __spec__.name, path)[0]
            print_row(
                [suffix, large.num_arcs / long / 1e6, speed_up, long / short, (much - idle) / (little - idle)]
            )
    shards(large)


if __name__ == "__main__":
    worker(sys.argv[1]) if sys.argv[1:] else main()
