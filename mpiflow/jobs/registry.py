"""The list of the kinds of job, which nobody keeps by hand."""

import importlib
import pkgutil
from typing import TypeVar

from mpiflow.jobs import kinds
from mpiflow.jobs.kind import Kind

_Described = TypeVar("_Described", bound=type[Kind])
_registered: dict[str, Kind] = {}


def register(kind: _Described) -> _Described:
    """Make a kind of job known to the command line, to `resume` and to `submit`. A class decorator."""
    _registered[kind.name] = kind()
    return kind


def all_kinds() -> dict[str, Kind]:
    """Return the kinds of job by their names."""
    for module in pkgutil.iter_modules(kinds.__path__):
        importlib.import_module(f"{kinds.__name__}.{module.name}")
    return dict(sorted(_registered.items()))
