"""Split a graph into parts, print their cut and balance, and store them for `solve --partition FILE`.

example:
  mpiflow partition network.max --parts 2 -o parts.h5
"""

import argparse

from mpiflow.cli import arguments, display
from mpiflow.partition import PARTITIONERS


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_graph(parser)
    parser.add_argument("-o", "--output", metavar="PARTS.h5")
    parser.add_argument("--parts", type=arguments.positive, metavar="K", help="default: the number of ranks")
    parser.add_argument("--method", "--partition", choices=PARTITIONERS, default="auto")
    arguments.add_ranks(parser)
    arguments.add_json(parser)
    arguments.add_reading(parser)


def run(args: argparse.Namespace) -> None:
    from mpiflow.formats.files import read_graph
    from mpiflow.parallel.team import Team
    from mpiflow.partition import choice
    from mpiflow.partition.files import write_partition
    from mpiflow.partition.quality import quality
    from mpiflow.partition.survey import Survey
    from mpiflow.storage.publish import check_writable

    team = Team.of(None)
    if args.output:
        check_writable(team, args.output, [args.graph])
    graph = read_graph(args.graph, **arguments.reading_options(args), need_terminals=False, comm=team)
    survey = Survey(graph, args.parts or team.size)
    method = choice.resolve(survey, args.method)
    part = choice.find_parts(survey, method)
    facts = {"method": method, **quality(survey, part)}
    if args.output:
        write_partition(args.output, graph, part, facts)
    display.show_facts(facts, args.json)
