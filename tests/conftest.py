from pathlib import Path
from typing import NamedTuple

import pytest
import reference


class GraphFile(NamedTuple):
    path: Path
    case: reference.Case
    value: int


def _graph_file(path, case):
    path.write_text(reference.dimacs_text(case))
    return GraphFile(path, case, reference.maximum_flow(case)[0])


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def small(here):
    return _graph_file(here / "small.max", reference.grid_case(0))


@pytest.fixture
def slow(here):
    """So long and thin that `concurrent` needs minutes, and `auto` no time."""
    return _graph_file(here / "slow.max", reference.grid_case(0, 900, 2))
