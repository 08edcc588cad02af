"""The options of a run, with their checks and their stored form.

This module imports nothing heavy, such as numpy or numba, so the command line can load it quickly.
"""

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
    """The keyword arguments of `solve`, which docs/python.md describes.

    The names of the fields are stored in checkpoints and result files.
    """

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
        """Raise an InputError for invalid or conflicting options, and convert numbers to int or float."""
        if self.method not in METHODS:
            raise InputError(f"unknown method {self.method!r}: choose one of {', '.join(METHODS)}")
        for name in ("gap", "seed", "checkpoint_every", "max_steps", "time_limit"):
            value = getattr(self, name)
            if value is None and name not in ("gap", "seed"):
                continue
            must_be_whole = name in ("seed", "max_steps")
            is_number = isinstance(value, numbers.Integral if must_be_whole else numbers.Real)
            if not (is_number and value >= 0):
                expected = "whole number" if must_be_whole else "number"
                raise InputError(f"{name} must be a {expected}, zero or more, not {value!r}")
            # The dataclass is frozen, so a plain assignment would fail.
            object.__setattr__(self, name, int(value) if must_be_whole else float(value))
        if self.noise and self.method != "randomized":
            raise InputError("noisy measurements need the method randomized")
        if self.acyclic and self.cut_only:
            raise InputError("acyclic is about the flow, which cut_only leaves out: drop one of them")
        if self.checkpoint_every is not None and self.checkpoint is None:
            raise InputError("checkpoint_every (--checkpoint-every) needs a checkpoint file (--checkpoint)")

    @property
    def may_shrink(self) -> bool:
        """Whether the run may work on fewer ranks than it has."""
        return self.method == self.partition == "auto"

    @property
    def needs_lists(self) -> bool:
        """Whether even a lattice must be stored as lists of links.

        Picking links at random and cancelling cycles need those, and so does a named partition.
        """
        return self.method == "randomized" or self.acyclic or self.partition != "auto"

    def require_defaults_of_a_cut(self, goal: str) -> None:
        """Raise an InputError if an option that only applies to a single cut is given for another `goal`."""
        for name in ("method", "gap", "largest", "acyclic"):
            if getattr(self, name) != getattr(Options, name):
                raise InputError(f"{name} belongs to a single cut, and has no meaning for {goal}")

    def stored(self) -> dict[str, Any]:
        """Return the options as a dict for JSON, with absolute paths so that they hold from any folder."""
        stored = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for name in ("partition", "output", "checkpoint"):
            names_a_partitioner = name == "partition" and stored[name] in PARTITIONERS
            if stored[name] is not None and not names_a_partitioner:
                stored[name] = os.path.abspath(stored[name])
        if not self.largest:
            del stored["largest"]  # readers of format version 1 do not know this key
        if noise := self.noise:
            stored["noise"] = {**vars(noise), "kind": "custom" if callable(noise.kind) else noise.kind}
        return stored

    @classmethod
    def resumed(cls, stored: dict[str, Any], changes: dict[str, Any]) -> Options:
        """Return the options for resuming a run: the `stored` ones, overridden by `changes`.

        The stored `max_steps` and `time_limit` are dropped. So are a stored `acyclic` or `noise` that the
        changes make meaningless. Raise an InputError if the run needs a custom noise function, which no file
        can store.
        """
        options = {**stored, "max_steps": None, "time_limit": None, **changes}
        if changes.get("cut_only") and "acyclic" not in changes:
            options["acyclic"] = False
        if "noise" not in changes and stored["noise"]:
            noise = stored["noise"]
            if options["method"] == "randomized" and noise["kind"] == "custom":
                raise InputError("the run used its own noise function: pass the same `noise` again")
            options["noise"] = Noise(**noise) if options["method"] == "randomized" else None
        return cls(**options)
