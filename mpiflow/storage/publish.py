"""Writing one file from all ranks, so that it appears whole or not at all. All collective."""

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

_BLOCK = 1 << 23
_MAX_WRITERS = 32  # each opens and syncs the file, which a metadata server does one at a time


def temporary_name(path: FilePath) -> Path:
    target = Path(os.path.realpath(path))
    return target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")


@contextmanager
def writing(team: Team, path: FilePath, error_type: type[MpiflowError] = MpiflowError) -> Iterator[None]:
    """A block without communication, in which any rank's failure to write is reported by all."""
    with team.agreement():
        try:
            yield
        except OSError as error:
            raise error_type(f"{path}: cannot write: {error.strerror or error}") from None


def delete(team: Team, paths: Iterable[FilePath]) -> None:
    """Delete those of the files that exist."""
    for path in paths:
        with writing(team, path):
            if team.rank == 0:
                Path(path).unlink(missing_ok=True)


def _on_nfs(path: Path) -> bool:
    """The deepest mount that holds the path counts, and of several at one place the last."""
    holders = []
    with suppress(OSError):
        for order, line in enumerate(
            Path("/proc/mounts").read_text(errors="surrogateescape").strip().split("\n")
        ):
            _, point, kind, *_ = line.split(" ")
            point = re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), point)
            if path.is_relative_to(point):
                holders.append((len(point), order, kind))
    return bool(holders) and max(holders)[2].startswith("nfs")


@contextmanager
def publishing(team: Team, path: FilePath, previous: FilePath | None = None) -> Iterator[Path]:
    """Yield an empty temporary file, and rename it to `path` if the block succeeds.

    What was at `path` stays reachable at every moment: there, or at `previous` if that is given.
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
                    _keep(target, Path(previous))
                temporary.replace(target)
                with suppress(OSError):  # not every file system can sync a folder
                    sync(target.parent)
    finally:
        if team.rank == 0:
            with suppress(OSError):
                temporary.unlink()


def _keep(target: Path, previous: Path) -> None:
    link = temporary_name(target)
    try:
        os.link(target, link)
    except OSError:  # no hard links here
        link = target
    link.replace(previous)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def publish(team: Team, path: FilePath, pieces: Pieces, previous: FilePath | None = None) -> None:
    """Write every rank's pieces to one file. Producing the pieces must not communicate."""
    with publishing(team, path, previous) as temporary:
        # NFS clients that write neighbouring bytes at once overwrite each other, so there only one does.
        group = team.size if team.any(_on_nfs(temporary)) else -(-team.size // _MAX_WRITERS)
        with writing(team, path):
            if team.rank % group:
                _hand_over(team, team.rank - team.rank % group, pieces)
            else:
                pieces = itertools.chain(
                    pieces, _taken_over(team, range(team.rank + 1, min(team.rank + group, team.size)))
                )
                try:
                    _write(temporary, pieces)
                finally:
                    for _ in pieces:  # the others wait until their pieces are taken
                        pass


def _hand_over(team: Team, writer: int, pieces: Pieces) -> None:
    for position, data in pieces:
        for start in range(0, len(data), _BLOCK):
            team.send_bytes(
                writer, (int(position) + start).to_bytes(8) + memoryview(data)[start : start + _BLOCK]
            )
    team.send_bytes(writer, b"")


def _taken_over(team: Team, ranks: range) -> Pieces:
    for rank in ranks:
        while message := team.receive_bytes(rank):
            yield int.from_bytes(message[:8]), memoryview(message)[8:]


def _write(path: Path, pieces: Pieces) -> None:
    with open(path, "r+b") as file:
        for position, data in pieces:
            file.seek(position)
            for start in range(0, len(data), _BLOCK):
                size = file.write(memoryview(data)[start : start + _BLOCK])
                if size == _BLOCK and hasattr(os, "posix_fadvise"):
                    # Starts the disk on this block while the next is copied, which shortens the fsync.
                    os.posix_fadvise(file.fileno(), position + start, size, os.POSIX_FADV_DONTNEED)
        file.flush()
        os.fsync(file.fileno())


def publish_in_order(team: Team, path: FilePath, blocks: list[bytes]) -> None:
    """Write the blocks of rank 0, then those of rank 1, and so on."""

    def pieces(position: int) -> Pieces:
        for block in blocks:
            yield position, block
            position += len(block)

    publish(team, path, pieces(team.start_of(sum(map(len, blocks)))))
