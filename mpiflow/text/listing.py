"""Finding the files that a name, a folder, a glob pattern or a list of those stands for.

Folders and patterns skip what writers such as Spark leave beside their data, and mpiflow's own results and
checkpoints. Nothing here is collective.
"""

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
from mpiflow.text.containers import explaining_read_errors

# The kinds of table that keep a log, by the name of the log's folder. The log says which files count, and
# obsolete files stay beside those, so reading the whole folder would give a wrong graph.
_LOG_FOLDERS = {"_delta_log": "a Delta Lake", ".hoodie": "a Hudi", "_spark_metadata": "a Spark streaming"}


def _is_skipped(path: str) -> bool:
    """Return whether a path is something that a writer leaves beside its data, or HDF5 that is no graph."""
    if is_hidden(os.path.basename(path)):
        return True
    return path.endswith((".h5", ".h5.previous")) and kind_of_file(Team(), path) != "graph"


def _kind_of_logged_table(folder: Path) -> str | None:
    """Return the kind of table, such as "an Iceberg", if the folder is a table with a log, or else None."""
    kinds = [kind for name, kind in _LOG_FOLDERS.items() if (folder / name).is_dir()]
    if (folder / "data").is_dir() and any(folder.glob("metadata/*.metadata.json")):
        return "an Iceberg"
    return kinds[0] if kinds else None


def logged_table_among(files: Iterable[str]) -> str | None:
    """Return a sentence that names a table with a log, if one of the files lies inside such a table."""
    folders = dict.fromkeys(Path(os.path.abspath(file)).parent for file in files)
    enclosing = dict.fromkeys(outer for folder in folders for outer in (folder, *folder.parents))
    for folder in enclosing:
        if kind := _kind_of_logged_table(folder):
            return f"{folder}: this is {kind} table, whose folder may keep files that no longer count"
    return None


def _refuse_logged_table(files: list[str]) -> None:
    """Raise an InputError if one of the files lies inside a table with a log, such as a Delta Lake table."""
    if table := logged_table_among(files):
        raise InputError(f"{table}: export it as Parquet, or name the files that its log lists")


def _files_in(folder: str) -> Iterator[str]:
    """Return the data files in a folder and its subfolders, in sorted order."""
    with explaining_read_errors(folder):
        names = sorted(os.listdir(folder))
    return _files_among([os.path.join(folder, name) for name in names])


def _files_among(paths: list[str]) -> Iterator[str]:
    """Yield the data files among `paths`, with each folder replaced by the data files in it."""
    for path in paths:
        if _is_skipped(path):
            continue
        if os.path.isdir(path):
            yield from _files_in(path)
        else:
            yield path


def _has_hidden_folder(path: str, depth: int) -> bool:
    """Return whether a folder on the path, after the first `depth`, is one that a listing would skip."""
    return any(is_hidden(part) and part != ".." for part in Path(path).parts[depth:-1])


def _files_matching(pattern: str) -> list[str]:
    """Return the data files that a glob pattern matches. A wildcard never leads into a hidden folder."""
    parts = Path(re.sub(r"\[[\[*?]\]", "-", pattern)).parts  # An escaped character is no wildcard.
    literal_parts = list(itertools.takewhile(lambda part: not glob.has_magic(part), parts))
    paths = [path.rstrip("/") for path in sorted(glob.glob(pattern, recursive=True))]
    kept = [path for path in paths if not _has_hidden_folder(path, len(literal_parts))]
    return list(dict.fromkeys(_files_among(kept)))  # ** matches both a folder and the files in it.


def _without_skipped(names: list[str]) -> list[str]:
    """Return the names from a shell's expansion of a pattern, without those that a listing would skip.

    Raise an InputError if the log of a table is among them.
    """
    _refuse_logged_table([name for name in names if os.path.basename(name.rstrip("/")) in _LOG_FOLDERS])
    common_depth = len(Path(os.path.commonpath(list(map(os.path.abspath, names)))).parts)
    names = [name for name in names if not _has_hidden_folder(os.path.abspath(name), common_depth)]
    # The current and the parent folder start with a dot, but are not hidden.
    names_of_folders = (os.curdir, os.pardir)
    return [
        name
        for name in names
        if os.path.basename(name.rstrip("/")) in names_of_folders or not _is_skipped(name.rstrip("/"))
    ]


def files_of(path: GraphPath) -> list[str]:
    """Return the files that a name, a folder, a pattern or a list of those stands for, in order.

    Raise an InputError if there are none. A plain name is returned even if no such file exists.
    """
    if not isinstance(path, str | os.PathLike):
        names = list(map(str, path))
        if len(names) > 1:
            names = _without_skipped(names)
        found = [file for name in names for file in files_of(name)]
    elif os.path.isdir(path):
        found = list(_files_in(os.fspath(path)))
        _refuse_logged_table(found)
    elif os.path.lexists(path) or not glob.has_magic(os.fspath(path)):
        found = [os.fspath(path)]
    else:
        found = _files_matching(os.fspath(path))
        _refuse_logged_table(found)
    if not found:
        raise InputError(f"{name_of(path)}: no file of a graph is there")
    return found


def files_exist(path: GraphPath) -> bool:
    """Return whether a name, a folder, a pattern or a list stands for some files, all of which exist."""
    try:
        return all(map(os.path.exists, files_of(path)))
    except InputError:
        return False


def name_of(path: GraphPath) -> str:
    """Return a path as messages show it. Of a list, only the first is named, as in "a.csv and 3 more"."""
    if isinstance(path, str | os.PathLike):
        return os.fspath(path)
    if len(path) > 1:
        return f"{path[0]} and {len(path) - 1} more"
    return str(path[0]) if len(path) else ""
