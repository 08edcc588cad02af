import numpy as np
import pytest
from ranks import WORLD

from mpiflow.graph.ids import renumber
from mpiflow.parallel.team import Team

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(
    ("dtype", "lowest", "count", "spacing"),
    [
        (np.int8, -128, 256, 1),
        (np.int32, 5, 40, 1),
        (np.int32, -(2**31), 500, 3),
        (np.int64, 2**63 - 500, 500, 1),
        (np.int64, -(2**62), 500, 2**54),
    ],
)
def test_numbers_follow_the_order_of_ids_whether_dense_or_sparse(dtype, lowest, count, spacing):
    ids = (lowest + spacing * np.random.default_rng(count).integers(0, count, 2000)).astype(dtype)
    distinct, expected = np.unique(ids, return_inverse=True)
    team = Team(WORLD)
    share = team.share(len(ids))
    pieces = np.array_split(ids[share], 20)
    own = renumber(team, pieces)
    assert np.array_equal(np.concatenate(pieces), expected[share])
    assert np.array_equal(np.concatenate(team.gather(own)), distinct)
