"""Measure how fast graph files are read from the page cache, by format, size and number of shards."""

import itertools
import resource
import sys
import tempfile
import time
from pathlib import Path

import pyarrow.csv
import pyarrow.parquet

import mpiflow
from benchmarks.common import print_answer, print_header, print_row, run_on_ranks
from mpiflow.compiled.arrays import even_offsets
from mpiflow.formats import files
from mpiflow.graph.generators import generate
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.team import Team
from mpiflow.run.watch import peak_bytes

_SHARDS = 1000  # the files of a sharded graph, which are more than a rank is allowed to have open


def worker(path: str) -> None:
    """Read a graph three times. Print the quickest time, the peak bytes and its fingerprint. Collective."""
    team = Team.of(None)
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        graph = None  # frees the previous graph, which would otherwise add to the peak
        graph = mpiflow.read_graph(path, need_terminals=False, comm=team)
        seconds.append(time.perf_counter() - start)
    print_answer(team, [min(seconds), peak_bytes(), graph.fingerprint()])


def arc_table(graph: GraphRecord) -> pyarrow.Table:
    """Return a table with the tail, the head and the capacity of each arc."""
    return pyarrow.table({"tail": graph.tail, "head": graph.head, "capacity": graph.capacity})


def write_file(path: Path, graph: GraphRecord) -> None:
    """Write a graph in the format that the suffix of `path` names."""
    if path.suffix == ".parquet":
        pyarrow.parquet.write_table(arc_table(graph), path)
    else:
        files.write_graph(path, graph, files.format_to_write(path, None))


def write_shards(folder: Path, whole_file: Path, graph: GraphRecord) -> None:
    """Write a graph's arcs twice: to `whole_file`, and as shards of the same format into a new `folder`."""
    folder.mkdir()
    table = arc_table(graph)
    write_table = pyarrow.parquet.write_table if whole_file.suffix == ".parquet" else pyarrow.csv.write_csv
    write_table(table, whole_file)
    for k, (start, stop) in enumerate(itertools.pairwise(even_offsets(len(table), _SHARDS))):
        write_table(table[start:stop], folder / f"part-{k:05}{whole_file.suffix}")


def compare_shards_with_one_file(graph: GraphRecord) -> None:
    """Print the time to read a graph from many shards over that from one file, as CSV and as Parquet.

    This lowers the process's limit on open files for good, and the ranks inherit that limit.
    """
    print_header("Format", f"Time of {_SHARDS} shards over one file's, on 3 ranks with 256 open files")
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
    for suffix in ("csv", "parquet"):
        with tempfile.TemporaryDirectory() as folder:
            shards, whole_file = Path(folder, "shards"), Path(folder, f"whole.{suffix}")
            write_shards(shards, whole_file, graph)
            shards_seconds, _, shards_fingerprint = run_on_ranks(3, __spec__.name, shards)
            file_seconds, _, file_fingerprint = run_on_ranks(3, __spec__.name, whole_file)
            if shards_fingerprint != file_fingerprint:
                raise SystemExit("the shards give another graph")
            print_row([suffix, shards_seconds / file_seconds])


def main() -> None:
    """Print each format's speed, and how its time and memory grow from 10^6 to 10^7 arcs. Then try shards."""
    print_header(
        "Format", "Million arcs a second", "Speed-up on 2 ranks", "Time at ten times the arcs", "Memory"
    )
    tiny, small, large = (generate(Team(), "segmentation3d", arcs) for arcs in (10**4, 10**6, 10**7))
    with tempfile.TemporaryDirectory() as folder:
        for suffix in ("max", "csv", "parquet"):
            path = Path(folder, f"graph.{suffix}")
            write_file(path, tiny)
            _, idle_bytes, _ = run_on_ranks(1, __spec__.name, path)
            write_file(path, small)
            small_seconds, small_bytes, _ = run_on_ranks(1, __spec__.name, path)
            write_file(path, large)
            large_seconds, large_bytes, _ = run_on_ranks(1, __spec__.name, path)
            seconds_on_two, _, _ = run_on_ranks(2, __spec__.name, path)
            rate = large.num_arcs / large_seconds / 1e6
            time_growth = large_seconds / small_seconds
            memory_growth = (large_bytes - idle_bytes) / (small_bytes - idle_bytes)
            print_row([suffix, rate, large_seconds / seconds_on_two, time_growth, memory_growth])
    compare_shards_with_one_file(large)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        worker(sys.argv[1])
    else:
        main()
