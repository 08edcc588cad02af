"""Compare the memory that `mpiflow info VERB ...` estimates for the fullest rank with the peak of a real run.

Each job runs on 1, 2 and 4 ranks, at two sizes that are ten times apart. The constants of the memory model
were fitted to the jobs in `FITTED`. Those in `HELD_OUT` played no part in that, and test the model.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pyarrow
import pyarrow.compute
import pyarrow.csv
import pyarrow.parquet
from scipy import ndimage

from benchmarks.common import KEPT_GRAPHS, print_header, print_row, scratch_folder
from benchmarks.lattices import bauxite, deposit, scan
from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import cache_folders

_RANKS = (1, 2, 4)
_SCALES = (1, 10)
# The size of each kind of input at the scale 1.
_CELLS = 1_000_000
_BLOCKS = 300_000
_ARCS = 2_000_000

# Each job is a command line. Its input is named after a scan, a mine or a family of graphs, and a scan's
# seeds after that scan. A name that ends in -real has values with all the digits of a float, and one that
# ends in -named has text for the ids of its vertices.
FITTED = [
    "segment blobs.h5 --threshold 128 --smoothness 20",
    "segment blobs.nii.gz --threshold 128 --smoothness 3",
    "segment blobs.h5 --threshold 128 --smoothness 8 --neighbours 18 --contrast 30",
    "segment blobs.nii.gz --threshold 128 --smoothness 5 --neighbours 26 --contrast 30 --result r.h5",
    "segment ball.nii.gz --threshold 128 --smoothness 20 --contrast 30",
    "segment ball.h5 --threshold 128 --smoothness 8 --neighbours 18 --result r.h5",
    "segment ball.h5 --seeds ball-seeds.h5 --contrast 30",
    "segment brain.nii.gz --threshold 190 --smoothness 30",
    "segment blobs.h5 --threshold 128 --smoothness 8",
    "segment blobs.h5 --threshold 115 --smoothness 35",
    "segment blobs.h5 --threshold 126 --smoothness 20",
    "segment blobs.h5 --threshold 128 --smoothness 150",
    "segment brain.h5 --threshold 4 --smoothness 25",
    "segment brain.h5 --seeds brain-seeds.h5 --contrast 20 --neighbours 18",
    "pit deposit-real.parquet --slope 35",
    "pit deposit.csv --slope 45",
    "pit deposit.parquet --slope 38",
    "pit rich.csv --slope 40",
    "pit deposit.parquet --slope 45 --nested",
    "pit bauxite.csv --slope 45 --nested",
    "solve segmentation3d.h5",
    "solve pit.parquet",
    "solve power-law.h5",
    "solve roads.parquet",
    "solve evacuation.csv",
    "solve mesh.h5",
    "solve segmentation3d-real.parquet",
    "solve power-law-named.csv",
    "solve expansion-named.parquet",
    "solve bipartite-named.parquet",
    "levels segmentation3d.parquet",
    "levels pit.h5",
    "levels dense-group.h5",
]
HELD_OUT = [
    "segment brain.h5 --threshold 190 --smoothness 30 --contrast 20 --result r.h5",
    "segment brain.nii.gz --threshold 190 --smoothness 10 --neighbours 18",
    "segment brain.h5 --threshold 190 --smoothness 10 --neighbours 18 --contrast 20 --result r.h5",
    "segment brain.h5 --threshold 190 --smoothness 6 --neighbours 26 --contrast 20",
    "segment brain.nii.gz --threshold 190 --smoothness 6 --neighbours 26 --result r.h5",
    "segment brain.nii.gz --threshold 120 --smoothness 30 --result r.h5",
    "segment brain.nii.gz --seeds brain-seeds.nii.gz --contrast 40",
    "segment blobs.nii.gz --threshold 150 --smoothness 4 --neighbours 26",
    "segment brain.h5 --threshold 150 --smoothness 120",
    "segment ball.nii.gz --seeds ball-seeds.nii.gz --contrast 25 --neighbours 26",
    "segment blobs.nii.gz --threshold 127 --smoothness 60",
    "segment ball.h5 --threshold 61 --smoothness 15 --contrast 40",
    "segment brain.nii.gz --threshold 5 --smoothness 10",
    "segment ball.nii.gz --threshold 189 --smoothness 12 --neighbours 18",
    "pit bauxite-real.csv --slope 48",
    "pit bauxite.parquet --slope 45",
    "pit bauxite.csv --slope 40",
    "pit rich.parquet --slope 50",
    "pit deposit.parquet --slope 42 --nested",
    "solve segmentation3d.parquet",
    "solve surface.h5",
    "solve scribbles.csv",
    "solve dense-group.parquet",
    "solve bipartite.h5",
    "solve expansion.h5",
    "solve seeded-26.csv",
    "solve two-points.h5",
    "solve segmentation2d-real.csv",
    "solve roads-named.csv",
    "solve seeded.parquet",
    "solve layered.parquet",
    "levels segmentation2d.h5",
    "levels power-law.csv",
    "levels expansion.parquet",
    "pit deposit.csv --slope 55 --nested",
    "segment brain.nii.gz --means 0,90,165,215 --smoothness 10",
    "segment blobs.h5 --means 70,110,150,190 --contrast 30",
    "segment ball.h5 --seeds ball-seeds.h5 --learn --neighbours 18",
]
_NAME_PREFIX = "junction-"
_OUTPUTS = {"segment": "mask.h5", "pit": "pit.csv", "solve": "r.h5", "levels": "r.h5"}


def _resized(array: Array, cells: int) -> Array:
    """Return a 3D array stretched to about this many cells, by repeating or dropping some."""
    return ndimage.zoom(array, (cells / array.size) ** (1 / 3), order=0)


def _grey_values(name: str, cells: int) -> Array:
    """Return a scan without its noise. "blobs" fill their box, and "ball" and "brain" lie in air."""
    if name == "brain":
        return _resized(scan() + 190, cells)
    side = round(cells ** (1 / 3))
    z, y, x = np.ogrid[:side, :side, :side]
    if name == "blobs":
        return 128 + 60 * np.sin(x / 9) * np.sin(y / 9) * np.sin(z / 9)
    distance = np.sqrt((x - 0.4 * side) ** 2 + (y - 0.45 * side) ** 2 + (z - 0.35 * side) ** 2)
    return np.where(distance < 0.25 * side, 190.0, 60.0)


def _write_scan(path: Path, name: str, cells: int) -> None:
    """Write a noisy scan as HDF5 or NIfTI. For a name that ends in -seeds, write a few layers of seeds."""
    grey = _grey_values(name.removesuffix("-seeds"), cells)
    if name.endswith("-seeds"):
        pixels = np.zeros(grey.shape, np.uint8)
        pixels[10::40] = np.select([grey[10::40] >= 190, grey[10::40] < 100], [1, 2])
    else:
        pixels = grey + 12 * np.random.default_rng(0).standard_normal(grey.shape, np.float32)
        pixels = pixels.astype(np.float32) if name == "ball" else pixels.clip(0, 255).astype(np.uint8)
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["image"] = pixels
    else:
        nibabel.save(nibabel.Nifti1Image(pixels, np.eye(4)), path)


def _write_table(path: Path, columns: dict[str, Array]) -> None:
    """Write columns as CSV or Parquet."""
    write = pyarrow.csv.write_csv if path.suffix == ".csv" else pyarrow.parquet.write_table
    write(pyarrow.table(columns), path)


def _jittered(values: Array) -> Array:
    """Return the values as floats, each raised by a random fraction of up to a tenth."""
    return values * (1 + np.random.default_rng(2).random(len(values)) / 10)


def _write_mine(path: Path, name: str, blocks: int) -> None:
    """Write a table of the centres and values of about this many blocks."""
    is_real, name = name.endswith("-real"), name.removesuffix("-real")
    if name == "bauxite":
        values = _resized(bauxite(), blocks)
    else:
        benches = round((blocks / 9) ** (1 / 3))
        values = deposit((benches, 3 * benches, 3 * benches))
    if name == "rich":  # pockets of ore all over the upper half
        pockets = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal(values.shape), 3)
        values[benches // 2 :] += np.rint(300 * pockets / pockets.std()).astype(np.int64)[benches // 2 :]
    z, y, x = 10 * np.indices(values.shape).reshape(3, -1) + 5
    _write_table(
        path, {"x": x, "y": y, "z": z, "value": _jittered(values.ravel()) if is_real else values.ravel()}
    )


def _generated_graph(path: Path) -> Path:
    """Return the path of the HDF5 graph from which the input at `path` is made."""
    return path.with_name(path.stem.removesuffix("-real").removesuffix("-named") + ".h5")


def _write_graph(path: Path, arcs: int) -> None:
    """Generate a graph as HDF5, and for another suffix copy its arcs into a table."""
    generated = _generated_graph(path)
    if not generated.exists():
        _mpiflow(["generate", generated.stem, str(generated), f"--arcs={arcs}"], path.parent)
    if path == generated:
        return
    with h5py.File(generated) as file:
        columns = {name: file[name][:] for name in ("tail", "head", "capacity")}
    if path.stem.endswith("-real"):
        columns["capacity"] = _jittered(columns["capacity"])
    if path.stem.endswith("-named"):
        for end in ("tail", "head"):
            numbers = pyarrow.array(columns[end]).cast(pyarrow.string())
            columns[end] = pyarrow.compute.binary_join_element_wise(_NAME_PREFIX, numbers, "")
    _write_table(path, columns)


def _input_file(name: str, verb: str, scale: int) -> Path:
    """Return the path of a job's input file at this scale, and make that file if it is missing."""
    folder = Path(os.environ.get(KEPT_GRAPHS) or scratch_folder(), f"size-{scale}")
    folder.mkdir(exist_ok=True)
    path, stem = folder / name, name.partition(".")[0]
    if path.exists():
        return path
    if verb == "segment":
        _write_scan(path, stem, scale * _CELLS)
    elif verb == "pit":
        _write_mine(path, stem, scale * _BLOCKS)
    else:
        _write_graph(path, scale * _ARCS)
    return path


