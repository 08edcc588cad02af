"""The kinds of job by name. Each kind registers itself, so adding one needs no change here."""

import importlib
import pkgutil
from typing import TypeVar

from mpiflow.jobs import kinds
from mpiflow.jobs.kind import Kind

_KindClass = TypeVar("_KindClass", bound=type[Kind])
_registered: dict[str, Kind] = {}


def register(kind: _KindClass) -> _KindClass:
    """Make a subclass of `Kind` known to the command line, `resume` and `submit`. Use as a decorator."""
    _registered[kind.name] = kind()
    return kind


def all_kinds() -> dict[str, Kind]:
    """Return an instance of every kind of job by its name, in alphabetical order."""
    # Importing a module of `kinds` registers the kind that it defines.
    for module in pkgutil.iter_modules(kinds.__path__):
        importlib.import_module(f"{kinds.__name__}.{module.name}")
    return dict(sorted(_registered.items()))
