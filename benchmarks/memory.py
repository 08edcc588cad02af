"""Measure the peak memory for each arc, from reading a graph to writing its flow.

The peaks are summed over the ranks, and those of idle ranks are subtracted. The table also compares the
estimates of `mpiflow info` with the peaks.
"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import (
    graph_arguments,
    graph_files,
    print_answer,
    print_header,
    print_row,
    run_on_ranks,
)
from mpiflow.cli import main as command_line
from mpiflow.formats import files
from mpiflow.graph.generators import generate
from mpiflow.inspection.describe import describe
from mpiflow.parallel.team import Team
from mpiflow.run.watch import peak_bytes


def run_quietly(words: list[str]) -> None:
    """Run a command of mpiflow in this process. If it fails, exit with its messages. Collective."""
    with contextlib.redirect_stderr(io.StringIO()) as messages:
        status = command_line(words)
    if status:
        sys.exit(messages.getvalue())


def worker(tiny: str, graph: str, result: str) -> None:
    """Print each rank's peak bytes when idle, after solving `graph`, and after verifying it. Collective.

    The arguments are paths. An idle rank has solved the `tiny` graph both as a lattice and as lists, so it
    holds the interpreter, its libraries and the kernels.
    """
    team = Team.of(None)
    for partition in ("auto", "stripe"):
        run_quietly(["solve", tiny, "-o", result, "--partition", partition])
    idle = peak_bytes()
    run_quietly(["solve", graph, "-o", result])
    after_solve = peak_bytes()
    run_quietly(["verify", graph, result])
    print_answer(team, team.gather([idle, after_solve, peak_bytes()]))


def measure(tiny: Path, graph: Path, result: Path, ranks: int) -> str:
    """Return the table's cell for one graph and one rank count.

    It has the bytes for each arc without and with `verify`, and then the estimates of `info` over the peaks,
    for all ranks together and for the fullest one.
    """
    facts = describe(Team(), graph, {}, ranks)
    peaks = run_on_ranks(ranks, __spec__.name, "--worker", tiny, graph, result)
    idle, after_solve, after_verify = np.sum(peaks, axis=0)
    _, fullest_after_solve, _ = np.max(peaks, axis=0)
    solve_by_arc = (after_solve - idle) / facts["arcs"]
    verify_by_arc = (after_verify - idle) / facts["arcs"]
    total_ratio = facts["estimated_memory_bytes"] / after_solve
    fullest_ratio = facts["estimated_memory_a_rank_bytes"] / fullest_after_solve
    return f"{solve_by_arc:.0f} ({verify_by_arc:.0f}; {total_ratio:.2f}, {fullest_ratio:.2f})"


def main() -> None:
    """Print a table with a row for each graph and a column for each rank count."""
    parser = graph_arguments(__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 4])
    args = parser.parse_args()
    titles = [
        f"On {ranks} (with verify; estimate / peak, in all and on the fullest rank)" for ranks in args.ranks
    ]
    print_header("Graph", *titles)
    with tempfile.TemporaryDirectory() as folder:
        tiny, result = Path(folder, "tiny.h5"), Path(folder, "result.h5")
        files.write_graph(tiny, generate(Team(), "segmentation3d", 70_000), "hdf5")
        for name, path in graph_files(args):
            cells = [measure(tiny, path, result, ranks) for ranks in args.ranks]
            print_row([name, *cells])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(*sys.argv[2:])
    else:
        main()
