"""The verb `batch`, and keys in the updates of `track`."""

import json
import random
import shutil
import signal
import time
from pathlib import Path

import pandas as pd
import pytest
from projects import run_in_process
from shell import MPIFLOW, ROOT, answer, descendants, has_ended, mpiflow, saved_steps, start, wait_until

LINES = "lines.csv --source Plant --sink City"


@pytest.fixture
def lines(here):
    for name in ("lines.csv", "pairs.csv", "storms.csv"):
        shutil.copy(ROOT / "examples" / name, here)


def test_outages_end_in_the_worst_by_name(lines):
    outcome = run_in_process(f"batch {LINES} --key line_id --outages -o out.csv --json", status=0)
    assert Path("out.csv").read_text().splitlines()[:3] == [
        "line_id,tail,head,capacity,value,status,cut",
        "L1,Plant,North,120,100,optimal,L2",
        "L2,Plant,South,100,90,optimal,L3;L4",
    ]
    assert outcome.messages.split("the worst outages:")[1].splitlines()[2].split()[0] == "L2"
    assert (outcome.facts["questions"], outcome.facts["base_value"]) == (6, 170)


def test_pairs_keep_their_columns_and_need_no_terminals(lines):
    Path("asked.csv").write_text("sink;value;source\nCity;=1+1;Plant\nPlant;b;City\n")
    run_in_process("batch lines.csv --pairs asked.csv -o out.csv", status=0)
    assert Path("out.csv").read_text() == (
        "sink,value_2,source,value,status,cut\nCity,'=1+1,Plant,170,optimal,3;4;5\nPlant,b,City,0,optimal,\n"
    )


def test_scenarios_name_rows_in_three_ways(lines):
    Path("ends.csv").write_text("scenario,from,to,capacity\nice,Plant,North,50\nice,North,City,0\n")
    pd.DataFrame({"scenario": ["ice"] * 2, "arc": [0, 3], "capacity": [50, 0]}).to_parquet("arcs.parquet")
    for flags in ("storms.csv --key line_id", "storms.csv", "ends.csv", "arcs.parquet"):
        run_in_process(f"batch {LINES} --scenarios {flags} -o out.parquet", status=0)
        assert pd.read_parquet("out.parquet").loc[0, ["scenario", "value"]].tolist() == ["ice", 110]
    Path("ends.csv").write_text("scenario,from,to,capacity\nice,Plant,North,50\n\nflood,South,City,0\n")
    refusal = run_in_process(f"batch {LINES} --scenarios ends.csv -o other.csv", status=2)
    assert "ends.csv:4: 2 parallel arcs" in refusal.messages and not Path("other.csv").exists()


@pytest.mark.parametrize("column", ["line_id", "link_id", "arc"])
def test_a_column_of_the_graph_is_never_taken_for_the_number_of_an_arc(column, here):
    Path("lines.csv").write_text(f"{column},from,to,capacity\n1,s,A,10\n2,s,B,8\n3,A,t,4\n4,t,B,9\n")
    Path("day.csv").write_text(f"epoch,{column},capacity\n1,4,2\n")
    command = "track lines.csv --source s --sink t --undirected --updates day.csv --json"
    assert run_in_process(f"{command} --key {column}", status=0).facts["value"] == 6
    unnamed = run_in_process(command, status=0)
    assert unnamed.facts["value"] == 6 and "is taken for --key" in unnamed.messages
    Path("day.csv").write_text(f"epoch,{column},capacity\n1,4,2\n2,0,1\n")
    assert (
        f"day.csv:3: no row of the graph has the {column} '0'" in run_in_process(command, status=2).messages
    )


def test_it_is_sized_and_checked_before_it_is_queued(lines):
    job = "batch lines.csv --pairs pairs.csv"
    facts = run_in_process(f"info {job} --ranks 8 --json", status=0).facts
    assert facts["ranks_at_work"] == 3  # one for each pair
    assert (
        "--mem=" in run_in_process(facts["submit"].removeprefix("mpiflow") + " --dry-run", status=0).printed
    )
    Path("pairs.csv").write_text("source,sink\nPlant,Town\n")
    assert "pairs.csv:2: sink 'Town'" in run_in_process(f"submit {job} -o a.csv --dry-run", status=2).messages


def test_a_killed_batch_resumes_on_other_ranks_to_the_same_table(here):
    run_in_process("generate roads roads.h5 --arcs 2e4", status=0)
    rng = random.Random(0)
    pairs = "".join("{},{}\n".format(*rng.sample(range(4000), 2)) for _ in range(400))
    Path("pairs.csv").write_text(pairs)
    job = ["batch", "roads.h5", "--pairs", "pairs.csv"]
    mpiflow(*job, "-o", "whole.csv")

    run = start([*MPIFLOW, *job, "-o", "out.csv", "--checkpoint=c.h5", "--checkpoint-every=0", "-n", 2])
    wait_until(saved_steps)
    time.sleep(0.1 * rng.random())
    ranks = descendants(run.pid)
    run.send_signal(signal.SIGKILL)
    run.communicate()
    wait_until(lambda: all(map(has_ended, ranks)))
    saved = saved_steps()
    assert 0 < saved < 400
    # A limit counts all solved questions, so one more step shows that the saved ones are not solved again.
    assert (
        json.loads(mpiflow("resume", "c.h5", "--max-steps", saved + 1, "--json", status=75).stdout)[
            "answered"
        ]
        == saved + 1
    )
    assert answer("resume", "c.h5", "-n", 3)["steps"] == 400
    assert Path("out.csv").read_text() == Path("whole.csv").read_text()


def test_a_stored_checkpoint_goes_on(here):
    shutil.copytree(ROOT / "tests/stored/version-5", here / "p")
    assert run_in_process("resume p/checkpoint.h5 --json", status=0).facts["answered"] == 6
    assert pd.read_csv("p/outages.csv")["value"].tolist() == [100, 90, 160, 110, 100, 130]


def test_names_of_scenarios_that_nearly_agree_draw_a_warning(lines):
    Path("s.csv").write_text("scenario,line_id,capacity\nice,L1,50\nIce,L4,0\n")
    outcome = run_in_process(f"batch {LINES} --key line_id --scenarios s.csv -o out.csv", status=0)
    assert "'ice' and 'Ice' are taken for two scenarios" in outcome.messages
