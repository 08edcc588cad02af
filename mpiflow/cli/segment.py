"""Cut an object out of a 2D or 3D image, from a threshold, from seeds, or both.

Reads and writes .npy, HDF5, Zarr, TIFF, NIfTI and PNG; the suffix of MASK picks its format.

example:
  mpiflow segment ring.png -o mask.png --threshold 128 --smoothness 60
"""

import argparse

from mpiflow.cli import arguments, model_flags


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("graph", metavar="IMAGE", help="a file, a Zarr store, or a folder of slices")
    parser.add_argument("-o", "--output", dest="target", required=True, metavar="MASK")
    model_flags.add_segmenting(parser)
    arguments.add_running(parser, starts=True, of_model=True)


def run(args: argparse.Namespace) -> int:
    from mpiflow.cli import running

    return running.execute(args, running.new_job)
