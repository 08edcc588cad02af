"""Draw a result's bounds and phases, the cuts of levels, a mask over its scan, or a pit.

example:
  mpiflow plot result.h5 -o result.png
"""

import argparse
import os

from mpiflow.cli import display


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT.h5", help="or the output of levels, segment or pit")
    parser.add_argument("-o", "--output", metavar="PICTURE", help=".png, .svg or .pdf (default: RESULT.png)")
    parser.add_argument("--image", metavar="SCAN", help="to draw a mask over")


def run(args: argparse.Namespace) -> None:
    from mpiflow.inspection.model_pictures import plot_any
    from mpiflow.parallel.team import Team
    from mpiflow.storage.publish import check_writable

    stem = os.path.splitext(args.result.rstrip("/"))[0]
    picture = args.output or stem + "-plot" * (f"{stem}.png" in (args.result, args.image)) + ".png"
    check_writable(Team(), picture, [args.result, args.image])
    plot_any(args.result, args.image, picture)
    display.say(f"wrote {picture}")
