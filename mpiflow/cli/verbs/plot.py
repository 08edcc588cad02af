"""Draw a picture of one or more results, a file of levels, a mask or a pit.

The picture depends on the file:

  a result    the bounds on the flow and the objective during the run, and the
              time of each phase
  levels      the size and the capacity of the cut against the parameter lambda
  a mask      the mask, over its image if that is known
  labels      likewise, with a legend
  a pit       the depth of the pit, and a section through it

Several results are drawn over each other, to compare how fast they converge.
Alone and without --x, a result of track shows the flow in each epoch, and the
--result of segment or pit is drawn as its mask or its pit.

examples:
  mpiflow plot result.h5 -o result.png
  mpiflow plot result.h5 --x steps -o steps.pdf
"""

import argparse
import os

from mpiflow.cli import display
from mpiflow.errors import InputError
from mpiflow.jobs.values import count
from mpiflow.storage import Input, Output


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `plot` to its parser, and mark the verb as one that runs in a single process."""
    parser.add_argument(
        "result",
        nargs="+",
        metavar="RESULT.h5",
        help="the file to draw: an output of solve, track, levels, segment or pit; or several results",
    )
    parser.add_argument(
        "--x",
        choices=("steps", "seconds"),
        help="draw the convergence of the results against this (default: seconds)",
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
    parser.add_argument(
        "--slice",
        type=count,
        metavar="K",
        help="draw only this slice of a volume's mask or labels, counted from 0 along z, or along the first "
        "axis if the file names none (default: one slice across each axis)",
    )
    parser.set_defaults(needs_ranks=False)


def run(args: argparse.Namespace) -> None:
    """Draw the given files into a picture, which must not replace any file of the runs that are drawn."""
    from mpiflow.inspection.convergence import draw_convergence
    from mpiflow.inspection.model_pictures import plot_any
    from mpiflow.inspection.plotting import save_figure
    from mpiflow.jobs import results
    from mpiflow.parallel.team import Team
    from mpiflow.storage.outputs import check_outputs

    team = Team()  # this process alone
    paths = args.result
    shows_convergence = len(paths) > 1 or args.x
    if shows_convergence and args.image:
        raise InputError("--image goes under a single mask: drop it, or drop --x and the other files")
    if shows_convergence and args.slice is not None:
        raise InputError("--slice is for a single mask: drop it, or drop --x and the other files")
    origins = [
        results.origin_of_result(team, path) if results.is_result(team, path) else {} for path in paths
    ]
    inputs = [Input("what it draws", path) for path in paths]
    inputs += [needed for origin in origins for needed in results.files_of_origin(origin)]
    if args.image:
        inputs.append(Input("the image", args.image))
    picture = args.output or _default_picture_name(paths[0], inputs)
    if not os.path.splitext(picture)[1]:
        picture += ".png"
    check_outputs(team, [Output("the picture", picture, ["png", "picture", "tiff"])], inputs)
    if shows_convergence:
        save_figure(draw_convergence(paths, args.x or "seconds"), picture)
    else:
        # The scan may have moved since the result was written, and the origin has its present path.
        scan = origins[0]["path"] if origins[0].get("model") == "segment" else None
        plot_any(paths[0], args.image or scan, picture, args.slice)
    display.print_message(f"wrote {picture}")


def _default_picture_name(path: str, inputs: list[Input]) -> str:
    """Return `path` with the suffix .png, or with -plot.png if the first would name one of the `inputs`."""
    stem = os.path.splitext(path.rstrip("/"))[0]
    input_paths = [os.path.abspath(str(needed.path)) for needed in inputs]
    return f"{stem}-plot.png" if os.path.abspath(f"{stem}.png") in input_paths else f"{stem}.png"
