"""Peak memory above that of an idle rank, from reading a 3D graph to writing its result, and verifying it."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import answer, on_ranks, print_header, print_row
from mpiflow.cli import main as command_line
from mpiflow.parallel.team import Team
from mpiflow.run.watch import peak_bytes


def worker(tiny: str, graph: str, result: str) -> None:
    """Idle is the peak after solving a tiny graph: the interpreter, its libraries and the kernels."""
    team, peaks = Team.of(None), []
    for words in (["solve", tiny, "-o", result], ["solve", graph, "-o", result], ["verify", graph, result]):
        if command_line(words):
            sys.exit(1)
        peaks.append(peak_bytes())
    answer(team, team.gather([peak - peaks[0] for peak in peaks[1:]]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arcs", type=float, default=1e8)
    largest = parser.parse_args().arcs
    print_header("Arcs", "Ranks", "Bytes an arc, all ranks", "With verify", "Largest rank / single rank")
    with tempfile.TemporaryDirectory() as folder:
        tiny, graph, result = (Path(folder, name) for name in ("tiny.h5", "graph.h5", "result.h5"))
        for arcs, path, rank_counts in (
            (2e4, tiny, ()),
            (largest / 10, graph, (1, 2, 4)),
            (largest, graph, (1, 2, 4)),
        ):
            generate = ["generate", "segmentation3d", str(path), "--arcs", str(int(arcs)), "-n", "2"]
            subprocess.run([sys.executable, "-m", "mpiflow", *generate], check=True)
            peaks = {
                ranks: on_ranks(ranks, __spec__.name, "--worker", tiny, graph, result)
                for ranks in rank_counts
            }
            for ranks, by_rank in peaks.items():
                solving, verifying = zip(*by_rank, strict=True)
                print_row(
                    [
                        f"{arcs:.0e}",
                        ranks,
                        sum(solving) / arcs,
                        sum(verifying) / arcs,
                        max(solving) / peaks[1][0][0],
                    ]
                )


if __name__ == "__main__":
    worker(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main()
