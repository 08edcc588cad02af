"""Scans and mines against their fields' own tools, from the caller's arrays to the mask, on one rank.

MPIFLOW_MINES names the folder with MineFlow's bauxite model. The scan is the T1 template in `nilearn`.
"""

import argparse
import importlib.util
import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage

import mpiflow
from benchmarks.common import on_ranks, print_header, print_row
from mpiflow.compiled.arrays import Array, release_memory
from mpiflow.run.watch import peak_bytes

_SMOOTHNESS, _THRESHOLD = 30, 190
_SLOPES = {"bauxite": 45, "deposit": 43, "large-deposit": 43}  # over 8 benches: 17 and 37 offsets


def scan() -> Array:
    import nibabel

    data = Path(importlib.util.find_spec("nilearn").origin).parent / "datasets/data"
    image = nibabel.load(data / "mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz")
    return np.ascontiguousarray(image.dataobj.get_unscaled(), np.int16) - _THRESHOLD


def bauxite() -> Array:
    return np.loadtxt(Path(os.environ["MPIFLOW_MINES"], "bauxitemed.dat"), np.int64).reshape(26, 120, 120)


def deposit(shape: tuple[int, int, int]) -> Array:
    """A made-up ore body, in a model where about three quarters of the blocks lie above no ore."""
    z, y, x = (axis / length for axis, length in zip(np.ogrid[tuple(map(slice, shape))], shape, strict=True))
    body = np.exp(-(((z - 0.6) / 0.2) ** 2) - ((y - 0.5) / 0.13) ** 2 - ((x - 0.5) / 0.1) ** 2)
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(shape), 2)
    return np.rint(np.maximum(9000 * body * np.exp(0.8 * noise / noise.std()) - 1500, 0) - 300).astype(
        np.int64
    )


INPUTS: dict[str, Callable[[], Array]] = {
    "scan": scan,
    "bauxite": bauxite,
    "deposit": lambda: deposit((68, 296, 150)),
    "large-deposit": lambda: deposit((80, 400, 300)),
}


def by_pymaxflow(weights: Array) -> tuple[int, Array]:
    import maxflow

    graph = maxflow.Graph[int](weights.size, 3 * weights.size)
    nodes = graph.add_grid_nodes(weights.shape)
    forwards = np.zeros((3, 3, 3), int)
    forwards[2, 1, 1] = forwards[1, 2, 1] = forwards[1, 1, 2] = 1
    graph.add_grid_edges(nodes, _SMOOTHNESS, forwards, symmetric=True)
    graph.add_grid_tedges(nodes, np.maximum(weights, 0), np.maximum(-weights, 0))
    return graph.maxflow(), graph.get_grid_segments(nodes)


def mineflow_pit(worth: Array, slope: int):
    import pymineflow

    return pymineflow.Pit(
        *worth.shape[::-1], worth.ravel(), pattern="minsearch", slope_deg=slope, n_benches=8
    )


def mineflow_offsets(slope: int) -> list[tuple[int, ...]]:
    return [tuple(map(int, one[::-1])) for one in mineflow_pit(np.zeros((4, 4, 4), int), slope).offsets()]


def solver_of(name: str, is_ours: bool) -> Callable[[Array], int]:
    """From the values to the flow of a scan or the profit of a mine."""

    def solved(values: Array, *weights, **neighbours) -> mpiflow.Result:
        return mpiflow.solve(mpiflow.Graph.from_grid(values, *weights, **neighbours), cut_only=True)

    if name == "scan":
        return lambda values: solved(values, _SMOOTHNESS).value if is_ours else by_pymaxflow(values)[0]
    if not is_ours:
        return lambda values: mineflow_pit(values, _SLOPES[name]).solve()[1]
    offsets = mineflow_offsets(_SLOPES[name])
    return lambda values: values[solved(values, [(np.inf, 0)] * len(offsets), neighbours=offsets).mask].sum()


def worker(name: str, who: str) -> None:
    values, solve = INPUTS[name](), solver_of(name, who == "ours")
    for _ in range(2):  # loads the kernels
        solve(np.ascontiguousarray(values[::3, ::3, ::3]))
    release_memory(values.size << 8)
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts again from what is resident now
    before, times = peak_bytes(), []
    for _ in range(2):
        start = time.perf_counter()
        value = solve(values)
        times.append(time.perf_counter() - start)
    print(json.dumps([int(value), min(times), peak_bytes() - before]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(INPUTS), metavar="NAME", help=", ".join(INPUTS))
    parser.add_argument("--repeats", type=int, default=2, help="the quickest counts")
    args = parser.parse_args()
    print_header("Input", "Peer", "Time / peer's", "Memory / peer's", "Peer's seconds", "Peer's MiB")
    for name in args.names:
        turns = ("ours", "peer") * args.repeats
        runs = np.array([on_ranks(1, __spec__.name, "--worker", name, who) for who in turns])
        if len(set(runs[:, 0])) > 1:
            raise SystemExit(f"{name}: the solvers disagree: {runs[:, 0]}")
        ours, peer = runs[0::2, 1:].min(axis=0), runs[1::2, 1:].min(axis=0)
        print_row(
            [name, "PyMaxflow" if name == "scan" else "MineFlow", *(ours / peer), peer[0], peer[1] / 2**20]
        )


if __name__ == "__main__":
    worker(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main()
