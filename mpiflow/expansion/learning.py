"""Learning the cost of each label from the values under its seeds.

The values, or the colours, are sorted into bins. A label's cost in a bin is minus the natural logarithm of
the fraction of its seeds that fall there, after the histogram has been smoothed. A histogram can follow a
label that covers several materials, as a background often does.
"""

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.models.segmentation import value_range
from mpiflow.parallel.team import Team, chunks_of

# The most bins along one channel, and along all together. More tell closer values apart, but every rank holds
# a table with all bins for each label.
_MOST_BINS_PER_CHANNEL = 256
_MOST_BINS = 1 << 16
_MOST_CHANNELS = 6  # More would leave under six bins to each.
# This fraction of each histogram is smoothed over this fraction of the bins, so that a value which no seed
# has prefers the label with the nearest ones. A larger fraction trusts the seeds less.
_TAIL_WEIGHT = 0.01
_TAIL_WIDTH = 0.25
_COST_DECIMALS = 2  # Costs are rounded to this many, so that they fit narrow integers.


def _bins_of_cells(team: Team, channels: list[Array], is_seed: Array) -> tuple[Array, tuple[int, ...]]:
    """Return the number of each cell's bin, and how many bins lie along each channel that varies. Collective.

    The bins span the values under the seeds. Any other value falls into the nearest.
    """
    varying = []
    for channel in channels:
        lowest, highest = value_range(team, channel[is_seed])
        if lowest < highest:
            varying.append((channel.reshape(-1), lowest, highest))
    if len(varying) > _MOST_CHANNELS:
        raise InputError(
            f"--learn takes at most {_MOST_CHANNELS} channels, but the image has {len(varying)}: pick one "
            "with --channel"
        )
    count = min(int(_MOST_BINS ** (1 / max(len(varying), 1)) + 1e-9), _MOST_BINS_PER_CHANNEL)
    bins = np.zeros(is_seed.size, np.uint16)
    for flat, lowest, highest in varying:
        for chunk in chunks_of(len(bins)):
            position = (flat[chunk].astype(float) - lowest) / (highest - lowest) * (count - 1)
            bins[chunk] = count * bins[chunk] + np.rint(position.clip(0, count - 1))
    return bins.reshape(is_seed.shape), (count,) * len(varying)


def _smoothed(histogram: Array, widths: list[float]) -> Array:
    """Return a histogram blurred along each axis by a Gaussian with that standard deviation, in bins."""
    for axis, width in enumerate(widths):
        positions = np.arange(histogram.shape[axis])
        blur = np.exp(-(((positions[:, None] - positions) / width) ** 2) / 2)
        blur /= blur.sum(axis=1, keepdims=True)
        histogram = np.moveaxis(np.tensordot(histogram, blur, (axis, 0)), -1, axis)
    return histogram


def _costs_from(counts: Array) -> Array:
    """Return the cost of each bin, given how many of a label's seeds fall into it."""
    num_seeds = max(int(counts.sum()), 1)
    fractions, widths = counts / num_seeds, []
    for axis, length in enumerate(counts.shape):
        along = fractions.sum(axis=tuple(set(range(counts.ndim)) - {axis}))
        deviation = np.sqrt(along @ (np.arange(length) - along @ np.arange(length)) ** 2)
        # This is Scott's rule for the width of a kernel density estimate, but never under one bin.
        widths.append(max(deviation * num_seeds ** (-1 / (counts.ndim + 4)), 1))
    tail = _smoothed(fractions, [_TAIL_WIDTH * length for length in counts.shape])
    density = (1 - _TAIL_WEIGHT) * _smoothed(fractions, widths) + _TAIL_WEIGHT * tail
    return np.asarray(np.round(-np.log(np.maximum(density, 1e-100)), _COST_DECIMALS)).ravel()


def learned_costs(team: Team, channels: list[Array], seeds: Array, num_labels: int) -> tuple[Array, Array]:
    """Return the bin of each of this rank's cells, and a table of costs by label and bin. Collective."""
    is_seed = seeds > 0
    bins, shape = _bins_of_cells(team, channels, is_seed)
    seed_bins, seed_labels, size = bins[is_seed], seeds[is_seed], int(np.prod(shape))
    rows = []
    for label in range(1, num_labels + 1):
        counts = team.reduce(np.bincount(seed_bins[seed_labels == label], minlength=size))
        if team.rank == 0:  # other processors might round the last bits otherwise
            rows.append(_costs_from(counts.reshape(shape)))
    return bins, team.broadcast(np.array(rows))