def command_of(job: str, scale: int) -> list[str]:
    """Return the arguments of mpiflow that run a job at this scale, after making its input files."""
    verb, name, *flags = job.split()
    path = _input_file(name, verb, scale)
    flags = [str(_input_file(flag, verb, scale)) if "-seeds." in flag else flag for flag in flags]
    if verb in ("solve", "levels") and path.suffix != ".h5":  # a table does not name its terminals
        prefix = _NAME_PREFIX if path.stem.endswith("-named") else ""
        with h5py.File(_generated_graph(path)) as file:
            flags += [f"--{role}={prefix}{file.attrs[role]}" for role in ("source", "sink")]
    return [verb, str(path), *flags, "-o", _OUTPUTS[verb]]


def _mpiflow(arguments: list[str], folder: Path | str) -> str:
    """Run mpiflow in a folder, and return what it prints. If it fails, exit with its messages."""
    command = [sys.executable, "-m", "mpiflow", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"{' '.join(arguments)}: {done.stderr}")
    return done.stdout


def _compiled_kernels() -> int:
    """Return how many compiled kernels the cache holds."""
    return sum(len(list(folder.glob("*.kernel"))) for folder in cache_folders())


def peak_bytes(command: list[str], ranks: int) -> int:
    """Run a job on this many ranks, and return the peak memory of the fullest one.

    The compiler takes memory too, so the run is repeated if any kernel was compiled meanwhile.
    """
    kernels_before = _compiled_kernels()
    with tempfile.TemporaryDirectory() as folder:
        facts = json.loads(_mpiflow([*command, f"-n={ranks}", "--json", "--quiet"], folder))
    return facts["peak_rank_bytes"] if _compiled_kernels() == kernels_before else peak_bytes(command, ranks)


