"""Writing one file from all ranks, so that it appears whole or not at all.

The ranks write into a hidden temporary file beside the destination, and sync it. Rank 0 then renames it,
which is atomic. On many ranks, only some open the file, and the others send them their bytes.
"""

import glob
import itertools
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpiflow.errors import MpiflowError
from mpiflow.parallel.team import Team
from mpiflow.storage import FilePath

Pieces = Iterable[tuple[int, Any]]  # (position in the file, bytes or a contiguous array of them)

# The most bytes in one write, or in one message to a writer. A larger block needs fewer calls, but larger
# buffers, and the disk starts on it later.
_BLOCK_BYTES = 1 << 23
# The most ranks that write to the file. More writers pass less data through each. But each opens and syncs
# the file, which a metadata server does one at a time.
_MAX_WRITERS = 32
# A message to a writer starts with this many bytes that give its position in the file.
_POSITION_BYTES = 8


def temporary_name(path: FilePath) -> Path:
    """Return a new, random name for a hidden temporary file beside the real location of `path`."""
    target = Path(os.path.realpath(path))
    return target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")


@contextmanager
def writing(team: Team, path: FilePath, error_type: type[MpiflowError] = MpiflowError) -> Iterator[None]:
    """Turn an OSError in a `with` block on any rank into a "cannot write" error on all ranks. Collective.

    The error has the type `error_type`, and names `path`. The block must not communicate.
    """
    with team.agreement():
        try:
            yield
        except OSError as error:
            raise error_type(f"{path}: cannot write: {error.strerror or error}") from None


def delete(team: Team, paths: Iterable[FilePath]) -> None:
    """Delete the files at `paths` on rank 0, and ignore those that do not exist. Collective."""
    for path in paths:
        with writing(team, path):
            if team.rank == 0:
                Path(path).unlink(missing_ok=True)


def _on_nfs(path: Path) -> bool:
    """Return whether an absolute path lies on an NFS mount, according to /proc/mounts."""
    mounts_above = []
    with suppress(OSError):
        lines = Path("/proc/mounts").read_text(errors="surrogateescape").strip().split("\n")
        for order, line in enumerate(lines):
            _, mount_point, file_system, *_ = line.split(" ")
            # The kernel writes spaces and some other characters as octal escapes.
            mount_point = re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), mount_point)
            if path.is_relative_to(mount_point):
                mounts_above.append((len(mount_point), order, file_system))
    if not mounts_above:
        return False
    # The deepest mount counts, and of several at one mount point the last.
    _, _, file_system = max(mounts_above)
    return file_system.startswith("nfs")


@contextmanager
def publishing(team: Team, path: FilePath, previous: FilePath | None = None) -> Iterator[Path]:
    """Yield the path of an empty temporary file, and rename it to `path` if the block succeeds. Collective.

    If the block fails, the temporary file is deleted. If `previous` is given, the file that is replaced is
    kept at that path, and is reachable under one of the two names at every moment.
    """
    temporary = team.broadcast(temporary_name(path))
    target = Path(os.path.realpath(path))
    try:
        with writing(team, path):
            if team.rank == 0:
                for stale in target.parent.glob(f".{glob.escape(target.name)}.????????.partial"):
                    stale.unlink(missing_ok=True)  # left by a killed run
                temporary.touch(exist_ok=False)
        yield temporary
        with writing(team, path):
            if team.rank == 0:
                if previous and target.exists():
                    _keep_as_previous(target, Path(previous))
                temporary.replace(target)
                with suppress(OSError):  # not every file system can sync a folder
                    sync(target.parent)
    finally:
        if team.rank == 0:
            with suppress(OSError):
                temporary.unlink()


def _keep_as_previous(target: Path, previous: Path) -> None:
    """Make the file `target` available as `previous`, atomically replacing any file there.

    A hard link leaves `target` in place too. On a file system without hard links, `target` is renamed.
    """
    link = temporary_name(target)
    try:
        os.link(target, link)
    except OSError:  # no hard links here
        link = target
    link.replace(previous)


def sync(path: Path) -> None:
    """Flush a file, or the entries of a folder, to the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def publish(team: Team, path: FilePath, pieces: Pieces, previous: FilePath | None = None) -> None:
    """Write every rank's `pieces`, pairs of a position and bytes, to one file, atomically. Collective.

    Producing the pieces must not communicate. If `previous` is given, a file that is replaced is kept there.
    """
    with publishing(team, path, previous) as temporary:
        # Consecutive ranks form groups, and the first rank of each group writes for all of it.
        if team.any(_on_nfs(temporary)):
            group_size = team.size  # NFS clients that write neighbouring bytes at once overwrite each other
        else:
            group_size = -(-team.size // _MAX_WRITERS)
        writer = team.rank - team.rank % group_size
        with writing(team, path):
            if team.rank != writer:
                _send_pieces(team, writer, pieces)
            else:
                senders = range(writer + 1, min(writer + group_size, team.size))
                pieces = itertools.chain(pieces, _received_pieces(team, senders))
                try:
                    _write(temporary, pieces)
                finally:
                    for _ in pieces:  # even after a failure, the senders wait until their pieces are taken
                        pass


def _send_pieces(team: Team, writer: int, pieces: Pieces) -> None:
    """Send this rank's pieces of a file to the rank `writer`, in blocks that each start with their position.

    An empty message marks the end.
    """
    for position, data in pieces:
        for start in range(0, len(data), _BLOCK_BYTES):
            header = (int(position) + start).to_bytes(_POSITION_BYTES)
            team.send_bytes(writer, header + memoryview(data)[start : start + _BLOCK_BYTES])
    team.send_bytes(writer, b"")


def _received_pieces(team: Team, ranks: range) -> Pieces:
    """Yield the positions and bytes that the `ranks` send with `_send_pieces`, one rank after another."""
    for rank in ranks:
        while message := team.receive_bytes(rank):
            yield int.from_bytes(message[:_POSITION_BYTES]), memoryview(message)[_POSITION_BYTES:]


def _write(path: Path, pieces: Pieces) -> None:
    """Write each piece's bytes at its position in an existing file, and sync the file to the disk."""
    with open(path, "r+b") as file:
        for position, data in pieces:
            file.seek(position)
            for start in range(0, len(data), _BLOCK_BYTES):
                size = file.write(memoryview(data)[start : start + _BLOCK_BYTES])
                if size == _BLOCK_BYTES and hasattr(os, "posix_fadvise"):
                    # Starts the disk on this block while the next is copied, which shortens the fsync.
                    os.posix_fadvise(file.fileno(), position + start, size, os.POSIX_FADV_DONTNEED)
        file.flush()
        os.fsync(file.fileno())


def publish_in_order(team: Team, path: FilePath, blocks: list[bytes]) -> None:
    """Write a file atomically from the `blocks` of rank 0, then those of rank 1, and so on. Collective."""

    def pieces(position: int) -> Pieces:
        """Yield each block with its position in the file, starting at `position`."""
        for block in blocks:
            yield position, block
            position += len(block)

    start = team.start_of(sum(map(len, blocks)))
    publish(team, path, pieces(start))
