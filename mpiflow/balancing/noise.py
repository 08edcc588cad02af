"""Errors of measurement for the method `randomized`. To keep `--help` quick, numpy is imported late."""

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
    """Errors of measurement for the method "randomized", as in Algorithm 4 of the paper.

    With noise, each move is computed from two noisy measurements of the objective. The bounds of a run stay
    valid, but the gap between them may never close, so give the run a limit.

    Parameters
    ----------
    size : float
        The size of the errors.
    kind : str or callable
        "gaussian" errors have the standard deviation `size`, and "biased" ones are uniform from 0 to twice
        `size`. A function `(generator, count)` returns `count` errors, which are multiplied by `size`. Its
        entries 2k and 2k + 1 belong to move k.
    probe : float
        The paper's α: how much more and how much less flow the two measurements try.

    Examples
    --------
    >>> import mpiflow
    >>> graph = mpiflow.read_graph("network.max")
    >>> result = mpiflow.solve(graph, "randomized", noise=mpiflow.Noise(0.5), max_steps=20)
    >>> result.lower_bound <= 23 <= result.upper_bound
    True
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
        """Return an array of random errors of this kind and size.

        Parameters
        ----------
        generator : numpy.random.Generator
            The source of randomness.
        count : int
            The number of errors.

        Examples
        --------
        >>> import mpiflow, numpy
        >>> errors = mpiflow.Noise(0.5, "biased").draw(numpy.random.default_rng(0), 100)
        >>> len(errors), bool(0 <= errors.min() <= errors.max() <= 1)
        (100, True)
        """
        import numpy as np

        if self.kind == "gaussian":
            return self.size * generator.standard_normal(count)
        if not callable(self.kind):
            return self.size * generator.uniform(0, 2, count)
        errors = np.asarray(self.kind(generator, count), float)
        if errors.shape != (count,) or not np.isfinite(errors).all():
            raise InputError(f"the noise function must return {count} finite numbers")
        return self.size * errors
