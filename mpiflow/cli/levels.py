"""Find each vertex's level, and so every minimum cut as the supplies shift.

With each supply lowered by lambda times the vertex's weight, the smallest source side has the vertices
whose level exceeds lambda. Levels are exact fractions.

example:
  mpiflow levels network.max -o levels.h5 -n 2
"""

import argparse

from mpiflow.cli import arguments


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_graph(parser)
    parser.add_argument(
        "-o", "--output", metavar="LEVELS.h5", help="write the levels and their breakpoints here"
    )
    arguments.add_weights(parser)
    arguments.add_ranks(parser)
    arguments.add_showing(parser)
    arguments.add_stopping(parser.add_argument_group("running").add_argument)
    arguments.add_restarting(parser)
    arguments.add_reading(parser)
    parser.set_defaults(method=None)


def run(args: argparse.Namespace) -> int:
    from mpiflow.cli import running

    return running.execute(args, running.new_job)
