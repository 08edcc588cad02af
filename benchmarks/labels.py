"""Measure `mpiflow.label` and `segment` with many labels, on real scans and photographs and on a mesh.

- "peers" compares the time and the energy on one rank with gco-wrapper's and with PyMaxflow's `fastmin`.
- "scan" compares the memory and the simulated speed-up of a brain's four labels with those of one cut.
- "learn" gives the Dice scores of `segment --learn` on that brain.
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np
from scipy import ndimage, spatial

import mpiflow
from benchmarks.common import barrier, print_answer, print_header, print_row, scratch_folder
from benchmarks.real_problems import brain_template, with_noise
from benchmarks.simulation import run_simulated, simulated_team
from mpiflow.compiled.arrays import Array

_TISSUES = [0, 90, 165, 215]  # the grey values of air, fluid, grey matter and white matter in the template
_THRESHOLD = 190  # between the last two, for the one cut that the labelling is compared with
_SMOOTHNESS = 10


class Problem(NamedTuple):
    """The arguments of `mpiflow.label`, all in integers."""

    cost: Array
    weight: Any  # one number for a grid, and an array for edges
    distance: Array
    edges: Array | None = None

    def links(self) -> tuple[Array, Array]:
        """Return a row of two ends for each link, and the weights of the links."""
        if self.edges is not None:
            return self.edges, self.weight
        cells = np.arange(self.cost[..., 0].size, dtype=np.int32).reshape(self.cost.shape[:-1])
        along = [np.moveaxis(cells, axis, 0) for axis in range(cells.ndim)]
        edges = np.concatenate([np.c_[np.sort(one[:-1], None), np.sort(one[1:], None)] for one in along])
        return edges, np.full(len(edges), self.weight, np.int32)

    def energy(self, labels: Array) -> int:
        """Return the energy of some labels."""
        (edges, weights), labels = self.links(), labels.ravel().astype(np.int64)
        of_cells = np.take_along_axis(self.cost.reshape(len(labels), -1), labels[:, None], 1).sum(
            dtype=np.int64
        )
        return int(
            of_cells + weights.astype(np.int64) @ self.distance[labels[edges[:, 0]], labels[edges[:, 1]]]
        )


def _differences(values: Array, means: Any) -> Array:
    """Return the difference between each value and each of the means, which make a last axis."""
    return np.abs(values[..., None].astype(np.int32) - np.array(means, np.int32))


def brain(seed: int, step: int = 1) -> Problem:
    """Return the four tissues of the T1 template with noise. `step` thins the template along each axis."""
    scan = with_noise(brain_template("t1")[::step, ::step, ::step], seed)
    return Problem(_differences(scan, _TISSUES), _SMOOTHNESS, 1 - np.eye(4, dtype=np.int32))


def photograph(seed: int) -> Problem:
    """Return the restoration of a noisy photograph with 16 grey values, under a truncated linear distance."""
    from skimage import data

    steps = np.arange(16, dtype=np.int32)
    cost = _differences(with_noise(data.camera(), seed), 17 * steps)
    return Problem(cost, 8, np.minimum(np.abs(steps[:, None] - steps), 4))


def mesh(seed: int) -> Problem:
    """Return eight labels on the Delaunay triangulation of 300,000 random points of a noisy photograph."""
    from skimage import data

    generator = np.random.default_rng(seed)
    points = generator.uniform(0, 512, (300_000, 2))
    triangles = spatial.Delaunay(points).simplices
    sides = np.concatenate([triangles[:, pair] for pair in ([0, 1], [1, 2], [0, 2])])
    edges = np.unique(np.sort(sides, axis=1), axis=0)
    values = with_noise(data.astronaut()[..., 1][tuple(points.astype(int).T)], seed)
    weights = generator.integers(4, 17, len(edges), np.int32)
    return Problem(_differences(values, range(16, 256, 32)), weights, 1 - np.eye(8, dtype=np.int32), edges)


def by_mpiflow(problem: Problem, comm: Any = None) -> Array:
    """Return the labels that mpiflow finds."""
    return mpiflow.label(
        problem.cost, problem.weight, problem.distance, edges=problem.edges, comm=comm
    ).labels


def _gco_for(problem: Problem) -> Callable[[Problem], Array]:
    """Return a function that finds the labels by gco. The list of edges that it needs is made beforehand."""
    import gco

    (edges, weights), cost = problem.links(), problem.cost.reshape(-1, len(problem.distance))
    return lambda _: gco.cut_general_graph(
        edges, weights, cost, problem.distance, init_labels=cost.argmin(axis=1), down_weight_factor=1
    )


def _fastmin_for(problem: Problem) -> Callable[[Problem], Array]:
    """Return a function that finds a grid's labels by PyMaxflow, which needs the costs in 64 bits."""
    from maxflow import fastmin

    cost, of_link = problem.cost.astype(np.int64), problem.weight * problem.distance.astype(np.int64)
    return lambda _: fastmin.aexpansion_grid(cost, of_link)


