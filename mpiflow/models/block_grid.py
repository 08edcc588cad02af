"""Find the regular grid that the centres of a mine's blocks lie on, and the cell of each block in it.

The table may list the blocks in any order and leave some out, and its coordinates may be rounded. A model
that fits no grid, because it is rotated or has sub-blocks (smaller parts of a parent block), is refused.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.models.blocks import Rows
from mpiflow.models.model import dimensions_text
from mpiflow.parallel.route import Route

# The most distinct coordinates that one rank may have along an axis. A rotated model has nearly one for each
# block. A larger limit would allow longer axes, but every rank gathers the coordinates of all.
_MAX_COORDINATES = 1 << 16
# Coordinates whose relative difference is this small differ only in how they were computed.
_ROUNDING_NOISE = 1e-12
# A centre may be off the grid by this fraction of a block, since it was rounded when it was written.
_TOLERANCE = 0.02
# A grid with more cells than this is refused if it is so empty that it passes one of the next two limits.
_LARGE_GRID_CELLS = 1 << 22
_MAX_CELLS_PER_BLOCK = 1000
_MAX_POSITIONS_PER_USED_POSITION = 4  # along one axis
# Fewer isolated blocks than this may stand at regular distances by chance, without being parent blocks.
_MIN_PARENTS = 20
# No parent block is taken to be split into more parts than this along one axis.
_MAX_SUB_BLOCKS = 16
_ADVICE = "mpiflow needs blocks of one size, without sub-blocks, on a grid along the axes"


class BlockGrid(NamedTuple):
    """The regular grid of a block model. Each field lists x, y and z, in that order."""

    shape: list[int]  # the number of blocks
    size: list[float]  # of one block
    origin: list[float] | None  # the centre of the first block, if it is known


class _Axis(NamedTuple):
    """One axis of the grid, and where this rank's blocks lie along it."""

    position: Array  # the index of each block along the axis, as a float
    origin: float  # the smallest coordinate
    step: float  # the distance between neighbouring centres, or 0 if it is unknown
    length: int  # the number of positions
    num_used: int  # the number of distinct coordinates, over all ranks
    median: float  # of the coordinates of all blocks


def _distinct_values(rows: Rows, column: Array, name: str) -> tuple[Array, Array]:
    """Return a column's distinct values on all ranks, ascending, and how many rows have each. Collective.

    Values that differ only by rounding noise count as one. `name` names the column in an error.
    """
    own_values, own_counts = np.unique(column, return_counts=True)
    if rows.team.any(len(own_values) > _MAX_COORDINATES):
        raise InputError(f"{rows.path}: {name} takes over {_MAX_COORDINATES} values: {_ADVICE}")
    values, counts = map(np.concatenate, zip(*rows.team.gather((own_values, own_counts)), strict=True))
    order = np.argsort(values)
    values, counts = values[order], counts[order]
    differs = np.diff(values) > _ROUNDING_NOISE * np.abs(values[1:]).clip(1)
    starts = np.flatnonzero(np.r_[True, differs])
    return values[starts], np.add.reduceat(counts, starts)


def _usual_step(coordinates: Array, counts: Array) -> float:
    """Return the usual distance between neighbouring `coordinates`, each of which has `counts` blocks.

    The first guess is the lower quartile of the distances, weighted by the counts so that a few stray blocks
    do not set it. The result is the mean of the distances near that guess, since centres such as 3.33 and
    6.67 have lost digits.
    """
    distances, weight = np.diff(coordinates), np.minimum(counts[1:], counts[:-1])
    order = np.argsort(distances)
    guess = distances[order][np.searchsorted(weight[order].cumsum(), weight.sum() / 4)]
    is_usual = np.abs(distances / guess - 1) <= _TOLERANCE
    return float(f"{distances[is_usual].mean():.12g}")


