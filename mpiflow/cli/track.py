"""Follow the maximum flow as capacities change.

Updates are CSV with the columns epoch,arc,capacity or epoch,tail,head,capacity, sorted by epoch, or
HDF5 with such datasets. Arcs count from 0. Epoch 0 is the graph as given.

example:
  mpiflow track network.max --updates day.csv -o day.h5 --json
"""

import argparse

from mpiflow.cli import arguments


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_graph(parser)
    parser.add_argument("--updates", required=True, metavar="FILE", help="or - for standard input")
    parser.add_argument(
        "--steps-per-epoch",
        type=arguments.positive,
        metavar="K",
        help="make K balancing steps an epoch and report bounds, instead of solving exactly",
    )
    parser.add_argument("--cuts", action="store_true", help="store every epoch's source side in the result")
    arguments.add_running(parser, starts=True)


def run(args: argparse.Namespace) -> int:
    from mpiflow.cli import running

    return running.execute(args, running.new_job)
