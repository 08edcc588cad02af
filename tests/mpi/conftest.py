"""These tests run on every rank at once: mpiexec -n 3 python -m mpi4py -m pytest -x --with-mpi tests/mpi"""

import shutil
import tempfile
from pathlib import Path

import pytest
from ranks import WORLD, on_first_rank

from mpiflow.formats import text
from mpiflow.parallel import team


def pytest_collection_modifyitems(items):
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.mpi)


@pytest.fixture
def folder():
    """One temporary folder for all ranks."""
    path = Path(on_first_rank(tempfile.mkdtemp))
    yield path
    if WORLD.size == 1 or WORLD.allreduce(1) and WORLD.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def tiny_pieces(monkeypatch):
    """Bounds so small that little graphs need many chunks, blocks and messages."""
    monkeypatch.setattr(team, "CHUNK_LENGTH", 37)
    monkeypatch.setattr(team, "MAX_MESSAGE_BYTES", 50)
    monkeypatch.setattr(text, "BLOCK_BYTES", 61)
