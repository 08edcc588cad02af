"""Measure each rank's peak memory in `mpiflow segment`, on a scan with fewer layers than there are ranks.

The run goes from the scan's file to the mask's, as Zarr and as HDF5.
"""

import argparse
import contextlib
import io
import sys
from pathlib import Path

import h5py
import numpy as np
import zarr

from benchmarks.common import print_answer, print_header, print_row, scratch_folder
from benchmarks.real_problems import noisy
from benchmarks.simulation import run_simulated
from mpiflow.cli import main as command_line
from mpiflow.parallel.team import Team
from mpiflow.run.watch import peak_bytes

_THRESHOLD = 190  # the default threshold of `noisy`, which that function subtracts from the grey values


def worker(*words: str) -> None:
    """Run the command of mpiflow that `words` make up, and print each rank's peak bytes. Collective."""
    with contextlib.redirect_stderr(io.StringIO()) as messages:
        status = command_line(list(words))
    if status:
        sys.exit(messages.getvalue())
    team = Team.of(None)
    print_answer(team, team.gather(peak_bytes()))


def make_scans(shape: list[int]) -> dict[str, np.ndarray]:
    """Return two 8-bit scans of the given shape, by name, both made from the middle layers of a brain.

    "repeated" mirrors the layers until they fill the shape, which spreads the work evenly. "one object"
    enlarges them instead, so that a single brain lies in air.
    """
    from scipy import ndimage

    brain = (noisy(zoom=1)["terminal"] + _THRESHOLD).astype(np.uint8)
    first_layer = (len(brain) - shape[0]) // 2
    layers = brain[first_layer:][: shape[0]]
    padding = [(0, missing) for missing in np.subtract(shape, layers.shape)]
    repeated = np.pad(layers, padding, "symmetric")
    enlarged = ndimage.zoom(ndimage.uniform_filter(layers, 3), np.divide(shape, layers.shape), order=0)
    noise = np.random.default_rng(0).integers(-15, 16, shape, np.int16)
    return {"repeated": repeated, "one object": (enlarged + noise).clip(0, 255).astype(np.uint8)}


def main() -> None:
    """Print for each scan and format the mean rank's peak, and the fullest rank's peak over that."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=3, default=[8, 4096, 4096])
    parser.add_argument("--ranks", type=int, default=16)
    args = parser.parse_args()
    folder = Path(scratch_folder())
    print_header("Scan", "Format", "Mean peak, MiB", "Largest over mean")
    for name, scan in make_scans(args.shape).items():
        zarr.create_array(folder / "scan.zarr", data=scan, overwrite=True)
        with h5py.File(folder / "scan.h5", "w") as file:
            file["scan"] = scan
        for suffix in ("zarr", "h5"):
            words = ["segment", folder / f"scan.{suffix}", "-o", folder / f"mask.{suffix}"]
            words += ["--smoothness=30", f"--threshold={_THRESHOLD}"]
            (peaks,) = run_simulated(args.ranks, __spec__.name, "--worker", *words)
            print_row([name, suffix, np.mean(peaks) / 2**20, max(peaks) / np.mean(peaks)])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(*sys.argv[2:])
    else:
        main()
