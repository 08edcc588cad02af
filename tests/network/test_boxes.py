"""The rims of boxes and the places of arcs in them, on layouts that are uneven and have empty boxes."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
from ranks import WORLD, spread, whole, whole_case

import mpiflow
from mpiflow.graph.strides import Lattice
from mpiflow.library.graph import public_graph, record_of
from mpiflow.network.linking import IDLE, terminal_index
from mpiflow.network.locating import Locator, NotALatticeError
from mpiflow.partition import active_ranks
from mpiflow.partition.boxes import Boxes, lattice_of

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.usefixtures("uneven_boxes"),
    pytest.mark.usefixtures("default_and_spread"),
]


OFFSETS = [(0, 0, 1), (0, 2, -1), (1, 0, 0), (-1, 1, 1)]


def boxes_of(shape):
    bias = np.random.default_rng(0).integers(-9, 10, shape)
    graph = mpiflow.Graph.from_grid(np.array_split(bias, WORLD.size)[WORLD.rank], 3, neighbours=OFFSETS)
    return active_ranks.boxes_for(record_of(graph), lattice_of(record_of(graph)), may_shrink=False)


def cells_of(boxes):
    """Return the cell of each local vertex plus one, and 0 for those that are neither owned nor ghosts."""
    share = boxes.graph.team.share(boxes.graph.num_vertices)
    cells = boxes.from_shares(np.arange(share.start, share.stop) + 1)
    boxes.make_halo().update_ghosts(cells)
    return cells


@pytest.mark.parametrize("shape", [(2, 3, 4), (9, 4, 5), (3, 11, 2), (4, 5, 40)])
def test_rims_join_the_copies_of_each_cell(shape):
    boxes = boxes_of(shape)
    halo, cells = boxes.make_halo(), cells_of(boxes)
    values = np.random.default_rng(WORLD.rank).integers(1, 99, len(cells)) * (cells > 0)
    totals = np.bincount(whole(cells), whole(values))
    assert np.array_equal(halo.totals(values.copy()), totals[cells])
    assert np.array_equal(halo.swap(halo.at_portals(cells)), cells[halo.portal_vertex])
    assert np.array_equal(halo.swap(halo.at_ghost), ~halo.at_ghost)
    assert np.array_equal(np.sort(whole(halo.owned(cells)))[-math.prod(shape) - 1 :], np.arange(len(totals)))
    halo.add_to_owners(values)
    assert np.array_equal(whole(boxes.to_shares(values))[:-2], totals[1:])
    assert not values[halo.portal_vertex[halo.at_ghost]].any()


@pytest.mark.parametrize("shape", [(2, 3, 4), (9, 4, 5), (4, 5, 40)])
def test_the_locator_sends_each_arc_to_a_slot_between_its_own_ends(shape, tiny_pieces):
    boxes = boxes_of(shape)
    graph, cells = boxes.graph, cells_of(boxes) - 1
    for found, route, slots in Locator(graph, boxes).at_hosts():
        arcs = zip(*map(route.send, graph.arcs_in(found.chunk)[:2]), slots.tolist(), strict=True)
        for tail, head, slot in arcs:
            if slot < IDLE:
                vertex, to_sink = divmod(terminal_index.py_func(slot), 2)
                assert (tail, head) == (
                    (cells[vertex], graph.sinks[0]) if to_sink else (graph.sources[0], cells[vertex])
                )
            else:
                offset, lower = divmod(slot >> 1, boxes.num_local)
                ends = cells[lower], cells[lower + abs(boxes.steps[offset])]
                assert (tail, head) == (ends[::-1] if slot & 1 else ends)


def test_the_locator_refuses_an_arc_off_the_lattice_on_all_ranks():
    boxes = boxes_of((4, 5, 6))
    graph = spread(whole_case(boxes.graph))
    narrower = Boxes(record_of(graph), Lattice(0, (4, 5, 6), OFFSETS[1:]), boxes.layout)
    with pytest.raises(NotALatticeError):
        list(Locator(record_of(graph), narrower).rounds())


def test_a_result_makes_its_ids_and_excesses_when_they_are_read():
    result = mpiflow.solve(graph := public_graph(boxes_of((4, 5, 6)).graph), cut_only=True)
    copy = pickle.loads(pickle.dumps(result))
    assert not {"vertex_id", "excess"} & set(vars(result))
    for one in (result, copy, dataclasses.replace(result)):
        assert np.array_equal(one.vertex_id, graph.vertex_id) and one.excess is one.excess
        supply = whole(record_of(graph).grid.bias.ravel()).clip(0).sum()
        assert one.excess.dtype == np.int64 and supply - whole(one.excess).clip(0).sum() == one.value
