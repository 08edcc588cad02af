"""The ranks that work on one graph. Every method of `Team` is collective unless it says otherwise."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, SupportsInt, TypeVar

import numpy as np

from mpiflow.compiled.arrays import Array, even_offsets, offsets_of
from mpiflow.errors import InputError, MpiflowError, StoppedEarlyError
from mpiflow.parallel import runtime
from mpiflow.parallel.traffic import Traffic

Value = TypeVar("Value")
Messages = Sequence[tuple[int, Array]]
Buffers = Sequence[tuple[int, memoryview]]

MAX_MESSAGE_BYTES = 1 << 26
CHUNK_LENGTH = 1 << 16
_FEW_RANKS = 64  # an all-to-all among so many costs no more than finding out whether it is needed
_MAX_ROUNDS = 32  # a round's buffers of some 60 bytes an entry then add 2 bytes an entry


def chunks_of(length: int) -> list[slice]:
    """Slices that cover `length` and fit the cache."""
    return [slice(start, min(start + CHUNK_LENGTH, length)) for start in range(0, length, CHUNK_LENGTH)]


def _digest(value: Any) -> int:
    return int.from_bytes(hashlib.sha256(repr(value).encode()).digest()[:7])


class Team:
    """An MPI communicator, or with `comm=None` this process alone, which needs no MPI library."""

    def __init__(self, comm: Any = None) -> None:
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.traffic = Traffic()
        # While set, every reduction ends the work on all ranks if this is true on any.
        self.early_stop: Callable[[], bool] | None = None
        self._comm: Any = runtime.private_copy(comm) if self.size > 1 else None
        self._mpi: Any = runtime.load_mpi() if self.size > 1 else None

    @classmethod
    def of(cls, comm: Any) -> "Team":
        """The team for a user's `comm` argument, where None means all ranks of the job."""
        return comm if isinstance(comm, Team) else cls(runtime.world() if comm is None else comm)

    def first(self, ranks: int) -> "Team":
        """The first so many ranks, which keep their numbers and their `traffic`. Any other is left alone."""
        if ranks == self.size:
            return self
        comm = runtime.private_copy(self._comm, ranks) if ranks > 1 else None
        part = Team(comm if self.rank < ranks else None)
        part.traffic = self.traffic
        return part

    def gather(self, value: Value) -> list[Value]:
        """Every rank's small Python value, on every rank."""
        if self._comm is None:
            return [value]
        self.traffic.reductions += 1
        with self.traffic:
            return list(self._comm.allgather(value))

    def broadcast(self, value: Value) -> Value:
        """Rank 0's small Python value."""
        if self._comm is None:
            return value
        with self.traffic:
            return self._comm.bcast(value)

    def reduce(self, values: Any, operation: Literal["SUM", "MIN", "MAX"] = "SUM") -> Array:
        """Combine equally long arrays entry by entry."""
        self._look_for_stop()
        return self._reduce(values, operation)

    def _look_for_stop(self) -> None:
        if self.early_stop and self._reduce([int(self.early_stop())], "MAX")[0]:
            self.early_stop = None
            raise StoppedEarlyError

    def heed_stop(self) -> None:
        """For long loops inside `agreement`. Not collective."""
        if self.early_stop and self.early_stop():
            raise StoppedEarlyError

    def _reduce(self, values: Any, operation: str) -> Array:
        combined = np.array(values)
        if self._comm is not None:
            self.traffic.reductions += 1
            with self.traffic:
                self._comm.Allreduce(self._mpi.IN_PLACE, combined, getattr(self._mpi, operation))
        return combined

    def _combined(self, value: Any, operation: Literal["SUM", "MAX"]) -> int:
        if self.size == 1 and not self.early_stop:
            return int(value)
        return int(self.reduce([int(value)], operation)[0])

    def sum(self, value: Any) -> int:
        return self._combined(value, "SUM")

    def max(self, value: Any) -> int:
        return self._combined(value, "MAX")

    def sum_of_floats(self, value: float) -> float:
        """Return the sum, with the same bits in whatever order MPI adds, since it adds integers."""
        exponent = self.max(math.frexp(value)[1] if value else -1074) - (62 - self.size.bit_length())
        return math.ldexp(self.sum(math.ldexp(value, -exponent)), exponent)

    def any(self, condition: Any) -> bool:
        return self._combined(bool(condition), "MAX") > 0

    def agree(self, value: Any) -> bool:
        """Whether all ranks passed a value that prints alike."""
        if self.size == 1:
            return True
        digest = _digest(value)
        return not self.reduce([digest, -digest], "MAX").sum()

    def require_same(self, **arguments: Any) -> None:
        """Raise InputError on all ranks if one of the arguments does not print alike on all."""
        if self.size == 1:
            return
        digests = np.array([_digest(value) for value in arguments.values()])
        for name, spread in zip(arguments, self.reduce([digests, -digests], "MAX").sum(axis=0), strict=True):
            if spread:
                shown = self.gather(repr(arguments[name]))
                rank = next(rank for rank, one in enumerate(shown) if one != shown[0])
                raise InputError(
                    f"`{name}` must be the same on all ranks, but it is {shown[0]:.200} on rank 0 and "
                    f"{shown[rank]:.200} on rank {rank}"
                )

    def sum_of_lower_ranks(self, values: Array) -> Array:
        lower = np.zeros_like(values)
        if self._comm is not None:
            with self.traffic:
                self._comm.Exscan(values, lower)
        return lower if self.rank else np.zeros_like(values)

    def offsets(self, length: SupportsInt) -> Array:
        """Where each rank's slice starts when slices of the given lengths are laid end to end."""
        if self.size == 1:
            return np.array([0, int(length)])
        lengths = np.empty(self.size, np.int64)
        self._look_for_stop()
        self.traffic.reductions += 1
        with self.traffic:
            self._comm.Allgather(np.array([int(length)], np.int64), lengths)
        return offsets_of(lengths)

    def start_of(self, length: SupportsInt) -> int:
        """Return where this rank's slice starts. Unlike `offsets`, this gathers nothing from all ranks."""
        return int(self.sum_of_lower_ranks(np.array([int(length)], np.int64))[0])

    def share(self, length: int) -> slice:
        """This rank's block of an array that is spread evenly. Not collective."""
        return slice(length * self.rank // self.size, length * (self.rank + 1) // self.size)

    def even_offsets(self, length: int) -> Array:
        """The boundaries of all ranks' `share`. Not collective."""
        return even_offsets(length, self.size)

    def rounds(self, length: int, chunks: int = 1) -> list[slice]:
        """Slices that cover `length`: few, and as many on every rank, so loops over them may communicate.

        On several ranks, each has at least so many `chunks`.
        """
        longest = self.max(length)
        step = max(chunks * CHUNK_LENGTH, -(-longest // _MAX_ROUNDS)) if self.size > 1 else CHUNK_LENGTH
        return [slice(min(start, length), min(start + step, length)) for start in range(0, longest, step)]

    def transpose(self, counts: Array) -> Array:
        """Given one integer for each rank, the integer that each rank had for this one."""
        received = counts.copy()
        if self._comm is None:
            return received
        # Among many ranks, data that is nearly in order goes to a few with numbers close to this one's.
        if self.size > _FEW_RANKS:
            reach = self.max(np.abs(np.flatnonzero(counts) - self.rank).max(initial=0))
            if 2 * reach < _FEW_RANKS:
                near = range(max(self.rank - reach, 0), min(self.rank + reach + 1, self.size))
                self.exchange(
                    *([(rank, one[rank : rank + 1]) for rank in near] for one in (counts, received))
                )
                return received
        self.traffic.reductions += 1
        with self.traffic:
            self._comm.Alltoall(counts, received)
        return received

    def exchange(self, sends: Messages, receives: Messages) -> None:
        """Send and receive contiguous arrays whose lengths both sides know. Involves only those ranks."""
        own = [buffer for rank, buffer in (*sends, *receives) if rank == self.rank]
        if own:
            own[1][...] = own[0]
        self.exchange_with_others(sends, receives)

    def exchange_with_others(self, sends: Iterable[tuple[int, Array]], receives: Messages) -> None:
        """Like `exchange`, without messages to this rank. Each one leaves before the next is asked for, so
        it can travel while that is packed."""
        if self._comm is None:
            return
        requests = [self._comm.Irecv(piece, rank) for rank, piece in self.in_pieces(receives)]
        for rank, piece in self.in_pieces(sends):
            requests.append(self._comm.Isend(piece, rank))
            self.traffic.bytes_sent += len(piece)
        with self.traffic:
            self._mpi.Request.Waitall(requests)
        self.traffic.exchanges += 1

    def trade(self, sends: Buffers, receives: Buffers) -> None:
        """Like `exchange`, for buffers of bytes that fit one message. A message may be shorter than the
        buffer that receives it."""
        self.traffic.exchanges += 1
        if sends or receives:
            with self.traffic:
                requests = [self._comm.Irecv(buffer, rank) for rank, buffer in receives]
                requests += [self._comm.Isend(buffer, rank) for rank, buffer in sends]
                self._mpi.Request.Waitall(requests)
            self.traffic.bytes_sent += sum(len(buffer) for _, buffer in sends)

    def send_bytes(self, rank: int, data: bytes) -> None:
        """Involves only that rank, which calls `receive_bytes`."""
        self.exchange([(rank, np.array([len(data)])), (rank, np.frombuffer(data, np.uint8))], [])

    def receive_bytes(self, rank: int) -> bytes:
        self.exchange([], [(rank, length := np.zeros(1, np.int64))])
        self.exchange([], [(rank, data := np.empty(length[0], np.uint8))])
        return data.tobytes()

    def in_pieces(self, messages: Iterable[tuple[int, Array]]) -> Iterator[tuple[int, Array]]:
        """Yield the bytes of the messages to or from other ranks, in pieces that MPI can take at once.
        Not collective."""
        for rank, buffer in messages:
            if rank != self.rank and buffer.size:
                raw = buffer.reshape(-1).view(np.uint8)
                for start in range(0, len(raw), MAX_MESSAGE_BYTES):
                    yield rank, raw[start : start + MAX_MESSAGE_BYTES]

    @contextmanager
    def agreement(self) -> Iterator[None]:
        """Raise on all ranks the foreseen error of the lowest rank that met one.

        The block itself must not communicate.
        """
        failure = None
        try:
            yield
        except MpiflowError as error:
            failure = error
        if self.any(failure is not None):
            failures = self.gather(failure)
            failures[self.rank] = failure
            raise next(error for error in failures if error is not None)
