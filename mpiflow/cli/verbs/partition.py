"""Divide the vertices of a graph into parts, one for each rank of a later run.

This prints how many links (pairs of adjacent vertices) join different parts, and
by how much the heaviest part exceeds the mean. With -o it stores the parts, for
`mpiflow solve --partition FILE`.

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
    """Add the arguments of `partition` to its parser."""
    arguments.add_graph(parser)
    parser.add_argument(
        "-o",
        "--output",
        metavar="PARTS.h5",
        help="write the part of each vertex to this HDF5 file (default: write no file)",
    )
    parser.add_argument(
        "--parts",
        type=positive,
        metavar="K",
        help="the number of parts (default: the number of ranks that run this command)",
    )
    parser.add_argument(
        "--method",
        "--partition",
        choices=PARTITIONERS,
        default="auto",
        help="the partitioner. block gives each part one range of vertices, stripe deals out short ranges in "
        "turn, metis runs METIS on one rank, and multilevel coarsens the graph on all ranks first "
        "(default: auto, which chooses from a sample of the arcs)",
    )
    arguments.add_ranks(parser)
    arguments.add_json(parser)
    arguments.add_reading(parser)


def run(args: argparse.Namespace) -> None:
    """Partition the graph, write the parts if -o is given, and print their quality. Collective."""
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
    display.print_facts(facts, args.json)
