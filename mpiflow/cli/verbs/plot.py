"""Draw a picture of a result, a file of levels, a mask or a pit.

The picture depends on the file:

  a result    the bounds on the flow during the run, and the time of each phase
  levels      the size and the capacity of the cut against the parameter lambda
  a mask      the mask, over its image if that is known
  a pit       the depth of the pit, and a section through it

A result of track shows the flow in each epoch. The --result of segment or pit is
drawn as its mask or its pit.

example:
  mpiflow plot result.h5 -o result.png
"""

import argparse
import os

from mpiflow.cli import display
from mpiflow.storage import Input, Output


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `plot` to its parser, and mark the verb as one that runs in a single process."""
    parser.add_argument(
        "result",
        metavar="RESULT.h5",
        help="the file to draw: an output of solve, track, levels, segment or pit",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="PICTURE",
        help="the picture to write, as .png, .svg or .pdf (default: RESULT.png, or RESULT-plot.png if that "
        "name belongs to an input)",
    )
    parser.add_argument(
        "--image",
        metavar="SCAN",
        help="the image over which to draw a mask (default: none; for a --result of segment, the image that "
        "was segmented)",
    )
    parser.set_defaults(needs_ranks=False)


def run(args: argparse.Namespace) -> None:
    """Draw the given file into a picture, which must not replace any file of the run that is drawn."""
    from mpiflow.inspection.model_pictures import plot_any
    from mpiflow.jobs import results
    from mpiflow.parallel.team import Team
    from mpiflow.storage.outputs import check_outputs

    team = Team()  # this process alone
    origin = results.origin_of_result(team, args.result) if results.is_result(team, args.result) else {}
    inputs = [Input("what it draws", args.result), *results.files_of_origin(origin)]
    if args.image:
        inputs.append(Input("the image", args.image))
    picture = args.output or _default_picture_name(args.result, inputs)
    if not os.path.splitext(picture)[1]:
        picture += ".png"
    check_outputs(team, [Output("the picture", picture, ["png", "picture", "tiff"])], inputs)
    # The scan may have moved since the result was written, and `origin` has its present path.
    image = args.image or (origin["path"] if origin.get("model") == "segment" else None)
    plot_any(args.result, image, picture)
    display.print_message(f"wrote {picture}")


def _default_picture_name(path: str, inputs: list[Input]) -> str:
    """Return `path` with the suffix .png, or with -plot.png if the first would name one of the `inputs`."""
    stem = os.path.splitext(path.rstrip("/"))[0]
    input_paths = [os.path.abspath(str(needed.path)) for needed in inputs]
    return f"{stem}-plot.png" if os.path.abspath(f"{stem}.png") in input_paths else f"{stem}.png"
