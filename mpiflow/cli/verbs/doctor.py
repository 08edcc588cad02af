"""Check MPI, the ranks, the file system and the kernel cache. Run it as you will run `solve`.

example:
  mpiflow doctor -n 2
"""

import argparse

from mpiflow.cli import arguments, display


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--folder", default=".", help="where to try a parallel write (default: here)")
    arguments.add_ranks(parser)


def run(args: argparse.Namespace) -> None:
    from mpiflow.cluster.doctor import findings
    from mpiflow.parallel.team import Team

    for check, outcome in findings(Team.of(None), args.folder):
        display.show(f"{check:<15} {outcome}")
