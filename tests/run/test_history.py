"""The objective and the restarts in a result file's history, and the time of compiling."""

import csv
import time

import h5py
import numpy as np
import pytest
import reference
from ranks import spread, whole
from shell import ROOT, answer, mpiflow

import mpiflow as library
from mpiflow.compiled.kernel import compiling
from mpiflow.jobs.reports import hint_for
from mpiflow.parallel.team import Team
from mpiflow.run.watch import Watch


@pytest.mark.mpi
@pytest.mark.parametrize("divisor", [1, 8])
@pytest.mark.parametrize(("method", "steps"), [("concurrent", 25), ("auto", 1), ("auto", None)])
def test_the_last_objective_is_that_of_the_flow(method, steps, divisor, folder, default_and_spread):
    case = reference.grid_case(0)
    case = case._replace(capacity=case.capacity / divisor if divisor > 1 else case.capacity)
    result = library.solve(spread(case), method, max_steps=steps, output=folder / "r.h5")
    flow = whole(result.flow)
    # The paper saturates the arcs at the terminals.
    at_terminal = (case.tail == case.source) | (case.head == case.sink)
    excess = reference.net_inflow(case, np.where(at_terminal, case.capacity, flow))
    excess = np.delete(excess, [case.source, case.sink])
    with h5py.File(folder / "r.h5", locking=False) as file:
        objective = file["history/objective"][:]
    assert len(objective) == len(result.history) and len(result.history[-1]) == 5
    assert objective[-1] == pytest.approx(excess @ excess / 2, rel=1e-9)
    if method == "concurrent":
        assert np.all(np.diff(objective) <= 0) and objective[0] > objective[-1]


def test_restarts_are_exported_and_drawn(slow, here):
    mpiflow("solve", slow.path, "-o", "r.h5", "--method", "concurrent", "--max-steps", 20, status=75)
    for steps in (40, 60):
        mpiflow("resume", "r.checkpoint.h5", "--max-steps", steps, status=75)
    mpiflow("convert", "r.h5", "h.csv", "--to", "history")
    rows = list(csv.DictReader((here / "h.csv").open()))
    assert list(rows[0]) == [
        "seconds",
        "phase",
        "steps",
        "lower_bound",
        "upper_bound",
        "objective",
        "restarts",
    ]
    assert [int(row["restarts"]) for row in rows] == [(int(row["steps"]) - 1) // 20 for row in rows]
    assert float(rows[0]["objective"]) > float(rows[-1]["objective"]) > 0

    old = ROOT / "tests/stored/version-1/result.h5"
    mpiflow("convert", old, "old.csv", "--to", "history")
    assert {row["objective"] for row in csv.DictReader((here / "old.csv").open())} == {""}
    mpiflow("plot", "r.h5", old, "--x", "steps", "-o", "both.svg")
    picture = (here / "both.svg").read_text()
    assert all(f"<!-- {text}" in picture for text in ("r.h5: concurrent, last on 1 rank", "restart", "steps"))
    assert "not a result" in mpiflow("plot", "r.h5", "r.checkpoint.h5", status=2).stderr


def test_compiling_is_a_phase_of_its_own(monkeypatch):
    monkeypatch.setattr(time, "perf_counter", lambda: now)
    monkeypatch.setattr(compiling, "seconds", 0.0)
    now = 0.0
    watch = Watch(Team())
    with watch.timing("finishing"):
        now += 1
        with compiling, compiling:  # a kernel that calls another
            now += 12
    assert watch.seconds() == {"finishing": 1, "compiling": 12, "total": 13}
    assert (watch.elapsed, watch.working_seconds) == (13, 1)


def test_a_run_with_a_cold_cache_reports_its_compiling(small, here):
    first, second = (
        answer("solve", small.path, "--max-steps", 0, status=75, MPIFLOW_CACHE_DIR=str(here / "cache"))
        for _ in range(2)
    )
    assert "compiling" in first["seconds"] and "compiling" not in second["seconds"]


def test_the_hint_on_waiting():
    assert hint_for(waiting=0.5, idle=0.4) == []
    assert "waited for 80%" in hint_for(waiting=0.8, idle=0.1)[0]
    assert "mpiflow scale" in hint_for(waiting=0.8, idle=0.1)[0]
    assert "ask for fewer" in hint_for(waiting=0.8, idle=0.7)[0]
