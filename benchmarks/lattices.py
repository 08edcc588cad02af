"""Compare mpiflow with PyMaxflow on a scan and with MineFlow on mines, in time and memory on one rank.

Each solver starts from the caller's arrays and ends with the mask. The environment variable MPIFLOW_MINES
names the folder with MineFlow's bauxite model. The scan is the T1 brain template that `nilearn` ships.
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
from benchmarks.common import print_header, print_row, reset_peak_memory, run_on_ranks
from mpiflow.compiled.arrays import Array
from mpiflow.run.watch import peak_bytes

_SMOOTHNESS = 30  # the capacity between neighbouring cells of the scan
_THRESHOLD = 190  # cells of the scan that are brighter than this get an arc from the source
# The slope of each mine's walls, in degrees. Over 8 benches, 45 gives 17 offsets and 43 gives 37.
_SLOPES = {"bauxite": 45, "deposit": 43, "large-deposit": 43}


def scan() -> Array:
    """Return the terminal weights of the scan, which are its grey values less the threshold."""
    import nibabel

    data = Path(importlib.util.find_spec("nilearn").origin).parent / "datasets/data"
    image = nibabel.load(data / "mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz")
    return np.ascontiguousarray(image.dataobj.get_unscaled(), np.int16) - _THRESHOLD


def bauxite() -> Array:
    """Return the block values of MineFlow's bauxite model, indexed by z, y and x."""
    return np.loadtxt(Path(os.environ["MPIFLOW_MINES"], "bauxitemed.dat"), np.int64).reshape(26, 120, 120)


def deposit(shape: tuple[int, int, int]) -> Array:
    """Return the block values of a made-up mine with one ore body, indexed by z, y and x.

    About three quarters of the blocks lie above no ore.
    """
    num_z, num_y, num_x = shape
    z, y, x = np.ogrid[:num_z, :num_y, :num_x]
    z, y, x = z / num_z, y / num_y, x / num_x
    body = np.exp(-(((z - 0.6) / 0.2) ** 2) - ((y - 0.5) / 0.13) ** 2 - ((x - 0.5) / 0.1) ** 2)
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(shape), 2)
    revenue = np.maximum(9000 * body * np.exp(0.8 * noise / noise.std()) - 1500, 0)
    mining_cost = 300
    return np.rint(revenue - mining_cost).astype(np.int64)


INPUTS: dict[str, Callable[[], Array]] = {
    "scan": scan,
    "bauxite": bauxite,
    "deposit": lambda: deposit((68, 296, 150)),
    "large-deposit": lambda: deposit((80, 400, 300)),
}


def segment_by_pymaxflow(weights: Array) -> tuple[int, Array]:
    """Segment a 3D scan of terminal `weights` with PyMaxflow. Return the flow's value and the sink side."""
    import maxflow

    graph = maxflow.Graph[int](weights.size, 3 * weights.size)
    nodes = graph.add_grid_nodes(weights.shape)
    stencil = np.zeros((3, 3, 3), int)
    stencil[2, 1, 1] = stencil[1, 2, 1] = stencil[1, 1, 2] = 1  # the next cell along each axis
    graph.add_grid_edges(nodes, _SMOOTHNESS, stencil, symmetric=True)
    graph.add_grid_tedges(nodes, np.maximum(weights, 0), np.maximum(-weights, 0))
    return graph.maxflow(), graph.get_grid_segments(nodes)


def mineflow_pit(values: Array, slope: int):
    """Return MineFlow's problem, not yet solved, for block `values` and walls of `slope` degrees."""
    import pymineflow

    return pymineflow.Pit(
        *values.shape[::-1], values.ravel(), pattern="minsearch", slope_deg=slope, n_benches=8
    )


def mineflow_offsets(slope: int) -> list[tuple[int, ...]]:
    """Return MineFlow's offsets (z, y, x) from a block to those that must be mined before it."""
    pit = mineflow_pit(np.zeros((4, 4, 4), int), slope)
    return [(int(z), int(y), int(x)) for x, y, z in pit.offsets()]


def solving_function(name: str, is_ours: bool) -> Callable[[Array], int]:
    """Return a function that solves an input like the named one, with mpiflow or else with the peer.

    The function takes the array of values. It returns the maximum flow of a scan, or the profit of a mine.
    """

    def flow_by_mpiflow(values: Array) -> int:
        return mpiflow.solve(mpiflow.Graph.from_grid(values, _SMOOTHNESS), cut_only=True).value

    def flow_by_pymaxflow(values: Array) -> int:
        return segment_by_pymaxflow(values)[0]

    def profit_by_mineflow(values: Array) -> int:
        return mineflow_pit(values, _SLOPES[name]).solve()[1]

    if name == "scan":
        return flow_by_mpiflow if is_ours else flow_by_pymaxflow
    if not is_ours:
        return profit_by_mineflow
    offsets = mineflow_offsets(_SLOPES[name])

    def profit_by_mpiflow(values: Array) -> int:
        links = [(np.inf, 0)] * len(offsets)
        pit = mpiflow.solve(mpiflow.Graph.from_grid(values, links, neighbours=offsets), cut_only=True).mask
        return values[pit].sum()

    return profit_by_mpiflow


def worker(name: str, who: str) -> None:
    """Solve the named input twice, and print the value, the quicker time and the peak bytes above the input.

    `who` is "ours" for mpiflow, or "peer".
    """
    values = INPUTS[name]()
    solve = solving_function(name, who == "ours")
    for _ in range(2):  # loads the kernels
        solve(np.ascontiguousarray(values[::3, ::3, ::3]))
    reset_peak_memory()
    bytes_before = peak_bytes()
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        value = solve(values)
        seconds.append(time.perf_counter() - start)
    print(json.dumps([int(value), min(seconds), peak_bytes() - bytes_before]))


def main() -> None:
    """Print for each input mpiflow's time and memory over the peer's. Each run has a process of its own."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(INPUTS), metavar="NAME", help=", ".join(INPUTS))
    parser.add_argument("--repeats", type=int, default=2, help="the quickest counts")
    args = parser.parse_args()
    print_header("Input", "Peer", "Time / peer's", "Memory / peer's", "Peer's seconds", "Peer's MiB")
    for name in args.names:
        turns = ("ours", "peer") * args.repeats
        runs = np.array([run_on_ranks(1, __spec__.name, "--worker", name, who) for who in turns])
        values, costs = runs[:, 0], runs[:, 1:]
        if len(set(values)) > 1:
            raise SystemExit(f"{name}: the solvers disagree: {values}")
        our_seconds, our_bytes = costs[0::2].min(axis=0)
        peer_seconds, peer_bytes = costs[1::2].min(axis=0)
        peer = "PyMaxflow" if name == "scan" else "MineFlow"
        ratios = our_seconds / peer_seconds, our_bytes / peer_bytes
        print_row([name, peer, *ratios, peer_seconds, peer_bytes / 2**20])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(*sys.argv[2:])
    else:
        main()
