"""Many processes that meet a cold cache of kernels at once."""

import os
import subprocess
import sys

# Compiling lasts until all four have asked for the kernel, and loading until the other three all load it.
PROGRAM = """
import os, sys, time
from pathlib import Path
from numba.core import compiler
import numpy as np
from mpiflow.compiled import kernel
from mpiflow.parallel.route import owners

def meet(name, count):
    Path(f"{name}-{os.getpid()}").touch()
    while len(list(Path().glob(f"{name}-*"))) < count:
        time.sleep(0.01)

save, rebuild = kernel._KernelCache.save_overload, compiler.CompileResult._rebuild
kernel.before_compiling.append(lambda: meet("asked", 4))
kernel._KernelCache.save_overload = lambda *given: (time.sleep(1), meet("compiled", 1), save(*given))
compiler.CompileResult._rebuild = lambda *given: (meet("loading", 3), rebuild(*given))[1]
print(owners(np.array([0, 5, 9]), np.array([7])))
"""


def test_one_compiles_and_the_others_then_load_side_by_side(here):
    environment = os.environ | {"MPIFLOW_CACHE_DIR": str(here / "cache")}
    command = [sys.executable, "-c", PROGRAM]
    processes = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) for _ in range(4)]
    try:
        assert [process.communicate(timeout=120)[0] for process in processes] == [b"[1]\n"] * 4
    finally:
        for process in processes:
            process.kill()
    assert len(list(here.glob("compiled-*"))) == 1
