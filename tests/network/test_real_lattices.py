"""A public mine and a public scan, whose answers are known."""

import itertools

import numpy as np
import pytest
import reference
from ranks import WORLD

import mpiflow

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("kept_spread")]


def own_slab(values):
    return np.array_split(values, WORLD.size)[WORLD.rank]


def test_the_bauxite_model(storages):
    worth = np.loadtxt(reference.mine("bauxitemed.dat"), np.int64).reshape(26, 120, 120)
    around = itertools.product(range(1, 9), range(-8, 9), range(-8, 9))
    cone = {(z, y, x) for z, y, x in around if y * y + x * x <= z * z}
    offsets = sorted(cone - {(z + c, y + b, x + a) for z, y, x in cone for c, b, a in cone})
    graph = mpiflow.Graph.from_grid(own_slab(worth), [(np.inf, 0)] * len(offsets), neighbours=offsets)
    mined = mpiflow.solve(graph, cut_only=True).mask
    assert (WORLD.allreduce(own_slab(worth)[mined].sum()), WORLD.allreduce(mined.sum())) == (
        28_416_592,
        74_412,
    )
    assert storages == ["Lattice"]


def test_the_t1_scan(storages):
    grey = np.asarray(pytest.importorskip("nibabel").load(reference.t1_scan()).dataobj.get_unscaled())
    result = mpiflow.solve(mpiflow.Graph.from_grid(own_slab(grey).astype(np.int16) - 190, 30), cut_only=True)
    assert (result.value, WORLD.allreduce(result.mask.sum())) == (6_950_256, 560_979)
    assert storages == ["Lattice"]
