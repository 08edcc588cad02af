"""Split a graph into parts, print their cut and balance, and store them for `solve --partition FILE`.

example:
  mpiflow partition network.max --parts 2 -o parts.h5
"""

import argparse

from mpiflow.cli import arguments, display
from mpiflow.jobs import flags
from mpiflow.jobs.graph_files import reading_options
from mpiflow.jobs.values import positive
from mpiflow.partition import PARTITIONERS
from mpiflow.storage import Input, Output


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_graph(parser)
    parser.add_argument("-o", "--output", metavar="PARTS.h5")
    parser.add_argument("--parts", type=positive, metavar="K", help="default: the number of ranks")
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
    from mpiflow.storage.outputs import check_outputs

    team = Team.of(None)
    if args.output:
        inputs = [Input("the graph", args.graph), *flags.inputs_of(flags.READING, vars(args))]
        check_outputs(team, [Output("the partition", args.output, ["hdf5"])], inputs)
    graph = read_graph(args.graph, **reading_options(vars(args)), need_terminals=False, comm=team)
    survey = Survey(graph, args.parts or team.size)
    method = choice.resolve(survey, args.method)
    part = choice.find_parts(survey, method)
    facts = {"method": method, **quality(survey, part)}
    if args.output:
        write_partition(args.output, graph, part, facts)
    display.show_facts(facts, args.json)
