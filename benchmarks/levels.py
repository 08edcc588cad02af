"""All levels against one cut, against cut pursuit on a noisy image, and against MineFlow's nested pits.

MPIFLOW_MINES names the folder with MineFlow's bauxite model. `pycut-pursuit` needs numpy 1, so it gets an
environment of its own: that of --peer-python, or else a new one.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import mpiflow
from benchmarks import lattices
from benchmarks.common import Arrays, answer, graph_arguments, graph_files, on_ranks, print_header, print_row
from benchmarks.simulation import simulated, simulated_team
from mpiflow.compiled.arrays import release_memory
from mpiflow.models.nesting import pit_numbers
from mpiflow.parallel.team import Team
from mpiflow.run.watch import peak_bytes

_PENALTY, _FACTORS, _TURNS = 20, 100, 3
_GOALS = {"cut": lambda graph: mpiflow.solve(graph, cut_only=True), "levels": mpiflow.levels}


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    found = action()
    return time.perf_counter() - start, found


def worker(goal: str, path: str, clock: str = "real") -> None:
    """From arrays in memory: the value, the seconds, and the peak above those arrays."""
    team = simulated_team() if clock == "simulated" else Team.of(None)
    arcs = Arrays(path, team)
    _GOALS[goal](arcs.graph())  # loads just the kernels that this graph needs on these ranks
    release_memory(1 << 30)
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts again from what is resident now
    before = peak_bytes() + team.max(0)
    seconds, value = timed(lambda: team.max(_GOALS[goal](arcs.graph()).value))
    answer(team, [value, seconds, peak_bytes() - before])


def against_one_cut(paths: dict[str, Path], ranks: list[int]) -> None:
    print_header(
        "Graph", "Time / one cut's", "Memory / one cut's", *(f"Simulated speed-up on {n}" for n in ranks)
    )
    for name, path in paths.items():
        runs = np.array([on_ranks(1, __spec__.name, "--worker", goal, path) for goal in [*_GOALS] * _TURNS])
        spread = [
            next(iter(simulated(n, __spec__.name, "--worker", "levels", path, "simulated"))) for n in ranks
        ]
        if len({*runs[:, 0], *(run[0] for run in spread)}) > 1:
            raise SystemExit(f"{name}: the cut and the levels disagree")
        cut, levels = runs[0::2, 1:].min(axis=0), runs[1::2, 1:].min(axis=0)
        print_row([name, *(levels / cut), *(levels[0] / run[1] for run in spread)])


def against_cut_pursuit(python: str | None) -> list[Any]:
    rng, shape = np.random.default_rng(0), (512, 512)
    blobs = ndimage.gaussian_filter(rng.normal(size=shape), 20) > 0
    image = (70 + 100 * blobs + rng.normal(0, 25, shape)).clip(0, 255).astype(int)
    with tempfile.TemporaryDirectory() as folder:
        if not python:
            subprocess.run([sys.executable, "-m", "venv", folder], check=True)
            python = f"{folder}/bin/python"
            subprocess.run(
                [python, "-m", "pip", "install", "--quiet", "numpy<2", "pycut-pursuit"], check=True
            )
        np.save(given := f"{folder}/image.npy", image)
        command = [
            python,
            Path(__file__).with_name("cut_pursuit.py"),
            given,
            str(_PENALTY),
            f"{folder}/peer.npy",
        ]
        ours, theirs = [], []
        for _ in range(_TURNS):
            seconds, found = timed(lambda: mpiflow.levels(mpiflow.Graph.from_grid(image, _PENALTY)))
            ours.append(seconds)
            theirs.append(json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))
        error = np.abs(np.load(f"{folder}/peer.npy") - found.level[:-2]).max()
    return [
        "A noisy 512² image",
        "pycut-pursuit",
        min(ours) / min(theirs),
        f"its largest error is {error:.2g}",
    ]


def against_mineflow() -> list[Any]:
    """It solves each factor anew, in whole numbers."""
    worth, factors = lattices.bauxite(), [Fraction(k + 1, _FACTORS) for k in range(_FACTORS)]
    offsets = lattices.mineflow_offsets(45)

    def by_levels() -> np.ndarray:
        graph = mpiflow.Graph.from_grid(worth.clip(0), [(np.inf, 0)] * len(offsets), neighbours=offsets)
        found = mpiflow.levels(graph, (-worth).clip(0))
        return pit_numbers(found.numerator[:-2], found.denominator[:-2], factors)

    def by_mineflow() -> list[np.ndarray]:
        multiplied = (worth * np.where(worth > 0, *factor.as_integer_ratio()) for factor in factors)
        return [np.ravel(lattices.mineflow_pit(values, 45).solve()[0]) for values in multiplied]

    (ours, number), (theirs, pits) = (
        min((timed(by_levels) for _ in range(2)), key=lambda run: run[0]),
        timed(by_mineflow),
    )
    if not all(np.array_equal(pit > 0, (number > 0) & (number <= k)) for k, pit in enumerate(pits, 1)):
        raise SystemExit("the nested pits disagree with MineFlow's")
    return [
        "Every nested pit of the bauxite model",
        f"MineFlow, {_FACTORS} pits",
        ours / theirs,
        "all the same",
    ]


def main() -> None:
    parser = graph_arguments(__doc__, ("photo", "volume", "dense-group", "pit"))
    parser.add_argument("--ranks", type=int, nargs="*", default=[], help="also simulate so many")
    parser.add_argument("--peers", action="store_true", help="compare with other solvers, not with one cut")
    parser.add_argument("--peer-python", metavar="PROGRAM", help="one that has pycut-pursuit")
    args = parser.parse_args()
    if not args.peers:
        return against_one_cut(dict(graph_files(args)), args.ranks)
    print_header("Input", "Peer", "Time / peer's", "The peer's answer")
    print_row(against_cut_pursuit(args.peer_python))
    if "MPIFLOW_MINES" in os.environ:
        print_row(against_mineflow())


if __name__ == "__main__":
    worker(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main()
