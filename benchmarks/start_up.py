"""Compare the time of `mpiflow solve` on a tiny graph, and of `--help`, with importing the dependencies."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mpiflow

_IMPORTS = "import numpy, scipy, h5py, numba, pymetis, rich, mpi4py.MPI"


def seconds_of_python(arguments: list[str], folder: str) -> float:
    """Return the seconds that a new Python process with these `arguments` takes, when run in `folder`."""
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    """Print the ratios of the median times, and the time of a first `solve`, which compiles its kernels."""
    compileall.compile_dir(Path(mpiflow.__file__).parent, quiet=1)  # to bytecode, as pip does
    import_command = ["-c", _IMPORTS]
    solve_command = ["-m", "mpiflow", "solve", "tiny.max", "-o", "r.h5"]
    help_command = ["-m", "mpiflow", "--help"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tiny.max").write_text("p max 4 3\nn 1 s\nn 4 t\na 1 2 5\na 2 3 3\na 3 4 4\n")
        os.environ["MPIFLOW_CACHE_DIR"] = f"{folder}/kernels"  # an empty cache, as after an installation
        first = seconds_of_python(solve_command, folder)
        commands = import_command, solve_command, help_command
        turns = [[seconds_of_python(command, folder) for command in commands] for _ in range(11)]
    imports, solve, usage = map(statistics.median, zip(*turns, strict=True))
    print(f"solve / imports: {solve / imports:.2f}; --help / imports: {usage / imports:.2f}")
    print(f"the first solve of an installation: {first:.1f} s")


if __name__ == "__main__":
    main()
