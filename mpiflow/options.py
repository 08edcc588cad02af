"""What a user can ask of a run. Imports nothing heavy."""

from __future__ import annotations

import dataclasses
import math
import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from mpiflow.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from mpiflow.arrays import Array

FilePath: TypeAlias = str | os.PathLike[str]

METHODS = ("auto", "concurrent", "accelerated", "randomized")
PARTITIONERS = ("auto", "block", "metis", "multilevel", "stripe")
FORMATS = ("dimacs", "metis", "mtx", "edgelist", "npz", "hdf5")
FAMILIES = (
    "segmentation2d",
    "segmentation3d",
    "rmf-wide",
    "rmf-long",
    "levels",
    "power-law",
    "mesh",
    "bipartite",
)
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


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `solve`; the manual's Python page describes each."""

    method: str = "auto"
    cut_only: bool = False
    gap: float = 0.0
    seed: int = 0
    partition: FilePath = "auto"
    noise: Noise | None = None
    output: FilePath | None = None
    checkpoint: FilePath | None = None
    checkpoint_every: float | None = None
    max_steps: int | None = None
    time_limit: float | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"unknown method {self.method!r}: choose one of {', '.join(METHODS)}")
        for name in ("gap", "seed", "checkpoint_every", "max_steps", "time_limit"):
            value, whole = getattr(self, name), name in ("seed", "max_steps")
            if value is None and name not in ("gap", "seed"):
                continue
            is_number = isinstance(value, numbers.Integral if whole else numbers.Real)
            if not (is_number and value >= 0):
                raise InputError(f"{name} must be a {'whole ' * whole}number, zero or more, not {value!r}")
            object.__setattr__(self, name, int(value) if whole else float(value))
        if self.noise and self.method != "randomized":
            raise InputError("noisy measurements need the method randomized")
        if self.checkpoint_every is not None and self.checkpoint is None:
            raise InputError("checkpoint_every needs a checkpoint file")

    def stored(self) -> dict[str, Any]:
        """As JSON can hold them, with paths that stay right from another folder."""
        stored = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for name in ("partition", "output", "checkpoint"):
            if stored[name] is not None and not (name == "partition" and stored[name] in PARTITIONERS):
                stored[name] = os.path.abspath(stored[name])
        if noise := self.noise:
            stored["noise"] = {**vars(noise), "kind": "custom" if callable(noise.kind) else noise.kind}
        return stored

    @classmethod
    def resumed(cls, stored: dict[str, Any], changes: dict[str, Any]) -> Options:
        """Stored options without their limits, and with `changes`."""
        options = {**stored, "max_steps": None, "time_limit": None, **changes}
        if "noise" not in changes and (noise := stored["noise"]):
            if options["method"] == "randomized" and noise["kind"] == "custom":
                raise InputError("the run used its own noise function: pass the same `noise` again")
            options["noise"] = Noise(**noise) if options["method"] == "randomized" else None
        return cls(**options)
