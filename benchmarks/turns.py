"""Speed-ups over one rank, from arrays in memory to the cut: on two real ranks, and on simulated ones.

The jobs stay up and take turns, since the host's speed drifts by more than most small graphs gain or lose.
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

from benchmarks.common import answer, arrays_in, graph_arguments, graph_files, print_header, print_row
from benchmarks.own_time import timed
from benchmarks.simulation import simulated_team, simulating_launcher
from mpiflow.compiled.arrays import release_memory
from mpiflow.parallel.launch import launcher
from mpiflow.parallel.team import Team
from mpiflow.run.watch import peak_bytes

_RUNS_A_TURN = 2  # the first pays for pages that a virtual machine has taken back in the meantime


def worker(kind: str, folder: str) -> None:
    """Each rank waits for paths on a pipe of its own, since waiting in MPI would hold a core."""
    team = simulated_team() if kind == "simulated" else Team.of(None)
    answer(team, "ready")
    with Path(folder, str(team.rank)).open() as requests:
        for line in requests:
            request = json.loads(line)
            arcs = arrays_in(request.pop("path"), Team() if request.pop("unconnected", False) else team)
            release_memory(2**62)
            Path("/proc/self/clear_refs").write_text("5")  # the peak starts again from what is resident now
            runs = [timed(arcs, cut_only=True, **request) for _ in range(request.pop("runs", _RUNS_A_TURN))]
            runs = list(map(max, zip(*team.gather(runs), strict=True)))  # the slowest rank counts
            peak = team.sum(peak_bytes())
            del arcs
            gc.collect()
            gc.freeze()  # which spares later collections the loaded kernels
            release_memory(2**62)
            team.max(0)
            answer(team, [*min(runs), peak])


@contextmanager
def job(kind: str, ranks: int, checkout: Path | None = None) -> Iterator[Callable[..., list]]:
    """Yield a function that has the job take a turn on a graph, and returns the seconds, the value and the
    peak bytes of all ranks together. Its keywords go to `solve`, except that with `unconnected` each rank
    solves the whole graph alone. The job may use another `checkout`."""
    command, environment = (simulating_launcher if kind == "simulated" else launcher)(ranks)
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        names = [Path(folder, str(rank)) for rank in range(ranks)]
        for name in names:
            os.mkfifo(name)
        command += [sys.executable, "-m", "mpi4py", "-m", "benchmarks.turns", "--worker", kind, folder]
        here = Path(__file__).resolve().parent
        Path(folder, "benchmarks").symlink_to(here)
        Path(folder, "mpiflow").symlink_to((checkout or here.parent).resolve() / "mpiflow")
        process = subprocess.Popen(
            command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE
        )
        stack.enter_context(process)

        def next_answer() -> list:
            return json.loads(process.stdout.readline() or sys.exit(f"{ranks} {kind} rank(s) failed"))

        next_answer()
        pipes = [stack.enter_context(name.open("w")) for name in names]

        def take_turn(path: Path, **options: object) -> list:
            for pipe in pipes:
                print(json.dumps({"path": str(path.resolve()), **options}), file=pipe, flush=True)
            return next_answer()

        yield take_turn


def main() -> None:
    parser = graph_arguments(__doc__)
    parser.add_argument("--ranks", type=int, nargs="*", default=[4, 16, 64], help="to simulate")
    parser.add_argument("--turns", type=int, default=4, help="the quickest run counts")
    args = parser.parse_args()
    paths, rows = dict(graph_files(args)), []
    kinds = [("real", 1), ("real", 2), *(("simulated", ranks) for ranks in args.ranks)]
    with ExitStack() as stack:
        jobs = [stack.enter_context(job(*kind)) for kind in kinds]
        print_header("Graph", *(f"Speed-up on {ranks}, {kind}" for kind, ranks in kinds[1:]))
        for name, path in paths.items():
            turns = [[take_turn(path) for take_turn in jobs] for _ in range(args.turns)]
            if len({value for turn in turns for _, value, _ in turn}) > 1:
                raise SystemExit(f"{name}: the values differ between rank counts")
            alone, *others = (min(runs)[0] for runs in zip(*turns, strict=True))
            rows.append([alone / seconds for seconds in others])
            print_row([name, *rows[-1]])
    print_row(["least", *map(min, zip(*rows, strict=True))])


if __name__ == "__main__":
    worker(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main()
