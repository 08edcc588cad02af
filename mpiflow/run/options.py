"""What a user can ask of a run. Imports nothing heavy."""

from __future__ import annotations

import dataclasses
import numbers
import os
from dataclasses import dataclass
from typing import Any

from mpiflow.balancing.noise import Noise
from mpiflow.errors import InputError
from mpiflow.partition import PARTITIONERS
from mpiflow.storage import FilePath

METHODS = ("auto", "concurrent", "accelerated", "randomized")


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
    acyclic: bool = False
    largest: bool = False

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
        if self.acyclic and self.cut_only:
            raise InputError("acyclic is about the flow, which cut_only leaves out: drop one of them")
        if self.checkpoint_every is not None and self.checkpoint is None:
            raise InputError("checkpoint_every needs a checkpoint file")

    @property
    def may_shrink(self) -> bool:
        """Whether the run may work on fewer ranks than it has."""
        return self.method == self.partition == "auto"

    def check_for_levels(self) -> None:
        for name in ("method", "gap", "largest", "acyclic"):
            if getattr(self, name) != getattr(Options, name):
                raise InputError(
                    f"{name} belongs to a single cut, and has no meaning for levels or nested pits"
                )

    def stored(self) -> dict[str, Any]:
        """As JSON can hold them, with paths that stay right from another folder."""
        stored = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for name in ("partition", "output", "checkpoint"):
            if stored[name] is not None and not (name == "partition" and stored[name] in PARTITIONERS):
                stored[name] = os.path.abspath(stored[name])
        if not self.largest:
            del stored["largest"]  # format version 1 does not know it
        if noise := self.noise:
            stored["noise"] = {**vars(noise), "kind": "custom" if callable(noise.kind) else noise.kind}
        return stored

    @classmethod
    def resumed(cls, stored: dict[str, Any], changes: dict[str, Any]) -> Options:
        """Stored options without their limits, and with `changes`."""
        options = {**stored, "max_steps": None, "time_limit": None, **changes}
        if changes.get("cut_only") and "acyclic" not in changes:
            options["acyclic"] = False
        if "noise" not in changes and (noise := stored["noise"]):
            if options["method"] == "randomized" and noise["kind"] == "custom":
                raise InputError("the run used its own noise function: pass the same `noise` again")
            options["noise"] = Noise(**noise) if options["method"] == "randomized" else None
        return cls(**options)
