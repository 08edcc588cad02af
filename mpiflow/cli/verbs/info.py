"""Describe a graph, result, checkpoint or partition, with the memory that a run will need.

example:
  mpiflow info network.max --ranks 64
"""

import argparse

from mpiflow.cli import arguments, display
from mpiflow.jobs.graph_files import reading_options
from mpiflow.jobs.values import positive


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_graph(parser, "file", "FILE")
    parser.add_argument("--ranks", type=positive, metavar="N", help="estimate the memory for so many")
    arguments.add_ranks(parser)
    arguments.add_json(parser)
    arguments.add_reading(parser)


def run(args: argparse.Namespace) -> None:
    from mpiflow.formats.files import reading_line
    from mpiflow.inspection.describe import describe
    from mpiflow.parallel.team import Team

    team = Team.of(None)
    facts = describe(team, args.file, reading_options(vars(args)), args.ranks or team.size)
    if "input" in facts and not args.json:
        facts["input"] = reading_line(facts["input"])
    display.show_facts(facts, args.json)
