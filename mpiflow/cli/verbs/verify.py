"""Check that a result is right for its graph.

This checks the result by its own arithmetic, without trusting any solver. The
flow must respect the capacities and be conserved, and its value must equal the
capacity of the cut. For a run that ended early, the bounds are checked instead,
and for a file of levels, every level. For a scan with many labels, it checks
the energy, and that no label's move lowers it.

The graph is read as the run read it, unless you give flags that say otherwise.
The exit status is 0 if the result is right, and 1 if it is not.

example:
  mpiflow verify network.max result.h5
"""

import argparse

from mpiflow.cli import arguments, display
from mpiflow.jobs.graph_files import reading_options


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `verify` to its parser."""
    arguments.add_graph(
        parser,
        help="the input of the run: its graph, image or block model. A table stored in many files (shards) "
        "may be a folder, a quoted pattern or several files",
    )
    parser.add_argument("result", metavar="RESULT.h5", help="the result or the file of levels to check")
    arguments.add_ranks(parser)
    arguments.add_reading(parser)


def run(args: argparse.Namespace) -> None:
    """Check a result or a file of levels against its graph, and print what was verified. Collective.

    Raises a VerificationError if a check fails.
    """
    from mpiflow.inspection.checker import VerificationError
    from mpiflow.inspection.verify import verify
    from mpiflow.inspection.verify_labelling import verify_labelling
    from mpiflow.inspection.verify_levels import verify_levels
    from mpiflow.jobs.results import graph_of_result
    from mpiflow.storage.hdf5 import kind_of_file
    from mpiflow.text.listing import name_of

    graph = graph_of_result(args.result, args.graph, reading_options(vars(args)))
    checks = {"levels": verify_levels, "labelling": verify_labelling}
    check = checks.get(kind_of_file(graph.team, args.result), verify)
    try:
        display.print_message(f"verified: {check(graph, args.result)}")
    except VerificationError as fault:
        raise VerificationError(f"{args.result} does not hold for {name_of(args.graph)}: {fault}") from None
