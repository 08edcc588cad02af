"""What stopping costs on 10^7 arcs: a checkpoint against a plain write, a signal, and a run in ten pieces."""

import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mpiflow
from benchmarks.common import GRAPHS, print_header, print_row
from mpiflow import formats
from mpiflow.graph.generators import generate
from mpiflow.parallel.team import Team

_PIECES = 10


def plain_write(path: Path, size: int) -> float:
    data, start = os.urandom(size), time.perf_counter()
    with open(path, "wb") as file:
        file.write(data)
        os.fsync(file.fileno())
    seconds = time.perf_counter() - start
    path.unlink()
    return seconds


def checkpoint_against_write(graph: mpiflow.Graph, folder: Path) -> list[float]:
    """The ratios of the median times and of the best. In a virtual machine the first use of a page can cost
    more than writing it, and the plain write never pays that, since it gets the pages that the run freed."""
    ours, plain = [], []
    for repeat in range(15):
        path = folder / f"{repeat}.h5"
        ours.append(mpiflow.solve(graph, max_steps=5, cut_only=True, checkpoint=path).seconds["checkpoint"])
        plain.append(plain_write(folder / "plain", path.stat().st_size))
        path.unlink()
    return [pick(ours) / pick(plain) for pick in (statistics.median, min)]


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
        median, best = checkpoint_against_write(graph, folder)
        print(f"checkpoint / plain write and fsync: {median:.2f} in the median, {best:.2f} at best")
        formats.write_graph(folder / "g.h5", graph, "hdf5")
        for phase in ("balancing", "finishing"):
            print(f"signal while {phase}: exit after {seconds_to_exit(folder / 'g.h5', folder, phase):.1f} s")
        print_header("Graph", "Pieces", "Solving time / unbroken")
        for name in ("volume", "social", "levels", "mesh"):
            print_row([name, *chopped(generate(Team(), GRAPHS[name][0], 10**7), folder / f"{name}.h5")])


if __name__ == "__main__":
    main()
