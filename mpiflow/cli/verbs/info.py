"""Describe a graph, a result, a checkpoint or a partition.

For a graph or a checkpoint, this also estimates how much memory a run needs.

example:
  mpiflow info network.max --ranks 64
"""

import argparse

from mpiflow.cli import arguments, display
from mpiflow.jobs.graph_files import reading_options
from mpiflow.jobs.values import positive


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `info` to its parser."""
    arguments.add_graph(
        parser,
        "file",
        "FILE",
        help="the file to describe. A graph stored in many files (shards) may be a folder, a quoted pattern "
        "or several files",
    )
    parser.add_argument(
        "--ranks",
        type=positive,
        metavar="N",
        help="estimate the memory for a run on N ranks (default: the number of ranks that run this command)",
    )
    arguments.add_ranks(parser)
    arguments.add_json(parser)
    arguments.add_reading(parser)


def run(args: argparse.Namespace) -> None:
    """Print the facts about a file, as a table or as JSON. Collective."""
    from mpiflow.formats.files import reading_line
    from mpiflow.inspection.describe import describe
    from mpiflow.parallel.team import Team

    team = Team.of(None)
    facts = describe(team, args.file, reading_options(vars(args)), args.ranks or team.size)
    if "input" in facts and not args.json:
        facts["input"] = reading_line(facts["input"])
    display.print_facts(facts, args.json)
