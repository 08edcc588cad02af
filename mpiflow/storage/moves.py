"""Finding a run's files after its project folder has been moved or copied.

Checkpoints and results remember absolute paths, their own among them. If such a file is found elsewhere than
it was written, the same move is tried on the other paths that it remembers.
"""

import glob
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from mpiflow.storage import FilePath, GraphPath

_COMPARED_BYTES = 1 << 20


def _exists(path: FilePath) -> bool:
    """Return whether a file is there, or any shard that a pattern matches."""
    return os.path.exists(path) or any(glob.iglob(os.fspath(path), recursive=True))


def paths_in(path: GraphPath) -> list[str]:
    return [os.fspath(path)] if isinstance(path, str | os.PathLike) else [os.fspath(one) for one in path]


def with_each_path(path: GraphPath, change: Callable[[str], str]) -> GraphPath:
    """Return a file, or a list of shards, with `change` applied to each name."""
    changed = list(map(change, paths_in(path)))
    return changed[0] if isinstance(path, str | os.PathLike) else changed


def _is_pattern(path: str) -> bool:
    return glob.has_magic(path) and not os.path.lexists(path)


def absolute(path: GraphPath) -> GraphPath:
    """Return a file, a pattern or a list of shards so that it stays right from another folder."""

    def of_one(name: str) -> str:
        # The brackets in a folder's name are no part of a pattern.
        folder = glob.escape(os.getcwd()) if _is_pattern(name) else os.getcwd()
        return os.path.normpath(os.path.join(folder, name))

    return with_each_path(path, of_one)


def _look_alike(one: str, other: str) -> bool:
    """Return whether two files have the same size and start. Folders and patterns pass."""
    if not (os.path.isfile(one) and os.path.isfile(other)):
        return True
    with suppress(OSError), open(one, "rb") as first, open(other, "rb") as second:
        has_same_size = os.path.getsize(one) == os.path.getsize(other)
        return has_same_size and first.read(_COMPARED_BYTES) == second.read(_COMPARED_BYTES)
    return False


class Move:
    """The move of a file that was `written_as` one path, is `found_at` another, and remembers `inputs`.

    Its *project* is the smallest folder that held it and the inputs that came along.
    """

    def __init__(self, written_as: FilePath | None, found_at: FilePath, inputs: Sequence[GraphPath]) -> None:
        new_folder = Path(os.path.abspath(found_at)).parent
        self._project = old_folder = Path(written_as).parent if written_as else new_folder
        # The file may lie in a subfolder of the project, so the folders above it may have moved as well.
        self._old, self._new = old_folder, new_folder
        while self._old.name and self._old.name == self._new.name:
            self._old, self._new = self._old.parent, self._new.parent
        self.has_happened = old_folder != new_folder
        with suppress(OSError):
            self.has_happened = not old_folder.samefile(new_folder)
        self._has_company = self.has_happened
        paths = [one for path in inputs for one in paths_in(path)]
        came_along = [path for path in paths if self.input(path) != path]
        if not came_along and any(Path(path).is_relative_to(old_folder) and _exists(path) for path in paths):
            self._has_company = False  # the file has left its project, which is still where it was
        self._project = Path(os.path.commonpath([old_folder, *came_along]))

    def _moved(self, path: str, spelling: Callable[[str], str] = str) -> str:
        old, new = spelling(str(self._old)), spelling(str(self._new))
        if self._has_company and Path(path).is_relative_to(old):
            return str(new / Path(path).relative_to(old))
        return path

    def _came_along(self, path: str, moved: str) -> bool:
        """Outside the project, another file may have the same place by chance."""
        return _exists(moved) and (Path(path).is_relative_to(self._project) or _look_alike(path, moved))

    def input(self, path: str) -> str:
        """Return where a file that was read is now, or the shards of a pattern."""
        places = (self._moved(path), self._moved(path, glob.escape))
        return next((moved for moved in places if self._came_along(path, moved)), path)

    def output(self, path: str) -> str:
        """Return where to write a file now."""
        moved = self._moved(path)
        is_free_there = not _exists(path) and not _exists(moved) and Path(moved).parent.is_dir()
        goes_along = (
            Path(path).is_relative_to(self._project) or self._came_along(path, moved) or is_free_there
        )
        return moved if goes_along else path
