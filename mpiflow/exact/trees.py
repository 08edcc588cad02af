"""The trees of the pseudoflow engine: how they are stored, and how a tree is hung under a vertex or cut off.

Each vertex has a *node* with these fields:

- `parent` refers to its parent, and `half` is the half-link that leads there.
- `child` refers to its first child.
- `next` and `previous` refer to the siblings after and before it. Siblings need not be neighbours of each
  other, so these two references are the parent's.
- `scanned` counts how many of its first entries are known to lead to no lower label.
- `queued` has the index plus one of the next root in the same bucket, or 0. Only roots are queued, and a root
  has no siblings, so this field shares the memory of those that refer to siblings.

A *reference* is how a vertex names a neighbour. With adjacency lists it is the neighbour's index plus one. On
a lattice it is the direction to the neighbour plus one, which takes half the memory. The reference 0 names no
vertex, so a node of zeros is a tree of its own.
"""

from typing import Any, TypeAlias

import numpy as np

from mpiflow.compiled.arrays import Array, Int
from mpiflow.compiled.kernel import by_type, inlined, kernel
from mpiflow.exact.labels import Region, is_open
from mpiflow.network.links import Links, Listed, entries_of, half_of, neighbour

Nodes: TypeAlias = Any  # an array of nodes, whose fields numba offers as attributes

# A lattice with more directions than this needs nodes with 32-bit fields. The limit is well below 2^16,
# because `scanned` counts a vertex's portals as well as its directions.
_MOST_NARROW_DIRECTIONS = 1 << 15


def node_type(links: Links) -> np.dtype[np.void]:
    """Return the dtype of the nodes for these links. A node has 12 bytes on a lattice, and 24 with lists."""
    is_narrow = not isinstance(links, Listed) and len(links.directions) <= _MOST_NARROW_DIRECTIONS
    field = np.dtype(np.uint16 if is_narrow else np.uint32)
    names = ["parent", "half", "child", "scanned", "next", "previous"]
    offsets = [field.itemsize * position for position in range(len(names))]
    return np.dtype(
        {
            "names": [*names, "queued"],
            "formats": [*[field] * len(names), np.uint32],
            "offsets": [*offsets, offsets[names.index("next")]],
        }
    )


@by_type(Listed=lambda links, other, half: other + 1, Strided=lambda links, other, half: half + 1)
def _reference_to(links: Links, other: Int, half: Int) -> Int:
    """Return the reference by which a vertex names its neighbour `other`, to which `half` leads."""


def _strided_vertex_at(links: Links, vertex: Int, reference: Int) -> Int:
    """Return the neighbour of a lattice's vertex in the direction that a reference names."""
    return np.uint32(np.int64(vertex) + links.directions[np.uint64(reference - 1)].step)


@by_type(Listed=lambda links, vertex, reference: np.uint32(reference - 1), Strided=_strided_vertex_at)
def vertex_at(links: Links, vertex: Int, reference: Int) -> Int:
    """Return the neighbour that `vertex` names by a `reference`, which must not be 0."""


@inlined
def parent_of(links: Links, node: Nodes, vertex: Int) -> Int:
    """Return the parent of a vertex that is not a root."""
    return vertex_at(links, vertex, node[vertex].parent)


@inlined
def attach(links: Links, node: Nodes, vertex: Int, parent: Int, half: Int) -> None:
    """Make the root `vertex` the first child of `parent`. `half` leads from the vertex to the parent.

    The root must not be queued.
    """
    sibling, as_child = node[parent].child, _reference_to(links, vertex, half ^ 1)
    node[vertex].parent, node[vertex].half = _reference_to(links, parent, half), half
    node[vertex].next, node[vertex].previous = sibling, 0
    if sibling:
        node[vertex_at(links, parent, sibling)].previous = as_child
    node[parent].child = as_child


@inlined
def detach(links: Links, node: Nodes, vertex: Int) -> None:
    """Cut a vertex from its parent, which makes it the root of its own subtree."""
    parent, before, after = parent_of(links, node, vertex), node[vertex].previous, node[vertex].next
    if before:
        node[vertex_at(links, parent, before)].next = after
    else:
        node[parent].child = after
    if after:
        node[vertex_at(links, parent, after)].previous = before
    node[vertex].parent = 0


@inlined
def make_root(links: Links, node: Nodes, vertex: Int) -> None:
    """Make a vertex the root of its tree, by reversing the path from it to the present root."""
    above, half = node[vertex].parent, node[vertex].half
    if above:
        detach(links, node, vertex)
    while above:
        parent = vertex_at(links, vertex, above)
        above, next_half = node[parent].parent, node[parent].half
        if above:
            detach(links, node, parent)
        attach(links, node, parent, vertex, half ^ 1)
        vertex, half = parent, next_half


@kernel
def clear(links: Links, node: Nodes, vertices: Array) -> None:
    """Take all trees apart, so that the array of nodes can be used for a new forest.

    `vertices` must include every vertex that has a parent or whose entries have been scanned.
    """
    for vertex in vertices:
        if node[vertex].parent:
            node[parent_of(links, node, vertex)].child = 0
            node[vertex].parent = 0
        if node[vertex].scanned:  # Test first, since a page that is only read takes no memory.
            node[vertex].scanned = 0


def parents(links: Links, node: Nodes) -> Array:
    """Return each vertex's parent plus one, or 0 for a root, which is how a checkpoint stores the trees."""
    reference = node["parent"]
    if isinstance(links, Listed):
        return reference.copy()
    # A negative step wraps around as an unsigned integer, and adding the vertex's index wraps it back.
    parent = np.r_[0, links.directions["step"]].astype(np.uint32)[reference]
    parent += np.arange(1, len(node) + 1, dtype=np.uint32)
    parent[reference == 0] = 0
    return parent


@kernel
def plant(region: Region, node: Nodes, parent: Array) -> None:
    """Rebuild the trees of a checkpoint in an all-zero array of nodes.

    `parent` is what `parents` returned. The half that leads to the parent is not stored, so it is looked up
    among the vertex's entries.
    """
    for vertex in range(len(parent)):
        start, end = entries_of(region.links, vertex) if parent[vertex] else (0, 0)
        for k in range(start, end):
            other = neighbour(region.links, vertex, k)
            # On a small lattice, two directions may lead to one neighbour, and only one of them has a link.
            if other + 1 == parent[vertex] and (
                is_open(region, vertex, k, 0) or is_open(region, vertex, k, 1)
            ):
                attach(region.links, node, vertex, other, half_of(region.links, k))
                break
