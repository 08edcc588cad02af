"""Errors of measurement for the method `randomized`. Imports nothing heavy."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mpiflow.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from mpiflow.compiled.arrays import Array

NOISE_KINDS = ("gaussian", "biased")


@dataclass(frozen=True)
class Noise:
    """Errors in the two measurements of the objective from which Algorithm 4 makes each move.

    `kind` is "gaussian" (standard deviation `size`), "biased" (uniform from 0 to twice `size`), or a
    function `(generator, count)` that returns so many errors, which are multiplied by `size`; entries 2k
    and 2k + 1 belong to move k. `probe` is the paper's alpha, in units of capacity.
    """

    size: float = 1.0
    kind: str | Callable[[np.random.Generator, int], Array] = "gaussian"
    probe: float = 1.0

    def __post_init__(self) -> None:
        if not (0 <= self.size < math.inf and 0 < self.probe < math.inf):
            raise InputError("the noise must be zero or more, and the probe size more than zero")
        if not callable(self.kind) and self.kind not in NOISE_KINDS:
            raise InputError(f"unknown kind of noise {self.kind!r}: choose {' or '.join(NOISE_KINDS)}")

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        import numpy as np

        if not callable(self.kind):
            gaussian = self.kind == "gaussian"
            return self.size * (
                generator.standard_normal(count) if gaussian else generator.uniform(0, 2, count)
            )
        errors = np.asarray(self.kind(generator, count), float)
        if errors.shape != (count,) or not np.isfinite(errors).all():
            raise InputError(f"the noise function must return {count} finite numbers")
        return self.size * errors
