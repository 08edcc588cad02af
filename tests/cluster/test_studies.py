"""Scaling studies of every kind of job, and their verdicts.

The studies in `stored/studies` were recorded on two cores, each with one cause of lost time planted in it.
The README there has their commands.
"""

import csv
import json
import shutil

import numpy as np
import pytest
from shell import ROOT, mpiflow

from mpiflow import InputError
from mpiflow.cluster import report, summary, verdict
from mpiflow.cluster.study import Study

STUDIES = ROOT / "tests/stored/studies"


def rows_of(folder):
    with open(folder / "summary.csv") as file:
        return list(csv.DictReader(file))


def recorded_runs(name):
    study = Study.from_folder(STUDIES / name)
    return [run for ranks in study.rank_counts() for run in study.runs(ranks)]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("corner", "The largest cause is uneven work"),
        ("tiny", "The problem is too small: 1 rank(s) are left idle on purpose"),
        ("slow-reader", "The largest cause is reading and writing"),
    ],
)
def test_a_planted_cause_gets_its_verdict(name, words):
    runs = recorded_runs(name)
    assert words in " ".join(report.text(runs).split())
    _, on_two = summary.summary(summary.grouped(runs)["auto"])
    one, two = (np.median([run["job_seconds"] for run in runs if run["ranks"] == ranks]) for ranks in (1, 2))
    assert sum(on_two[f"lost_to_{cause}"] for cause in verdict.CAUSES) == pytest.approx(
        two - one / 2, rel=0.1
    )


def made_up_run(ranks, computing, idle=0.0, uneven=0.0, rounds=0.0, arcs=1000):
    waiting = idle + uneven + rounds
    cost = {"mean_seconds": computing + waiting, "waiting_seconds": waiting}
    return {
        **{"method": "auto", "ranks": ranks, "finisher_ranks": ranks, "oversubscribed": False, "arcs": arcs},
        **{"status": "optimal", "steps": 9, "peak_rank_bytes": 1, "job_seconds": computing + waiting},
        "phases": {"finishing": cost | {"idle_seconds": idle, "uneven_seconds": uneven}},
    }


@pytest.mark.parametrize(
    ("last_run", "words"),
    [
        (made_up_run(16, 2, rounds=5, uneven=1), "waiting on rounds, with 5 s of the 7 s lost"),
        (made_up_run(16, 1, idle=3), "ranks left idle on purpose, with 3 s of the 3 s lost"),
        (made_up_run(16, 5, rounds=1), "extra work, with 4 s of the 5 s lost"),
        (made_up_run(16, 17, rounds=20, arcs=16_000), "waiting on rounds, with 20 s of the 21 s lost"),
    ],
)
def test_the_other_causes_and_the_most_ranks_that_pay(last_run, words):
    rows = summary.summary([[made_up_run(2, 8)], [made_up_run(4, 7.9)], [made_up_run(8, 4.1)], [last_run]])
    assert words in verdict.verdict(rows)
    assert verdict.verdict(rows).endswith("keeps half its efficiency is 4.")
    assert "scales well" in verdict.verdict(summary.summary([[made_up_run(1, 8)], [made_up_run(2, 4.1)]]))


def test_the_figure_names_the_problem_the_method_and_the_hardware(here):
    shutil.copytree(STUDIES / "corner", here / "scaling")
    mpiflow("scale", "--report")
    picture = (here / "scaling/scaling.svg").read_text()
    processor = recorded_runs("corner")[0]["hardware"]["processor"]
    assert all(text in picture for text in ("corner.h5", "Method: auto", processor, "ideal", "uneven work"))
    assert (here / "scaling/scaling.pdf").read_bytes().startswith(b"%PDF")
    one, two = rows_of(here / "scaling")
    assert float(two["speed_up"]) == pytest.approx(float(one["seconds"]) / float(two["seconds"]))
    assert float(two["core_hours"]) == pytest.approx(2 * float(two["seconds"]) / 3600)


def test_a_study_of_an_earlier_release_is_reported_and_continued(here):
    shutil.copytree(STUDIES / "d67dce8", here / "scaling")
    assert "speed-up" in mpiflow("scale", "--report").stdout
    mpiflow("scale", "weak", "--family", "mesh", "--arcs", 2000, "--repeats", 2, "--ranks", 1)
    (row,) = rows_of(here / "scaling")
    assert (row["repeats"], row["lost_to_waiting"]) == ("2", "")


