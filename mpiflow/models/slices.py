"""The order of the files in a folder of slices."""

import itertools
import os
import re
from decimal import Decimal

from mpiflow.errors import InputError
from mpiflow.models import SLICE_SUFFIXES
from mpiflow.models.image_formats.opening import refuse_unread_format
from mpiflow.storage.outputs import is_hidden

# A number may have decimals. But in "scan1.9" and "scan1.10" the point only parts two whole numbers.
_READINGS = (r"(-?\d+(?:\.\d+)?)", r"(-?\d+)")
_UNEVEN = Decimal("1.5")  # a step this many times the smallest one has skipped a slice


def _columns(stems: list[str], pattern: str) -> list[list[Decimal]] | None:
    """Return the numbers that vary from name to name, or None if the names differ in more than numbers."""
    pieces = [re.split(pattern, stem, flags=re.ASCII) for stem in stems]
    # Some writers put a plus, or a space, where others have their minus.
    if len({tuple(text.rstrip("+- ") for text in one[::2]) for one in pieces}) > 1:
        return None
    columns = []
    for words in zip(*(one[1::2] for one in pieces), strict=True):
        is_separator = all(word.startswith("-") for word in words)
        columns.append([Decimal(word[1:] if is_separator else word) for word in words])
    return [column for column in columns if len(set(column)) > 1]


def _gap(numbers: list[Decimal]) -> tuple[Decimal, Decimal] | None:
    """Return the first two neighbours among the numbers between which a slice seems to be missing."""
    pairs = list(itertools.pairwise(sorted(numbers)))
    smallest = min((high - low for low, high in pairs), default=0)
    return next(((low, high) for low, high in pairs if high - low > _UNEVEN * smallest), None)


def slices_in(folder: str) -> tuple[list[str], list[str]]:
    """Return the slices of a folder in the order of their numbers, and any doubts about that order."""
    visible = sorted(name for name in os.listdir(folder) if not is_hidden(name))
    names = [name for name in visible if name.lower().endswith(SLICE_SUFFIXES)]
    if not names:
        for name in visible[:3]:
            refuse_unread_format(os.path.join(folder, name))
        raise InputError(f"{folder}: neither a Zarr array, nor a folder of slices in TIFF, PNG or .npy")
    stems = [os.path.splitext(name)[0] for name in names]
    # A column that numbers the slices has a number of its own for each.
    counters = [
        column
        for pattern in _READINGS
        for column in _columns(stems, pattern) or ()
        if len(set(column)) == len(names)
    ]
    doubts = []
    if counters:
        numbers = min(counters, key=lambda column: _gap(column) is not None)
        names = [name for _, name in sorted(zip(numbers, names, strict=True))]
        if gap := _gap(numbers):
            doubts.append(f"{folder}: the slices' numbers jump from {gap[0]} to {gap[1]}: is one missing?")
    elif len(names) > 1:
        names.sort(
            key=lambda name: [int(one) if k % 2 else one for k, one in enumerate(re.split(r"(\d+)", name))]
        )
        doubts.append(
            f"{folder}: no one number in their names tells its slices apart, but they are read as a volume, "
            f"starting with {', '.join(names[:3])}. If the numbers or words stand for several channels or "
            "positions, put each into a folder of its own"
        )
    return [os.path.join(folder, name) for name in names], doubts
