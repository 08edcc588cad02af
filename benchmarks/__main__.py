"""Rerun the benchmarks behind the manual's figures, one after another.

Running them all takes several hours on two cores.
"""

import argparse
import os
import subprocess
import sys
import tempfile

from benchmarks.common import GRAPHS, KEPT_GRAPHS

# For each figure, the module of this package that measures it, followed by its arguments.
FIGURES = {
    "peers": "peers --repeats 1",
    "lattices": "lattices",
    "real": "scaling --ranks 1 4 16 --turns 4 --plot docs/images/scaling.png",
    "real-noisy": "scaling real:noisy,zoom=1.5 real:noisy --turns 5 --runs 3",
    "real-weak": "scaling real:tiled --weak --turns 5 --runs 3",
    "real-weak-64": "scaling real:tiled,side=96 --weak --ranks 1 64 --turns 5 --runs 3",
    "projection": "projection",
    "wide-scan": "wide_scan",
    "concurrent": "scaling volume --arcs 2e7 --method concurrent --runs 1 --turns 5",
    "randomized": "scaling volume --arcs 2e7 --method randomized --steps 2 --runs 1",
    "small": f"scaling {' '.join(GRAPHS)} --turns 5",
    "small-more-ranks": "turns",
    "small-shuffled": "turns volume mesh --shuffle",
    "random": "many_ranks dense-group matching bipartite --arcs 2e7 --ranks 1 16 --phases --repeats 1",
    "clock": "clock_check",
    "memory": "memory matching social volume pit --arcs 2e7",
    "estimates": "estimates",
    "levels": "levels",
    "levels-peers": "levels --peers",
    "levels-strong": "levels volume --arcs 2e7 --ranks 4 16",
    "thin": "thin",
    "tracking": "tracking",
    "batches": "batches",
    "constraints": "constraints",
    "revenue": "revenue",
    "labels": "labels --seed 2 --plot docs/images/brain-labels.png",
    "library": "library",
    "peer-tests": "peer_tests",
    "reading": "reading",
    "partitioning": "partitioning",
    "bandwidth": "bandwidth",
    "start-up": "start_up",
    "checkpoints": "checkpoints",
    "kills": "kills",
    "levels-kills": "kills --levels --kills 200",
    "theory": "theory",
}


def main() -> None:
    """Run the benchmarks of the named figures, and exit with a list of those that failed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(FIGURES), metavar="NAME", help=", ".join(FIGURES))
    graph_folder = tempfile.TemporaryDirectory()
    os.environ.setdefault(KEPT_GRAPHS, graph_folder.name)
    failed = []
    for name in parser.parse_args().names:
        command = f"benchmarks.{FIGURES[name]}"
        print(f"\n## python -m {command}\n", flush=True)
        if subprocess.call([sys.executable, "-m", *command.split()]) != 0:
            failed.append(name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
