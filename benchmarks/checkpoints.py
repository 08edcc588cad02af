"""Measure what it costs to stop a run and to resume it.

On 10^7 arcs, this compares a checkpoint with a plain write of as many bytes, and times the exit after a
signal. On four smaller graphs, it compares a run in ten pieces with an unbroken one.
"""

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
from benchmarks.common import GRAPHS, print_answer, print_header, print_row, run_on_ranks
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

_PIECES = 10  # A run is stopped and resumed so that it falls into at most this many pieces.


def seconds_of_plain_write(path: Path, data: bytes) -> float:
    """Return the seconds that it takes to write `data` to a file and sync it. The file is then deleted."""
    start = time.perf_counter()
    with open(path, "wb") as file:
        file.write(data)
        os.fsync(file.fileno())
    seconds = time.perf_counter() - start
    path.unlink()
    return seconds


def checkpoint_against_write(graph: GraphRecord, folder: Path) -> tuple[float, float]:
    """Return the median time of a checkpoint over that of a plain write of the same bytes, in two cases.

    The first ratio is for a run's later checkpoints, which take turns with the plain writes. The second is
    for a run's first checkpoint. They differ because in a virtual machine the first use of a page can cost
    more than writing it. Taking turns, each gets the pages that the other freed, while a run's first
    checkpoint may get unused ones.
    """
    path = folder / "checkpoint.h5"
    options = Options(max_steps=5, checkpoint=path)
    checkpoints = Checkpoints(graph.team, options)
    checkpoints.take_fingerprints(graph)
    num_runs, num_turns = 5, 7
    checkpoint_seconds = np.zeros((num_runs, num_turns))
    plain_seconds = np.zeros((num_runs, num_turns))
    data = b""
    for run in range(num_runs):
        solver = Solver(graph, options, Watch(graph.team))
        solver.run(recover=False)
        for turn in range(num_turns):
            start = time.perf_counter()
            checkpoints.write(graph, snapshot_of(solver))
            checkpoint_seconds[run, turn] = time.perf_counter() - start
            if not data:
                data = path.read_bytes()
            path.unlink()
            plain_seconds[run, turn] = seconds_of_plain_write(folder / "plain", data)
    plain = np.median(plain_seconds)
    return np.median(checkpoint_seconds[:, 1:]) / plain, np.median(checkpoint_seconds[:, 0]) / plain


def seconds_to_exit(graph_file: Path, folder: Path, phase: str) -> float:
    """Send SIGTERM to a run on 2 ranks once it reports `phase`, and return the seconds until it exits."""
    command = [sys.executable, "-m", "mpiflow", "solve", str(graph_file)]
    command += ["-n", "2", "-o", str(folder / "r.h5")]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert process.stderr
        has_reached_phase = any(phase in line for line in process.stderr)  # waits for the first such line
        assert has_reached_phase
        start = time.perf_counter()
        process.send_signal(signal.SIGTERM)
        process.communicate()
    return time.perf_counter() - start


def solving_seconds(result: mpiflow.Result) -> float:
    """Return the seconds that a run spent on solving, which leaves out reading and building."""
    return sum(result.seconds.get(phase, 0) for phase in ("balancing", "finishing", "recovery"))


def solve_in_pieces(graph: mpiflow.Graph, checkpoint: Path) -> tuple[int, float]:
    """Solve a graph once without a break, and once with stops at evenly spaced steps. Collective.

    Return the number of pieces of the second run, and their solving time over that of the unbroken run.
    Reading and building recur in every piece, and are left out.
    """
    unbroken = mpiflow.solve(graph)
    limits = [unbroken.steps * piece // _PIECES for piece in range(1, _PIECES)]
    results = [mpiflow.solve(graph, checkpoint=checkpoint, max_steps=limits[0])]
    for limit in [*limits[1:], None]:
        if results[-1].status == "stopped":
            results.append(mpiflow.resume(checkpoint, graph, max_steps=limit))
    assert results[-1].value == unbroken.value
    return len(results), sum(map(solving_seconds, results)) / solving_seconds(unbroken)


def worker(folder: str) -> None:
    """Print for four graphs the number of pieces and the median ratio from `solve_in_pieces`. Collective."""
    team = Team.of(None)
    by_graph = {}
    for name in ("volume", "social", "levels", "mesh"):
        family, arcs = GRAPHS[name]
        graph = public_graph(generate(team, family, int(max(arcs, 4e6))))
        mpiflow.solve(graph)  # loads the kernels
        runs = [solve_in_pieces(graph, Path(folder, f"{name}-{team.size}-{k}.h5")) for k in range(3)]
        pieces, ratios = zip(*runs, strict=True)
        by_graph[name] = pieces[0], statistics.median(ratios)
    print_answer(team, by_graph)


def main() -> None:
    """Print the cost of a checkpoint, the time from a signal to the exit, and the cost of a run in pieces."""
    with tempfile.TemporaryDirectory(dir=".") as folder_name:
        folder = Path(folder_name)
        graph = generate(Team(), "segmentation3d", 10**7)
        in_turns, first = checkpoint_against_write(graph, folder)
        print(f"checkpoint / plain write and fsync: {in_turns:.2f} in turns, {first:.2f} for a run's first")
        files.write_graph(folder / "g.h5", graph, "hdf5")
        for phase in ("balancing", "finishing"):
            print(f"signal while {phase}: exit after {seconds_to_exit(folder / 'g.h5', folder, phase):.1f} s")
        print_header("Graph", "Ranks", "Pieces", "Solving time / unbroken")
        for ranks in (1, 2):
            for name, (pieces, ratio) in run_on_ranks(ranks, __spec__.name, folder).items():
                print_row([name, ranks, pieces, ratio])


if __name__ == "__main__":
    if len(sys.argv) > 1:
        worker(sys.argv[1])
    else:
        main()
