"""Compare the distributed partitioner with METIS, on a 3D grid with shuffled ids that is cut in 16 parts."""

import sys
import time

from benchmarks.common import print_answer, print_header, print_row, run_on_ranks
from mpiflow.graph.generators import generate
from mpiflow.parallel.team import Team
from mpiflow.partition import choice
from mpiflow.partition.quality import quality
from mpiflow.partition.survey import Survey


def worker(method: str) -> None:
    """Partition the grid with the named method, and print the seconds and the quality. Collective."""
    team = Team.of(None)
    survey = Survey(generate(team, "segmentation3d", 6_900_000, shuffle=True), 16)
    start = time.perf_counter()
    part = choice.find_parts(survey, method)
    print_answer(team, {"seconds": time.perf_counter() - start, **quality(survey, part)})


def main() -> None:
    """Print the cut links, the imbalance and the time of METIS, and of `multilevel` on 2 and 16 ranks."""
    print_header("Partitioner", "Ranks", "Cut links / METIS's", "Imbalance", "Time / METIS's")
    runs = {
        (method, ranks): run_on_ranks(ranks, __spec__.name, method)
        for method, ranks in (("metis", 1), ("multilevel", 2), ("multilevel", 16))
    }
    metis = runs["metis", 1]
    for (method, ranks), run in runs.items():
        # The time says nothing where the ranks outnumber the two cores that the figures are measured on.
        time_ratio = run["seconds"] / metis["seconds"] if ranks <= 2 else ""
        print_row(
            [method, ranks, run["cut_links"] / metis["cut_links"], f"{run['imbalance']:.1%}", time_ratio]
        )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        worker(sys.argv[1])
    else:
        main()
