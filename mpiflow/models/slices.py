"""Put the 2D images in a folder of slices in order, by the numbers in their names."""

import itertools
import os
import re
from decimal import Decimal

from mpiflow.errors import InputError
from mpiflow.models import SLICE_SUFFIXES
from mpiflow.models.image_formats.opening import refuse_unread_format
from mpiflow.storage.outputs import is_hidden

# Both patterns are tried for the numbers in a name. A number may have decimals, but in "scan1.9" and
# "scan1.10" the point only separates two whole numbers.
_NUMBER_PATTERNS = (r"(-?\d+(?:\.\d+)?)", r"(-?\d+)")
_MAX_STEP_RATIO = Decimal("1.5")  # A step of over this many times the smallest step has skipped a slice.


def _varying_numbers(stems: list[str], pattern: str) -> list[list[Decimal]]:
    """Return the numbers that vary among file names: for each position in a name, a list over the names.

    `pattern` finds the numbers. The result is empty if the names differ in more than their numbers.
    """
    # The parts of a name are text and numbers in turn, with text first.
    split_stems = [re.split(pattern, stem, flags=re.ASCII) for stem in stems]
    # Some programs write a plus or a space where a negative number has its minus.
    texts = {tuple(text.rstrip("+- ") for text in parts[::2]) for parts in split_stems}
    if len(texts) > 1:
        return []
    columns = []
    for words in zip(*(parts[1::2] for parts in split_stems), strict=True):
        # A hyphen before the number in every name is a separator, and not a minus sign.
        has_separator = all(word.startswith("-") for word in words)
        columns.append([Decimal(word[1:] if has_separator else word) for word in words])
    return [column for column in columns if len(set(column)) > 1]


def _first_jump(numbers: list[Decimal]) -> tuple[Decimal, Decimal] | None:
    """Return the first two neighbouring numbers between which a slice seems to be missing, or None."""
    pairs = list(itertools.pairwise(sorted(numbers)))
    smallest_step = min((high - low for low, high in pairs), default=0)
    for low, high in pairs:
        if high - low > _MAX_STEP_RATIO * smallest_step:
            return low, high
    return None


def _natural_key(name: str) -> list[int | str]:
    """Return a key that sorts names by their text and by the values of their digits, so z2 precedes z10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name))]


def slices_in(folder: str) -> tuple[list[str], list[str]]:
    """Return the paths of a folder's slices in the order of their numbers, and any warnings about that."""
    visible = sorted(name for name in os.listdir(folder) if not is_hidden(name))
    names = [name for name in visible if name.lower().endswith(SLICE_SUFFIXES)]
    if not names:
        for name in visible[:3]:  # If the folder holds DICOM or the like, the error should say so.
            refuse_unread_format(os.path.join(folder, name))
        raise InputError(f"{folder}: neither a Zarr array, nor a folder of slices in TIFF, PNG or .npy")
    stems = [os.path.splitext(name)[0] for name in names]
    # Numbers can order the slices only if no two names have the same one.
    numberings = [
        numbers
        for pattern in _NUMBER_PATTERNS
        for numbers in _varying_numbers(stems, pattern)
        if len(set(numbers)) == len(names)
    ]
    doubts = []
    if numberings:
        numbers = next((one for one in numberings if _first_jump(one) is None), numberings[0])
        names = [name for _, name in sorted(zip(numbers, names, strict=True))]
        if jump := _first_jump(numbers):
            doubts.append(f"{folder}: the slices' numbers jump from {jump[0]} to {jump[1]}: is one missing?")
    elif len(names) > 1:
        names.sort(key=_natural_key)
        doubts.append(
            f"{folder}: no one number in their names tells its slices apart, but they are read as a volume, "
            f"starting with {', '.join(names[:3])}. If the numbers or words stand for several channels or "
            "positions, put each into a folder of its own"
        )
    return [os.path.join(folder, name) for name in names], doubts
