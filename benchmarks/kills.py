"""Kill runs at random moments, and check that each resumes to the right answer from its latest checkpoint."""

import argparse
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mpiflow
from mpiflow.formats import files
from mpiflow.graph.generators import generate
from mpiflow.inspection.verify import verify
from mpiflow.parallel.team import Team
from mpiflow.run.checkpoint import read_checkpoint


def _family(pid: int) -> list[int]:
    try:
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except OSError:
        return []
    return [pid, *(member for child in children for member in _family(int(child)))]


def _published_steps(path: Path) -> int:
    """Fails unless the file is whole."""
    snapshot, whole = read_checkpoint(Team(), path)
    assert whole, f"{path} is damaged"
    return int(snapshot.facts["steps"])


def _kill_one_run(graph_file: Path, folder: Path, dice: random.Random) -> int:
    """Start a run that does little but write checkpoints, and kill it. Returns steps seen published."""
    checkpoint, method = (
        folder / "c.h5",
        dice.choice(["auto", "auto", "concurrent", "accelerated", "randomized"]),
    )
    options = [
        "--checkpoint",
        checkpoint,
        "--checkpoint-every",
        "0s",
        "-o",
        folder / "r.h5",
        "--method",
        method,
    ]
    command = [sys.executable, "-m", "mpiflow", "solve", graph_file, "-n", dice.randint(1, 3), *options]
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while not checkpoint.exists():
        assert process.poll() is None or checkpoint.exists(), "the run failed by itself"
        time.sleep(0.002)
    time.sleep(dice.uniform(0, 0.3))
    os.link(checkpoint, folder / "seen.h5")
    if (family := _family(process.pid)) and process.poll() is None:
        os.kill(dice.choice(family), signal.SIGKILL)
    process.wait(60)
    while any(Path(f"/proc/{pid}/cwd").exists() for pid in family):
        time.sleep(0.01)
    return _published_steps(folder / "seen.h5") if process.returncode else -1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    dice, kills, mid_write = random.Random(args.seed), 0, 0
    with tempfile.TemporaryDirectory() as scratch:
        graph_file = Path(scratch, "graph.h5")
        files.write_graph(graph_file, generate(Team(), "mesh", 400_000), "hdf5")
        graph = mpiflow.read_graph(graph_file)
        while kills < args.kills:
            with tempfile.TemporaryDirectory(dir=scratch) as name:
                folder = Path(name)
                if (seen := _kill_one_run(graph_file, folder, dice)) < 0:
                    continue  # it ended first
                kills, mid_write = kills + 1, mid_write + any(folder.glob(".*.partial"))
                assert _published_steps(folder / "c.h5") >= seen, "a published checkpoint was lost"
                mpiflow.resume(folder / "c.h5", graph, method="auto", checkpoint=None, checkpoint_every=None)
                assert "both are optimal" in verify(graph, folder / "r.h5")
    print(f"{kills} kills, {mid_write} of them in mid-write: each resumed to a verified result")


if __name__ == "__main__":
    main()
