"""`Team`, the ranks that work on one graph, and all the ways in which they communicate.

The rest of the package talks through a `Team` and not through mpi4py, so the same code runs on one process
without MPI and on thousands of ranks. All ranks of a team must call its collective methods in the same order.
"""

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
Messages = Sequence[tuple[int, Array]]  # pairs of a rank, and an array to send to it or to receive from it
Buffers = Sequence[tuple[int, memoryview]]  # pairs of a rank and raw bytes

# Longer arrays are sent as several messages. A larger value needs fewer of them, but comes closer to the
# limit of MPI's 32-bit counts.
MAX_MESSAGE_BYTES = 1 << 26
# The entries that a loop over a long array handles at a time. Larger chunks spend less time in Python, but
# their temporary arrays outgrow the cache.
CHUNK_LENGTH = 1 << 16
# Among this many ranks, an all-to-all costs no more than finding out whether it is needed. A larger value
# saves that reduction on more ranks, but makes them pay for every all-to-all.
_FEW_RANKS = 64
# The most slices that `Team.rounds` makes on several ranks. More rounds need smaller buffers, but more
# collectives. With 32, buffers of some 60 bytes per entry add 2 bytes for each entry of the whole array.
_MAX_ROUNDS = 32
_SMALLEST_EXPONENT = -1074  # the smallest positive float is 2 to this power


def chunks_of(length: int) -> list[slice]:
    """Return consecutive slices that cover `range(length)`, each short enough to fit the cache."""
    return [slice(start, min(start + CHUNK_LENGTH, length)) for start in range(0, length, CHUNK_LENGTH)]


def _digest(value: Any) -> int:
    """Return a 56-bit hash of the value's `repr`, which is the same in every process."""
    return int.from_bytes(hashlib.sha256(repr(value).encode()).digest()[:7])


