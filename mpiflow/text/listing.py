"""Which files a name, a folder, a pattern or a list stands for. Nothing here is collective."""

import glob
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from mpiflow.errors import InputError
from mpiflow.parallel.team import Team
from mpiflow.storage import GraphPath
from mpiflow.storage.hdf5 import kind_of_file
from mpiflow.storage.outputs import is_hidden
from mpiflow.text.containers import readable

# In these tables a log says which files count, and the others stay in the folder.
_LOGS = {"_delta_log": "a Delta Lake", ".hoodie": "a Hudi", "_spark_metadata": "a Spark streaming"}


def _is_marker(path: str) -> bool:
    """Return whether this is what a writer leaves beside its data, or our own result or checkpoint."""
    if is_hidden(os.path.basename(path)):
        return True
    return path.endswith((".h5", ".h5.previous")) and kind_of_file(Team(), path) != "graph"


def _kind_of_table(folder: Path) -> str | None:
    kinds = [kind for name, kind in _LOGS.items() if (folder / name).is_dir()]
    is_iceberg = (folder / "data").is_dir() and any(folder.glob("metadata/*.metadata.json"))
    return "an Iceberg" if is_iceberg else next(iter(kinds), None)


def logged_table_among(files: Iterable[str]) -> str | None:
    """Return a sentence that names a table with a log, if some of the files belong to one."""
    folders = dict.fromkeys(Path(os.path.abspath(file)).parent for file in files)
    for folder in dict.fromkeys(one for inner in folders for one in (inner, *inner.parents)):
        if kind := _kind_of_table(folder):
            return f"{folder}: this is {kind} table, whose folder may keep files that no longer count"
    return None


def _refuse_logged_table(files: list[str]) -> list[str]:
    if table := logged_table_among(files):
        raise InputError(f"{table}: export it as Parquet, or name the files that its log lists")
    return files


def _files_in(folder: str) -> Iterator[str]:
    with readable(folder):
        names = sorted(os.listdir(folder))
    return _files_among([os.path.join(folder, name) for name in names])


def _files_among(paths: list[str]) -> Iterator[str]:
    for path in itertools.filterfalse(_is_marker, paths):
        yield from _files_in(path) if os.path.isdir(path) else [path]


def _has_hidden_folder(path: str, depth: int) -> bool:
    """Return whether a folder on the path, after the first `depth`, is one that a listing would skip."""
    return any(is_hidden(part) and part != ".." for part in Path(path).parts[depth:-1])


def _matches(pattern: str) -> list[str]:
    parts = Path(re.sub(r"\[[\[*?]\]", "-", pattern)).parts  # an escaped character is no wildcard
    spelled_out = len(list(itertools.takewhile(lambda part: not glob.has_magic(part), parts)))
    paths = [one.rstrip("/") for one in sorted(glob.glob(pattern, recursive=True))]
    kept = [one for one in paths if not _has_hidden_folder(one, spelled_out)]
    return list(dict.fromkeys(_files_among(kept)))  # ** matches a folder and the files in it


def files_of(path: GraphPath) -> list[str]:
    """Return the files that a name, a folder, a pattern or several of those stand for, in order."""
    if not isinstance(path, str | os.PathLike):
        # A shell's expansion of a pattern lists the markers too, and the files in hidden folders.
        names = list(map(str, path))
        if len(names) > 1:
            _refuse_logged_table([one for one in names if os.path.basename(one.rstrip("/")) in _LOGS])
            shared = len(Path(os.path.commonpath(list(map(os.path.abspath, names)))).parts)
            names = [one for one in names if not _has_hidden_folder(os.path.abspath(one), shared)]
            names = [one for one in names if not _is_marker(one.rstrip("/")) or one in "../"]
        found = [file for one in names for file in files_of(one)]
    elif os.path.isdir(path):
        found = _refuse_logged_table(list(_files_in(os.fspath(path))))
    elif os.path.lexists(path) or not glob.has_magic(os.fspath(path)):
        found = [os.fspath(path)]
    else:
        found = _refuse_logged_table(_matches(os.fspath(path)))
    if not found:
        raise InputError(f"{name_of(path)}: no file of a graph is there")
    return found


def is_there(path: GraphPath) -> bool:
    try:
        return all(map(os.path.exists, files_of(path)))
    except InputError:
        return False


def name_of(path: GraphPath) -> str:
    """For messages."""
    if isinstance(path, str | os.PathLike):
        return os.fspath(path)
    return " ".join(map(str, path[:1])) + f" and {len(path) - 1} more" * (len(path) > 1)
