"""The rules for the layout of the package, which docs/architecture.md states."""

import ast
import re

import networkx as nx
import pytest
from shell import ROOT

import mpiflow

PACKAGE = ROOT / "mpiflow"
# Each may import only those after it.
LAYERS = """
    __main__ cli cluster library jobs batches inspection tracking parametric expansion reductions run exact
    balancing network partition models formats text storage graph parallel compiled errors
""".split()
# The only places that may import a module whose name is computed, with the expression that each may use.
COMPUTED_IMPORTS = {
    "mpiflow.cli": "f'{verbs.__name__}.{found.name}'",  # every module in its own folder of verbs
    "mpiflow.jobs.registry": "f'{kinds.__name__}.{module.name}'",  # every module in its own folder of kinds
    "mpiflow.text.containers": "module",  # an optional library, whose name the caller gives as plain text
}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path.read_text()
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}
}


def is_module(name):
    path = ROOT.joinpath(*name.split("."))
    return path.is_dir() or path.with_suffix(".py").exists()


def names_an_inner_module(node):
    is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return is_text and re.fullmatch(r"mpiflow(\.\w+)+", node.value) and is_module(node.value)


def imports_of(module, source):
    """Yield the names of all modules that a source imports, by a statement at any depth or by importlib."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                if node.module == "mpiflow" and alias.name in mpiflow.__all__:
                    yield "mpiflow.library"
                else:
                    yield inner if is_module(inner) else node.module
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "mpiflow":
            if node.attr in mpiflow.__all__:  # the package imports its public names when they are first used
                yield "mpiflow.library"
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("import_module", "__import__")):
            name = node.args[0]
            if isinstance(name, ast.Constant):
                assert not name.value.startswith("."), f"{module} has a relative import"
                yield name.value
            else:
                assert ast.unparse(name) == COMPUTED_IMPORTS.get(module), f"{module} computes an import"
        elif names_an_inner_module(node):  # which might reach importlib by way of another function
            yield node.value


def check_order_of_imports(module, source):
    layer = module.split(".")[1]
    for name in imports_of(module, source):
        top, *inner = name.split(".")
        assert top != "mpi4py" or layer == "parallel", f"{module} imports mpi4py"
        if top == "mpiflow" and inner:
            assert LAYERS.index(inner[0]) >= LAYERS.index(layer), f"{module} imports {name} from above"


def test_imports_point_down_the_layers():
    for module, source in SOURCES.items():
        check_order_of_imports(module, source)


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("from mpiflow.formats import files", "from above"),
        ("def late():\n    import mpiflow.formats.files", "from above"),
        ("importlib.import_module('mpiflow.formats.files').save(path)", "from above"),
        ("__import__('mpiflow.formats.files')", "from above"),
        ("optional('mpiflow.formats.files', path, 'a graph')", "from above"),
        ("importlib.import_module(f'mpiflow.{name}')", "computes an import"),
        ("importlib.import_module('..formats', __package__)", "relative import"),
        ("from mpiflow import Graph", "from above"),
        ("mpiflow.solve(graph)", "from above"),
        ("importlib.import_module('mpi4py.MPI')", "imports mpi4py"),
    ],
)
def test_the_check_of_imports_catches_each_way_to_reach_upwards(line, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_order_of_imports("mpiflow.graph.record", line)


def test_no_modules_import_each_other():
    imports = {module: set(imports_of(module, source)) - {module} for module, source in SOURCES.items()}
    assert not list(nx.simple_cycles(nx.DiGraph(imports)))


def test_no_loose_module_stands_beside_the_folders():
    assert {path.name for path in PACKAGE.glob("*.py")} == {"__init__.py", "__main__.py", "errors.py"}


def test_each_folder_names_its_modules():
    for index in set(PACKAGE.rglob("__init__.py")) - {PACKAGE / "__init__.py"}:
        folder = index.parent
        modules = {path.stem for path in folder.glob("*.py")} - {"__init__"}
        subfolders = {path.parent.name for path in folder.glob("*/__init__.py")}
        named = set(re.findall(r"`(\w+)/?`", ast.get_docstring(ast.parse(index.read_text()))))
        assert not (modules | subfolders) - named, index


def test_only_the_public_face_reads_the_underscored_names_of_a_graph():
    graph = mpiflow.Graph.from_arcs([0], [1], [1], source=0, sink=1)
    hidden = {name for name in dir(graph) if name.startswith("_") and not name.startswith("__")}
    assert "_record" in hidden
    for module in set(SOURCES) - {"mpiflow.library.graph"}:
        for node in ast.walk(ast.parse(SOURCES[module])):
            if isinstance(node, ast.Attribute) and node.attr.startswith("_"):
                owner = ast.unparse(node.value)
                assert owner == "self" or node.attr not in hidden, (module, node.lineno)
                assert not owner.endswith("graph"), (module, node.lineno)


def test_only_one_module_holds_the_work_between_pauses():
    for module in set(SOURCES) - {"mpiflow.exact.pacing"}:
        assert not re.search(r"(?<!pacing\.)WORK_BETWEEN_PAUSES", SOURCES[module]), module
