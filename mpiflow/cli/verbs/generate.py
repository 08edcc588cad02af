"""Write a synthetic test graph of a standard family.

The same flags give the same graph on any number of ranks.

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
    """Add the arguments of `generate` to its parser."""
    parser.add_argument(
        "family", choices=FAMILIES, metavar="FAMILY", help=f"the kind of graph: {', '.join(FAMILIES)}"
    )
    parser.add_argument(
        "output",
        metavar="OUTPUT",
        help="the file to write. Its suffix chooses the format: .max, .graph, .mtx, .csv, .tsv, .npz or .h5",
    )
    parser.add_argument(
        "--arcs",
        type=positive,
        default=10**6,
        metavar="M",
        help="the approximate number of arcs (default: 1e6)",
    )
    parser.add_argument("--seed", type=count, default=0, metavar="N", help="the random seed (default: 0)")
    parser.add_argument("--shuffle", action="store_true", help="number the vertices in a random order")
    parser.add_argument(
        "--to", choices=WRITTEN_FORMATS, help="the format to write (default: chosen by the suffix of OUTPUT)"
    )
    arguments.add_ranks(parser)


def run(args: argparse.Namespace) -> None:
    """Generate a graph of the chosen family, write it, and print its size. Collective."""
    from mpiflow.formats import files
    from mpiflow.graph.generators import generate
    from mpiflow.parallel.team import Team
    from mpiflow.storage.outputs import check_outputs

    team = Team.of(None)
    output_format = files.format_to_write(args.output, args.to)
    check_outputs(team, [Output("the graph", args.output)])
    graph = generate(team, args.family, args.arcs, args.seed, args.shuffle)
    files.write_graph(args.output, graph, output_format)
    display.print_message(f"{args.output}: {graph.num_vertices} vertices, {graph.num_arcs} arcs")