class Team:
    """A group of ranks that work together: an MPI communicator, or with `comm=None` this process alone.

    `rank` is this process's number in the team, and `size` is the number of ranks. A team of one needs no MPI
    library, and its collectives just return this rank's own values. A larger team talks over a private
    duplicate of `comm`, so making a team is collective. `traffic` counts this rank's messages and waiting.
    """

    def __init__(self, comm: Any = None) -> None:
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.traffic = Traffic()
        # Says whether this rank was asked to stop. While it is set, every reduction first calls it, and
        # raises StoppedEarlyError on all ranks if it returns true on any.
        self.early_stop: Callable[[], bool] | None = None
        self._comm: Any = runtime.private_copy(comm) if self.size > 1 else None
        self._mpi: Any = runtime.load_mpi() if self.size > 1 else None

    @classmethod
    def of(cls, comm: Any) -> "Team":
        """Return the team for a user's `comm` argument. Collective.

        `comm` is an mpi4py communicator, None for all ranks of the job, or a `Team`, which is returned as is.
        """
        if isinstance(comm, Team):
            return comm
        return cls(runtime.world() if comm is None else comm)

    def first(self, ranks: int) -> "Team":
        """Return the team of the ranks 0 to `ranks - 1`, which keep their numbers. Collective.

        Every other rank gets a team of itself alone. The new team counts into the same `traffic` as this one.
        """
        if ranks == self.size:
            return self
        comm = (
            runtime.private_copy(self._comm, f"first {ranks}", int(self.rank >= ranks)) if ranks > 1 else None
        )
        subteam = Team(comm if self.rank < ranks else None)
        subteam.traffic = self.traffic
        return subteam

    def group_of(self, ranks: int) -> "Team":
        """Return this rank's team if every `ranks` consecutive ranks form one. Collective.

        The last team may be smaller. The new team counts into the same `traffic` as this one.
        """
        if ranks == self.size:
            return self
        group = Team(
            runtime.private_copy(self._comm, f"every {ranks}", self.rank // ranks) if ranks > 1 else None
        )
        group.traffic = self.traffic
        return group

    def gather(self, value: Value) -> list[Value]:
        """Return the list of all ranks' values, in rank order, on every rank. Collective.

        This is MPI's allgather. The values are pickled, so they should be small.
        """
        if self._comm is None:
            return [value]
        self.traffic.reductions += 1
        with self.traffic:
            return list(self._comm.allgather(value))

    def broadcast(self, value: Value) -> Value:
        """Return rank 0's `value` on every rank. It is pickled, so it should be small. Collective."""
        if self._comm is None:
            return value
        with self.traffic:
            return self._comm.bcast(value)

    def reduce(self, values: Any, operation: Literal["SUM", "MIN", "MAX"] = "SUM") -> Array:
        """Return the entrywise sum, minimum or maximum of all ranks' `values`, on every rank. Collective.

        All ranks must pass the same shape and dtype. The result is a new array. If `early_stop` is set and
        reports a request to stop on any rank, all ranks raise StoppedEarlyError instead.
        """
        self._stop_together_if_asked()
        return self._allreduce(values, operation)

    def _stop_together_if_asked(self) -> None:
        """Raise StoppedEarlyError on all ranks if `early_stop` returns true on any. Collective.

        `early_stop` is then cleared, so that the ranks can still communicate while they wind down.
        """
        if self.early_stop and self._allreduce([int(self.early_stop())], "MAX")[0]:
            self.early_stop = None
            raise StoppedEarlyError

    def raise_if_stop_requested(self) -> None:
        """Raise StoppedEarlyError on this rank alone if it was asked to stop. Not collective.

        This is for long loops inside an `agreement` block, which then raises the error on the other ranks.
        """
        if self.early_stop and self.early_stop():
            raise StoppedEarlyError

    def _allreduce(self, values: Any, operation: str) -> Array:
        """Return all ranks' `values`, combined by the MPI operation of this name. Collective."""
        combined = np.array(values)
        if self._comm is not None:
            self.traffic.reductions += 1
            with self.traffic:
                self._comm.Allreduce(self._mpi.IN_PLACE, combined, getattr(self._mpi, operation))
        return combined

    def _reduce_integer(self, value: Any, operation: Literal["SUM", "MAX"]) -> int:
        """Return the sum or the maximum of `int(value)` over all ranks. Collective."""
        if self.size == 1 and not self.early_stop:
            return int(value)
        return int(self.reduce([int(value)], operation)[0])

    def sum(self, value: Any) -> int:
        """Return the sum of one integer from each rank, on every rank. Floats are truncated. Collective."""
        return self._reduce_integer(value, "SUM")

    def max(self, value: Any) -> int:
        """Return the largest of all ranks' integers, on every rank. Floats are truncated. Collective."""
        return self._reduce_integer(value, "MAX")

    def sum_of_floats(self, value: float) -> float:
        """Return the sum of one float from each rank, with the same bits on every rank. Collective.

        The floats are scaled by a common power of two and added as integers, so the order in which MPI adds
        them does not matter.
        """
        largest_exponent = self.max(math.frexp(value)[1] if value else _SMALLEST_EXPONENT)
        exponent = largest_exponent - (62 - self.size.bit_length())  # keeps the integers' sum below 2^62
        return math.ldexp(self.sum(math.ldexp(value, -exponent)), exponent)

    def any(self, condition: Any) -> bool:
        """Return whether the condition is true on at least one rank. Collective."""
        return self._reduce_integer(bool(condition), "MAX") > 0

    def agree(self, value: Any) -> bool:
        """Return whether all ranks passed the same value, as judged by a hash of its `repr`. Collective."""
        if self.size == 1:
            return True
        digest = _digest(value)
        # The two maxima add up to the largest hash less the smallest.
        return not self.reduce([digest, -digest], "MAX").sum()

    def require_same(self, **arguments: Any) -> None:
        """Raise an InputError on all ranks if an argument's `repr` differs between ranks. Collective.

        The error names the keyword of the first such argument, and shows two of its values.
        """
        if self.size == 1:
            return
        digests = np.array([_digest(value) for value in arguments.values()])
        spreads = self.reduce([digests, -digests], "MAX").sum(axis=0)  # the largest hash less the smallest
        for name, spread in zip(arguments, spreads, strict=True):
            if spread:
                shown = self.gather(repr(arguments[name]))
                rank = next(rank for rank, text in enumerate(shown) if text != shown[0])
                raise InputError(
                    f"`{name}` must be the same on all ranks, but it is {shown[0]:.200} on rank 0 and "
                    f"{shown[rank]:.200} on rank {rank}"
                )

    def sum_of_lower_ranks(self, values: Array) -> Array:
        """Return the entrywise sum of `values` over the ranks below this one. Collective.

        This is MPI's exclusive scan, except that rank 0 gets zeros.
        """
        lower = np.zeros_like(values)
        if self._comm is not None:
            with self.traffic:
                self._comm.Exscan(values, lower)
        return lower if self.rank else np.zeros_like(values)

    def offsets(self, length: SupportsInt) -> Array:
        """Return where each rank's slice starts, if all ranks' slices are laid end to end. Collective.

        Each rank passes the `length` of its own slice. The result has `size + 1` entries, and ends with the
        total length.
        """
        if self.size == 1:
            return np.array([0, int(length)])
        lengths = np.empty(self.size, np.int64)
        self._stop_together_if_asked()
        self.traffic.reductions += 1
        with self.traffic:
            self._comm.Allgather(np.array([int(length)], np.int64), lengths)
        return offsets_of(lengths)

    def start_of(self, length: SupportsInt) -> int:
        """Return where this rank's slice starts: the sum of the lower ranks' `length`. Collective.

        Unlike `offsets`, this does not gather a number from every rank.
        """
        return int(self.sum_of_lower_ranks(np.array([int(length)], np.int64))[0])

    def share(self, length: int) -> slice:
        """Return the slice that this rank gets when `length` entries are split evenly. Not collective.

        The ranks' shares follow each other in rank order, and their lengths differ by at most one.
        """
        return slice(length * self.rank // self.size, length * (self.rank + 1) // self.size)

    def even_offsets(self, length: int) -> Array:
        """Return where each rank's `share` of `length` entries starts, and then `length`. Not collective."""
        return even_offsets(length, self.size)

    def rounds(self, length: int, chunks: int = 1) -> list[slice]:
        """Return consecutive slices that cover `range(length)`, equally many on every rank. Collective.

        A loop over them may therefore call collectives, even if the ranks pass different lengths. A rank with
        fewer entries gets empty slices at the end. On several ranks there are at most `_MAX_ROUNDS` slices,
        and a full one has at least `chunks * CHUNK_LENGTH` entries.
        """
        longest = self.max(length)
        step = CHUNK_LENGTH
        if self.size > 1:
            step = max(chunks * CHUNK_LENGTH, -(-longest // _MAX_ROUNDS))
        return [slice(min(start, length), min(start + step, length)) for start in range(0, longest, step)]

    def exchange_counts(self, counts: Array) -> Array:
        """Send `counts[r]` to each rank r, and return the count that each rank sent here. Collective."""
        received = counts.copy()
        if self._comm is None:
            return received
        # Data that is nearly in order goes only to ranks with numbers close to the sender's. Among many
        # ranks, messages to those few replace the all-to-all. All other counts are 0.
        if self.size > _FEW_RANKS:
            reach = self.max(np.abs(np.flatnonzero(counts) - self.rank).max(initial=0))
            if 2 * reach < _FEW_RANKS:
                near = range(max(self.rank - reach, 0), min(self.rank + reach + 1, self.size))
                sends = [(rank, counts[rank : rank + 1]) for rank in near]
                receives = [(rank, received[rank : rank + 1]) for rank in near]
                self.exchange(sends, receives)
                return received
        self.traffic.reductions += 1
        with self.traffic:
            self._comm.Alltoall(counts, received)
        return received

    def exchange(self, sends: Messages, receives: Messages) -> None:
        """Send the arrays in `sends`, fill those in `receives`, and wait until all that is done.

        Both are lists of (rank, array). The arrays must be contiguous, and as long on the receiver as on the
        sender. Only the listed ranks take part. A rank may send one array to itself, which is copied.
        """
        own = [buffer for rank, buffer in (*sends, *receives) if rank == self.rank]
        if own:
            sent, received = own[0], own[1]
            received[...] = sent
        self.exchange_with_others(sends, receives)

    def exchange_with_others(self, sends: Iterable[tuple[int, Array]], receives: Messages) -> None:
        """Send and receive lists of (rank, array) as `exchange` does, but skip this rank's own entries.

        `sends` may be a generator. Each message is posted before the next is asked for, so it can travel
        while the next one is packed.
        """
        if self._comm is None:
            return
        requests = [self._comm.Irecv(piece, rank) for rank, piece in self.split_messages(receives)]
        for rank, piece in self.split_messages(sends):
            requests.append(self._comm.Isend(piece, rank))
            self.traffic.bytes_sent += len(piece)
        with self.traffic:
            self._mpi.Request.Waitall(requests)
        self.traffic.exchanges += 1

    def exchange_buffers(self, sends: Buffers, receives: Buffers) -> None:
        """Send and receive lists of (rank, bytes), one message each, and wait until all that is done.

        Only the listed ranks take part. A message may be shorter than the buffer that receives it. Unlike
        `exchange`, this neither converts nor splits anything, so it suits buffers that are used many times.
        """
        self.traffic.exchanges += 1
        if sends or receives:
            with self.traffic:
                requests = [self._comm.Irecv(buffer, rank) for rank, buffer in receives]
                requests += [self._comm.Isend(buffer, rank) for rank, buffer in sends]
                self._mpi.Request.Waitall(requests)
            self.traffic.bytes_sent += sum(len(buffer) for _, buffer in sends)

    def send_bytes(self, rank: int, data: bytes) -> None:
        """Send bytes of any length to another rank, which must call `receive_bytes`. Not collective."""
        self.exchange([(rank, np.array([len(data)])), (rank, np.frombuffer(data, np.uint8))], [])

    def receive_bytes(self, rank: int) -> bytes:
        """Wait for the bytes that another rank sends with `send_bytes`, and return them. Not collective."""
        length = np.zeros(1, np.int64)
        self.exchange([], [(rank, length)])
        data = np.empty(length[0], np.uint8)
        self.exchange([], [(rank, data)])
        return data.tobytes()

    def split_messages(self, messages: Iterable[tuple[int, Array]]) -> Iterator[tuple[int, Array]]:
        """Yield each (rank, array) as views of at most `MAX_MESSAGE_BYTES` of its bytes. Not collective.

        Empty arrays and this rank's own entries are left out.
        """
        for rank, buffer in messages:
            if rank != self.rank and buffer.size:
                raw = buffer.reshape(-1).view(np.uint8)
                for start in range(0, len(raw), MAX_MESSAGE_BYTES):
                    yield rank, raw[start : start + MAX_MESSAGE_BYTES]

    @contextmanager
    def agreement(self) -> Iterator[None]:
        """Make a `with` block fail on all ranks if it raises an MpiflowError on any. Collective.

        All ranks then raise the error of the lowest rank that failed, so none is left waiting for the others.
        The block itself must not communicate, since a rank may leave it early. Exceptions of other types
        pass through, on their own rank only.
        """
        failure = None
        try:
            yield
        except MpiflowError as error:
            failure = error
        if self.any(failure is not None):
            failures = self.gather(failure)
            failures[self.rank] = failure  # the original has the traceback, which the pickled copy lacks
            raise next(error for error in failures if error is not None)