def _fit_axis(rows: Rows, centres: Array, name: str, step: float | None) -> _Axis:
    """Return the evenly spaced axis on which the blocks' `centres` lie. Collective.

    If `step` is None, it is found from the centres. Raise an InputError if a centre lies between positions.
    """
    coordinates, counts = _distinct_values(rows, centres, name)
    if not step:
        step = _usual_step(coordinates, counts) if len(coordinates) > 1 else 0.0
    # The grid is anchored at the coordinate with the most blocks, so that an error names the stray centre.
    anchor = coordinates[np.argmax(counts)]
    with np.errstate(over="ignore", invalid="ignore"):
        index = (centres - anchor) / (step or 1)
        end_indices = (coordinates[[0, -1]] - anchor) / (step or 1)
        rows.require(
            np.abs(index - np.rint(index)) <= _TOLERANCE,
            lambda row: (
                f"{name} = {centres[row]:.12g} is off the grid that has a centre at {anchor:.12g} and one "
                f"every {step:.10g} (--block-size sets that): {_ADVICE}"
            ),
        )
    first, last = np.rint(end_indices).tolist()
    median = coordinates[np.searchsorted(counts.cumsum(), counts.sum() / 2)]
    return _Axis(
        position=np.rint(index) - first,
        origin=float(coordinates[0]),
        step=step,
        length=int(last - first) + 1,
        num_used=len(coordinates),
        median=float(median),
    )


def _common_size(rows: Rows, sizes: Array, name: str) -> float:
    """Return the size that all blocks have along the axis `name`, from a column such as XINC. Collective.

    Raise an InputError if the `sizes` vary, as they do in a model with sub-blocks.
    """
    distinct, counts = _distinct_values(rows, sizes, f"the size along {name}")
    usual = float(distinct[np.argmax(counts)])
    rows.require(
        (np.abs(sizes - usual) <= _TOLERANCE * usual) & (sizes > 0),
        lambda row: f"this block is {sizes[row]:g} along {name}, and most are {usual:g}: {_ADVICE}",
    )
    return usual


def _look_like_indices(rows: Rows) -> bool:
    """Return whether the coordinates step by whole numbers along every axis, the least being 1. Collective.

    Such numbers cannot be the centres of larger blocks, whatever their columns are called. An axis with a
    single coordinate passes.
    """
    distances_by_axis = [
        np.diff(_distinct_values(rows, centres, name)[0])
        for name, centres in zip("xyz", rows.centres, strict=True)
    ]
    return all(
        not len(distances) or (np.all(distances % 1 == 0) and distances.min() == 1)
        for distances in distances_by_axis
    )


def _refuse_strays(rows: Rows, axes: list[_Axis]) -> None:
    """Raise an InputError if the grid is large and mostly empty, as a stray centre makes it. Collective.

    The error names the block that lies farthest from the median along the emptiest axis.
    """
    shape, num_blocks = [axis.length for axis in axes], rows.team.sum(len(axes[0].position))
    emptiest = int(np.argmax([axis.length / axis.num_used for axis in axes]))
    is_sparse = (
        math.prod(shape) > _MAX_CELLS_PER_BLOCK * num_blocks
        or shape[emptiest] > _MAX_POSITIONS_PER_USED_POSITION * axes[emptiest].num_used
    )
    if math.prod(shape) > _LARGE_GRID_CELLS and is_sparse:
        centres = rows.centres[emptiest]
        distance = np.abs(centres - axes[emptiest].median)
        rows.require(
            distance < max(rows.team.gather(distance.max(initial=0))),
            lambda row: (
                f"{'xyz'[emptiest]} = {centres[row]:.12g} stretches the grid to {dimensions_text(shape)} "
                f"cells for only {num_blocks} blocks: is this centre a stray one?"
            ),
        )


