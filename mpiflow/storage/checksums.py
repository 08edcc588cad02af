"""Checksums of arrays that do not depend on how the ranks slice them. All collective."""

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

_CHECKSUMS = "checksums"  # the attribute in which a result keeps them, as JSON
# The attributes that it repeats there, if it has them.
_CLAIMS = ("status", "value", "lower_bound", "upper_bound", "grid_shape", "scale", "weight_scale")


@kernel
def _checksum(first: int, words: Array) -> np.uint64:
    total = np.uint64(0)
    for k in range(len(words)):
        total += mix(np.uint64(words[k]) + np.uint64(first + k) * np.uint64(0xD1342543DE82EF95))
    return total


def _own_sum(pieces: Iterable[tuple[int, Array]], dtype: np.dtype) -> int:
    """Return the sum over pieces, each at its flat position, as they are when stored in `dtype`."""
    size = dtype.itemsize if dtype.kind != "S" else 1
    total = 0
    for start, values in pieces:
        for chunk in chunks_of(len(values)):
            words = np.require(values[chunk], dtype, ["C", "W"]).view(f"u{size}")
            total += int(_checksum((start + chunk.start) * (dtype.itemsize // size), words))
    return total


def checksum_of(team: Team, values: Array) -> int:
    """Return the checksum of the array made of every rank's `values` in rank order."""
    start = team.start_of(len(values))
    return sum(team.gather(_own_sum([(start, values)], values.dtype))) % 2**64


def seal(
    team: Team, attributes: Mapping[str, Any], datasets: Mapping[str, Dataset], small: Mapping[str, Array]
) -> dict[str, Any]:
    """Return a result's attributes with the checksums of what `write_file` is about to write."""
    own = {name: _own_sum(dataset.pieces, dataset.dtype) for name, dataset in datasets.items()}
    own |= {name: _own_sum([(0, one)] if team.rank == 0 else [], one.dtype) for name, one in small.items()}
    sums = team.gather(own)
    checksums: dict[str, Any] = {name: sum(one[name] for one in sums) % 2**64 for name in own}
    checksums |= {name: np.asarray(attributes[name]).tolist() for name in _CLAIMS if name in attributes}
    return {**attributes, _CHECKSUMS: np.bytes_(json.dumps(checksums))}


def _own_pieces(team: Team, dataset: h5py.Dataset) -> Iterator[tuple[int, Array]]:
    """Yield this rank's share of the last axis, row by row."""
    *rows, length = dataset.shape
    share = team.share(length)
    for number, row in enumerate(np.ndindex(*rows) if math.prod(dataset.shape) else ()):
        for chunk in chunks_of(share.stop - share.start):
            start, stop = share.start + chunk.start, share.start + chunk.stop
            yield number * length + start, dataset[(*row, slice(start, stop))]


def altered_parts(team: Team, path: FilePath) -> list[str]:
    """Return the datasets and claims of a result that are not as written. Older results cannot tell."""
    with reading(team, path, None) as file:
        expected = json.loads(file.attrs.get(_CHECKSUMS, "{}"))
        datasets = {name: file[name] for name in expected if isinstance(file.get(name), h5py.Dataset)}
        own = {name: _own_sum(_own_pieces(team, one), one.dtype) for name, one in datasets.items()}
        found = {name: np.asarray(file.attrs[name]).tolist() for name in _CLAIMS if name in file.attrs}
    sums = team.gather(own)
    found |= {name: sum(one[name] for one in sums) % 2**64 for name in own}
    return [name for name in expected if found.get(name) != expected[name]]
