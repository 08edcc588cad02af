"""The pits of revenue factors, against `pit` on the values of each factor."""

from contextlib import ExitStack
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI
from ranks import WORLD, on_first_rank, run_job, saved_file

import mpiflow
from mpiflow.graph import grid
from mpiflow.jobs import driver
from mpiflow.parallel.team import Team
from mpiflow.run.watch import Watch

pytestmark = pytest.mark.mpi

MONEY = {"revenue": "revenue", "processing": "processing", "mining": "mining"}
TWENTY = [f"{k / 10:g}" for k in range(2, 22)]


def random_mine(seed, unit=1):
    """Return a shuffled table of blocks, some of which are left out as air. Money comes in whole `unit`s."""
    rng = np.random.default_rng(seed)
    x, y, z = np.indices((9, 7, 6)).reshape(3, -1)
    table = pd.DataFrame({"x": x, "y": y, "z": z, "tonnes": rng.integers(1, 5, len(x))})
    table["revenue"] = rng.integers(0, 70, len(x)) * (rng.random(len(x)) < 0.2) * unit
    table["processing"], table["mining"] = (
        rng.integers(0, 30, len(x)) * unit,
        rng.integers(1, 9, len(x)) * unit,
    )
    return table.sample(frac=0.95, random_state=seed).reset_index(drop=True)


def pits_of(folder, table, **settings):
    path, target = saved_file(folder / "blocks.csv", table.to_csv(index=False)), folder / "pit.csv"
    graph, result = run_job("pit", path, {"target": str(target), **settings})
    return pd.read_csv(target)["pit"].to_numpy(), graph.model.facts, result


def single_pit(folder, table, values, **settings):
    """Return the mined rows, the facts and the flow of `pit` on some values. Rank 0 finds them alone."""

    def plan():
        table[["x", "y", "z"]].assign(value=values).to_csv(folder / "values.csv", index=False)
        target = folder / "single.csv"
        graph, result = run_job(
            "pit", folder / "values.csv", {"target": str(target), **settings}, MPI.COMM_SELF
        )
        return pd.read_csv(target)["pit"].to_numpy() == 1, graph.model.facts, result.value

    return on_first_rank(plan)


def scaled_values(table, factor):
    """Return the values of a table in whole units at a factor, times the factor's denominator."""
    numerator, denominator = Fraction(factor).as_integer_ratio()
    return (
        np.maximum(numerator * table.revenue - denominator * table.processing, 0) - denominator * table.mining
    )


@pytest.mark.usefixtures("default_and_spread")
@pytest.mark.parametrize(("seed", "unit", "listed"), [(0, 1, False), (1, 0.01, False), (2, 1, True)])
def test_each_factor_gives_the_pit_of_its_values(seed, unit, listed, folder, monkeypatch):
    monkeypatch.setattr(grid, "_CELLS_PER_BAND", 8)
    table, cone = random_mine(seed), {}
    if listed:
        x, y, z = (table[axis].to_numpy() for axis in "xyz")
        above = [
            np.flatnonzero((z == z[k] + 1) & (abs(x - x[k]) + abs(y - y[k]) <= 1)) for k in range(len(x))
        ]
        lines = [" ".join(map(str, [k, len(blocks), *blocks])) + "\n" for k, blocks in enumerate(above)]
        cone = {"precedence": str(saved_file(folder / "blocks.prec", "".join(lines)))}
    pit, facts, result = pits_of(
        folder, random_mine(seed, unit), factors=TWENTY, tonnes="tonnes", **MONEY, **cone
    )
    assert len(set(pit)) > 6
    is_ore = table.revenue > table.processing
    for number, (factor, row) in enumerate(zip(TWENTY, facts["pits"], strict=True), 1):
        mined, single, flow = single_pit(folder, table, scaled_values(table, factor), **cone)
        assert np.array_equal((pit > 0) & (pit <= number), mined)
        assert row["value_at_factor"] == pytest.approx(single["profit"] * unit / Fraction(factor).denominator)
        assert row["value"] == pytest.approx(scaled_values(table, 1)[mined].sum() * unit)
        ore, waste = table.tonnes[mined & is_ore].sum(), table.tonnes[mined & ~is_ore].sum()
        assert (row["ore"], row["waste"]) == ((mined & is_ore).sum(), (mined & ~is_ore).sum())
        assert (row["ore_tonnes"], row["waste_tonnes"], row["strip_ratio"]) == (
            ore,
            waste,
            waste / ore if ore else None,
        )
        if factor == "1":
            assert facts["blocks"] == single["blocks"] and result.value == pytest.approx(flow * unit)


