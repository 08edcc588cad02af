"""`mpiflow solve` on a tiny graph against importing its dependencies."""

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


def main() -> None:
    compileall.compile_dir(Path(mpiflow.__file__).parent, quiet=1)  # as pip does
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tiny.max").write_text("p max 4 3\nn 1 s\nn 4 t\na 1 2 5\na 2 3 3\na 3 4 4\n")

        def seconds(*arguments: str) -> float:
            start = time.perf_counter()
            subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
            return time.perf_counter() - start

        commands = [
            ("-c", _IMPORTS),
            ("-m", "mpiflow", "solve", "tiny.max", "-o", "r.h5"),
            ("-m", "mpiflow", "--help"),
        ]
        os.environ["MPIFLOW_CACHE_DIR"] = f"{folder}/kernels"
        first = seconds(*commands[1])
        rounds = [[seconds(*command) for command in commands] for _ in range(11)]
    imports, solve, usage = map(statistics.median, zip(*rounds, strict=True))
    print(f"solve / imports: {solve / imports:.2f}; --help / imports: {usage / imports:.2f}")
    print(f"the first solve of an installation: {first:.1f} s")


if __name__ == "__main__":
    main()
