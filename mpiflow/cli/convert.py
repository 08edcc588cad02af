"""Write a graph in another format, or a result as text.

The suffix of OUTPUT picks the format (.max .graph .mtx .csv .tsv .npz .h5), and .gz, .bz2 or .xz
compresses text. From a result, .sol is a DIMACS solution, and .csv or .tsv the flow or the cut.
From levels, they are a table of the vertices, or of the breakpoints.

examples:
  mpiflow convert network.max network.csv.gz
  mpiflow convert result.h5 cut.csv --to cut
"""

import argparse

from mpiflow.cli import arguments
from mpiflow.errors import InputError
from mpiflow.formats import WRITTEN_FORMATS

_OF_RESULTS = ("solution", "flow", "cut")
_OF_LEVELS = ("levels", "breakpoints")


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_graph(parser, "input", "INPUT")
    parser.add_argument("output", metavar="OUTPUT")
    parser.add_argument(
        "--to",
        choices=WRITTEN_FORMATS + _OF_RESULTS + _OF_LEVELS,
        help="what to write, where the suffix does not say",
    )
    parser.add_argument("--graph", metavar="FILE", help="where a result's graph is now, if it has moved")
    arguments.add_ranks(parser)
    arguments.add_reading(parser)


def run(args: argparse.Namespace) -> None:
    from mpiflow.formats import files
    from mpiflow.inspection import export
    from mpiflow.parallel.team import Team
    from mpiflow.storage.hdf5 import kind_of_file
    from mpiflow.storage.publish import check_writable

    team, reading = Team.of(None), arguments.reading_options(args)
    check_writable(team, args.output, [args.input, args.graph])
    if (kind := kind_of_file(team, args.input)) == "levels":
        if args.to not in _OF_LEVELS and (args.to or files.format_for(args.output) != "edgelist"):
            raise InputError(
                f"{args.input} holds levels, which convert to a .csv or .tsv of: {', '.join(_OF_LEVELS)}"
            )
        export.export_levels(team, args.input, args.to or "levels", args.output)
    elif kind == "result":
        what = args.to or ("flow" if files.format_for(args.output) == "edgelist" else "solution")
        if what not in _OF_RESULTS:
            raise InputError(f"{args.input} is a result, which converts to: {', '.join(_OF_RESULTS)}")
        graph = export.graph_of_result(args.input, args.graph, reading)
        check_writable(team, args.output, [graph.origin["path"]])
        export.export(args.input, graph, what, args.output)
    else:
        target = files.format_to_write(args.output, args.to)
        graph = files.read_graph(args.input, **reading, need_terminals=False, comm=team)
        files.write_graph(args.output, graph, target)
