"""Kill runs at random moments, and check that each goes on from its last checkpoint to a verified result."""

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

_METHODS = ("auto",) * 9 + ("concurrent", "accelerated", "randomized")
_ENDLESS_SECONDS = 0.5  # the paper's methods are killed within this


def _facts(path: Path) -> dict:
    """Fails unless the file is whole."""
    snapshot, whole = read_checkpoint(Team(), path)
    assert whole, f"{path} is damaged"
    return snapshot.facts


def _run(
    address: str, graph: Path, folder: Path, ranks: int, method: str, seconds: float, victim: int
) -> bool:
    """A run that saves at every step, and loses a rank after `seconds`. Returns whether it did."""
    command, variables = launcher(ranks) if ranks > 1 else ([], None)
    words = ["levels", graph] if method == "levels" else ["solve", graph, "--method", method]
    words += ["-q", "--json", "-o", folder / "r.h5"]
    words += ["--checkpoint", folder / "c.h5", "--checkpoint-every", "0s"]
    # Graphs this small move to rank 0, unless a partition is named.
    words += ["--partition", "block"] * (victim % 2)
    command += [sys.executable, "-IS", spawner.__file__, address, *map(str, words)]
    with subprocess.Popen(
        command, env=variables, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        assert process.stdout
        handles = [os.pidfd_open(int(process.stdout.readline())) for _ in range(ranks)]
        is_killed = not select.select(handles, [], [], seconds)[0]
        if is_killed:
            with suppress(FileNotFoundError):
                os.link(folder / "c.h5", folder / "seen.h5")
            # The others follow a moment later, as under any launcher.
            for handle in handles[victim:] + handles[:victim]:
                with suppress(ProcessLookupError):
                    signal.pidfd_send_signal(handle, signal.SIGKILL)
                time.sleep(0.005)
        for handle in handles:
            select.select([handle], [], [])
            os.close(handle)
        process.kill()
    return is_killed


def _check(graph: mpiflow.Graph, folder: Path, levels: np.ndarray | None) -> None:
    """`levels` are those of an unbroken run."""
    if levels is None:
        assert "both are optimal" in verify(record_of(graph), folder / "r.h5")
    else:
        assert "all levels are right" in verify_levels(record_of(graph), folder / "r.h5")
        assert np.array_equal(_fractions(mpiflow.read_result(folder / "r.h5", comm=graph.team)), levels)


def _fractions(found) -> np.ndarray:
    return np.c_[found.numerator, found.denominator]


def _go_on(graph: mpiflow.Graph, folder: Path, start: Callable) -> str:
    """Returns where the run had been."""
    checkpoint, place = folder / "c.h5", "before the first checkpoint"
    if checkpoint.exists():
        facts = _facts(checkpoint)
        assert not (folder / "seen.h5").exists() or facts["steps"] >= _facts(folder / "seen.h5")["steps"]
        place = f"in round {facts['counters']['rounds']}" if facts["phase"] == "levels" else facts["phase"]
        mpiflow.resume(checkpoint, graph, method="auto", checkpoint_every=None)
    else:
        start(graph, checkpoint=checkpoint, output=folder / "r.h5")
    return place


def _serve(listener: socket.socket) -> None:
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    spawner.serve(listener)


def _load_kernels(graph: mpiflow.Graph, folder: Path) -> None:
    """Those that only several ranks use come from the cache of compiled ones."""
    for method in set(_METHODS):
        mpiflow.solve(graph, method, max_steps=2, checkpoint=folder / f"{method}.h5")
        mpiflow.resume(folder / f"{method}.h5", graph, method="auto", output=folder / "r.h5")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--levels", action="store_true", help="kill runs for the levels, not for a flow")
    args = parser.parse_args()
    methods, begin = (("levels",), mpiflow.levels) if args.levels else (_METHODS, mpiflow.solve)
    dice, places, mid_write, lasts = random.Random(args.seed), Counter(), 0, {}
    with tempfile.TemporaryDirectory() as scratch, socket.socket(socket.AF_UNIX) as listener:
        graphs = {
            Path(scratch, f"{family}.h5"): public_graph(generate(Team(), family, 30_000))
            for family in ("mesh", "seeded")
        }
        for path, graph in graphs.items():
            files.write_graph(path, record_of(graph), "hdf5")
        _load_kernels(graph, Path(scratch))
        levels = {path: _fractions(mpiflow.levels(graph)) for path, graph in graphs.items() if args.levels}
        listener.bind(address := f"{scratch}/spawner")
        listener.listen()
        multiprocessing.get_context("fork").Process(target=_serve, args=(listener,), daemon=True).start()
        while places.total() < args.kills:
            path, ranks, method = dice.choice(list(graphs)), dice.randint(1, 3), dice.choice(methods)
            with tempfile.TemporaryDirectory(dir=scratch) as name:
                # The first run of each kind is left alone, to learn how long one lasts.
                kind, start = (path, ranks), time.monotonic()
                is_trial = kind not in lasts and method in ("auto", "levels")
                seconds = 600 if is_trial else dice.uniform(0, lasts.get(kind, _ENDLESS_SECONDS))
                if not _run(address, path, Path(name), ranks, method, seconds, dice.randrange(ranks)):
                    _check(graphs[path], Path(name), levels.get(path))
                    lasts[kind] = time.monotonic() - start
                    continue
                mid_write += any(Path(name).glob(".*.partial"))
                places[_go_on(graphs[path], Path(name), begin)] += 1
                _check(graphs[path], Path(name), levels.get(path))
    print(f"{places.total()} kills, {mid_write} of them in mid-write: each resumed to a verified result")
    print(", ".join(f"{count} {place}" for place, count in places.most_common()))


if __name__ == "__main__":
    main()
