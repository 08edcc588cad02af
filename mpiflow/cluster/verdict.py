"""Explaining a scaling study: the causes of the time that is lost against perfect scaling.

Every second of every rank belongs to exactly one cause. With perfect scaling, a run on more ranks would spend
as many rank-seconds on each cause, per arc, as the run on the fewest. The time lost to a cause is what it
takes beyond that, divided by the ranks. So the causes add up to the whole lost time. One that takes fewer
rank-seconds than before, as work does once it fits the caches, comes out negative.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

IO_PHASES = ("read", "write")
_GOOD_EFFICIENCY = 0.9  # A study that keeps this much has nothing to explain.
# On fewer seconds than this, the fixed costs of a run weigh as much as its work.
_SHORT_JOB_SECONDS = 0.2


class Cause(NamedTuple):
    """One way in which a run on many ranks loses time."""

    heading: str  # in tables
    name: str  # in plots and sentences
    advice: str


# The keys name the columns of summary.csv.
CAUSES = {
    "uneven_work": Cause(
        "uneven work",
        "uneven work",
        "Some ranks have far more to do than others: try another --partition, or crop what needs no solving.",
    ),
    "waiting": Cause(
        "waiting",
        "waiting on rounds",
        "The ranks wait for each other in many short rounds: use fewer ranks, or fewer nodes, for this size.",
    ),
    "extra_work": Cause(
        "extra work",
        "extra work",
        "The ranks together compute more, or more slowly, than one does: use fewer ranks, or spread them "
        "over more nodes so that each has more of the memory's bandwidth.",
    ),
    "idle_ranks": Cause(
        "idle ranks",
        "ranks left idle on purpose",
        "The problem is too small, or its flow travels too far, to gain from so many ranks: ask for fewer.",
    ),
    "reading_writing": Cause(
        "files",
        "reading and writing",
        "Try a faster file system. If the input is compressed text, which only one rank can read, convert it "
        "to HDF5.",
    ),
}


def seconds_by_cause(phases: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
    """Split the time of a run's mean rank among the `CAUSES`, given its costs from `trial.phase_costs`.

    All computing counts under "extra_work" here. Only its growth over another run is extra.
    """
    seconds = dict.fromkeys(CAUSES, 0.0)
    for name, cost in phases.items():
        if name in IO_PHASES:
            seconds["reading_writing"] += cost["mean_seconds"]
        else:
            seconds["extra_work"] += cost["mean_seconds"] - cost["waiting_seconds"]
            seconds["idle_ranks"] += cost["idle_seconds"]
            seconds["uneven_work"] += cost["uneven_seconds"]
            seconds["waiting"] += cost["waiting_seconds"] - cost["idle_seconds"] - cost["uneven_seconds"]
    return seconds


def verdict(rows: Sequence[Mapping[str, Any]]) -> str:
    """Return a few sentences on how one method scales, given its rows of the summary by rising ranks.

    They name the largest cause of lost time on the most ranks, and the most ranks that keep half their
    efficiency. Rows with more ranks than cores do not count.
    """
    baseline = rows[0]
    rows = [row for row in rows[1:] if row["efficiency"] is not None]
    if not rows:
        return "There is no verdict yet: it needs two numbers of ranks, with a core for each rank."
    last, is_short = rows[-1], baseline["seconds"] < _SHORT_JOB_SECONDS
    sentences = [
        f"On {last['ranks']} ranks the job takes {last['seconds']:.3g} s, where perfect scaling from "
        f"{baseline['ranks']} would take {last['ideal_seconds']:.3g} s."
    ]
    if last["efficiency"] >= _GOOD_EFFICIENCY:
        sentences.append("It scales well, so more ranks may pay too.")
    elif is_short and last["finisher_ranks"] < last["ranks"]:
        sentences.append(
            f"The problem is too small: {last['ranks'] - last['finisher_ranks']} rank(s) are left idle on "
            "purpose, and the rest of the loss comes from the fixed costs of a run. Ask for fewer ranks, "
            "or study a larger problem."
        )
    elif last["lost_to_waiting"] is not None:
        largest = max(CAUSES, key=lambda cause: last[f"lost_to_{cause}"])
        lost = f"{last[f'lost_to_{largest}']:.3g} s of the {last['lost_seconds']:.3g} s lost"
        sentences += [f"The largest cause is {CAUSES[largest].name}, with {lost}.", CAUSES[largest].advice]
        noise = last["spread"] * last["seconds"] + baseline["spread"] * last["ideal_seconds"]
        if noise > last["lost_seconds"]:
            sentences.append("But the repeats differ by more than the time lost, so check with more of them.")
        elif is_short:
            sentences.append("A job this short says little about a large one.")
    best = next((row for row in reversed(rows) if row["efficiency"] >= 0.5), baseline)
    sentences.append(f"The largest number of ranks that keeps half its efficiency is {best['ranks']}.")
    if best["finisher_ranks"] < best["ranks"]:
        sentences.append(f"But only {best['finisher_ranks']} of those worked to the end.")
    return " ".join(sentences)
