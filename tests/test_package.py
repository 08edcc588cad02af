"""What importing the package does, and the surface that its releases have promised."""

import re
import sys
from argparse import Namespace

import surface
from shell import ROOT, run

import mpiflow
from mpiflow.cli.verbs import scale


def test_the_library_starts_no_mpi_and_installs_no_hooks():
    code = """if True:
        import signal, sys
        hooks = lambda: (sys.excepthook, [signal.getsignal(number) for number in (2, 10, 15)])
        before = hooks()
        import mpiflow
        assert "numpy" not in sys.modules
        print(mpiflow.solve(mpiflow.Graph.from_arcs([0, 1], [1, 2], [3, 2], source=0, sink=2)).value)
        assert "mpi4py.MPI" not in sys.modules and hooks() == before
    """
    assert run([sys.executable, "-c", code]).stdout == "2\n"


def test_public_names():
    assert all(getattr(mpiflow, name).__doc__ for name in mpiflow.__all__)


def released_surface():
    return {
        line for pin in (ROOT / "tests/stored").glob("surface-*.txt") for line in pin.read_text().splitlines()
    }


def values_that_scale_takes():
    """Yield the lines for the released choices of two flags, which now take lists and files as well."""
    for line in released_surface():
        if match := re.fullmatch(r"mpiflow scale (--method|--partition) (\w+)", line):
            flag, value = match.groups()
            args = surface.VERBS["scale"].parse_args(["strong", "g.h5", flag, value], Namespace(verb="scale"))
            if getattr(scale._request(args, 2, args.method[0]).options, flag[2:]) == value:
                yield line


def test_the_released_surface_is_all_there():
    present = surface.lines() | set(values_that_scale_takes())
    # A flag or an argument may stop being required.
    assert not {
        line for line in released_surface() - present if line.removesuffix(" required") not in present
    }


def test_nothing_new_is_required_of_released_calls():
    released = released_surface()
    for line in surface.lines() - released:
        if line.endswith(" required"):
            owner = line.partition("(")[0] if "(" in line else " ".join(line.split()[:2]) + " -h"
            assert owner not in released, line


def test_kernels_compile_without_the_private_part_of_numba(tmp_path):
    code = """if True:
        import types
        from mpiflow.compiled import kernel, numbering
        kernel.codegen = types.SimpleNamespace(CPUCodeLibrary=object)
        print(len(numbering.mixed(numbering.np.arange(3))))
    """
    assert run([sys.executable, "-c", code], MPIFLOW_CACHE_DIR=str(tmp_path)).stdout == "3\n"