def compare_with_peers(args: argparse.Namespace) -> None:
    """Print mpiflow's time over the faster peer's, and its energy over the better one's."""
    print_header("Problem", "Seconds", "Faster peer", "Time / faster peer's", "Energy / better peer's")
    for name in args.problems:
        problem = {"brain": brain, "photograph": photograph, "mesh": mesh}[name](args.seed)
        solvers = {"mpiflow": by_mpiflow, "gco": _gco_for(problem)}
        if problem.edges is None:
            solvers["fastmin"] = _fastmin_for(problem)
        by_mpiflow(problem)  # loads the kernels
        seconds, energies = dict.fromkeys(solvers, np.inf), {}
        for solver in args.turns * list(solvers):
            start = time.perf_counter()
            labels = solvers[solver](problem)
            seconds[solver] = min(seconds[solver], time.perf_counter() - start)
            energies[solver] = problem.energy(labels)
        ours, energy = seconds.pop("mpiflow"), energies.pop("mpiflow")
        faster = min(seconds, key=seconds.__getitem__)
        print_row([name, ours, faster, ours / seconds[faster], f"{energy / min(energies.values()):.5f}"])


def _saved(name: str, pixels: Array) -> Path:
    """Save an image of bytes as NIfTI in the scratch folder, and return its path."""
    path = Path(scratch_folder(), f"{name}.nii.gz")
    nibabel.save(nibabel.Nifti1Image(pixels.astype(np.uint8), np.eye(4)), path)
    return path


def _segment(scan: Path, *flags: Any) -> tuple[dict[str, Any], Path]:
    """Run `segment` on one rank until it has no kernel to compile. Return its facts and its output's path."""
    output = Path(scratch_folder(), "labels.nii.gz")
    command = [sys.executable, "-m", "mpiflow", "segment", scan, "-o", output, "--json", "--quiet", *flags]
    facts: dict[str, Any] = {"seconds": {"compiling": 0}}
    while "compiling" in facts["seconds"]:
        facts = json.loads(subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, check=True).stdout)
    return facts, output


def worker(path: str, turns: str) -> None:
    """Print the quickest seconds of a scan's labelling and of its cut on simulated cores. Collective."""
    team = simulated_team()
    scan = np.load(path, mmap_mode="r")
    slab = np.array(scan[team.share(len(scan))])
    cost, terminal = _differences(slab, _TISSUES).astype(np.int16), slab - _THRESHOLD
    runs = [
        lambda: mpiflow.label(cost, _SMOOTHNESS, comm=team).energy,
        lambda: mpiflow.solve(mpiflow.Graph.from_grid(terminal, _SMOOTHNESS, comm=team), cut_only=True).value,
    ]
    seconds, answers = [np.inf, np.inf], [0, 0]
    for k in int(turns) * [0, 1, 1]:  # a cut is short, so it gets more runs
        barrier(team)
        start = time.perf_counter()
        answers[k] = runs[k]()
        seconds[k] = min(seconds[k], max(team.gather(time.perf_counter() - start)))
    print_answer(team, [seconds, answers])


