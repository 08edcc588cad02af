"""The cone of blocks that must be mined before one, as offsets (z, y, x)."""

import math
from collections.abc import Sequence

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph.grid_weights import Offset

MOST_OFFSETS = 1024
_ON_THE_CONE = 1 + 1e-9  # a centre on its surface belongs to it, however the tangent rounds


def parse_slopes(text: str) -> dict[float, float]:
    """Degrees by azimuth, from `DEGREES` or `AZIMUTH:DEGREES,...`."""
    slopes: dict[float, float] = {}
    for entry in text.split(",") if ":" in text else [f"0:{text}"]:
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


def _cone(slopes: dict[float, float], benches: int, size: Sequence[float], shape: Sequence[int]) -> Array:
    """Whether each offset that fits the grid is in it, with (0, 0, 0) in the middle of the first bench."""
    spread = benches * size[0] / math.tan(math.radians(min(slopes.values()))) * _ON_THE_CONE
    north, east = (
        np.arange(-(reach := int(min(spread / size[axis], shape[axis] - 1))), reach + 1) * size[axis]
        for axis in (1, 2)
    )
    azimuth = np.degrees(np.arctan2(east, north[:, None]))
    slope = np.interp(azimuth, list(slopes), list(slopes.values()), period=360)
    height = np.hypot(east, north[:, None]) * np.tan(np.radians(slope)) / _ON_THE_CONE
    cone = height <= size[0] * np.arange(benches + 1)[:, None, None]
    cone[0] = False
    return cone


def cone_offsets(
    slopes: dict[float, float], benches: int, size: Sequence[float], shape: Sequence[int]
) -> list[Offset]:
    """Leaves out an offset that is the sum of two others, if the block between them lies in the box that it
    spans. That block is then in the grid wherever both ends are."""
    cone = _cone(slopes, max(min(benches, shape[0] - 1), 1), size, shape)
    middle, needed = np.array([0, *cone.shape[1:]]) // 2, cone.copy()
    offsets: list[Offset] = []
    for bench in range(1, len(cone)):
        found = [(bench, *one) for one in (np.argwhere(needed[bench]) - middle[1:]).tolist()]
        if len(offsets := offsets + found) > MOST_OFFSETS:
            raise InputError(
                f"this cone needs over {MOST_OFFSETS} offsets a block: give a steeper --slope or fewer "
                "--benches, "
                "or check --block-size"
            )
        for offset in found:
            # The second part leads on in the directions of the first.
            rest = tuple(
                slice(centre if along > 0 else -along, centre + 1 if along < 0 else length - along)
                for along, centre, length in zip(offset, middle, cone.shape, strict=True)
            )
            sums = tuple(
                slice(one.start + along, one.stop + along) for one, along in zip(rest, offset, strict=True)
            )
            needed[sums] &= ~cone[rest]
    return offsets
