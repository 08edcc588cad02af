"""Peak bytes an arc above idle, summed over the ranks, from reading a graph to writing its flow."""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

from benchmarks.common import answer, graph_arguments, graph_files, on_ranks, print_header, print_row
from mpiflow.cli import main as command_line
from mpiflow.formats import files
from mpiflow.graph.checks import estimated_bytes
from mpiflow.graph.generators import generate
from mpiflow.parallel.team import Team
from mpiflow.run.watch import peak_bytes


def worker(tiny: str, graph: str, result: str) -> None:
    """Idle is the peak after solving a tiny graph: the interpreter, its libraries and the kernels."""
    team, peaks = Team.of(None), []
    for words in (["solve", tiny, "-o", result], ["solve", graph, "-o", result], ["verify", graph, result]):
        with contextlib.redirect_stderr(io.StringIO()) as said:
            code = command_line(words)
        if code:
            sys.exit(said.getvalue())
        peaks.append(peak_bytes())
    answer(team, team.gather([peak - peaks[0] for peak in peaks[1:]]))


def main() -> None:
    parser = graph_arguments(__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 4])
    args = parser.parse_args()
    print_header("Graph", *(f"On {ranks} (with verify, estimate)" for ranks in args.ranks))
    with tempfile.TemporaryDirectory() as folder:
        tiny, result = Path(folder, "tiny.h5"), Path(folder, "result.h5")
        files.write_graph(tiny, generate(Team(), "segmentation3d", 70_000), "hdf5")
        for name, path in graph_files(args):
            with h5py.File(path) as file:
                arcs = len(file["tail"])
                estimate = estimated_bytes(int(file.attrs["num_vertices"]), arcs, 0) / arcs
            runs = (on_ranks(ranks, __spec__.name, "--worker", tiny, path, result) for ranks in args.ranks)
            sums = (np.sum(peaks, axis=0) / arcs for peaks in runs)
            print_row([name, *(f"{solve:.0f} ({verify:.0f}, {estimate:.0f})" for solve, verify in sums)])


if __name__ == "__main__":
    worker(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main()
