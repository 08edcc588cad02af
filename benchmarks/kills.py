"""Kill runs at random moments, and check that each resumes from its last checkpoint to a verified result."""

import argparse
import multiprocessing
import os
import random
import select
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

import mpiflow
from benchmarks import spawner
from mpiflow.formats import files
from mpiflow.graph.generators import generate
from mpiflow.inspection.verify import verify
from mpiflow.inspection.verify_levels import verify_levels
from mpiflow.library.graph import public_graph, record_of
from mpiflow.parallel.launch import launcher
from mpiflow.parallel.team import Team
from mpiflow.run.checkpoint import read_checkpoint

# Each run draws its method from these, so three runs in four use "auto".
_METHODS = ("auto",) * 9 + ("concurrent", "accelerated", "randomized")
# The paper's methods may not end for a very long time. They are killed within this many seconds, until a run
# on the same graph and ranks has ended and so given a duration.
_DEFAULT_DURATION = 0.5
# A run that should end by itself is still killed after this many seconds.
_TIME_OUT = 600


def _checkpoint_facts(path: Path) -> dict:
    """Return the facts that a checkpoint stores, such as its phase and steps. Fail if the file is damaged."""
    snapshot, is_intact = read_checkpoint(Team(), path)
    assert is_intact, f"{path} is damaged"
    return snapshot.facts


def _run_and_kill(
    address: str, graph: Path, folder: Path, ranks: int, method: str, seconds: float, victim: int
) -> bool:
    """Start a run that saves at every step, and kill it after `seconds`. Return False if it ended earlier.

    The ranks come from the spawner at `address`. `victim` is the position, in the order in which they
    started, of the one that dies first. The `method` "levels" runs that verb instead of `solve`.

    In `folder`, the checkpoint is c.h5 and the result r.h5. seen.h5 is the checkpoint that existed just
    before the kill.
    """
    command, environment = launcher(ranks) if ranks > 1 else ([], None)
    words = ["levels", graph] if method == "levels" else ["solve", graph, "--method", method]
    words += ["-q", "--json", "-o", folder / "r.h5"]
    words += ["--checkpoint", folder / "c.h5", "--checkpoint-every", "0s"]
    # Graphs this small move to rank 0, unless a partition is named. The random victim decides that too.
    if victim % 2 == 1:
        words += ["--partition", "block"]
    command += [sys.executable, "-IS", spawner.__file__, address, *map(str, words)]
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        assert process.stdout
        # Each stand-in prints the process id of its rank. A pidfd becomes readable when its process ends.
        pidfds = [os.pidfd_open(int(process.stdout.readline())) for _ in range(ranks)]
        ended, _, _ = select.select(pidfds, [], [], seconds)
        if not ended:
            with suppress(FileNotFoundError):
                os.link(folder / "c.h5", folder / "seen.h5")
            # The other ranks follow the victim a moment later, as under any launcher.
            for pidfd in pidfds[victim:] + pidfds[:victim]:
                with suppress(ProcessLookupError):
                    signal.pidfd_send_signal(pidfd, signal.SIGKILL)
                time.sleep(0.005)
        for pidfd in pidfds:
            select.select([pidfd], [], [])
            os.close(pidfd)
        process.kill()
    return not ended


def _check_result(graph: mpiflow.Graph, folder: Path, expected_levels: np.ndarray | None) -> None:
    """Assert that the result in `folder` passes verification.

    For a run of `levels`, it must also equal `expected_levels`, which come from an unbroken run. For a run of
    `solve`, those are None.
    """
    if expected_levels is None:
        assert "both are optimal" in verify(record_of(graph), folder / "r.h5")
    else:
        assert "all levels are right" in verify_levels(record_of(graph), folder / "r.h5")
        result = mpiflow.read_result(folder / "r.h5", comm=graph.team)
        assert np.array_equal(_level_fractions(result), expected_levels)


def _level_fractions(result) -> np.ndarray:
    """Return a row for each vertex, with the numerator and the denominator of its level."""
    return np.c_[result.numerator, result.denominator]


