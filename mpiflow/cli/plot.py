"""Draw a result: the bounds closing over time or a tracked series, and the time by phase.

example:
  mpiflow plot result.h5 -o result.png
"""

import argparse
import os

from mpiflow.cli import display


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT.h5")
    parser.add_argument("-o", "--output", metavar="PICTURE", help=".png, .svg or .pdf (default: RESULT.png)")


def run(args: argparse.Namespace) -> None:
    from mpiflow.inspection.plotting import plot_result

    picture = args.output or f"{os.path.splitext(args.result)[0]}.png"
    plot_result(args.result, picture)
    display.say(f"wrote {picture}")
