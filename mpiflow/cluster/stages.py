"""Where a run's time went: a table by stage, and a picture of the ranks against time."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.parallel.team import Team
from mpiflow.parallel.traffic import Moment

Timeline = Sequence[Moment]  # of one rank

_COLUMNS_OF_PIXELS = 1200


class StageCost(NamedTuple):
    """The work counts links moved and adjacency entries looked at. Busy time leaves out waiting."""

    seconds: float  # on the mean rank, which waits for the others
    mean_busy_seconds: float
    most_busy_seconds: float
    mean_work: float
    most_work: int
    rounds: int  # exchanges with neighbouring ranks
    reductions: int
    most_bytes_sent: int


@contextmanager
def recording(team: Team) -> Iterator[list[Moment]]:
    """Record this rank's timeline for the length of a block, which all ranks enter and leave together."""
    team.max(0)
    team.traffic.moments = moments = list[Moment]()
    team.traffic.enter_phase("graph")
    try:
        yield moments
        team.max(0)
        team.traffic.note_moment()
    finally:
        team.traffic.moments = None


def _totals_by_stage(timeline: Timeline) -> dict[str, Counter[str]]:
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    for start, end in itertools.pairwise(timeline):
        for name in ("seconds", "work", "exchanges", "reductions", "bytes_sent"):
            totals[start.stage][name] += getattr(end, name) - getattr(start, name)
        totals[start.stage].update({"busy": 0 if start.is_waiting else end.seconds - start.seconds})
    return totals


def stage_costs(timelines: Sequence[Timeline]) -> dict[str, StageCost]:
    """Return the cost of each stage, in the order in which they began."""
    by_rank, costs = list(map(_totals_by_stage, timelines)), {}
    for stage in dict.fromkeys(itertools.chain(*by_rank)):
        seconds, busy, work, *others = (
            np.array([totals[stage][name] for totals in by_rank])
            for name in ("seconds", "busy", "work", "exchanges", "reductions", "bytes_sent")
        )
        times = float(seconds.mean()), float(busy.mean()), float(busy.max())
        costs[stage] = StageCost(*times, float(work.mean()), *(int(one.max()) for one in (work, *others)))
    return costs


def _pixels(timeline: Timeline, stages: list[str], seconds: float) -> Array:
    """Return a row of pixels. Each has the colour of its stage, and is paler the more the rank waited."""
    from matplotlib import colormaps

    times = np.array([moment.seconds - timeline[0].seconds for moment in timeline])
    edges = np.linspace(0, seconds, _COLUMNS_OF_PIXELS + 1)
    busy_so_far = np.r_[0, np.cumsum(np.diff(times) * [not one.is_waiting for one in timeline[:-1]])]
    stage = np.array([stages.index(moment.stage) for moment in timeline])
    pixels = colormaps["tab20"](stage[times.searchsorted(edges[1:], "right") - 1] % 20)
    pixels[:, 3] = (np.diff(np.interp(edges, times, busy_so_far)) / edges[1]).clip(0, 1)
    return np.asarray(pixels)


def plot_timelines(timelines: Sequence[Timeline], path: Any, title: str) -> None:
    """Draw a row for each rank, coloured by the stage that it works on, and white while it waits."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    costs = stage_costs(timelines)
    stages = list(dict.fromkeys(moment.stage for timeline in timelines for moment in timeline))
    seconds = max(timeline[-1].seconds - timeline[0].seconds for timeline in timelines)
    figure = Figure(figsize=(12, 4), layout="constrained")
    axes = figure.subplots()
    rows = np.array([_pixels(timeline, stages, seconds) for timeline in timelines])
    axes.imshow(rows, aspect="auto", interpolation="nearest", extent=(0, seconds, len(rows) - 0.5, -0.5))
    axes.set(xlabel="Seconds", ylabel="Rank", title=title)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    visible = [stage for stage, cost in costs.items() if cost.seconds > seconds / 100]
    patches = [Patch(color=colormaps["tab20"](stages.index(one) % 20), label=one) for one in visible]
    figure.legend(handles=patches, loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)
