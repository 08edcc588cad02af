"""Summing up the runs of a scaling study, with a row for each method and number of ranks."""

import statistics
from collections.abc import Sequence
from typing import Any

from mpiflow.cluster.verdict import CAUSES, seconds_by_cause

Run = dict[str, Any]  # as `trial.run_once` records it
Row = dict[str, Any]


def grouped(runs: Sequence[Run]) -> dict[str, list[list[Run]]]:
    """Return for each method a list of its runs on each number of ranks, by rising ranks."""
    by_method: dict[str, dict[int, list[Run]]] = {}
    for run in sorted(runs, key=lambda run: run["ranks"]):
        by_method.setdefault(run["method"], {}).setdefault(run["ranks"], []).append(run)
    return {method: list(by_ranks.values()) for method, by_ranks in by_method.items()}


def _speed_up(row: Row, baseline: Row, time: str) -> float | None:
    """Return a row's speed-up over `baseline` by the column `time`, or None if the two cannot be compared.

    They cannot if either had more ranks than cores. Rates in arcs per second are compared, since the sizes in
    a weak study are not exact multiples.
    """
    if row["oversubscribed"] or baseline["oversubscribed"] or row[time] is None:
        return None
    growth = row["arcs"] / baseline["arcs"] if baseline["arcs"] else 1
    return float(growth * baseline[time] / row[time])


def _efficiency(speed_up: float | None, row: Row, baseline: Row) -> float | None:
    """Return a speed-up over `baseline` as a fraction of the ideal one, or None if there is none."""
    return None if speed_up is None else speed_up * baseline["ranks"] / row["ranks"]


def _sizes_of(runs: Sequence[Run]) -> Row:
    """Return what all of one method's runs on one number of ranks have in common, and their peak memory.

    Runs whose peaks include the compiler's memory count for the peak only if there are no others.
    """
    row = {name: runs[0][name] for name in ("method", "ranks", "oversubscribed", "arcs")}
    row["finisher_ranks"] = min(run["finisher_ranks"] for run in runs)
    without_compiler = [run for run in runs if not run.get("peak_has_compiler")]
    peaks = [run["peak_rank_bytes"] for run in without_compiler or runs]
    row["peak_rank_bytes"], row["peak_has_compiler"] = round(statistics.median(peaks)), not without_compiler
    return row


def medians(groups: Sequence[Sequence[Run]]) -> list[Row]:
    """Return the rows of results.json for one method's groups of runs. Their times leave out the files."""
    rows: list[Row] = []
    for runs in groups:
        row = _sizes_of(runs)
        rows.append(row)
        for name in ("rounds", "halo_bytes"):
            totals = [sum(phase[name] for phase in run["phases"].values()) for run in runs]
            row[name] = statistics.median_low(totals)  # unlike the median, this stays a whole number
        for prefix in ("", "step_"):
            times = [run[f"{prefix}seconds"] for run in runs]
            row[f"{prefix}seconds"] = None if None in times else statistics.median(times)
            row[f"{prefix}speed_up"] = _speed_up(row, rows[0], f"{prefix}seconds")
            row[f"{prefix}efficiency"] = _efficiency(row[f"{prefix}speed_up"], row, rows[0])
    return rows


def middle_runs(runs: Sequence[Run]) -> list[Run]:
    """Return the run with the median time, or the two whose mean is the median."""
    by_time = sorted(runs, key=lambda run: run["job_seconds" if "job_seconds" in run else "seconds"])
    return by_time[(len(runs) - 1) // 2 : len(runs) // 2 + 1]


def _median_causes(runs: Sequence[Run]) -> dict[str, float]:
    """Return the seconds by cause of the median run."""
    splits = [seconds_by_cause(run["phases"]) for run in middle_runs(runs)]
    return {cause: statistics.mean(split[cause] for split in splits) for cause in CAUSES}


def summary(groups: Sequence[Sequence[Run]]) -> list[Row]:
    """Return the rows of summary.csv for one method's groups of runs. Their times are those of whole jobs.

    The runs of early releases timed only the solver, and did not record the causes of lost time. If the study
    has such a run, all rows give the solver's time, and no causes.
    """
    has_causes = all("job_seconds" in run for runs in groups for run in runs)
    rows: list[Row] = []
    for runs in groups:
        times = [run["job_seconds" if has_causes else "seconds"] for run in runs]
        seconds = statistics.median(times)
        row = _sizes_of(runs) | {
            "status": runs[0]["status"],
            "steps": statistics.median_low(run["steps"] for run in runs),
            "repeats": len(runs),
            "seconds": seconds,
            "min_seconds": min(times),
            "max_seconds": max(times),
            "spread": (max(times) - min(times)) / seconds,
        }
        rows.append(row)
        row["speed_up"] = _speed_up(row, rows[0], "seconds")
        row["efficiency"] = efficiency = _efficiency(row["speed_up"], row, rows[0])
        row["core_hours"] = row["ranks"] * seconds / 3600
        row["ideal_seconds"] = row["lost_seconds"] = None
        row |= {f"lost_to_{cause}": None for cause in CAUSES}
        if efficiency is not None:
            row["ideal_seconds"] = ideal = efficiency * seconds
            row["lost_seconds"] = seconds - ideal
            if has_causes:
                own, first = _median_causes(runs), _median_causes(groups[0])
                shrinking = ideal / rows[0]["seconds"]
                for cause in CAUSES:
                    row[f"lost_to_{cause}"] = own[cause] - first[cause] * shrinking
    return rows
