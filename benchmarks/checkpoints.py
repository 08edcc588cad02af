"""What stopping costs on 10^7 arcs: a checkpoint against a plain write, a signal, and a run in ten pieces."""

import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import mpiflow
from benchmarks.common import GRAPHS, answer, on_ranks, print_header, print_row
from mpiflow.formats import files
from mpiflow.graph.generators import generate
from mpiflow.graph.record import GraphRecord
from mpiflow.library.graph import public_graph
from mpiflow.parallel.team import Team
from mpiflow.run.checkpoint import Checkpoints
from mpiflow.run.options import Options
from mpiflow.run.snapshots import snapshot_of
from mpiflow.run.solver import Solver
from mpiflow.run.watch import Watch

_PIECES = 10


def plain_write(path: Path, data: bytes) -> float:
    start = time.perf_counter()
    with open(path, "wb") as file:
        file.write(data)
        os.fsync(file.fileno())
    seconds = time.perf_counter() - start
    path.unlink()
    return seconds


def checkpoint_against_write(graph: GraphRecord, folder: Path) -> list[float]:
    """The ratio of the medians when the two take turns, and for the first checkpoint of a run.

    In a virtual machine the first use of a page can cost more than writing it. Taking turns, each gets the
    pages that the other freed; a run's first checkpoint may get unused ones.
    """
    path = folder / "checkpoint.h5"
    options = Options(max_steps=5, checkpoint=path)
    checkpoints = Checkpoints(graph.team, options)
    checkpoints.take_fingerprints(graph)
    ours, plain = np.zeros((2, 5, 7))
    data = b""
    for run in range(len(ours)):
        solver = Solver(graph, options, Watch(graph.team))
        solver.run(recover=False)
        for turn in range(ours.shape[1]):
            start = time.perf_counter()
            checkpoints.write(graph, snapshot_of(solver))
            ours[run, turn] = time.perf_counter() - start
            data = data or path.read_bytes()
            path.unlink()
            plain[run, turn] = plain_write(folder / "plain", data)
    return [np.median(times) / np.median(plain) for times in (ours[:, 1:], ours[:, 0])]


def seconds_to_exit(graph_file: Path, folder: Path, phase: str) -> float:
    command = [
        sys.executable,
        "-m",
        "mpiflow",
        "solve",
        str(graph_file),
        "-n",
        "2",
        "-o",
        str(folder / "r.h5"),
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert process.stderr and any(phase in line for line in process.stderr)
        start = time.perf_counter()
        process.send_signal(signal.SIGTERM)
        process.communicate()
    return time.perf_counter() - start


def solving_seconds(result: mpiflow.Result) -> float:
    return sum(result.seconds.get(phase, 0) for phase in ("balancing", "finishing", "recovery"))


def chopped(graph: mpiflow.Graph, path: Path) -> tuple[int, float]:
    """Pieces, and their solving time over an unbroken run's. Reading and building recur and are left out."""
    unbroken = mpiflow.solve(graph)
    limits = [unbroken.steps * piece // _PIECES for piece in range(1, _PIECES)]
    results = [mpiflow.solve(graph, checkpoint=path, max_steps=limits[0])]
    for limit in [*limits[1:], None]:
        if results[-1].status == "stopped":
            results.append(mpiflow.resume(path, graph, max_steps=limit))
    assert results[-1].value == unbroken.value
    return len(results), sum(map(solving_seconds, results)) / solving_seconds(unbroken)


def main() -> None:
    with tempfile.TemporaryDirectory(dir=".") as name:
        folder, graph = Path(name), generate(Team(), "segmentation3d", 10**7)
        in_turns, first = checkpoint_against_write(graph, folder)
        print(f"checkpoint / plain write and fsync: {in_turns:.2f} in turns, {first:.2f} for a run's first")
        files.write_graph(folder / "g.h5", graph, "hdf5")
        for phase in ("balancing", "finishing"):
            print(f"signal while {phase}: exit after {seconds_to_exit(folder / 'g.h5', folder, phase):.1f} s")
        print_header("Graph", "Ranks", "Pieces", "Solving time / unbroken")
        for ranks in (1, 2):
            for name, (pieces, ratio) in on_ranks(ranks, __spec__.name, folder).items():
                print_row([name, ranks, pieces, ratio])


def worker(folder: str) -> None:
    team, found = Team.of(None), {}
    for name in ("volume", "social", "levels", "mesh"):
        family, arcs = GRAPHS[name]
        graph = public_graph(generate(team, family, int(max(arcs, 4e6))))
        mpiflow.solve(graph)  # loads the kernels
        paths = (Path(folder, f"{name}-{team.size}-{k}.h5") for k in range(3))
        pieces, ratios = zip(*(chopped(graph, path) for path in paths), strict=True)
        found[name] = pieces[0], statistics.median(ratios)
    answer(team, found)


if __name__ == "__main__":
    worker(sys.argv[1]) if sys.argv[1:] else main()
