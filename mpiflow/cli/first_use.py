"""Easing the first run of a new installation, which must compile its kernels before they are cached."""

import atexit
import os
import subprocess
import sys

from mpiflow.cli import display
from mpiflow.parallel import launch, signals


def announce_compiling() -> None:
    """Arrange for a message before kernels are compiled, if the user is watching on a terminal."""
    if sys.stderr.isatty() or "MPIFLOW_TERMINAL_WIDTH" in os.environ:
        from mpiflow.compiled import kernel

        kernel.before_compiling.append(
            lambda: display.print_message("compiling kernels; an installation does this once")
        )


def start_second_compiler() -> None:
    """Start a background process that compiles the finisher's kernels into the cache, if they are missing.

    The run compiles its other kernels meanwhile, so this needs a second core and a writable cache. Call it
    before MPI starts, since some of MPI's network layers do not survive a fork.
    """
    from mpiflow.compiled.kernel import cache_folders, writable_cache_folder

    is_cached = any(any(folder.glob("discharge-*.kernel")) for folder in cache_folders())
    if not is_cached and launch.available_cores() > 1 and writable_cache_folder():
        compiler = subprocess.Popen(
            [sys.executable, "-m", "mpiflow.exact.warm_up"],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            preexec_fn=signals.die_with_parent,
        )
        atexit.register(compiler.kill)
