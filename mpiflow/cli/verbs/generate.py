"""Write a graph of a standard family, the same on any number of ranks.

example:
  mpiflow generate segmentation3d volume.h5 --arcs 1e6 --seed 1
"""

import argparse

from mpiflow.cli import arguments, display
from mpiflow.formats import WRITTEN_FORMATS
from mpiflow.graph import FAMILIES
from mpiflow.jobs.values import count, positive
from mpiflow.storage import Output


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("family", choices=FAMILIES, metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("output", metavar="OUTPUT", help="its suffix picks the format")
    parser.add_argument(
        "--arcs", type=positive, default=10**6, metavar="M", help="about so many (default: 1e6)"
    )
    parser.add_argument("--seed", type=count, default=0, metavar="N")
    parser.add_argument("--shuffle", action="store_true", help="number the vertices at random")
    parser.add_argument("--to", choices=WRITTEN_FORMATS, help="the format, where the suffix does not say")
    arguments.add_ranks(parser)


def run(args: argparse.Namespace) -> None:
    from mpiflow.formats import files
    from mpiflow.graph.generators import generate
    from mpiflow.parallel.team import Team
    from mpiflow.storage.outputs import check_outputs

    team, target = Team.of(None), files.format_to_write(args.output, args.to)
    check_outputs(team, [Output("the graph", args.output)])
    graph = generate(team, args.family, args.arcs, args.seed, args.shuffle)
    files.write_graph(args.output, graph, target)
    display.say(f"{args.output}: {graph.num_vertices} vertices, {graph.num_arcs} arcs")
