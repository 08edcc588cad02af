"""Draw a result's bounds and phases, the cuts of levels, a mask over its scan, or a pit.

example:
  mpiflow plot result.h5 -o result.png
"""

import argparse
import os

from mpiflow.cli import display
from mpiflow.storage import Input, Output


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT.h5", help="or the output of levels, segment or pit")
    parser.add_argument("-o", "--output", metavar="PICTURE", help=".png, .svg or .pdf (default: RESULT.png)")
    parser.add_argument("--image", metavar="SCAN", help="to draw a mask over")
    parser.set_defaults(needs_ranks=False)


def run(args: argparse.Namespace) -> None:
    from mpiflow.inspection.model_pictures import plot_any
    from mpiflow.jobs import results
    from mpiflow.parallel.team import Team
    from mpiflow.storage.outputs import check_outputs

    origin = results.origin_of_result(Team(), args.result) if results.is_result(Team(), args.result) else {}
    inputs = [Input("what it draws", args.result), *results.files_of_origin(origin)]
    inputs += [Input("the image", args.image)] if args.image else []
    picture = args.output or _default_name(args.result, inputs)
    if not os.path.splitext(picture)[1]:
        picture += ".png"
    check_outputs(Team(), [Output("the picture", picture, ["png", "picture", "tiff"])], inputs)
    # A scan may have moved since its result was written.
    image = args.image or (origin["path"] if origin.get("model") == "segment" else None)
    plot_any(args.result, image, picture)
    display.say(f"wrote {picture}")


def _default_name(path: str, inputs: list[Input]) -> str:
    stem = os.path.splitext(path.rstrip("/"))[0]
    is_taken = any(os.path.abspath(f"{stem}.png") == os.path.abspath(str(one.path)) for one in inputs)
    return f"{stem}-plot.png" if is_taken else f"{stem}.png"
