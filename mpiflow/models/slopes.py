"""Turn the slope of a pit's walls into offsets to the blocks that must be mined before a given block.

Those blocks fill a cone that opens upwards. A *bench* is one layer of blocks. Offsets, block sizes and shapes
all list z, y and x here, in that order, with y pointing north and x east.
"""

import math
from collections.abc import Sequence

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph.grid_weights import Offset

# A cone that needs more offsets is refused. A larger limit would allow flatter slopes and more benches, but
# each offset adds an arc to nearly every block.
MAX_OFFSETS = 1024
# The cone is widened by this factor, so that a centre on its surface lies in it however the tangent rounds.
_WIDENING = 1 + 1e-9


def parse_slopes(text: str) -> dict[float, float]:
    """Return the slope in degrees for each azimuth, from the text `DEGREES` or `AZIMUTH:DEGREES,...`."""
    slopes: dict[float, float] = {}
    entries = text.split(",") if ":" in text else [f"0:{text}"]
    for entry in entries:
        try:
            azimuth, degrees = map(float, entry.split(":"))
        except ValueError:
            azimuth = math.nan
        if not math.isfinite(azimuth):
            raise InputError(
                f"--slope reads DEGREES or AZIMUTH:DEGREES,..., as in 45 or 0:40,180:50, not {text!r}"
            )
        if not 0 < degrees <= 90:
            raise InputError(f"--slope must be above 0 and at most 90 degrees, not {degrees:g}")
        if slopes.setdefault(azimuth % 360, degrees) != degrees:
            raise InputError(f"--slope gives the azimuth {azimuth % 360:g} two slopes")
    return slopes


def _cone_mask(
    slopes: dict[float, float], benches: int, size: Sequence[float], shape: Sequence[int]
) -> Array:
    """Return a boolean array over (z, y, x) that marks the blocks in the cone above one block.

    That block is in the middle of layer 0, and is not marked itself. The array has `benches` more layers, and
    reaches sideways no further than a grid of this `shape` can. `size` is the size of a block.
    """
    radius = benches * size[0] / math.tan(math.radians(min(slopes.values()))) * _WIDENING

    def distances_along(axis: int) -> Array:
        reach = int(min(radius / size[axis], shape[axis] - 1))
        return np.asarray(np.arange(-reach, reach + 1) * size[axis])

    north, east = distances_along(1)[:, None], distances_along(2)
    azimuth = np.degrees(np.arctan2(east, north))
    slope = np.interp(azimuth, list(slopes), list(slopes.values()), period=360)
    wall_height = np.hypot(east, north) * np.tan(np.radians(slope)) / _WIDENING
    cone = wall_height <= size[0] * np.arange(benches + 1)[:, None, None]
    cone[0] = False
    return cone


def _onward_range(step: int, centre: int, length: int) -> slice:
    """Return the range, along one axis of the cone's mask, of the offsets that may follow a first `step`.

    Such an offset does not lead back against the step, and its sum with the step stays within the mask. The
    axis has this `length`, and the offset 0 is at `centre`.
    """
    if step > 0:
        return slice(centre, length - step)
    if step < 0:
        return slice(-step, centre + 1)
    return slice(0, length)


def cone_offsets(
    slopes: dict[float, float], benches: int, size: Sequence[float], shape: Sequence[int]
) -> list[Offset]:
    """Return the offsets (z, y, x) from a block to the blocks in its cone, without those that others imply.

    An offset is left out if it is the sum of two others, and the block between those two steps lies in the
    box that the offset spans. That block is then in the grid wherever both ends are. `size` is the size of a
    block, and `shape` is that of the grid.
    """
    cone = _cone_mask(slopes, max(min(benches, shape[0] - 1), 1), size, shape)
    centre = np.array([0, *cone.shape[1:]]) // 2
    is_needed = cone.copy()
    offsets: list[Offset] = []
    for bench in range(1, len(cone)):
        found = [(bench, *sideways) for sideways in (np.argwhere(is_needed[bench]) - centre[1:]).tolist()]
        offsets += found
        if len(offsets) > MAX_OFFSETS:
            raise InputError(
                f"this cone needs over {MAX_OFFSETS} offsets a block: give a steeper --slope or fewer "
                "--benches, or check --block-size"
            )
        for offset in found:
            onward = tuple(map(_onward_range, offset, centre, cone.shape))
            sums = tuple(
                slice(part.start + step, part.stop + step) for part, step in zip(onward, offset, strict=True)
            )
            is_needed[sums] &= ~cone[onward]
    return offsets
