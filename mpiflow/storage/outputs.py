"""Checking a command's outputs before any work, so that they can be written and writing them loses nothing.

An input may consist of many files: the shards of a table, or the slices of a scan. An output must neither
replace one of those, nor be read as one by the next run.
"""

import fnmatch
import glob
import itertools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import h5py

from mpiflow.errors import InputError
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath, GraphPath, Input, Output
from mpiflow.storage.authorship import foreign_content
from mpiflow.storage.hdf5 import NewerFormatError, kind_of, reading
from mpiflow.storage.moves import absolute, paths_in
from mpiflow.storage.publish import temporary_name, writing
from mpiflow.storage.suffixes import check_suffix

_NAMES_SHOWN = 3  # the most items of foreign content that an error message lists


def check_outputs(team: Team, outputs: Sequence[Output], inputs: Sequence[Input] = ()) -> None:
    """Raise an InputError if an output cannot be written, or would overwrite what must stay. Collective."""
    with team.agreement():
        if team.rank == 0:
            check_names(outputs, inputs)
            require_folders(outputs)
            for output in outputs:
                _check_destination(output)


def check_names(outputs: Sequence[Output], inputs: Sequence[Input]) -> None:
    """Raise an InputError if an output clashes with the command's other files, or has a misleading suffix.

    An output must not replace an input, overlap another output, or become one of the files of an input.
    """
    for number, output in enumerate(outputs):
        clashing_roles = [one.role for one in inputs if _would_replace(output.path, one.path)]
        clashing_roles += [one.role for one in outputs[:number] if _overlap(output.path, one.path)]
        if clashing_roles:
            raise InputError(
                f"{output.path}: cannot write {output.role} there: "
                f"this command needs that file for {clashing_roles[0]}"
            )
    for output, one in itertools.product(outputs, inputs):
        if _would_become_shard(output, one):
            raise InputError(
                f"{output.path}: cannot write {output.role} there: it would be read as a part of {one.role} "
                "next time. Write it into another folder"
            )
    for output in outputs:
        if output.formats:
            check_suffix(output.path, output.role, output.formats)


def require_folders(outputs: Sequence[Output]) -> None:
    """Raise an InputError if the folder of an output does not exist."""
    # A checkpoint is often named after another output, so the message names that one if it can.
    for output in sorted(outputs, key=lambda output: output.is_checkpoint or not output.formats):
        folder = _real(output.path).parent
        try:
            os.stat(folder)
        except FileNotFoundError:
            raise InputError(
                f"{output.path}: cannot write {output.role}: the folder {folder} does not exist"
            ) from None
        except OSError:
            continue  # the attempt to write there names any other fault


def _real(path: FilePath) -> Path:
    """Return the absolute path with all symbolic links resolved."""
    return Path(os.path.realpath(path))


def _overlap(one: FilePath, other: FilePath) -> bool:
    """Return whether two outputs are the same, or one lies inside the other."""
    return _real(one).is_relative_to(_real(other)) or _real(other).is_relative_to(_real(one))


def _symlinks_in(folder: FilePath) -> Iterator[str]:
    """Yield the paths of all symbolic links in a folder and its subfolders."""
    for parent, folders, files in os.walk(folder):
        for name in folders + files:
            path = os.path.join(parent, name)
            if os.path.islink(path):
                yield path


def _would_replace(output: FilePath, files: GraphPath) -> bool:
    """Return whether writing `output` would replace one of `files`, or a shard or slice among them."""
    if not isinstance(files, str | os.PathLike):
        return any(_would_replace(output, one) for one in files)
    target = _real(output)
    if _real(files).is_relative_to(target):
        return True
    # An HDF5 file among shards is no shard. It is an earlier output, or else its content protects it.
    if not target.is_file() or h5py.is_hdf5(target):
        return False
    locations = [files] if os.path.isdir(files) else glob.glob(os.fspath(files), recursive=True)
    locations += [link for location in locations for link in _symlinks_in(location)]
    return any(target.is_relative_to(_real(location)) for location in locations)


def is_hidden(name: str) -> bool:
    """Return whether a folder of shards or slices skips a file or folder of this name."""
    return name.startswith(("_", ".")) or name.endswith((".crc", "$folder$"))


