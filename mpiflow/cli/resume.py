"""Go on from a checkpoint, on any number of ranks.

The run keeps its options, but not --max-steps or --time-limit.

example:
  mpiflow resume result.checkpoint.h5 -n 3 --time-limit 10m
"""

import argparse

from mpiflow.cli import arguments


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint_file", metavar="CHECKPOINT")
    parser.add_argument("--graph", metavar="FILE", help="where the graph is now, if it has moved")
    parser.add_argument("--updates", metavar="FILE", help="where a tracking run's updates are now")
    parser.set_defaults(steps_per_epoch=None, cuts=False)
    arguments.add_running(parser, starts=False)


def run(args: argparse.Namespace) -> int:
    from mpiflow.cli import running

    return running.execute(args, running.resumed_job)
