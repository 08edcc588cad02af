"""Find the most profitable open pit of a block model.

Reads a table of centres and values (CSV, Parquet, GSLIB), bare values, or MineLib's files. Writes the same
rows with one more column, which is 1 for the blocks to mine. With --factors, it is the number of
the first of the nested pits that has the block.

example:
  mpiflow pit blocks.csv -o pit.csv --slope 45
"""

import argparse

from mpiflow.cli import arguments, model_flags


def configure(parser: argparse.ArgumentParser) -> None:
    arguments.add_graph(parser, metavar="BLOCKS")
    parser.add_argument("-o", "--output", dest="target", required=True, metavar="PIT.csv")
    model_flags.add_mining(parser)
    add = parser.add_argument_group("reading the table").add_argument
    add("--columns", metavar="X,Y,Z,VALUE", help="by name or position from 1; or the value alone")
    add("--delimiter", metavar="CHAR", help="a character, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="of text that is not UTF-8 and has no byte-order mark")
    arguments.add_running(parser, starts=True, of_model=True)


def run(args: argparse.Namespace) -> int:
    from mpiflow.cli import running

    return running.execute(args, running.new_job)
