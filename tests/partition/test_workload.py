"""Boxes follow where a grid's work lies."""

import numpy as np
import pytest
from ranks import WORLD

import mpiflow
from mpiflow.library.graph import record_of
from mpiflow.partition import workload
from mpiflow.partition.boxes import lattice_of
from mpiflow.partition.workload import layout_by_work

pytestmark = pytest.mark.mpi


def layout_of(bias, is_far):
    graph = mpiflow.Graph.from_grid(np.array_split(bias, WORLD.size)[WORLD.rank], 5)
    layout = layout_by_work(record_of(graph), lattice_of(record_of(graph)), 8, is_far)
    assert graph.team.agree(layout.low.tolist())
    return layout


def object_in_a_corner():
    bias = np.random.default_rng(0).integers(-120, -80, (128, 128, 128))
    bias[:64, :64, 40:90] += 200
    return bias


def test_air_gets_larger_boxes_than_the_object_and_rows_stay_whole():
    layout = layout_of(object_in_a_corner(), is_far=False)
    sizes = (layout.high - layout.low).prod(axis=1)
    assert 3 * sizes[0] < sizes.max() and not layout.low[:, -1].any()


def test_large_boxes_are_held_to_the_bound_on_memory(monkeypatch):
    monkeypatch.setattr(workload, "_CELLS_LIKE_AN_EMPTY_RANK", 0)
    layout = layout_of(object_in_a_corner(), is_far=False)
    sizes = (layout.high - layout.low).prod(axis=1)
    assert 1.3 < sizes.max() / sizes.mean() < 1.05 * workload.MEMORY_OF_THE_FULLEST


def test_boxes_are_even_and_have_small_layers_where_work_lies_everywhere():
    layout = layout_of(np.random.default_rng(0).integers(-100, 100, (128, 128, 128)), is_far=False)
    assert np.all(layout.high - layout.low == (64, 32, 128))


def test_boxes_run_along_a_flow_that_travels_far():
    bias = np.zeros((128, 64, 64), int)
    bias[20:24], bias[90:94] = 100, -100
    assert not layout_of(bias, is_far=True).low[:, 0].any()