@pytest.mark.parametrize(
    "job",
    [
        "strong segment ring.png --threshold 128 --result r.h5",
        "strong pit blocks.csv --nested",
        "strong track network.max --updates day.csv",
        "weak segment ring.png --threshold 128 --contrast 40",
        "weak pit blocks.csv --factors 0.5,1",
    ],
)
def test_every_kind_of_job_leaves_only_the_study(job, here):
    shutil.copytree(ROOT / "examples", here, dirs_exist_ok=True)
    before = set(here.iterdir())
    mpiflow("scale", *job.split(), "--repeats", 1)
    assert set(here.iterdir()) - before == {here / "scaling"}
    assert not list((here / "scaling").glob(".*"))
    one, two = json.loads((here / "scaling/results.json").read_text())["runs"]
    if job.startswith("strong"):
        assert (two["value"], two["arcs"]) == (one["value"], one["arcs"])
        assert two["phases"]["write"]["seconds"] > 0
    else:
        assert two["value"] == pytest.approx(2 * one["value"])


def test_methods_side_by_side_with_a_partition_for_each_rank_count(small, here):
    mpiflow("partition", small.path, "--parts", 2, "-o", "parts-2.h5")
    study = ["scale", "strong", small.path, "--partition", "parts-%r.h5", "--repeats", 1]
    assert "parts-3.h5: No such file" in mpiflow(*study, "--ranks", "1,3", status=2).stderr
    mpiflow(*study, "--method", "randomized,concurrent", "--max-steps", 2)
    found = [(row["method"], row["finisher_ranks"], row["steps"]) for row in rows_of(here / "scaling")]
    assert found == [(method, ranks, "2") for method in ("randomized", "concurrent") for ranks in "12"]


def test_studies_that_cannot_be_made_are_refused_at_once(small, here):
    for words, complaint in [
        (["weak", small.path], "a weak study mirrors a grid"),
        (["strong", "levels", small.path, "--method", "concurrent"], "`levels` does not take --method"),
        (["strong", small.path, "--method", "auto,fast"], "unknown method 'fast'"),
        (["strong", small.path, "--threshold", 5], "belongs to `scale strong segment FILE`"),
    ]:
        assert complaint in mpiflow("scale", *words, status=2).stderr
    assert not (here / "scaling").exists()


def test_a_node_for_each_rank_is_announced(small):
    study = ["scale", "strong", small.path, "--ranks", "64,128", "--dry-run"]
    assert "up to 128 nodes" in mpiflow(*study).stderr
    packed = mpiflow(*study, "--ntasks-per-node", 64)
    assert "--nodes=2\n" in packed.stdout and "nodes" not in packed.stderr


def test_only_a_study_with_runs_keeps_its_folder(here):
    study = Study(here / "scaling", "strong", 1)
    study.claim(["/a.h5", "--gap=0.0"])
    study.claim(["/b.h5", "--gap=0.0"], may_replace=True)
    study.save_runs(1, [made_up_run(1, 8)])
    with pytest.raises(InputError, match="which has /b.h5 where this has /a.h5:"):
        study.claim(["/a.h5", "--gap=0.0"], may_replace=True)


def test_a_peak_with_the_compilers_memory_is_marked_until_a_later_run_replaces_it():
    compiled = made_up_run(1, 8) | {"peak_rank_bytes": 250 * 2**20, "peak_has_compiler": True}
    later = made_up_run(1, 8) | {"peak_rank_bytes": 150 * 2**20, "peak_has_compiler": False}
    marked, replaced = report.text([compiled]), report.text([compiled, compiled, later])
    assert " 250+" in marked and "memory for compiling" in marked
    assert " 150\n" in replaced and "compiling" not in replaced


def test_the_verdict_says_if_the_ranks_that_pay_are_partly_idle():
    rows = summary.summary([[made_up_run(1, 8)], [made_up_run(2, 4, idle=3.9) | {"finisher_ranks": 1}]])
    assert verdict.verdict(rows).endswith("efficiency is 2. But only 1 of those worked to the end.")


def test_a_study_warns_of_a_missing_input_and_of_a_folder_named_like_a_file():
    messages = mpiflow("scale", "strong", "typo.max", "--dry-run", "-o", "result.h5").stderr
    assert "typo.max is missing" in messages and "result.h5 becomes the study's folder" in messages
