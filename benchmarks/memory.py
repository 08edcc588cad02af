"""Peak bytes an arc above idle, summed over the ranks, from reading a graph to writing its flow."""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import answer, graph_arguments, graph_files, on_ranks, print_header, print_row
from mpiflow.cli import main as command_line
from mpiflow.formats import files
from mpiflow.graph.generators import generate
from mpiflow.inspection.describe import describe
from mpiflow.parallel.team import Team
from mpiflow.run.watch import peak_bytes


def worker(tiny: str, graph: str, result: str) -> None:
    """Idle is the peak after solving a tiny graph in both storages: the interpreter, its libraries and the
    kernels."""
    team, peaks = Team.of(None), []
    idle = [["solve", tiny, "-o", result, "--partition", partition] for partition in ("auto", "stripe")]
    for words in (*idle, ["solve", graph, "-o", result], ["verify", graph, result]):
        with contextlib.redirect_stderr(io.StringIO()) as said:
            code = command_line(words)
        if code:
            sys.exit(said.getvalue())
        peaks.append(peak_bytes())
    answer(team, team.gather(peaks[1:]))


def main() -> None:
    parser = graph_arguments(__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 4])
    args = parser.parse_args()
    print_header(
        "Graph",
        *(
            f"On {ranks} (with verify; estimate / peak, in all and on the fullest rank)"
            for ranks in args.ranks
        ),
    )
    with tempfile.TemporaryDirectory() as folder:
        tiny, result = Path(folder, "tiny.h5"), Path(folder, "result.h5")
        files.write_graph(tiny, generate(Team(), "segmentation3d", 70_000), "hdf5")
        for name, path in graph_files(args):
            cells = []
            for ranks in args.ranks:
                facts = describe(Team(), path, {}, ranks)
                peaks = on_ranks(ranks, __spec__.name, "--worker", tiny, path, result)
                idle, solve, verify = np.sum(peaks, axis=0)
                by_arc = f"{(solve - idle) / facts['arcs']:.0f} ({(verify - idle) / facts['arcs']:.0f}"
                fullest = facts["estimated_memory_a_rank_bytes"] / np.max(peaks, axis=0)[1]
                cells.append(f"{by_arc}; {facts['estimated_memory_bytes'] / solve:.2f}, {fullest:.2f})")
            print_row([name, *cells])


if __name__ == "__main__":
    worker(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main()
