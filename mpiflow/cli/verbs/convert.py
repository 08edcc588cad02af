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
from mpiflow.jobs import flags
from mpiflow.jobs.graph_files import reading_options
from mpiflow.storage import Input, Output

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
    from mpiflow.jobs import results
    from mpiflow.parallel.team import Team
    from mpiflow.storage.hdf5 import kind_of_file
    from mpiflow.storage.outputs import check_outputs
    from mpiflow.storage.suffixes import check_suffix

    team, reading = Team.of(None), reading_options(vars(args))
    kind = kind_of_file(team, args.input)
    inputs = [Input("the input", args.input), *flags.inputs_of(flags.READING, vars(args))]
    inputs += [Input("the graph", args.graph)] if args.graph else []
    if kind in ("levels", "result"):
        inputs += results.inputs_of_origin(results.origin_of_result(team, args.input))
    check_outputs(team, [Output("the output", args.output)], inputs)
    is_table = files.format_for(args.output) == "edgelist"
    if kind == "levels":
        check_suffix(args.output, "a table of levels", ["table"])
        if args.to not in _OF_LEVELS and (args.to or not is_table):
            raise InputError(
                f"{args.input} holds levels, which convert to a .csv or .tsv of: {', '.join(_OF_LEVELS)}"
            )
        export.export_levels(team, args.input, args.to or "levels", args.output)
    elif kind == "result":
        what = args.to or ("flow" if is_table else "solution")
        if what not in _OF_RESULTS:
            raise InputError(f"{args.input} is a result, which converts to: {', '.join(_OF_RESULTS)}")
        formats = ["table", "solution"] if not args.to else ["solution"] if what == "solution" else ["table"]
        check_suffix(args.output, f"a result's {args.to}" if args.to else "a result", formats)
        export.export(args.input, results.graph_of_result(args.input, args.graph, reading), what, args.output)
    else:
        target = files.format_to_write(args.output, args.to)
        graph = files.read_graph(args.input, **reading, need_terminals=False, comm=team)
        files.write_graph(args.output, graph, target)
