"""Compare the cost of all levels with that of one cut, or with other solvers.

The other solvers are cut pursuit on a noisy image, and MineFlow on the nested pits of its bauxite model. The
environment variable MPIFLOW_MINES names the folder with that model. `pycut-pursuit` needs numpy 1, so it runs
in an environment of its own: that of --peer-python, or else a new one.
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
from benchmarks.common import (
    ArcArrays,
    barrier,
    graph_arguments,
    graph_files,
    print_answer,
    print_header,
    print_row,
    reset_peak_memory,
    run_on_ranks,
)
from benchmarks.simulation import run_simulated, simulated_team
from mpiflow.models.nesting import pit_numbers
from mpiflow.parallel.team import Team
from mpiflow.run.watch import peak_bytes

_PENALTY = 20  # the weight of the total variation when the image is denoised
_NUM_FACTORS = 100  # the number of revenue factors, and so of nested pits, that MineFlow solves
_TURNS = 3  # The quickest of this many turns counts. More give steadier ratios, but take longer.
_GOALS = {"cut": lambda graph: mpiflow.solve(graph, cut_only=True), "levels": mpiflow.levels}


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    """Call `action`, and return the seconds that it took and its result."""
    start = time.perf_counter()
    result = action()
    return time.perf_counter() - start, result


def worker(goal: str, path: str, clock: str = "real") -> None:
    """Compute the "cut" or the "levels" of a graph file, starting from arrays in memory. Collective.

    Print the flow's value, the seconds, and rank 0's peak bytes above those arrays. `clock` is "real" or
    "simulated".
    """
    team = simulated_team() if clock == "simulated" else Team.of(None)
    arrays = ArcArrays(path, team)
    compute = _GOALS[goal]
    compute(arrays.graph())  # loads just the kernels that this graph needs on these ranks
    reset_peak_memory()
    bytes_before = peak_bytes()
    barrier(team)
    # The reduction makes the time include that of the slowest rank.
    seconds, value = timed(lambda: team.max(compute(arrays.graph()).value))
    print_answer(team, [value, seconds, peak_bytes() - bytes_before])


def against_one_cut(paths: dict[str, Path], rank_counts: list[int]) -> None:
    """Print for each graph the time and the memory of all levels over those of one cut, on one rank.

    Further columns give the simulated speed-up of the levels on each of `rank_counts`.
    """
    speed_up_titles = [f"Simulated speed-up on {ranks}" for ranks in rank_counts]
    print_header("Graph", "Time / one cut's", "Memory / one cut's", *speed_up_titles)
    for name, path in paths.items():
        turns = ("cut", "levels") * _TURNS
        runs = np.array([run_on_ranks(1, __spec__.name, "--worker", goal, path) for goal in turns])
        values, costs = set(runs[:, 0]), runs[:, 1:]
        simulated_seconds = []
        for ranks in rank_counts:
            value, seconds, _ = next(
                run_simulated(ranks, __spec__.name, "--worker", "levels", path, "simulated")
            )
            values.add(value)
            simulated_seconds.append(seconds)
        if len(values) > 1:
            raise SystemExit(f"{name}: the cut and the levels disagree")
        cut_seconds, cut_bytes = costs[0::2].min(axis=0)
        levels_seconds, levels_bytes = costs[1::2].min(axis=0)
        speed_ups = [levels_seconds / seconds for seconds in simulated_seconds]
        print_row([name, levels_seconds / cut_seconds, levels_bytes / cut_bytes, *speed_ups])


def install_cut_pursuit(folder: str) -> str:
    """Make a virtual environment with `pycut-pursuit` in `folder`, and return the path of its Python."""
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    python = f"{folder}/bin/python"
    subprocess.run([python, "-m", "pip", "install", "--quiet", "numpy<2", "pycut-pursuit"], check=True)
    return python


def against_cut_pursuit(python: str | None) -> list[Any]:
    """Denoise an image with mpiflow and with cut pursuit, and return the table's row that compares them.

    `python` is an interpreter that has `pycut-pursuit`. If it is None, a temporary one is installed.
    """
    rng = np.random.default_rng(0)
    shape = (512, 512)
    blobs = ndimage.gaussian_filter(rng.normal(size=shape), 20) > 0
    image = (70 + 100 * blobs + rng.normal(0, 25, shape)).clip(0, 255).astype(int)
    with tempfile.TemporaryDirectory() as folder:
        if not python:
            python = install_cut_pursuit(folder)
        image_file, peer_file = f"{folder}/image.npy", f"{folder}/peer.npy"
        np.save(image_file, image)
        command = [python, Path(__file__).with_name("cut_pursuit.py"), image_file, str(_PENALTY), peer_file]
        our_seconds, peer_seconds = [], []
        for _ in range(_TURNS):
            seconds, result = timed(lambda: mpiflow.levels(mpiflow.Graph.from_grid(image, _PENALTY)))
            our_seconds.append(seconds)
            printed = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
            peer_seconds.append(json.loads(printed))
        # A grid's last two vertices are the source and the sink.
        error = np.abs(np.load(peer_file) - result.level[:-2]).max()
    return [
        "A noisy 512² image",
        "pycut-pursuit",
        min(our_seconds) / min(peer_seconds),
        f"its largest error is {error:.2g}",
    ]


def against_mineflow() -> list[Any]:
    """Find the bauxite model's nested pits with both solvers, and return the table's row that compares them.

    mpiflow gets all pits from one call of `levels`. MineFlow solves each revenue factor anew. Exit with an
    error if the pits differ.
    """
    values = lattices.bauxite()
    factors = [Fraction(k + 1, _NUM_FACTORS) for k in range(_NUM_FACTORS)]
    slope = 45
    offsets = lattices.mineflow_offsets(slope)

    def by_levels() -> np.ndarray:
        """Return for each block the number of the first pit that has it, from 1, or 0 if none has."""
        graph = mpiflow.Graph.from_grid(values.clip(0), [(np.inf, 0)] * len(offsets), neighbours=offsets)
        result = mpiflow.levels(graph, (-values).clip(0))
        return pit_numbers(result.numerator[:-2], result.denominator[:-2], factors)

    def by_mineflow() -> list[np.ndarray]:
        """Return for each factor an array that is positive at the blocks of its pit."""
        pits = []
        for factor in factors:
            # Multiplying the costs by the denominator keeps all values whole.
            scaled = values * np.where(values > 0, factor.numerator, factor.denominator)
            pits.append(np.ravel(lattices.mineflow_pit(scaled, slope).solve()[0]))
        return pits

    our_seconds, first_pit = min((timed(by_levels) for _ in range(2)), key=lambda run: run[0])
    peer_seconds, pits = timed(by_mineflow)
    for number, pit in enumerate(pits, 1):
        if not np.array_equal(pit > 0, (first_pit > 0) & (first_pit <= number)):
            raise SystemExit("the nested pits disagree with MineFlow's")
    return [
        "Every nested pit of the bauxite model",
        f"MineFlow, {_NUM_FACTORS} pits",
        our_seconds / peer_seconds,
        "all the same",
    ]


def main() -> None:
    """Print the comparison with one cut, or with --peers the comparison with other solvers."""
    parser = graph_arguments(__doc__, ("photo", "volume", "dense-group", "pit"))
    parser.add_argument("--ranks", type=int, nargs="*", default=[], help="also simulate so many")
    parser.add_argument("--peers", action="store_true", help="compare with other solvers, not with one cut")
    parser.add_argument("--peer-python", metavar="PROGRAM", help="one that has pycut-pursuit")
    args = parser.parse_args()
    if not args.peers:
        against_one_cut(dict(graph_files(args)), args.ranks)
        return
    print_header("Input", "Peer", "Time / peer's", "The peer's answer")
    print_row(against_cut_pursuit(args.peer_python))
    if "MPIFLOW_MINES" in os.environ:
        print_row(against_mineflow())


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(*sys.argv[2:])
    else:
        main()