def _finish_killed_run(graph: mpiflow.Graph, folder: Path, start_anew: Callable) -> str:
    """Finish a killed run in this process, and return a few words on how far it had come.

    The run resumes from the checkpoint in `folder`, which must be no older than the one seen before the kill.
    If there is no checkpoint, `start_anew` solves the graph from the start.
    """
    checkpoint, seen = folder / "c.h5", folder / "seen.h5"
    if not checkpoint.exists():
        start_anew(graph, checkpoint=checkpoint, output=folder / "r.h5")
        return "before the first checkpoint"
    facts = _checkpoint_facts(checkpoint)
    if seen.exists():
        assert facts["steps"] >= _checkpoint_facts(seen)["steps"]
    mpiflow.resume(checkpoint, graph, method="auto", checkpoint_every=None)
    if facts["phase"] == "levels":
        return f"in round {facts['counters']['rounds']}"
    return facts["phase"]


def _serve_silently(listener: socket.socket) -> None:
    """Run the spawner for ever, and discard the standard output and errors of the ranks that it forks."""
    for descriptor in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    spawner.serve(listener)


def _load_kernels(graph: mpiflow.Graph, folder: Path) -> None:
    """Stop and resume every method once, so that ranks forked from this process have the kernels loaded.

    Kernels that only run on several ranks are not reached. The ranks load those from the cache.
    """
    for method in set(_METHODS):
        mpiflow.solve(graph, method, max_steps=2, checkpoint=folder / f"{method}.h5")
        mpiflow.resume(folder / f"{method}.h5", graph, method="auto", output=folder / "r.h5")


def _write_graphs(folder: Path) -> dict[Path, mpiflow.Graph]:
    """Generate two small graphs and write them into `folder`. Return each graph by the path of its file."""
    graphs = {}
    for family in ("mesh", "seeded"):
        path = folder / f"{family}.h5"
        graphs[path] = public_graph(generate(Team(), family, 30_000))
        files.write_graph(path, record_of(graphs[path]), "hdf5")
    return graphs


def main() -> None:
    """Kill, finish and check runs until there were enough kills, and print where the kills struck."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--levels", action="store_true", help="kill runs for the levels, not for a flow")
    args = parser.parse_args()
    methods = ("levels",) if args.levels else _METHODS
    start_anew = mpiflow.levels if args.levels else mpiflow.solve
    rng = random.Random(args.seed)
    kills_by_phase = Counter()
    kills_in_mid_write = 0
    durations = {}  # of the latest run that ended by itself, for each graph and number of ranks
    with tempfile.TemporaryDirectory() as scratch, socket.socket(socket.AF_UNIX) as listener:
        graphs = _write_graphs(Path(scratch))
        _load_kernels(graphs[Path(scratch, "seeded.h5")], Path(scratch))
        expected_levels = {}
        if args.levels:
            expected_levels = {
                path: _level_fractions(mpiflow.levels(graph)) for path, graph in graphs.items()
            }
        address = f"{scratch}/spawner"
        listener.bind(address)
        listener.listen()
        context = multiprocessing.get_context("fork")
        context.Process(target=_serve_silently, args=(listener,), daemon=True).start()
        while kills_by_phase.total() < args.kills:
            path, ranks, method = rng.choice(list(graphs)), rng.randint(1, 3), rng.choice(methods)
            with tempfile.TemporaryDirectory(dir=scratch) as folder_name:
                folder = Path(folder_name)
                start = time.monotonic()
                if (path, ranks) not in durations and method in ("auto", "levels"):
                    seconds = _TIME_OUT  # this run is left alone, to learn how long one lasts
                else:
                    seconds = rng.uniform(0, durations.get((path, ranks), _DEFAULT_DURATION))
                victim = rng.randrange(ranks)
                if _run_and_kill(address, path, folder, ranks, method, seconds, victim):
                    if any(folder.glob(".*.partial")):
                        kills_in_mid_write += 1
                    phase = _finish_killed_run(graphs[path], folder, start_anew)
                    kills_by_phase[phase] += 1
                    _check_result(graphs[path], folder, expected_levels.get(path))
                else:
                    _check_result(graphs[path], folder, expected_levels.get(path))
                    durations[path, ranks] = time.monotonic() - start
    print(
        f"{kills_by_phase.total()} kills, {kills_in_mid_write} of them in mid-write: "
        "each resumed to a verified result"
    )
    print(", ".join(f"{count} {phase}" for phase, count in kills_by_phase.most_common()))


if __name__ == "__main__":
    main()
