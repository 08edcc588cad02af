"""What the command line does about compiling, which a new installation needs once."""

import atexit
import os
import subprocess
import sys

from mpiflow.cli import display
from mpiflow.parallel import launch, signals


def announce_compiling() -> None:
    if sys.stderr.isatty() or "MPIFLOW_TERMINAL_WIDTH" in os.environ:
        from mpiflow.compiled import kernel

        kernel.before_compiling.append(
            lambda: display.say("compiling kernels; an installation does this once")
        )


def start_second_compiler() -> None:
    """Before MPI starts, since some of its networks do not survive a fork."""
    from mpiflow.compiled.kernel import cache_folders, writable_cache_folder

    is_new = not any(any(folder.glob("discharge-*.kernel")) for folder in cache_folders())
    if is_new and launch.available_cores() > 1 and writable_cache_folder():
        command = [sys.executable, "-m", "mpiflow.exact.warm_up"]
        quiet = subprocess.DEVNULL
        helper = subprocess.Popen(
            command, stdin=quiet, stdout=quiet, stderr=quiet, preexec_fn=signals.die_with_parent
        )
        atexit.register(helper.kill)