def _refuse_isolated_blocks(rows: Rows, axes: list[_Axis], k: int) -> None:
    """Raise an InputError if the blocks without a neighbour along axis `k` suggest sub-blocks. Collective.

    The centres of sub-blocks and of their parents can all lie on one finer grid, but there they stand apart.
    The model is refused if all blocks are isolated, or if many are and those stand at regular distances.
    """
    team, along = rows.team, axes[k]
    first, second = (axis for other, axis in enumerate(axes) if other != k)
    # Each line of blocks along the axis goes to one rank. Two keys differ by 1 only if their blocks touch,
    # since a spare position separates each line from the next.
    line, line_length = (first.position * second.length + second.position).astype(np.int64), along.length + 1
    keys = np.sort(Route(team, line % team.size).send(line * line_length + along.position.astype(np.int64)))
    is_apart = np.diff(keys, prepend=-2, append=-1) != 1
    own_isolated = keys[is_apart[:-1] & is_apart[1:]] % line_length
    positions = np.unique(np.concatenate(team.gather(np.unique(own_isolated))))
    num_isolated, num_blocks = team.reduce([len(own_isolated), len(keys)]).tolist()
    look_like_parents = (
        num_isolated >= _MIN_PARENTS
        and len(positions) > 1
        and 1 < np.gcd.reduce(np.diff(positions)) <= _MAX_SUB_BLOCKS
        and (len(positions) > 2 or 2 * num_isolated > num_blocks)
    )
    if num_isolated == num_blocks or look_like_parents:
        raise InputError(
            f"{rows.path}: at a size of {along.step:.10g} along {'xyz'[k]}, {num_isolated} blocks touch no "
            f"other: {_ADVICE}; --block-size confirms the size"
        )


def grid_around_sample(rows: Rows, block_size: Sequence[float] | None) -> BlockGrid:
    """Return about the grid that the centres in a sample of the rows span.

    If the blocks' size is stated, raise an InputError for a centre that is off its grid. Otherwise the step
    along an axis is the least distance between its centres, since a sample may skip positions.
    """
    stated = block_size or [
        _common_size(rows, sizes, name) for name, sizes in zip("xyz", rows.sizes, strict=False)
    ]
    if stated and not rows.roles.are_indices and not _look_like_indices(rows):
        axes = [_fit_axis(rows, *along) for along in zip(rows.centres, "xyz", stated, strict=True)]
        return BlockGrid([axis.length for axis in axes], list(stated), None)
    shape, steps = [], []
    for centres, name in zip(rows.centres, "xyz", strict=True):
        coordinates, _ = _distinct_values(rows, centres, name)
        steps.append(float(np.diff(coordinates).min()) if len(coordinates) > 1 else 0.0)
        shape.append(round(np.ptp(coordinates) / (steps[-1] or 1)) + 1)
    return BlockGrid(shape, list(stated or [step or max(steps) or 1.0 for step in steps]), None)


def fit_grid(rows: Rows, block_size: Sequence[float] | None) -> tuple[BlockGrid, Array]:
    """Return the grid that the blocks' centres lie on, and the cell of each of this rank's rows. Collective.

    Cells are numbered with x running fastest, then y. Without a `block_size`, the size comes from the table's
    size columns, or else from the distances between the centres.
    """
    stated_size = [_common_size(rows, sizes, name) for name, sizes in zip("xyz", rows.sizes, strict=False)]
    size, are_indices = block_size or stated_size, rows.roles.are_indices
    if size and not are_indices:
        are_indices = _look_like_indices(rows)
    steps: Sequence[float | None] = size or [None] * 3
    if are_indices:
        steps = [1.0] * 3
    axes = [
        _fit_axis(rows, centres, name, step)
        for centres, name, step in zip(rows.centres, "xyz", steps, strict=True)
    ]
    _refuse_strays(rows, axes)
    for k in range(3):
        if not steps[k] and axes[k].length > 1:
            _refuse_isolated_blocks(rows, axes, k)
    if not size:
        # Along an axis that has a single block, any size will do.
        fallback = next((axis.step for axis in axes if axis.step), 1.0)
        size = [axis.step or fallback for axis in axes]
    grid = BlockGrid([axis.length for axis in axes], list(size), [axis.origin for axis in axes])
    x, y, z = axes
    return grid, ((z.position * y.length + y.position) * x.length + x.position).astype(np.int64)
