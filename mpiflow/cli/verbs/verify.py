"""Check a result against its graph, with no code of the solvers.

Checks capacities, conservation, and the flow's value against the cut's capacity; or that all levels
are right. The graph is read as the run read it, unless flags say otherwise.
Exit status: 0 the result holds, 1 it does not.

example:
  mpiflow verify network.max result.h5
"""

import argparse

from mpiflow.cli import arguments, display
from mpiflow.jobs.graph_files import reading_options


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_graph(parser)
    parser.add_argument("result", metavar="RESULT.h5")
    arguments.add_ranks(parser)
    arguments.add_reading(parser)


def run(args: argparse.Namespace) -> None:
    from mpiflow.inspection.verify import VerificationError, verify
    from mpiflow.inspection.verify_levels import verify_levels
    from mpiflow.jobs.results import graph_of_result
    from mpiflow.storage.hdf5 import kind_of_file
    from mpiflow.text.listing import name_of

    graph = graph_of_result(args.result, args.graph, reading_options(vars(args)))
    check = verify_levels if kind_of_file(graph.team, args.result) == "levels" else verify
    try:
        display.say(f"verified: {check(graph, args.result)}")
    except VerificationError as fault:
        raise VerificationError(f"{args.result} does not hold for {name_of(args.graph)}: {fault}") from None
