"""Each rank's peak memory in `segment` of a scan with fewer layers than ranks, from file to file."""

import argparse
import contextlib
import io
import sys
from pathlib import Path

import h5py
import numpy as np
import zarr

from benchmarks.common import answer, print_header, print_row, scratch_folder
from benchmarks.real_problems import noisy
from benchmarks.simulation import simulated
from mpiflow.cli import main as command_line
from mpiflow.parallel.team import Team
from mpiflow.run.watch import peak_bytes

_THRESHOLD = 190


def worker(*words: str) -> None:
    with contextlib.redirect_stderr(io.StringIO()) as said:
        code = command_line(list(words))
    if code:
        sys.exit(said.getvalue())
    team = Team.of(None)
    answer(team, team.gather(peak_bytes()))


def scans(shape: list[int]) -> dict[str, np.ndarray]:
    """Return the middle layers of a brain, repeated all over, and enlarged to one that lies in air."""
    from scipy import ndimage

    brain = (noisy(zoom=1)["terminal"] + _THRESHOLD).astype(np.uint8)
    layers = brain[(len(brain) - shape[0]) // 2 :][: shape[0]]
    repeated = np.pad(layers, [(0, more) for more in np.subtract(shape, layers.shape)], "symmetric")
    smooth = ndimage.zoom(ndimage.uniform_filter(layers, 3), np.divide(shape, layers.shape), order=0)
    noise = np.random.default_rng(0).integers(-15, 16, shape, np.int16)
    return {"repeated": repeated, "one object": (smooth + noise).clip(0, 255).astype(np.uint8)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=3, default=[8, 4096, 4096])
    parser.add_argument("--ranks", type=int, default=16)
    args, folder = parser.parse_args(), Path(scratch_folder())
    print_header("Scan", "Format", "Mean peak, MiB", "Largest over mean")
    for name, scan in scans(args.shape).items():
        zarr.create_array(folder / "scan.zarr", data=scan, overwrite=True)
        with h5py.File(folder / "scan.h5", "w") as file:
            file["scan"] = scan
        for suffix in ("zarr", "h5"):
            words = ["segment", folder / f"scan.{suffix}", "-o", folder / f"mask.{suffix}", "--smoothness=30"]
            (peaks,) = simulated(args.ranks, __spec__.name, "--worker", *words, f"--threshold={_THRESHOLD}")
            print_row([name, suffix, np.mean(peaks) / 2**20, max(peaks) / np.mean(peaks)])


if __name__ == "__main__":
    worker(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main()
