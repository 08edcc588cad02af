import ast
import sys

from shell import ROOT, run

import mpiflow

# Each may import only those before it.
LAYERS = """
    errors arrays options kernel parallel graph certificate phase balancing exact result watch storage formats
    partition solver api tracking adapters verify describe doctor plotting slurm scaling cli __main__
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


def test_imports_point_one_way():
    package = ROOT / "mpiflow"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                top, *rest = node.module.split(".")
                assert top != "mpi4py" or layer == "parallel", path
                for imported in (
                    (rest[:1] or [alias.name for alias in node.names]) if top == "mpiflow" else []
                ):
                    assert LAYERS.index(imported) <= LAYERS.index(layer), (path, imported)
