"""Checksums of distributed arrays, which do not depend on how the arrays are split among the ranks.

Each entry is hashed together with its position in the whole array, and the hashes are added modulo 2^64. So
the ranks can sum their own pieces in any order.
"""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import h5py
import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import kernel
from mpiflow.compiled.numbering import mix
from mpiflow.parallel.team import Team, chunks_of
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import Dataset, reading

_CHECKSUMS = "checksums"  # the attribute in which a result file keeps its checksums, as JSON
# The values of these attributes are repeated among the checksums, so that a change to them shows too.
_REPEATED_ATTRIBUTES = (
    "status",
    "value",
    "lower_bound",
    "upper_bound",
    "grid_shape",
    "scale",
    "weight_scale",
)


@kernel
def _checksum(first: int, words: Array) -> np.uint64:
    """Return the sum, modulo 2^64, of a hash of each word with its position, counted on from `first`."""
    total = np.uint64(0)
    for k in range(len(words)):
        # The large odd multiplier spreads the position over all 64 bits.
        total += mix(np.uint64(words[k]) + np.uint64(first + k) * np.uint64(0xD1342543DE82EF95))
    return total


def _partial_checksum(pieces: Iterable[tuple[int, Array]], dtype: np.dtype) -> int:
    """Return what some pieces of an array add to its checksum, not yet reduced modulo 2^64.

    Each piece is a pair of its flat position in the array and its values. The values are hashed as they are
    when stored in `dtype`, and strings byte by byte.
    """
    word_size = dtype.itemsize if dtype.kind != "S" else 1
    total = 0
    for start, values in pieces:
        for chunk in chunks_of(len(values)):
            words = np.require(values[chunk], dtype, ["C", "W"]).view(f"u{word_size}")
            total += int(_checksum((start + chunk.start) * (dtype.itemsize // word_size), words))
    return total


def checksum_of(team: Team, values: Array) -> int:
    """Return the checksum of the array made of every rank's `values` in rank order. Collective."""
    start = team.start_of(len(values))
    return sum(team.gather(_partial_checksum([(start, values)], values.dtype))) % 2**64


def with_checksums(
    team: Team, attributes: Mapping[str, Any], datasets: Mapping[str, Dataset], small: Mapping[str, Array]
) -> dict[str, Any]:
    """Return a copy of a result file's `attributes`, with an attribute of checksums added. Collective.

    It has checksums of the distributed `datasets` and of the `small` arrays that rank 0 writes, and a copy of
    the main attributes, such as the value. The arguments are those that `write_file` is about to get.
    """
    own = {name: _partial_checksum(dataset.pieces, dataset.dtype) for name, dataset in datasets.items()}
    for name, values in small.items():
        own[name] = _partial_checksum([(0, values)], values.dtype) if team.rank == 0 else 0
    sums = team.gather(own)
    checksums: dict[str, Any] = {name: sum(one[name] for one in sums) % 2**64 for name in own}
    checksums |= {
        name: np.asarray(attributes[name]).tolist() for name in _REPEATED_ATTRIBUTES if name in attributes
    }
    return {**attributes, _CHECKSUMS: np.bytes_(json.dumps(checksums))}


def _own_pieces(team: Team, dataset: h5py.Dataset) -> Iterator[tuple[int, Array]]:
    """Read this rank's share of each row of a dataset, and yield it in chunks with their flat positions.

    A row runs along the last axis.
    """
    *leading_shape, length = dataset.shape
    if not math.prod(dataset.shape):
        return
    share = team.share(length)
    for number, row in enumerate(np.ndindex(*leading_shape)):
        for chunk in chunks_of(share.stop - share.start):
            start, stop = share.start + chunk.start, share.start + chunk.stop
            yield number * length + start, dataset[(*row, slice(start, stop))]


def altered_parts(team: Team, path: FilePath) -> list[str]:
    """Return the names of a result file's datasets and attributes that differ from its checksums. Collective.

    A missing one counts as altered. An older file that has no checksums gives an empty list.
    """
    with reading(team, path, None) as file:
        expected = json.loads(file.attrs.get(_CHECKSUMS, "{}"))
        datasets = {name: file[name] for name in expected if isinstance(file.get(name), h5py.Dataset)}
        own = {name: _partial_checksum(_own_pieces(team, one), one.dtype) for name, one in datasets.items()}
        found = {
            name: np.asarray(file.attrs[name]).tolist() for name in _REPEATED_ATTRIBUTES if name in file.attrs
        }
    sums = team.gather(own)
    found |= {name: sum(one[name] for one in sums) % 2**64 for name in own}
    return [name for name in expected if found.get(name) != expected[name]]