def compare_with_one_cut(args: argparse.Namespace) -> None:
    """Print the brain's memory, and its simulated speed-up, with four labels and with two."""
    pixels = with_noise(brain_template("t1"), args.seed)
    scan, array = _saved("brain", pixels), Path(scratch_folder(), "brain.npy")
    np.save(array, pixels)
    costs = [f"--means={','.join(map(str, _TISSUES))}", f"--threshold={_THRESHOLD}"]
    peaks = [
        _segment(scan, flag, f"--smoothness={_SMOOTHNESS}")[0]["peak_rank_bytes"] / 2**20 for flag in costs
    ]
    (alone, expected), (spread, answers) = (
        list(run_simulated(ranks, "benchmarks.labels", "--worker", array, args.turns))[0]
        for ranks in (1, args.ranks)
    )
    if answers != expected:
        sys.exit("the answers differ between rank counts")
    speed_ups = np.divide(alone, spread).tolist()
    print_header("Figure", "Four labels", "One cut", "Ratio")
    print_row(["Peak MiB of `segment` on 1 rank", *peaks, peaks[0] / peaks[1]])
    print_row([f"Simulated speed-up on {args.ranks} ranks", *speed_ups, speed_ups[0] / speed_ups[1]])


def score_learning(args: argparse.Namespace) -> None:
    """Print the Dice scores of `--learn` against the template's maps of grey and white matter.

    The strokes are every tenth row of three slices, where it lies well inside one of the three labels.
    """
    grey, white = brain_template("gm").astype(int), brain_template("wm").astype(int)
    truth = 1 + np.argmax([255 - grey - white, grey, white], axis=0)
    seeds = np.zeros_like(truth)
    for layer in (60, 90, 120):
        for label in (1, 2, 3):
            is_inside = ndimage.binary_erosion(truth[..., layer] == label)
            seeds[::10, :, layer][is_inside[::10]] = label
    scan = _saved("brain", with_noise(brain_template("t1"), args.seed))
    flags = [f"--seeds={_saved('strokes', seeds)}", "--learn"]
    print_header("Smoothness", "Seeds", "Dice of grey matter", "Dice of white matter")
    for smoothness in [None, *args.smoothness]:
        facts, output = _segment(scan, *flags, *([f"--smoothness={smoothness}"] if smoothness else []))
        labels = np.asarray(nibabel.load(output).dataobj)
        pairs = [(labels == label, truth == label) for label in (2, 3)]
        scores = [2 * np.sum(one & other) / (one.sum() + other.sum()) for one, other in pairs]
        print_row([facts["input"]["smoothness"], np.count_nonzero(seeds), *scores])
        if args.plot and smoothness is None:
            plot = ["plot", output, "--image", scan, "--slice=100", "-o", args.plot]
            subprocess.run([sys.executable, "-m", "mpiflow", *plot], check=True)


def main() -> None:
    """Print the tables that the command line asks for."""
    tables = {"peers": compare_with_peers, "scan": compare_with_one_cut, "learn": score_learning}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="*", default=list(tables), help="default: %(default)s")
    parser.add_argument("--problems", nargs="+", default=["brain", "photograph", "mesh"], help='for "peers"')
    parser.add_argument("--seed", type=int, default=1, help="of the noise")
    parser.add_argument("--turns", type=int, default=2, help="the quickest counts")
    parser.add_argument("--ranks", type=int, default=16, help="to simulate")
    parser.add_argument("--smoothness", type=float, nargs="*", default=[], help='to try too, for "learn"')
    parser.add_argument("--plot", type=Path, metavar="PICTURE", help="draw the learned labels into this file")
    args = parser.parse_args()
    for name in args.tables:
        tables[name](args)
        print()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(*sys.argv[2:])
    else:
        main()