def _is_matched(path: Path, pattern: str) -> bool:
    """Return whether a glob pattern matches a path, or a folder above it. The path need not exist."""

    def matches(parts: Sequence[str], wanted: Sequence[str]) -> bool:
        """Return whether the pattern's components `wanted` match the path's `parts`, or a prefix of them."""
        if not wanted or not parts:
            return not wanted
        if wanted[0] == "**":
            return matches(parts, wanted[1:]) or matches(parts[1:], wanted)
        return fnmatch.fnmatchcase(parts[0], wanted[0]) and matches(parts[1:], wanted[1:])

    return matches(path.parts, Path(pattern).parts)


def _would_become_shard(output: Output, given: Input) -> bool:
    """Return whether an output would be read as one of the shards or slices of an input folder or pattern."""
    name = os.path.basename(os.fspath(output.path).rstrip("/"))
    # Readers of shards skip mpiflow's own HDF5 files.
    is_always_hdf5 = output.is_checkpoint or list(output.formats) == ["hdf5"]
    is_skipped = is_always_hdf5 and name.endswith((".h5", ".h5.previous"))
    if is_skipped or is_hidden(name) or not name.lower().endswith(tuple(given.suffixes)):
        return False
    for location in paths_in(given.path):
        if os.path.isdir(location) and _real(output.path).is_relative_to(_real(location)):
            if not any(map(is_hidden, _real(output.path).relative_to(_real(location)).parts)):
                return True
        elif glob.has_magic(location) and not os.path.lexists(location):
            if _is_matched(Path(os.path.abspath(output.path)), str(absolute(location))):
                return True
    return False


def _check_destination(output: Output) -> None:
    """Raise an InputError if an output's path holds something that must stay, or cannot be written.

    To test the folder, this creates and deletes a temporary file there.
    """
    path = os.fspath(output.path)
    with writing(Team(), path, InputError):
        if output.foreign_content and os.path.isdir(path):
            _refuse_foreign(output, output.foreign_content(path))
        elif output.foreign_content and os.path.exists(path):
            raise InputError(f"{path}: cannot write: {output.role} is a folder, and a file is there")
        elif os.path.exists(path) and not os.path.isfile(path):
            raise InputError(f"{path}: cannot write: it is not a regular file")
        elif h5py.is_hdf5(path):
            _check_hdf5(output)
        probe = temporary_name(path)
        probe.touch(exist_ok=False)
        probe.unlink()


def _check_hdf5(output: Output) -> None:
    """Raise an InputError if the HDF5 file that is already at an output's path must not be replaced.

    That is so if it holds anything that mpiflow did not write. Unless the output is a checkpoint, it is also
    so if the file is damaged, or is the checkpoint of an unfinished run. A file in a newer format is always
    refused.
    """
    try:
        with reading(Team(), output.path, None) as file:
            foreign = foreign_content(file)
            is_unfinished = kind_of(file) == "checkpoint" and not file.attrs["finished"]
    except InputError as error:
        if output.is_checkpoint and not isinstance(error, NewerFormatError):
            return  # a damaged checkpoint counts as unfinished, and the run has its own rules for those
        raise InputError(f"{error}; it may hold data, so delete it or name another file") from None
    _refuse_foreign(output, foreign)
    if is_unfinished and not output.is_checkpoint:
        raise InputError(
            f"{output.path}: cannot write {output.role} there: it is the checkpoint of an unfinished run"
        )


def _refuse_foreign(output: Output, names: list[str]) -> None:
    """Raise an InputError that lists the `names` of content that mpiflow did not write, if there are any."""
    if not names:
        return
    # Datasets and files say more to a user than attributes do.
    names = sorted(names, key=lambda name: "@" in name)
    shown = [f"the attribute {name.lstrip('@')!r}" if "@" in name else repr(name) for name in names]
    more = f" and {len(shown) - _NAMES_SHOWN} more" if len(shown) > _NAMES_SHOWN else ""
    raise InputError(
        f"{output.path}: cannot write {output.role} there: it holds {', '.join(shown[:_NAMES_SHOWN])}{more}, "
        "which mpiflow did not write and would delete. Name a new file"
    )
