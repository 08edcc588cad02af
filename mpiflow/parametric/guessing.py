"""Kernels that guess each piece's cut by balancing, so that little load is left to move."""

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.network.links import (
    Links,
    count_runs,
    ends_of,
    entries_of,
    half_of,
    neighbour,
    next_uneven,
    room,
    run_at,
    send,
)


@kernel
def sweep(links: Links, excess: Array, calm: bool) -> None:
    """Move each link once, by 15/16 of the difference in excess, or if `calm` by half."""
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, head, half = ends_of(links, key, link)
            at_tail, at_head = excess[tail], excess[head]
            difference = at_tail - at_head
            if difference:
                wanted = (
                    (difference + (difference < 0)) >> 1 if calm else difference - ((difference + 8) >> 4)
                )
                amount = max(min(wanted, room(links, tail, half, 0)), -room(links, tail, half, 1))
                send(links, tail, half, 0, amount)
                excess[tail], excess[head] = at_tail - amount, at_head + amount


@kernel
def extend(links: Links, side: Array, least_room: int, queue: Array) -> None:
    """Add to a side all that it reaches over links with so much room, or more. Crosses no portal."""
    end = 0
    for run in range(count_runs(links)):
        link, stop, key = run_at(links, run)
        link = next_uneven(links, key, link, stop, side)
        while link < stop:
            tail, head, half = ends_of(links, key, link)
            if room(links, tail, half, np.int64(side[head])) >= least_room:
                queue[end] = outside = tail if side[head] else head
                side[outside] = True
                end += 1
            link = next_uneven(links, key, link + 1, stop, side)
    while end:
        end -= 1
        vertex = queue[end]
        first, last = entries_of(links, vertex)
        for k in range(first, last):
            other = neighbour(links, vertex, k)
            if (
                other < len(side)
                and not side[other]
                and room(links, vertex, half_of(links, k), 0) >= least_room
            ):
                queue[end], side[other] = other, True
                end += 1


@kernel
def fill(links: Links, side: Array, most_room: int, excess: Array) -> None:
    """Fill the links that leave a side, except those with more room than that."""
    for run in range(count_runs(links)):
        link, stop, key = run_at(links, run)
        link = next_uneven(links, key, link, stop, side)
        while link < stop:
            tail, head, half = ends_of(links, key, link)
            flip = np.int64(side[head])
            amount = room(links, tail, half, flip)
            if 0 < amount <= most_room:
                send(links, tail, half, flip, amount)
                excess[tail] -= amount * (1 - 2 * flip)
                excess[head] += amount * (1 - 2 * flip)
            link = next_uneven(links, key, link + 1, stop, side)
