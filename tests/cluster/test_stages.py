"""The record of where a run's time went."""

import numpy as np
import pytest
from ranks import WORLD

import mpiflow
from mpiflow.cluster.stages import plot_timelines, recording, stage_costs
from mpiflow.parallel.team import Team

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("kept_spread")]


def test_the_stages_add_up_to_the_run(tmp_path):
    team, bias = Team(WORLD), np.random.default_rng(WORLD.rank).integers(-99, 100, (20, 200))
    with recording(team) as moments:
        mpiflow.solve(mpiflow.Graph.from_grid(bias, 60, comm=team), cut_only=True)
    costs = stage_costs(timelines := team.gather(moments))
    assert {"build", "balancing, sweeps", "finishing, pull, labelling", "result"} <= set(costs)
    assert sum(cost.mean_work for cost in costs.values()) == pytest.approx(
        team.sum(team.traffic.work) / team.size
    )
    seconds = np.mean([timeline[-1].seconds - timeline[0].seconds for timeline in timelines])
    assert sum(cost.seconds for cost in costs.values()) == pytest.approx(seconds)
    assert all(cost.mean_busy_seconds <= cost.seconds * 1.001 for cost in costs.values())
    assert (costs["balancing, sweeps"].rounds > 0) == (team.size > 1) and team.traffic.moments is None
    plot_timelines(timelines, tmp_path / "ranks.png", "a run")
    assert (tmp_path / "ranks.png").read_bytes().startswith(b"\x89PNG")
