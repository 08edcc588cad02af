"""Find the maximum flow and the minimum cut of a graph.

Exit status: 0 done, 1 failure, 2 bad input or usage, 75 stopped and resumable.

example:
  mpiflow solve network.max -o result.h5 -n 2
"""

import argparse

from mpiflow.cli import arguments


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_graph(parser)
    arguments.add_running(parser, starts=True)


def run(args: argparse.Namespace) -> int:
    from mpiflow.cli import running

    return running.execute(args, running.new_job)
