"""What a run reports to its caller: `Progress` while it works, and a `Result` at its end."""

import functools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError


class Progress(NamedTuple):
    """The state of a run at one moment, as the `progress` callback and `Result.history` give it.

    Attributes
    ----------
    seconds : float
        The time that the run has taken so far, without any time for compiling kernels.
    phase : str
        "balancing", "finishing" or "recovery", or "levels" or "batch" in a run of that name, or "shells" for
        the pits of revenue factors, or "expansion" for `label`.
    steps : int
        The number of steps so far. A step is the work between two chances to stop.
    lower_bound, upper_bound : int or float
        Certified bounds on the maximum flow.

    Examples
    --------
    >>> import mpiflow
    >>> moments = []
    >>> result = mpiflow.solve(mpiflow.read_graph("network.max"), progress=moments.append)
    >>> moments[-1].lower_bound, moments[-1].gap
    (23, 0.0)
    """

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
    """The answer of a run: the value of the flow, the minimum cut, and the flow on the arcs.

    The numbers are the same on all ranks. The arrays cover this rank's slice of the arcs, or its share of
    the vertices.

    Attributes
    ----------
    status : str
        "optimal", "gap_reached" if the run ended at its `gap`, or "stopped" if it ended at a limit.
    value : int or float
        The value of the flow. It is an integer if all capacities are.
    lower_bound, upper_bound : int or float
        Certified bounds on the maximum flow. Both equal `value` if the status is "optimal".
    flow : array or None
        The flow on each arc of this rank's slice. It is None with `cut_only`, and if a run with lower
        bounds or vertex capacities was stopped.
    vertex_id : array
        The id of each vertex in this rank's share.
    source_side : array of bool
        Whether each vertex in this rank's share is on the source side of the cut.
    vertex_in_cut : array of bool, or None
        For a graph with vertex capacities, whether the capacity of each vertex in this rank's share is part
        of the cut.
    excess : array
        The excess that the method left at each vertex in this rank's share. In computing it, a capacity
        that is too large ever to be filled counts as a smaller one.
    grid_side : array of bool, or None
        The same as `mask` for a grid, and None for any other graph.
    method : str
        The method of the run.
    steps : int
        The number of steps that the run took.
    ranks : int
        The number of ranks that the run had.
    finisher_ranks : int
        How many of those ranks were working at the end. The method "auto" uses only as many as pay.
    seconds : dict
        The time that each phase took, and the "total".
    peak_rank_bytes : int
        The peak memory of the rank that used the most.
    history : list of Progress
        The bounds over the course of the run.

    Examples
    --------
    >>> import mpiflow
    >>> result = mpiflow.solve(mpiflow.read_graph("network.max"))
    >>> result.status, result.value
    ('optimal', 23)
    >>> result.vertex_id[result.source_side].tolist()
    [1, 2, 3, 5]
    """

    status: str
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
    finisher_ranks: int = 0  # 0 stands for all `ranks`
    vertex_in_cut: Array | None = field(repr=False, default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.finisher_ranks = self.finisher_ranks or self.ranks
        # These two arrays take 16 bytes per vertex, and few programs read them. So a solver may pass a
        # function in place of each, which `__getattr__` calls when the array is first read.
        self._makers = {
            name: vars(self).pop(name)
            for name in ("vertex_id", "excess")
            if isinstance(vars(self)[name], functools.partial)
        }

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """Make `vertex_id` or `excess` when it is first read, and keep it."""
            if name not in vars(self).get("_makers", ()):
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return vars(self).setdefault(name, self._makers[name]())

    @property
    def mask(self) -> Array:
        """The source side of a grid, in the shape of this rank's slab.

        A masked cell is never in it, even where `largest` puts that cell in `source_side`. For a graph that
        is no grid, reading this raises an `InputError`.
        """
        if self.grid_side is None:
            raise InputError("only a graph made by Graph.from_grid has a mask: use source_side")
        return self.grid_side

    def summary(self) -> dict[str, Any]:
        """Return the status, the bounds and the costs of the run as a dict, as `--json` prints them.

        Examples
        --------
        >>> import mpiflow
        >>> mpiflow.solve(mpiflow.read_graph("network.max")).summary()["upper_bound"]
        23
        """
        return {
            "status": self.status,
            "value": self.value,
            "lower_bound": self.lower_bound,
            "upper_bound": self.upper_bound,
            "method": self.method,
            "steps": self.steps,
            "ranks": self.ranks,
            "finisher_ranks": self.finisher_ranks,
            "seconds": self.seconds,
            "peak_rank_bytes": self.peak_rank_bytes,
        }
