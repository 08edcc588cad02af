"""Multiplying each component's capacities by a whole number, and closing links for good.

A component is cut at a fraction λ. To stay in integers, its capacities and flows are multiplied by the
denominator of λ. Once a cut has separated the ends of a link, the link is *closed*: it gets capacity 0.

The kernels take the two views of the links that `Network.with_multiplier` gives. `base` has the unmultiplied
capacities, and `links` has the multiplied ones and the flow. Listed links store their multiplied capacities,
while a lattice multiplies as it reads. A *half* is one direction of a link.
"""

import numpy as np

from mpiflow.compiled.arrays import Array, Int, as_int64
from mpiflow.compiled.kernel import by_type, inlined, kernel
from mpiflow.network.links import (
    MULTIPLIED_LIMIT,
    Links,
    Listed,
    Strided,
    capacity_of,
    count_runs,
    ends_of,
    flow_along,
    multiplied,
    next_crossing_link,
    run_at,
    send,
)
from mpiflow.network.network import Network

NO_COMPONENT = 2**32 - 1  # in place of the local component of a vertex whose level is no longer open


def flows_by_arc(network: Network) -> Array:
    """Return the network's flow on this rank's input arcs, in multiplied units. Collective.

    Only the flows of the arcs between inner vertices mean anything.
    """
    return as_int64(network.to_arcs(network.link_flow(), 0, np.zeros_like(network.terminal)))


def _set_listed(links: Listed, tail: Int, half: Int, there: Int, back: Int, before: Int, flow: Int) -> None:
    """Store a listed link's capacities `there` and `back`, and the residual capacities that `flow` leaves."""
    links.capacity[np.uint64(half)], links.capacity[np.uint64(half ^ 1)] = there, back
    links.residual[np.uint64(half)], links.residual[np.uint64(half ^ 1)] = there - flow, back + flow


def _set_strided(links: Strided, tail: Int, half: Int, there: Int, back: Int, before: Int, flow: Int) -> None:
    """Change a lattice link's flow from `before` to `flow`. Its multiplied capacities are not stored."""
    if flow != before:  # pages without any flow stay unwritten
        send(links, tail, half, 0, flow - before)


@by_type(Listed=_set_listed, Strided=_set_strided)
def _set_link(links: Links, tail: Int, half: Int, there: Int, back: Int, before: Int, flow: Int) -> None:
    """Give a link the multiplied capacities `there` and `back`, and `flow` in place of the flow `before`.

    `there` and the flows count along the half-link `half`, which leaves `tail`.
    """


def _close_listed(base: Listed, tail: Int, half: Int) -> None:
    """Set the unmultiplied capacity of a listed link to 0 in both directions."""
    base.capacity[np.uint64(half)] = base.capacity[np.uint64(half ^ 1)] = 0


def _close_strided(base: Strided, tail: Int, half: Int) -> None:
    """Set the capacity of a lattice's link to 0 in both directions, by clearing the bits of its codes.

    `tail` must be the link's lower end.
    """
    for flip in range(2):
        direction = base.directions[np.uint64(half ^ flip)]
        if direction.width:  # a direction without any capacity has no codes of its own
            first, bits = (
                (direction.code + np.int64(tail)) << base.code_shift,
                direction.mask << direction.shift,
            )
            for byte in range(1 << base.code_shift):
                base.code[first + byte] &= np.uint8(~(bits >> 8 * byte))


@by_type(Listed=_close_listed, Strided=_close_strided)
def _close_base(base: Links, tail: Int, half: Int) -> None:
    """Set a link's unmultiplied capacities to 0. `tail` and `half` must be as `ends_of` gives them."""


@inlined
def _close(base: Links, links: Links, tail: Int, half: Int) -> None:
    """Close a link for good: remove its flow, and its capacities in both `base` and `links`.

    The excesses are left as they are.
    """
    _set_link(links, tail, half, 0, 0, flow_along(links, tail, half), 0)
    _close_base(base, tail, half)


@inlined
def is_link(base: Links, tail: Int, half: Int) -> bool:
    """Return whether a link has capacity in either direction. A closed link has none."""
    return (capacity_of(base, tail, half, 0) | capacity_of(base, tail, half, 1)) != 0


@kernel
def set_multipliers(
    base: Links, links: Links, local_component: Array, multiplier: Array, ratio: Array, excess: Array
) -> None:
    """Give the links of each local component its new `multiplier`, and scale their flows by its `ratio`.

    `multiplier` and `ratio` have an entry for each local component. The flows are rounded, kept within the
    new capacities, and then added to `excess` as inflow minus outflow.
    """
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, head, half = ends_of(links, key, link)
            k = local_component[tail]
            if k == NO_COMPONENT:
                continue
            there = multiplied(capacity_of(base, tail, half, 0), multiplier[k])
            back = multiplied(capacity_of(base, tail, half, 1), multiplier[k])
            flow = before = flow_along(links, tail, half)
            if before and ratio[k] != 1:
                wanted = max(min(before * ratio[k], MULTIPLIED_LIMIT), -MULTIPLIED_LIMIT)
                flow = max(min(np.int64(np.rint(wanted)), there), -back)
            _set_link(links, tail, half, there, back, before, flow)
            excess[tail] -= flow
            excess[head] += flow


@kernel
def close_cut_links(base: Links, links: Links, side: Array, supply: Array) -> tuple[float, float]:
    """Close the links between the source `side` and the other vertices, and turn their flow into supply.

    The half-links that leave the side are saturated, so each moves its unmultiplied capacity from its tail's
    `supply` to its head's. Returns the number of links closed, and the total capacity moved. That total is
    infinite if a link's multiplied capacity had been capped, since the link was then not really full.
    """
    count, moved = 0.0, 0.0
    for run in range(count_runs(links)):
        link, stop, key = run_at(links, run)
        link = next_crossing_link(links, key, link, stop, side)
        while link < stop:
            tail, head, half = ends_of(links, key, link)
            if is_link(base, tail, half):
                flip = np.int64(side[head])
                amount = capacity_of(base, tail, half, flip) * (1 - 2 * flip)
                supply[tail] -= amount
                supply[head] += amount
                moved += abs(amount) if capacity_of(links, tail, half, flip) < MULTIPLIED_LIMIT else np.inf
                _close(base, links, tail, half)
                count += 1
            link = next_crossing_link(links, key, link + 1, stop, side)
    return count, moved


@kernel
def restore_links(base: Links, links: Links, component: Array, multiplier: Array, flow: Array) -> None:
    """Bring the links to the state in a checkpoint: close those between components, and set the others.

    `component` and `multiplier` have an entry for each local vertex. A link within a component gets its
    multiplied capacities and its `flow`. The links must have no flow before.
    """
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, head, half = ends_of(links, key, link)
            if component[tail] != component[head]:
                _close(base, links, tail, half)
            else:
                there = multiplied(capacity_of(base, tail, half, 0), multiplier[tail])
                back = multiplied(capacity_of(base, tail, half, 1), multiplier[tail])
                _set_link(links, tail, half, there, back, 0, flow[np.uint64(link)])
