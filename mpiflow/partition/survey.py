"""What a sample of the arcs says about a graph: its hubs, balanced blocks, and how much those cut."""

import numpy as np

from mpiflow.arrays import Array, as_int64, sorted_set
from mpiflow.errors import InputError
from mpiflow.graph.arcs import Graph
from mpiflow.graph.numbering import mixed
from mpiflow.kernel import kernel
from mpiflow.parallel.route import block_of

MAX_PARTS = 2**16  # ranks are stored in 16 bits
_SAMPLE_A_PART, _MAX_SAMPLE = 1 << 12, 1 << 21
_FILTER_BITS = 1 << 18
_BALLS, _MAX_SHELL, _MIN_FOLLOWED = 4, 1 << 8, 1 << 14


class Survey:
    """Collective. The sample depends on the graph alone, so all ranks and rank counts agree on it."""

    def __init__(self, graph: Graph, parts: int) -> None:
        if parts > MAX_PARTS:
            raise InputError(f"{parts} parts or ranks are past the limit of {MAX_PARTS}")
        self.graph, self.parts = graph, parts
        self.terminals = np.r_[graph.sources, graph.sinks]
        size = min(graph.num_arcs, _SAMPLE_A_PART * parts, _MAX_SAMPLE)
        stride = graph.num_arcs / max(size, 1)
        arcs = (np.arange(size) * stride).astype(np.int64)
        arcs += (mixed(arcs) % np.uint64(max(stride, 1))).astype(np.int64) - graph.first_arc
        arcs = arcs[(arcs >= 0) & (arcs < len(graph.tail))]
        ends = np.concatenate(graph.team.gather(as_int64(np.c_[graph.tail[arcs], graph.head[arcs]])))
        is_terminal = np.isin(ends, self.terminals)
        vertices, counts = np.unique(ends[~is_terminal], return_counts=True)
        self.hubs = vertices[counts > max(64, size // (16 * parts))]
        hosting = ~is_terminal & ~np.isin(ends, self.hubs)
        self._links = ends[hosting.all(axis=1)]
        # An arc weighs 2, split between the ends that may host it, and so does a vertex.
        loaded = np.r_[self._links.ravel(), ends[hosting & ~hosting[:, ::-1]].repeat(2)]
        spacing = max(stride / 2, graph.num_vertices / _MAX_SAMPLE)
        loaded = np.sort(np.r_[loaded, np.arange(0, graph.num_vertices, spacing or 1).astype(np.int64)])
        loaded = loaded if len(loaded) else np.zeros(1, np.int64)
        self.block_offsets = np.r_[0, loaded[np.arange(1, parts) * len(loaded) // parts], graph.num_vertices]
        blocks = self.block_offsets.searchsorted(self._links, "right")
        self.block_cut = float(np.mean(blocks[:, 0] != blocks[:, 1])) if len(blocks) else 0.0

    def is_expander(self) -> bool:
        """Whether neighbourhoods grow exponentially, as in random graphs, which no partition cuts thinly.

        In a 3D grid the third shell around a vertex is about twice the second.
        """
        shell = np.unique(self._links[:: max(len(self._links) // _BALLS, 1), 0])
        seen, growth = np.r_[self.terminals, self.hubs, shell], 0.0
        for depth in range(3):
            crowded = len(shell) > _MAX_SHELL
            further = self._neighbours(shell)
            further = further[~np.isin(further, seen)]
            growth = len(further) / max(len(shell), 1)
            if depth and growth > 8 or crowded and growth > 3:
                return True
            seen, shell = np.r_[seen, further], further
        return growth > 2.8

    def _neighbours(self, vertices: Array) -> Array:
        """Along the first of their arcs only: enough to tell growth, however many a hub has."""
        graph, team = self.graph, self.graph.team
        maybe = np.zeros(_FILTER_BITS, np.bool_)
        maybe[vertices % _FILTER_BITS] = True
        fenced = np.r_[-1, vertices, 2**62]
        found, count = np.empty(_MIN_FOLLOWED + 32 * min(len(vertices), _MIN_FOLLOWED), np.int64), 0
        for chunk in team.chunks(len(graph.tail)):
            if count < len(found):
                tail, head = as_int64(graph.tail[chunk]), as_int64(graph.head[chunk])
                count += _list_far_ends(tail, head, maybe, fenced, found[count:])
        room = max(len(found) - team.offsets(count)[team.rank], 0)
        return sorted_set(np.concatenate(team.gather(found[: min(count, room)])))


@kernel
def _list_far_ends(tail: Array, head: Array, maybe: Array, fenced: Array, found: Array) -> int:
    count = 0
    for k in range(len(tail)):
        if maybe[tail[k] & (_FILTER_BITS - 1)] | maybe[head[k] & (_FILTER_BITS - 1)]:
            for near, far in ((tail[k], head[k]), (head[k], tail[k])):
                if count < len(found) and fenced[block_of(fenced, near)] == near:
                    found[count] = far
                    count += 1
    return count
