"""What a run reports."""

import functools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError


class Progress(NamedTuple):
    """A moment of a run, as the `progress` callback sees it."""

    seconds: float
    phase: str
    steps: int
    lower_bound: int | float
    upper_bound: int | float

    @property
    def gap(self) -> float:
        """The distance between the bounds, relative to the upper one."""
        return 1 - self.lower_bound / self.upper_bound if self.upper_bound else 0.0


@dataclass(eq=False)
class Result:
    """The numbers are the same on all ranks. Each rank has `flow` for its own slice of the arcs, and
    `vertex_id`, `source_side` and `excess` for its share of the vertices."""

    status: str  # optimal, gap_reached or stopped
    value: int | float
    lower_bound: int | float
    upper_bound: int | float
    method: str
    steps: int
    ranks: int
    seconds: dict[str, float]
    peak_rank_bytes: int
    vertex_id: Array = field(repr=False)
    source_side: Array = field(repr=False)
    excess: Array = field(repr=False)
    flow: Array | None = field(repr=False)
    history: list[Progress] = field(repr=False, default_factory=list)
    grid_side: Array | None = field(repr=False, default=None)
    finisher_ranks: int = 0  # how many of the `ranks` the finisher ended on; 0 stands for all

    def __post_init__(self) -> None:
        self.finisher_ranks = self.finisher_ranks or self.ranks
        # These take 16 bytes a vertex and few programs read them, so a solver may pass how to make them.
        self._makers = {
            name: vars(self).pop(name)
            for name in ("vertex_id", "excess")
            if isinstance(vars(self)[name], functools.partial)
        }

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name not in vars(self).get("_makers", ()):
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return vars(self).setdefault(name, self._makers[name]())

    @property
    def mask(self) -> Array:
        """For a graph from `Graph.from_grid`: the source side, in the shape of this rank's slab."""
        if self.grid_side is None:
            raise InputError("only a graph made by Graph.from_grid has a mask: use source_side")
        return self.grid_side

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        names = (
            "status value lower_bound upper_bound method steps ranks finisher_ranks seconds peak_rank_bytes"
        )
        return {name: getattr(self, name) for name in names.split()}
