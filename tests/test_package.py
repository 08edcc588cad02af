import ast
import sys

import networkx as nx
import surface
from shell import ROOT, run

import mpiflow

PACKAGE = ROOT / "mpiflow"
# Each may import only those after it.
LAYERS = """
    __main__ cli cluster library jobs inspection tracking parametric run exact balancing network partition
    models formats text storage graph parallel compiled errors
""".split()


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


def imports_of(path):
    """The modules that a file imports, at any depth."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                inner = ROOT.joinpath(*node.module.split("."), alias.name)
                is_module = inner.is_dir() or inner.with_suffix(".py").exists()
                yield f"{node.module}.{alias.name}" if is_module else node.module


def import_graph():
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): set(
            imports_of(path)
        )
        for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}
    }


def test_imports_point_down_the_layers():
    for module, imports in import_graph().items():
        layer = module.split(".")[1]
        for top, *rest in (name.split(".") for name in imports):
            assert top != "mpi4py" or layer == "parallel", module
            if top == "mpiflow" and rest:
                assert LAYERS.index(rest[0]) >= LAYERS.index(layer), (module, rest)


def test_no_modules_import_each_other():
    assert not list(nx.simple_cycles(nx.DiGraph(import_graph())))


def test_no_loose_module_stands_beside_the_folders():
    assert {path.name for path in PACKAGE.glob("*.py")} == {"__init__.py", "__main__.py", "errors.py"}


def released_surface():
    return {
        line for pin in (ROOT / "tests/stored").glob("surface-*.txt") for line in pin.read_text().splitlines()
    }


def test_the_released_surface_is_all_there():
    present = surface.lines()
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
