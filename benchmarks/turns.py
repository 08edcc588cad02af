"""Measure the speed-up over one rank, from arrays in memory to the cut, on two real and many simulated ranks.

There is one MPI job for each rank count. The jobs stay up and take turns, since the host's speed drifts by
more than most small graphs gain or lose.
"""

import gc
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.common import (
    barrier,
    graph_arguments,
    graph_files,
    load_arrays,
    print_answer,
    print_header,
    print_row,
    release_freed_memory,
    reset_peak_memory,
)
from benchmarks.own_time import time_solve
from benchmarks.simulation import simulated_team, simulating_launcher
from mpiflow.parallel.launch import launcher
from mpiflow.parallel.team import Team
from mpiflow.run.watch import peak_bytes

# A turn needs more than one run, because its first pays for pages that a virtual machine has taken back in
# the meantime. More runs give a steadier time, but take longer.
_RUNS_PER_TURN = 2


class Turn(NamedTuple):
    """What a job measured in one turn on a graph."""

    seconds: float  # of the quickest run
    value: int | float  # of the flow
    total_peak_bytes: int  # summed over the ranks


def worker(clock: str, folder: str) -> None:
    """Take a turn for each request that `standing_job` sends, and print what it measured. Collective.

    `clock` is "real" or "simulated". Each rank reads the requests from a named pipe of its own in `folder`,
    since waiting in MPI would hold a core.
    """
    team = simulated_team() if clock == "simulated" else Team.of(None)
    print_answer(team, "ready")
    with Path(folder, str(team.rank)).open() as requests:
        for line in requests:
            options = json.loads(line)
            path = options.pop("path")
            is_unconnected = options.pop("unconnected", False)
            num_runs = options.pop("runs", _RUNS_PER_TURN)
            arrays = load_arrays(path, Team() if is_unconnected else team)
            reset_peak_memory()
            own_runs = [time_solve(arrays, cut_only=True, **options) for _ in range(num_runs)]
            # In each run the slowest rank counts.
            runs = [max(by_rank) for by_rank in zip(*team.gather(own_runs), strict=True)]
            seconds, value = min(runs)
            total_peak_bytes = team.sum(peak_bytes())
            del arrays
            gc.collect()
            gc.freeze()  # so that later collections need not scan the objects of the loaded kernels
            release_freed_memory()
            barrier(team)
            print_answer(team, Turn(seconds, value, total_peak_bytes))


@contextmanager
def standing_job(clock: str, ranks: int, checkout: Path | None = None) -> Iterator[Callable[..., Turn]]:
    """Start an MPI job that waits for work, and yield a function that has it take a turn on a graph.

    `clock` is "real" or "simulated". With a `checkout`, the job runs the mpiflow in that folder.

    The function takes the graph's path and returns a `Turn`. Its keyword `runs` gives the number of runs, and
    with `unconnected` each rank solves the whole graph alone. Other keywords go to `mpiflow.solve`.
    """
    command, environment = simulating_launcher(ranks) if clock == "simulated" else launcher(ranks)
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        pipe_paths = [Path(folder, str(rank)) for rank in range(ranks)]
        for pipe_path in pipe_paths:
            os.mkfifo(pipe_path)
        command += [sys.executable, "-m", "mpi4py", "-m", "benchmarks.turns", "--worker", clock, folder]
        # The job runs in `folder`, so these links decide which code it imports.
        here = Path(__file__).resolve().parent
        Path(folder, "benchmarks").symlink_to(here)
        Path(folder, "mpiflow").symlink_to((checkout or here.parent).resolve() / "mpiflow")
        process = subprocess.Popen(
            command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE
        )
        stack.enter_context(process)

        def next_answer() -> Any:
            """Wait for the job's next line of JSON, and return its value. Exit if the job has ended."""
            line = process.stdout.readline()
            if not line:
                sys.exit(f"{ranks} {clock} rank(s) failed")
            return json.loads(line)

        next_answer()  # "ready"
        pipes = [stack.enter_context(pipe_path.open("w")) for pipe_path in pipe_paths]

        def take_turn(path: Path, **options: object) -> Turn:
            """Send every rank the request to solve the graph at `path`, and return what the job measured."""
            for pipe in pipes:
                print(json.dumps({"path": str(path.resolve()), **options}), file=pipe, flush=True)
            return Turn(*next_answer())

        yield take_turn


def main() -> None:
    """Print each graph's speed-up on each rank count, and then the least speed-up in each column."""
    parser = graph_arguments(__doc__)
    parser.add_argument("--ranks", type=int, nargs="*", default=[4, 16, 64], help="to simulate")
    parser.add_argument("--turns", type=int, default=4, help="the quickest run counts")
    args = parser.parse_args()
    paths = dict(graph_files(args))
    setups = [("real", 1), ("real", 2)] + [("simulated", ranks) for ranks in args.ranks]
    rows = []
    with ExitStack() as stack:
        jobs = [stack.enter_context(standing_job(clock, ranks)) for clock, ranks in setups]
        print_header("Graph", *(f"Speed-up on {ranks}, {clock}" for clock, ranks in setups[1:]))
        for name, path in paths.items():
            turns_by_job = [[] for _ in jobs]
            for _ in range(args.turns):
                for take_turn, turns in zip(jobs, turns_by_job, strict=True):
                    turns.append(take_turn(path))
            if len({turn.value for turns in turns_by_job for turn in turns}) > 1:
                raise SystemExit(f"{name}: the values differ between rank counts")
            seconds_alone, *other_seconds = [min(turn.seconds for turn in turns) for turns in turns_by_job]
            speed_ups = [seconds_alone / seconds for seconds in other_seconds]
            rows.append(speed_ups)
            print_row([name, *speed_ups])
    print_row(["least", *map(min, zip(*rows, strict=True))])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(*sys.argv[2:])
    else:
        main()