def estimated_bytes(command: list[str], ranks: int) -> int:
    """Return the memory that `info` expects a job's fullest rank to take."""
    facts = json.loads(_mpiflow(["info", *command, f"--ranks={ranks}", "--json"], "."))
    return facts["estimated_memory_a_rank_bytes"]


def _ratios(commands: list[list[str]]) -> Iterator[tuple[int, float]]:
    """Yield the peak and the estimate over the peak, for each of a job's sizes on each number of ranks."""
    for command in commands:
        for ranks in _RANKS:
            peak = peak_bytes(command, ranks)
            yield peak, estimated_bytes(command, ranks) / peak


def main() -> None:
    """Print a table for each set of jobs, with the estimates over the peaks and then their range."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=["fitted", "held-out"], help="default: %(default)s")
    for name in parser.parse_args().sets:
        jobs = {"fitted": FITTED, "held-out": HELD_OUT}[name]
        commands = [[command_of(job, scale) for scale in _SCALES] for job in jobs]
        titles = [f"Size {scale} on {ranks}" for scale in _SCALES for ranks in _RANKS]
        print_header(f"Job, {name}: estimate / peak (peak in MiB)", *titles)
        ratios = []
        with ThreadPoolExecutor(2) as pool:  # a job's memory does not depend on what else is running
            for job, row in zip(jobs, pool.map(lambda sizes: list(_ratios(sizes)), commands), strict=True):
                print_row([job, *(f"{ratio:.2f} ({peak >> 20})" for peak, ratio in row)])
                ratios += [ratio for _, ratio in row]
        print(f"\n{len(ratios)} runs: estimates are {min(ratios):.2f} to {max(ratios):.2f} times the peaks\n")


if __name__ == "__main__":
    main()
