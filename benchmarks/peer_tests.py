"""Run the tests of the installed NetworkX and SciPy with mpiflow's functions in place of their own.

Any arguments are passed on to pytest.
"""

import functools
import sys
import tempfile
from pathlib import Path
from typing import Any

import networkx as nx
import pytest
from scipy.sparse import csgraph

import mpiflow

# Every test that must fail, and why. The manual repeats this list.
EXPECTED_FAILURES = {
    "test_raises_on_floating_point_input": "mpiflow takes real capacities",
}
_NETWORKX_SOLVERS = (
    "boykov_kolmogorov",
    "dinitz",
    "edmonds_karp",
    "preflow_push",
    "shortest_augmenting_path",
)


class _SwapPlugin:
    """A pytest plugin that makes the collected tests call mpiflow, and counts those calls."""

    def __init__(self) -> None:
        self.calls = 0

    def _counted(self, function: Any) -> Any:
        """Return a wrapper of `function` that adds each call to `self.calls`."""

        @functools.wraps(function)
        def counted(*arguments: Any, **keywords: Any) -> Any:
            self.calls += 1
            return function(*arguments, **keywords)

        return counted

    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        """Put mpiflow's functions in place of the peers' solvers, and mark the tests that must fail.

        This replaces NetworkX's default solvers, the solvers in the lists that its tests loop over, and the
        `maximum_flow` that SciPy's tests import. pytest calls it once it has collected the test `items`.
        """
        ours = self._counted(mpiflow.networkx_flow)
        for name, module in list(sys.modules.items()):
            if name.startswith("networkx.") and "default_flow_func" in vars(module):
                module.default_flow_func = ours
        for item in items:
            test_globals = vars(item.module)
            for name in ("flow_funcs", "all_funcs", "max_min_funcs"):
                if name in test_globals:
                    test_globals[name] = _with_solvers_replaced(test_globals[name], ours)
            if test_globals.get("maximum_flow") is csgraph.maximum_flow:
                test_globals["maximum_flow"] = self._counted(mpiflow.maximum_flow)
            if reason := EXPECTED_FAILURES.get(item.originalname):
                item.add_marker(pytest.mark.xfail(reason=reason, strict=True))


def _with_solvers_replaced(functions: Any, ours: Any) -> Any:
    """Return a copy of a list or set of `functions` in which `ours` replaces all of NetworkX's solvers.

    Doing this again changes nothing, which matters because the tests of a module share their lists.
    """
    kept = [one for one in functions if one.__name__ not in _NETWORKX_SOLVERS and one is not ours]
    if len(kept) < len(functions):
        kept.append(ours)
    return type(functions)(kept)


def main() -> None:
    """Run the peers' tests of flows and connectivity. Fail if one of them does, or if none calls mpiflow."""
    algorithms = Path(nx.__file__).parent / "algorithms"
    paths = [
        *algorithms.glob("flow/tests/test_maxflow*.py"),
        algorithms / "flow/tests/test_gomory_hu.py",
        algorithms / "connectivity/tests",
        Path(csgraph.__file__).parent / "tests/test_flow.py",
    ]
    plugin = _SwapPlugin()
    # An empty file of settings keeps pytest from reading this project's.
    with tempfile.NamedTemporaryFile(suffix=".ini") as no_settings:
        options = ["-q", "-rx", "-c", no_settings.name, "-p", "no:cacheprovider"]
        options += ["-m", "not slow", "--noconftest", "--disable-warnings"]
        status = pytest.main([*options, *map(str, paths), *sys.argv[1:]], plugins=[plugin])
    print(f"{plugin.calls} calls went to mpiflow")
    if not status and plugin.calls == 0:
        status = 1
    sys.exit(status)


if __name__ == "__main__":
    main()
