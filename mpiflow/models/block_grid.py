"""Finding the grid that the centres of blocks lie on, and each row's cell in it. All collective."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.models.blocks import Rows
from mpiflow.models.model import by
from mpiflow.parallel.route import Route

_MOST_PLANES = 1 << 16  # distinct coordinates along an axis; a rotated model has nearly one for each block
_SAME = 1e-12  # relative; coordinates this close differ only in how they were computed
_TOLERANCE = 0.02  # of a block, for centres that were rounded when they were written
# From this many cells on, a grid is refused if its rows fill too few of its cells or of its planes.
_LARGE, _CELLS_A_ROW, _PLANES_A_USED_ONE = 1 << 22, 1000, 4
_MANY_PARENTS, _MOST_PARTS = (
    20,
    16,
)  # fewer may stand so by chance, and no block is split into more along an axis
_ADVICE = "mpiflow needs blocks of one size, without sub-blocks, on a grid along the axes"


class Frame(NamedTuple):
    """Each has x first."""

    shape: list[int]
    size: list[float]
    origin: list[float] | None  # the centre of the first block


class _Axis(NamedTuple):
    position: Array  # of each row, as a float
    origin: float
    step: float
    length: int
    used: int  # planes that have blocks
    middle: float


def _planes(rows: Rows, centres: Array, name: str) -> tuple[Array, Array]:
    """The distinct coordinates, and how many rows have each."""
    own = np.unique(centres, return_counts=True)
    if rows.team.any(len(own[0]) > _MOST_PLANES):
        raise InputError(f"{rows.path}: {name} takes over {_MOST_PLANES} values: {_ADVICE}")
    values, counts = map(np.concatenate, zip(*rows.team.gather(own), strict=True))
    order = np.argsort(values)
    starts = np.flatnonzero(np.r_[True, np.diff(values[order]) > _SAME * np.abs(values[order][1:]).clip(1)])
    return values[order][starts], np.add.reduceat(counts[order], starts)


def _usual_step(planes: Array, counts: Array) -> float:
    """The distance between most neighbouring planes, so that a few stray rows do not set it. The median is
    refined over the well-filled planes, since centres such as 3.33 and 6.67 have lost digits."""
    gaps, weight = np.diff(planes), np.minimum(counts[1:], counts[:-1])
    order = np.argsort(gaps)
    step = gaps[order][np.searchsorted(weight[order].cumsum(), weight.sum() / 4)]
    is_usual = np.abs(gaps / step - 1) <= _TOLERANCE
    return float(f"{gaps[is_usual].mean():.12g}")


def _axis(rows: Rows, centres: Array, name: str, step: float | None) -> _Axis:
    planes, counts = _planes(rows, centres, name)
    step = step or (_usual_step(planes, counts) if len(planes) > 1 else 0.0)
    fullest = planes[np.argmax(counts)]
    with np.errstate(over="ignore", invalid="ignore"):
        index, ends = ((one - fullest) / (step or 1) for one in (centres, planes[[0, -1]]))
        rows.require(
            np.abs(index - np.rint(index)) <= _TOLERANCE,
            lambda row: (
                f"{name} = {centres[row]:.12g} is off the grid that has a centre at {fullest:.12g} and one "
                f"every {step:.10g} (--block-size sets that): {_ADVICE}"
            ),
        )
    first, last = np.rint(ends).tolist()
    middle = planes[np.searchsorted(counts.cumsum(), counts.sum() / 2)]
    return _Axis(
        np.rint(index) - first, float(planes[0]), step, int(last - first) + 1, len(planes), float(middle)
    )


def _stated_sizes(rows: Rows) -> list[float] | None:
    """From columns such as XINC, which a model with sub-blocks varies."""
    sizes = []
    for name, column in zip("xyz", rows.columns[4:], strict=False):
        planes, counts = _planes(rows, column, f"the size along {name}")
        sizes.append(usual := float(planes[np.argmax(counts)]))
        rows.require(
            (np.abs(column - usual) <= _TOLERANCE * usual) & (column > 0),
            lambda row: f"this block is {column[row]:g} along {name}, and most are {usual:g}: {_ADVICE}",  # noqa: B023
        )
    return sizes or None


def _refuse_strays(rows: Rows, axes: list[_Axis]) -> None:
    shape, count = [axis.length for axis in axes], rows.team.sum(len(axes[0].position))
    k = int(np.argmax([axis.length / axis.used for axis in axes]))
    is_sparse = math.prod(shape) > _CELLS_A_ROW * count or shape[k] > _PLANES_A_USED_ONE * axes[k].used
    if math.prod(shape) > _LARGE and is_sparse:
        distance = np.abs(rows.columns[1 + k] - axes[k].middle)
        rows.require(
            distance < max(rows.team.gather(distance.max(initial=0))),
            lambda row: (
                f"{'xyz'[k]} = {rows.columns[1 + k][row]:.12g} stretches the grid to {by(shape)} cells for "
                f"only {count} blocks: is this centre a stray one?"
            ),
        )


def _check_touching(rows: Rows, axes: list[_Axis], k: int) -> None:
    """The centres of sub-blocks and of their parents can all lie on a finer grid, but apart from each
    other."""
    team, (first, second) = rows.team, (axis for other, axis in enumerate(axes) if other != k)
    line = (first.position * second.length + second.position).astype(np.int64)
    keys = np.sort(
        Route(team, line % team.size).send(line * (axes[k].length + 1) + axes[k].position.astype(np.int64))
    )
    is_apart = np.diff(keys, prepend=-2, append=-1) != 1
    lonely = keys[is_apart[:-1] & is_apart[1:]] % (axes[k].length + 1)
    planes = np.unique(np.concatenate(team.gather(np.unique(lonely))))
    alone, count = team.reduce([len(lonely), len(keys)]).tolist()
    # Parents among their sub-blocks stand alone, and at a regular distance.
    are_parents = (
        alone >= _MANY_PARENTS and len(planes) > 1 and 1 < np.gcd.reduce(np.diff(planes)) <= _MOST_PARTS
    )
    if alone == count or are_parents and (len(planes) > 2 or 2 * alone > count):
        raise InputError(
            f"{rows.path}: at a size of {axes[k].step:.10g} along {'xyz'[k]}, {alone} blocks touch no other: "
            f"{_ADVICE}; --block-size confirms the size"
        )


def place(rows: Rows, block_size: Sequence[float] | None) -> tuple[Frame, Array]:
    """The grid, and the cell of each row, with x running fastest."""
    stated = _stated_sizes(rows)
    size, are_indices = block_size or stated, rows.roles.are_indices
    if size and not are_indices:
        # Whole numbers one apart cannot be the centres of larger blocks, whatever their columns are called.
        gaps = [
            np.diff(_planes(rows, one, name)[0]) for name, one in zip("xyz", rows.columns[1:4], strict=True)
        ]
        are_indices = all(
            np.all(one % 1 == 0) and one.min(initial=1) == 1 and (not len(one) or 1 in one) for one in gaps
        )
    steps: Sequence[float | None] = [1.0] * 3 if are_indices else size or [None] * 3
    axes = [_axis(rows, *one) for one in zip(rows.columns[1:4], "xyz", steps, strict=True)]
    _refuse_strays(rows, axes)
    for k in range(3):
        if not steps[k] and axes[k].length > 1:
            _check_touching(rows, axes, k)
    x, y, z = axes
    usual = next(
        (axis.step for axis in axes if axis.step), 1.0
    )  # along an axis of one block, any size will do
    frame = Frame(
        [axis.length for axis in axes],
        list(size or [axis.step or usual for axis in axes]),
        [axis.origin for axis in axes],
    )
    return frame, ((z.position * y.length + y.position) * x.length + x.position).astype(np.int64)
