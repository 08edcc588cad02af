"""The distributed partitioner against METIS, on a 3D grid with shuffled ids in 16 parts."""

import sys
import time

from benchmarks.common import answer, on_ranks, print_header, print_row
from mpiflow.graph.generators import generate
from mpiflow.parallel.team import Team
from mpiflow.partition import choice
from mpiflow.partition.quality import quality
from mpiflow.partition.survey import Survey


def worker(method: str) -> None:
    team = Team.of(None)
    survey = Survey(generate(team, "segmentation3d", 6_900_000, shuffle=True), 16)
    start = time.perf_counter()
    part = choice.find_parts(survey, method)
    answer(team, {"seconds": time.perf_counter() - start, **quality(survey, part)})


def main() -> None:
    print_header("Partitioner", "Ranks", "Cut links / METIS's", "Imbalance", "Time / METIS's")
    runs = {
        run: on_ranks(run[1], __spec__.name, run[0])
        for run in (("metis", 1), ("multilevel", 2), ("multilevel", 16))
    }
    metis = runs["metis", 1]
    for (method, ranks), run in runs.items():
        time_ratio = run["seconds"] / metis["seconds"] if ranks <= 2 else ""
        print_row(
            [method, ranks, run["cut_links"] / metis["cut_links"], f"{run['imbalance']:.1%}", time_ratio]
        )


if __name__ == "__main__":
    worker(sys.argv[1]) if sys.argv[1:] else main()
