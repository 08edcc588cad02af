"""Check that mpiflow works on this machine or cluster.

This reports the MPI library and the hosts of the ranks, exchanges messages,
writes a file from all ranks, solves two small graphs, and looks at the cache
of compiled kernels. Start it in the same way as you will start `mpiflow solve`,
such as under srun.

example:
  mpiflow doctor -n 2
"""

import argparse

from mpiflow.cli import arguments, display


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `doctor` to its parser."""
    parser.add_argument(
        "--folder",
        default=".",
        help="the folder in which all ranks try to write one file together. Name the folder that will hold "
        "your results (default: the current folder)",
    )
    arguments.add_ranks(parser)


def run(args: argparse.Namespace) -> None:
    """Run the checks of the installation, and print each outcome as soon as it is known. Collective."""
    from mpiflow.cluster.doctor import run_checks
    from mpiflow.parallel.team import Team

    for check, outcome in run_checks(Team.of(None), args.folder):
        display.print_output(f"{check:<15} {outcome}")
