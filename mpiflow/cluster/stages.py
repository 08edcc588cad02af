"""Where a run's time went: the cost of each stage, and a picture of the ranks against time.

While `recording` is active, a rank notes a `Moment` whenever it enters a stage, or starts or stops waiting
for other ranks. A moment holds running totals, so the cost of the interval between two moments is their
difference, and belongs to the stage of the earlier one.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.parallel.team import Team
from mpiflow.parallel.traffic import Moment

Timeline = Sequence[Moment]  # the moments of one rank, in order

# The number of equal intervals of time in the picture. More of them show shorter waits, in a larger image.
_PIXELS_PER_ROW = 1200
_COLOUR_MAP = "tab20"
_NUM_COLOURS = 20  # in that colour map; further stages reuse its colours
_MIN_LEGEND_FRACTION = 0.01  # the legend names only the stages that take more of the run than this


class StageCost(NamedTuple):
    """The cost of one stage of a run, as means and maxima over the ranks.

    Work counts the links moved and the adjacency entries looked at. Busy time leaves out waiting.
    """

    seconds: float  # the mean over the ranks, including their waiting
    mean_busy_seconds: float
    max_busy_seconds: float
    mean_work: float
    max_work: int
    rounds: int  # the largest number of exchanges with neighbouring ranks
    reductions: int  # the largest number on any rank
    max_bytes_sent: int


@dataclass
class _StageTotals:
    """What one rank has spent in one stage."""

    seconds: float = 0.0
    busy_seconds: float = 0.0
    work: int = 0
    exchanges: int = 0
    reductions: int = 0
    bytes_sent: int = 0


@contextmanager
def recording(team: Team) -> Iterator[list[Moment]]:
    """Record this rank's timeline during a `with` block, and yield the list that receives it. Collective."""
    team.max(0)  # serves as a barrier, so that the timelines of all ranks start and end together
    moments: list[Moment] = []
    team.traffic.moments = moments
    team.traffic.enter_phase("graph")
    try:
        yield moments
        team.max(0)
        team.traffic.note_moment()
    finally:
        team.traffic.moments = None


def _totals_by_stage(timeline: Timeline) -> dict[str, _StageTotals]:
    """Sum up one rank's time, work and traffic for each stage in its timeline."""
    by_stage: dict[str, _StageTotals] = defaultdict(_StageTotals)
    for start, end in itertools.pairwise(timeline):
        totals = by_stage[start.stage]
        totals.seconds += end.seconds - start.seconds
        if not start.is_waiting:
            totals.busy_seconds += end.seconds - start.seconds
        totals.work += end.work - start.work
        totals.exchanges += end.exchanges - start.exchanges
        totals.reductions += end.reductions - start.reductions
        totals.bytes_sent += end.bytes_sent - start.bytes_sent
    return by_stage


def stage_costs(timelines: Sequence[Timeline]) -> dict[str, StageCost]:
    """Return the cost of each stage, given every rank's timeline. The stages are in the order of their start.

    A rank that never entered a stage counts as zero there.
    """
    by_rank = [_totals_by_stage(timeline) for timeline in timelines]
    costs = {}
    for stage in dict.fromkeys(itertools.chain(*by_rank)):
        totals = [by_stage.get(stage, _StageTotals()) for by_stage in by_rank]
        costs[stage] = StageCost(
            seconds=float(np.mean([rank.seconds for rank in totals])),
            mean_busy_seconds=float(np.mean([rank.busy_seconds for rank in totals])),
            max_busy_seconds=float(max(rank.busy_seconds for rank in totals)),
            mean_work=float(np.mean([rank.work for rank in totals])),
            max_work=int(max(rank.work for rank in totals)),
            rounds=int(max(rank.exchanges for rank in totals)),
            reductions=int(max(rank.reductions for rank in totals)),
            max_bytes_sent=int(max(rank.bytes_sent for rank in totals)),
        )
    return costs


def _pixel_row(timeline: Timeline, stages: list[str], total_seconds: float) -> Array:
    """Return one rank's timeline as a row of RGBA pixels that spans `total_seconds`.

    A pixel has the colour of the stage at the end of its interval, chosen by that stage's index in `stages`.
    Its opacity is the fraction of the interval in which the rank was busy.
    """
    from matplotlib import colormaps

    times = np.array([moment.seconds - timeline[0].seconds for moment in timeline])
    pixel_edges = np.linspace(0, total_seconds, _PIXELS_PER_ROW + 1)
    stage_of_moment = np.array([stages.index(moment.stage) for moment in timeline])
    moment_of_pixel = times.searchsorted(pixel_edges[1:], "right") - 1
    pixels = colormaps[_COLOUR_MAP](stage_of_moment[moment_of_pixel] % _NUM_COLOURS)

    is_busy = [not moment.is_waiting for moment in timeline[:-1]]
    busy_so_far = np.r_[0, np.cumsum(np.where(is_busy, np.diff(times), 0.0))]
    busy_per_pixel = np.diff(np.interp(pixel_edges, times, busy_so_far))
    seconds_per_pixel = pixel_edges[1]
    pixels[:, 3] = (busy_per_pixel / seconds_per_pixel).clip(0, 1)
    return np.asarray(pixels)


def plot_timelines(timelines: Sequence[Timeline], path: Any, title: str) -> None:
    """Save a picture with a row for each rank, coloured by its stage over time, and white while it waits."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    costs = stage_costs(timelines)
    stages = list(dict.fromkeys(moment.stage for timeline in timelines for moment in timeline))
    seconds = max(timeline[-1].seconds - timeline[0].seconds for timeline in timelines)
    figure = Figure(figsize=(12, 4), layout="constrained")
    axes = figure.subplots()
    rows = np.array([_pixel_row(timeline, stages, seconds) for timeline in timelines])
    axes.imshow(rows, aspect="auto", interpolation="nearest", extent=(0, seconds, len(rows) - 0.5, -0.5))
    axes.set(xlabel="Seconds", ylabel="Rank", title=title)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    legend = [
        Patch(color=colormaps[_COLOUR_MAP](stages.index(stage) % _NUM_COLOURS), label=stage)
        for stage, cost in costs.items()
        if cost.seconds > _MIN_LEGEND_FRACTION * seconds
    ]
    figure.legend(handles=legend, loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)
