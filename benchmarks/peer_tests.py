"""The installed NetworkX's and SciPy's own tests, with mpiflow's functions swapped in."""

import functools
import sys
import tempfile
from pathlib import Path
from typing import Any

import networkx as nx
import pytest
from scipy.sparse import csgraph

import mpiflow

# Every test that may fail, and why. The manual repeats this list.
EXCEPTIONS = {
    "test_raises_on_floating_point_input": "mpiflow takes real capacities",
}
_SOLVERS = ("boykov_kolmogorov", "dinitz", "edmonds_karp", "preflow_push", "shortest_augmenting_path")


class _Swap:
    """Each list of solvers that a test loops over becomes ours, and so does each default."""

    def __init__(self) -> None:
        self.calls = 0

    def _counted(self, function: Any) -> Any:
        @functools.wraps(function)
        def counted(*arguments: Any, **keywords: Any) -> Any:
            self.calls += 1
            return function(*arguments, **keywords)

        return counted

    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        ours = self._counted(mpiflow.networkx_flow)
        for name, module in list(sys.modules.items()):
            if name.startswith("networkx.") and "default_flow_func" in vars(module):
                vars(module)["default_flow_func"] = ours
        for item in items:
            names = vars(item.module)
            for name in {"flow_funcs", "all_funcs", "max_min_funcs"} & set(names):
                kept = [one for one in names[name] if one.__name__ not in _SOLVERS and one is not ours]
                names[name] = type(names[name])(kept + [ours] * (len(kept) < len(names[name])))
            if names.get("maximum_flow") is csgraph.maximum_flow:
                names["maximum_flow"] = self._counted(mpiflow.maximum_flow)
            if reason := EXCEPTIONS.get(item.originalname):
                item.add_marker(pytest.mark.xfail(reason=reason, strict=True))


def main() -> None:
    algorithms = Path(nx.__file__).parent / "algorithms"
    paths = [*algorithms.glob("flow/tests/test_maxflow*.py"), algorithms / "flow/tests/test_gomory_hu.py"]
    paths += [algorithms / "connectivity/tests", Path(csgraph.__file__).parent / "tests/test_flow.py"]
    swap = _Swap()
    with tempfile.NamedTemporaryFile(suffix=".ini") as no_settings:
        options = [
            "-q",
            "-rx",
            "-c",
            no_settings.name,
            "-p",
            "no:cacheprovider",
            "-m",
            "not slow",
            "--noconftest",
        ]
        status = pytest.main(
            [*options, "--disable-warnings", *map(str, paths), *sys.argv[1:]], plugins=[swap]
        )
    print(f"{swap.calls} calls went to mpiflow")
    sys.exit(status or not swap.calls)


if __name__ == "__main__":
    main()
