"""Hashes that identify a graph, so that a checkpoint or a result is never used with another one.

Stored files hold these hashes, so the way in which they are computed must never change.
"""

import hashlib
from collections.abc import Iterator

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64
from mpiflow.compiled.kernel import kernel
from mpiflow.compiled.numbering import mix
from mpiflow.graph.constraints import is_finite
from mpiflow.graph.record import GraphRecord
from mpiflow.parallel.team import chunks_of

# Multiplying by a large odd number spreads a value over all 64 bits, and loses no information.
_ODD_MULTIPLIER = np.uint64(0xD1342543DE82EF95)


def fingerprint_of(graph: GraphRecord) -> str:
    """Return a hash of the arcs in their order and of the terminals, the same on any ranks. Collective."""
    return fingerprints(graph)[0]


def fingerprints(graph: GraphRecord, arc_numbers: Array | None = None) -> tuple[str, str]:
    """Return the graph's fingerprint, and a second hash that ignores the order of the arcs. Collective.

    With `arc_numbers`, this rank's arcs are hashed as if they had those numbers.
    """
    sums = graph.team.gather(_own_sums(graph, arc_numbers))
    in_order, in_any_order = (_digest(graph, sum(column) % 2**64) for column in zip(*sums, strict=True))
    return in_order, in_any_order


def _own_sums(graph: GraphRecord, arc_numbers: Array | None) -> tuple[int, int]:
    """Return two sums of the hashes of this rank's arcs. Only the first depends on their order."""
    in_order = in_any_order = 0
    for chunk in chunks_of(graph.num_own_arcs):
        tail, head, capacity = graph.arcs_in(chunk)
        capacity = np.require(capacity, np.int64 if capacity.dtype.kind == "i" else None, ["C", "W"])
        if arc_numbers is None:
            number = graph.first_arc + np.arange(chunk.start, chunk.stop)
        else:
            number = arc_numbers[chunk]
        sums = _hash_arcs(number, as_int64(tail), as_int64(head), capacity)
        in_order, in_any_order = in_order + int(sums[0]), in_any_order + int(sums[1])
    for arcs in _constraints_as_arcs(graph):
        sums = _hash_arcs(*arcs)
        in_order, in_any_order = in_order + int(sums[0]), in_any_order + int(sums[1])
    return in_order, in_any_order


def _constraints_as_arcs(graph: GraphRecord) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield this rank's constraints as the numbers, tails, heads and capacities of arcs to hash.

    Their tails are negative, so none hashes like an arc of the graph.
    """
    lower, vertex_capacities = graph.constraints
    if lower is not None:
        for chunk in chunks_of(len(lower)):
            arcs = chunk.start + np.flatnonzero(lower[chunk])
            bounds = lower[arcs] if lower.dtype.kind == "f" else as_int64(lower[arcs])
            yield graph.first_arc + arcs, -1 - as_int64(graph.tail[arcs]), as_int64(graph.head[arcs]), bounds
    if vertex_capacities is not None:
        limited = np.flatnonzero(is_finite(vertex_capacities))
        vertex = graph.vertex_offsets[graph.team.rank] + limited
        yield vertex, -1 - vertex, -1 - vertex, vertex_capacities[limited]


@kernel
def _hash_arcs(number: Array, tail: Array, head: Array, capacity: Array) -> tuple[np.uint64, np.uint64]:
    """Sum the arcs' hashes with and without their numbers. Equal capacities hash alike, in any type."""
    in_order, in_any_order = np.uint64(0), np.uint64(0)
    for k in range(len(tail)):
        is_whole = capacity[k] < 2.0**62 and np.int64(capacity[k]) == capacity[k]
        bits = np.int64(capacity[k]) if is_whole else -np.float64(capacity[k]).view(np.int64)
        of_head = mix(np.uint64(head[k]) * _ODD_MULTIPLIER ^ np.uint64(bits))
        in_order += mix((mix(number[k]) + np.uint64(tail[k])) * _ODD_MULTIPLIER + of_head)
        in_any_order += mix(np.uint64(tail[k]) * _ODD_MULTIPLIER + of_head)
    return in_order, in_any_order


def _digest(graph: GraphRecord, sum_of_arcs: int) -> str:
    """Return 32 hexadecimal digits that combine the sum of the arcs' hashes with the sizes and terminals."""
    summary = (sum_of_arcs, graph.num_vertices, graph.num_arcs, graph.sources.tolist(), graph.sinks.tolist())
    limits = [
        [
            (vertex, int(amount) if amount % 1 == 0 else amount)
            for vertex, amount in zip(limited.vertex.tolist(), limited.amount.tolist(), strict=True)
        ]
        for limited in graph.amounts
    ]
    return hashlib.sha256(repr((*summary, limits) if any(limits) else summary).encode()).hexdigest()[:32]
