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

# Two files of equal size count as the same if this many of their first bytes agree. A larger value is surer,
# but reads more.
_COMPARED_BYTES = 1 << 20


def _exists(path: FilePath) -> bool:
    """Return whether a file is there, or any shard that a pattern matches."""
    return os.path.exists(path) or any(glob.iglob(os.fspath(path), recursive=True))


def paths_in(path: GraphPath) -> list[str]:
    """Return a path, or a sequence of paths, as a list of strings. Folders and patterns are not expanded."""
    return [os.fspath(path)] if isinstance(path, str | os.PathLike) else [os.fspath(one) for one in path]


def with_each_path(path: GraphPath, change: Callable[[str], str]) -> GraphPath:
    """Return `change(path)` for a single path, or a list with `change` applied to each of several."""
    changed = list(map(change, paths_in(path)))
    return changed[0] if isinstance(path, str | os.PathLike) else changed


def _is_pattern(path: str) -> bool:
    """Return whether a path is a glob pattern: it has wildcards, and no file has that very name."""
    return glob.has_magic(path) and not os.path.lexists(path)


def absolute(path: GraphPath) -> GraphPath:
    """Return the absolute form of a path, a pattern or a list of them, to be used from any folder."""

    def made_absolute(name: str) -> str:
        # The brackets in a folder's name are no part of a pattern.
        folder = glob.escape(os.getcwd()) if _is_pattern(name) else os.getcwd()
        return os.path.normpath(os.path.join(folder, name))

    return with_each_path(path, made_absolute)


def _look_alike(one: str, other: str) -> bool:
    """Return whether two files have the same size and the same first bytes.

    If either path is no regular file, such as a folder, a pattern or a missing file, return True.
    """
    if not (os.path.isfile(one) and os.path.isfile(other)):
        return True
    with suppress(OSError), open(one, "rb") as first, open(other, "rb") as second:
        has_same_size = os.path.getsize(one) == os.path.getsize(other)
        return has_same_size and first.read(_COMPARED_BYTES) == second.read(_COMPARED_BYTES)
    return False


class Move:
    """The translation of the paths that a checkpoint or a result remembers, after that file has moved.

    The file was `written_as` one path, is `found_at` another, and remembers the paths of its `inputs`. Its
    *project* is the smallest folder that held the file and those inputs that moved along with it.
    `has_happened` says whether the file is in another folder at all.
    """

    def __init__(self, written_as: FilePath | None, found_at: FilePath, inputs: Sequence[GraphPath]) -> None:
        new_folder = Path(os.path.abspath(found_at)).parent
        self._project = old_folder = Path(written_as).parent if written_as else new_folder
        # The file may lie in a subfolder of the project, so the folders above it may have moved as well.
        self._old_root, self._new_root = old_folder, new_folder
        while self._old_root.name and self._old_root.name == self._new_root.name:
            self._old_root, self._new_root = self._old_root.parent, self._new_root.parent
        self.has_happened = old_folder != new_folder
        with suppress(OSError):
            self.has_happened = not old_folder.samefile(new_folder)
        self._moves_others = self.has_happened  # whether the move applies to the other paths too
        paths = [one for path in inputs for one in paths_in(path)]
        came_along = [path for path in paths if self.input(path) != path]
        if not came_along and any(Path(path).is_relative_to(old_folder) and _exists(path) for path in paths):
            self._moves_others = False  # the file has left its project, which is still where it was
        self._project = Path(os.path.commonpath([old_folder, *came_along]))

    def _moved(self, path: str, escape: Callable[[str], str] = str) -> str:
        """Return `path` with the file's move applied to it, or unchanged if the move does not apply.

        `escape` is applied to the names of the old and the new folder. For a pattern, pass `glob.escape`.
        """
        old, new = escape(str(self._old_root)), escape(str(self._new_root))
        if self._moves_others and Path(path).is_relative_to(old):
            return str(new / Path(path).relative_to(old))
        return path

    def _came_along(self, path: str, moved: str) -> bool:
        """Return whether the file that was at `path` is found at `moved`.

        Outside the project, another file may be there by chance, so it must also look like any file still at
        `path`.
        """
        return _exists(moved) and (Path(path).is_relative_to(self._project) or _look_alike(path, moved))

    def input(self, path: str) -> str:
        """Return where an input file or pattern is after the move, or `path` if it did not move along."""
        for moved in (self._moved(path), self._moved(path, glob.escape)):
            if self._came_along(path, moved):
                return moved
        return path

    def output(self, path: str) -> str:
        """Return where to write an output that was written to `path` before the move.

        The output follows the move if it lay in the project, if its file came along, or if it exists in
        neither location and its new folder does. Otherwise it stays at `path`.
        """
        moved = self._moved(path)
        is_free_there = not _exists(path) and not _exists(moved) and Path(moved).parent.is_dir()
        goes_along = (
            Path(path).is_relative_to(self._project) or self._came_along(path, moved) or is_free_there
        )
        return moved if goes_along else path