def test_real_amounts_and_costs_for_all_blocks(folder):
    table = random_mine(3, 3**0.5).assign(processing=20.5, mining=7)
    costs = {"revenue": "revenue", "processing": "20.5", "mining": "7"}
    pit, facts, _ = pits_of(
        folder, table.drop(columns=["processing", "mining"]), factors=["0.6", "0.8"], **costs
    )
    for number, factor in ((1, "0.6"), (2, "0.8")):
        mined, _, _ = single_pit(folder, table, scaled_values(table, factor))
        assert mined.any() and np.array_equal((pit > 0) & (pit <= number), mined)
    _, single, _ = pits_of(folder, table, **costs)
    assert (facts["profit"], facts["blocks"]) == (single["profit"], single["blocks"])
    assert facts["blocks"] > np.count_nonzero(pit)


@pytest.mark.usefixtures("default_and_spread")
def test_a_stopped_run_resumes_on_other_ranks(folder, monkeypatch):
    monkeypatch.setattr(grid, "_CELLS_PER_BAND", 8)
    expected, _, whole_run = pits_of(folder, random_mine(4), factors=TWENTY[2::6], **MONEY)
    settings = {"target": str(folder / "again.csv"), "factors": TWENTY[2::6], **MONEY}
    for steps in (1, whole_run.steps // 2, whole_run.steps - 3):
        _, stopped = run_job(
            "pit", folder / "blocks.csv", settings, checkpoint=folder / "run.h5", max_steps=steps
        )
        assert stopped.status == "stopped"
        pair = WORLD.Split(WORLD.rank // 2)
        if WORLD.rank < 2:
            assert mpiflow.resume(folder / "run.h5", comm=pair).value == whole_run.value
        pair.Free()
        WORLD.barrier()
        assert np.array_equal(pd.read_csv(folder / "again.csv")["pit"], expected)
        WORLD.barrier()
        on_first_rank((folder / "again.csv").unlink)
    watch = Watch(Team(WORLD))
    earlier = driver.read_earlier_run(folder / "run.h5", watch)
    with ExitStack() as claims, pytest.raises(mpiflow.InputError, match="of other --factors"):
        driver.complete(
            driver.resume(earlier, watch, claims, {}, settings=settings | {"factors": ["1", "2"]})
        )


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"revenue": "revenue"}, "add --processing and --mining"),
        ({**MONEY, "mining": "-3"}, "--mining -3: a cost is"),
        ({**MONEY, "mining": "1.500", "decimal": ","}, "write a cost with a decimal point"),
        ({**MONEY, "mining": "12,5"}, "write a cost with a decimal point"),
        ({**MONEY, "mining": "haulage"}, "--mining names 'haulage'"),
        ({**MONEY, "mining": "revenue"}, "has another role"),
        ({**MONEY, "mining": "loss"}, r"blocks.csv:2: --mining takes amounts of 0 or more, not -1"),
        ({**MONEY, "nested": True}, "--nested gives no break-even factors"),
        ({**MONEY, "tonnes": "tonnes"}, "needs --factors"),
    ],
)
def test_bad_flags_are_refused(settings, complaint, folder):
    with pytest.raises(mpiflow.InputError, match=complaint):
        pits_of(folder, random_mine(0).assign(loss=-1), **settings)
