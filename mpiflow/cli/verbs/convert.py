"""Convert a graph to another format, or export a result.

The suffix of OUTPUT chooses what is written:

  from a graph     .max (DIMACS), .graph (METIS), .mtx, .csv, .tsv, .npz or .h5
  from a result    .sol for a DIMACS solution; .csv or .tsv for the flow on each
                   arc, with --to cut for the cut, or with --to history for the
                   bounds over the course of the run. With --to rows, it is the
                   graph's own table plus the columns flow and in_cut, and may
                   also be .parquet
  from levels      .csv or .tsv for the level of each vertex, or with
                   --to breakpoints for the distinct levels

Add .gz, .bz2 or .xz to compress a text file.

examples:
  mpiflow convert network.max network.csv.gz
  mpiflow convert result.h5 cut.csv --to cut
"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from mpiflow.cli import arguments
from mpiflow.errors import InputError
from mpiflow.formats import WRITTEN_FORMATS
from mpiflow.jobs import flags
from mpiflow.jobs.graph_files import reading_options
from mpiflow.storage import Input, Output

if TYPE_CHECKING:
    from mpiflow.parallel.team import Team

# The values of --to for a result, and for a file of levels.
_RESULT_EXPORTS = ("solution", "flow", "cut", "rows", "history")
_LEVELS_EXPORTS = ("levels", "breakpoints")


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `convert` to its parser."""
    arguments.add_graph(
        parser,
        "input",
        "INPUT",
        help="the graph, result or file of levels to convert. A graph stored in many files (shards) may be a "
        "folder, a quoted pattern or several files",
    )
    parser.add_argument("output", metavar="OUTPUT", help="the file to write")
    parser.add_argument(
        "--to",
        choices=WRITTEN_FORMATS + _RESULT_EXPORTS + _LEVELS_EXPORTS,
        help="what to write: a format for a graph; solution, flow, cut, rows or history for a result; levels "
        "or breakpoints for a file of levels (default: chosen by the suffix of OUTPUT)",
    )
    parser.add_argument(
        "--graph",
        metavar="FILE",
        help="the graph that the result belongs to, if it has moved (default: the path stored in the result)",
    )
    arguments.add_ranks(parser)
    arguments.add_reading(parser)


def run(args: argparse.Namespace) -> None:
    """Check the output's path, and convert the input: a graph, a result or a file of levels. Collective."""
    from mpiflow.formats import files
    from mpiflow.jobs import results
    from mpiflow.parallel.team import Team
    from mpiflow.storage.hdf5 import kind_of_file
    from mpiflow.storage.outputs import check_outputs

    team = Team.of(None)
    reading = reading_options(vars(args))
    input_kind = kind_of_file(team, args.input)
    if input_kind == "labelling":
        raise InputError(
            f"{args.input} holds the labels of a scan, and has no flow or cut to export: `segment` wrote "
            "them as an image, in the format that its -o named"
        )
    inputs = [Input("the input", args.input), *flags.inputs_of(flags.READING, vars(args))]
    if args.graph:
        inputs.append(Input("the graph", args.graph))
    if input_kind in ("levels", "result"):
        inputs += results.inputs_of_origin(results.origin_of_result(team, args.input))
    check_outputs(team, [Output("the output", args.output)], inputs)
    has_table_suffix = files.format_for(args.output) == "edgelist"
    if input_kind == "levels":
        _export_levels(team, args, has_table_suffix)
    elif input_kind == "result":
        _export_result(team, args, reading, has_table_suffix)
    elif args.to in _RESULT_EXPORTS + _LEVELS_EXPORTS:
        raise InputError(f"{args.input} is no result, nor a file of levels, so it has no {args.to} to write")
    else:
        output_format = files.format_to_write(args.output, args.to)
        graph = files.read_graph(args.input, **reading, need_terminals=False, comm=team)
        files.write_graph(args.output, graph, output_format)


def _export_levels(team: Team, args: argparse.Namespace, has_table_suffix: bool) -> None:
    """Write a file of levels as a table of its vertices, or of its breakpoints if --to says so. Collective.

    `has_table_suffix` says that the output's name ends like that of a table, as in .csv.
    """
    from mpiflow.inspection import export
    from mpiflow.storage.suffixes import check_suffix

    check_suffix(args.output, "a table of levels", ["table"])
    asks_for_table = args.to in _LEVELS_EXPORTS if args.to else has_table_suffix
    if not asks_for_table:
        raise InputError(
            f"{args.input} holds levels, which convert to a .csv or .tsv of: {', '.join(_LEVELS_EXPORTS)}"
        )
    export.export_levels(team, args.input, args.to or "levels", args.output)


def _export_result(
    team: Team, args: argparse.Namespace, reading: dict[str, Any], has_table_suffix: bool
) -> None:
    """Write a result as a DIMACS solution, or as a table of its flow, cut, rows or history. Collective.

    Except for the history, the result's graph is read again, with the changes to its flags in `reading`.
    Without --to, an output with the suffix of a table gets the flow, and any other gets the solution.
    """
    from mpiflow.inspection import export
    from mpiflow.jobs import results
    from mpiflow.storage.suffixes import check_suffix

    content = args.to or ("flow" if has_table_suffix else "solution")
    formats = {"solution": ["solution"], "rows": ["table", "parquet"]}.get(content, ["table"])
    if content not in _RESULT_EXPORTS:
        raise InputError(f"{args.input} is a result, which converts to: {', '.join(_RESULT_EXPORTS)}")
    if args.to:
        check_suffix(args.output, f"a result's {args.to}", formats)
    else:
        check_suffix(args.output, "a result", ["table", "solution"])
    if content == "history":
        export.export_history(team, args.input, args.output)
    else:
        changes = {**reading, "may_write_table": content == "rows"}
        graph = results.graph_of_result(args.input, args.graph, changes)
        export.export(args.input, graph, content, args.output)
