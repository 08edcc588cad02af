import json
import signal

import h5py
import numpy as np
import pytest
import reference
from shell import MPIFLOW, TIME_OUT_SECONDS, mpiflow, start

ROWS = [(epoch, arc, (7 * arc + epoch) % 11) for epoch in (1, 2, 5) for arc in range(epoch, 400, 9)]
BY_ARC = "epoch,arc,capacity\n" + "".join("{},{},{}\n".format(*row) for row in ROWS)


def expected(case):
    """(epoch, value, source side) of each epoch."""
    capacity, answers = case.capacity.copy(), []
    for epoch in (0, 1, 2, 5):
        for _, arc, new in (row for row in ROWS if row[0] == epoch):
            capacity[arc] = new
        answers.append((epoch, *reference.maximum_flow(case._replace(capacity=capacity))))
    return answers


def epochs_in(output):
    return [(line["epoch"], line["value"]) for line in map(json.loads, output.splitlines())]


def assert_series(case, count=4):
    epochs, values, sides = zip(*expected(case)[:count], strict=True)
    with h5py.File("r.h5") as file:
        assert tuple(file["series/epoch"]) == epochs
        assert tuple(file["series/value"]) == values
        assert np.array_equal(file["series/source_side"], sides)
        assert json.loads(file.attrs["seconds"])["total"] >= sum(file["series/seconds"])


@pytest.mark.parametrize(("form", "ranks"), [("arcs", 1), ("ends", 2), ("hdf5", 3), ("stdin", 2)])
def test_each_form_of_updates(form, ranks, small, here):
    case = small.case
    by_ends = "".join(
        f"{epoch};{case.tail[arc] + 1};{case.head[arc] + 1};{new}\r\n" for epoch, arc, new in ROWS
    )
    (here / "arcs").write_text(BY_ARC)
    (here / "ends").write_text("A day\r\nEpoch;Tail;Head;Capacity\r\n" + by_ends, "utf-16")
    with h5py.File("hdf5", "w") as file:
        file.update(dict(zip(("epoch", "arc", "capacity"), np.transpose(ROWS), strict=True)))
    updates = "-" if form == "stdin" else form
    done = mpiflow(
        "track", small.path, "--updates", updates, "-o", "r.h5", "--cuts", "--json", "-n", ranks, input=BY_ARC
    )
    assert epochs_in(done.stdout) == [answer[:2] for answer in expected(case)]
    assert_series(case)
    assert "both are optimal" in mpiflow("verify", small.path, "r.h5").stderr


@pytest.mark.parametrize(
    ("line", "message"), [("5,9999,1", "out of range"), ("5,1,-1", "negative"), ("5,1", "expected 3 fields")]
)
def test_a_bad_update_names_its_line_and_loses_no_finished_epoch(line, message, small, here):
    (here / "u.csv").write_text(f"{BY_ARC}{line}\n")
    done = mpiflow(
        "track", small.path, "--updates", "u.csv", "-o", "r.h5", "--cuts", "--json", "-n", 2, status=2
    )
    assert f"u.csv:{len(ROWS) + 2}: " in done.stderr
    assert message in done.stderr
    assert_series(small.case, 3)
    (here / "u.csv").write_text(BY_ARC)
    assert epochs_in(mpiflow("resume", "r.checkpoint.h5", "--json").stdout) == [expected(small.case)[3][:2]]
    assert_series(small.case)


def test_an_update_that_unbounds_the_flow_loses_no_finished_epoch(here):
    (here / "g.max").write_text("p max 3 2\nn 1 s\nn 3 t\na 1 2 inf\na 2 3 4\n")
    (here / "u.csv").write_text("1,1,6\n2,1,inf\n")
    assert "unbounded" in mpiflow("track", "g.max", "--updates", "u.csv", "-o", "r.h5", status=2).stderr
    with h5py.File("r.h5") as file:
        assert (file["series/value"][:].tolist(), file.attrs["value"]) == ([4, 6], 6)


def test_the_papers_mode_resumes_within_an_epoch(small, here):
    (here / "u.csv").write_text(BY_ARC)
    command = ["track", small.path, "--updates", "u.csv", "--steps-per-epoch", 30, "--json"]
    unbroken = mpiflow(*command).stdout
    first = mpiflow(*command, "--max-steps", 70, "--checkpoint", "c.h5", "-n", 2, status=75).stdout
    assert epochs_in(first + mpiflow("resume", "c.h5", "--json", "-n", 3).stdout) == epochs_in(unbroken)
    for line, (_, value, _) in zip(map(json.loads, unbroken.splitlines()), expected(small.case), strict=True):
        assert line["lower_bound"] <= value <= line["upper_bound"]


def test_a_stream_is_answered_as_it_comes_and_can_be_stopped(small):
    process = start([*MPIFLOW, "track", small.path, "--updates", "-", "--json", "-o", "r.h5", "--cuts"])
    process.stdin.write(BY_ARC)
    process.stdin.flush()
    assert [json.loads(process.stdout.readline())["epoch"] for _ in range(3)] == [0, 1, 2]
    process.send_signal(signal.SIGTERM)
    assert process.wait(TIME_OUT_SECONDS) == 75
    process.communicate()
    mpiflow("resume", "r.checkpoint.h5", input=BY_ARC)
    assert_series(small.case)
    mpiflow("plot", "r.h5")


def test_updates_take_their_columns_by_name_or_with_a_warning(small, here):
    def values(text):
        (here / "u.csv").write_text(text)
        done = mpiflow("track", small.path, "--updates", "u.csv", "--json")
        return [json.loads(line)["value"] for line in done.stdout.splitlines()], done.stderr

    arcs = range(len(small.case.tail) - 9, len(small.case.tail))
    expected, _ = values("epoch,arc,capacity\n" + "".join(f"1,{arc},1\n" for arc in arcs))
    assert expected == [small.value, 9]
    assert (
        values(",New capacity,arc,epoch\n" + "".join(f"{k},1,{arc},1\n" for k, arc in enumerate(arcs)))[0]
        == expected
    )
    assert "are taken for epoch,arc,capacity" in values("when,what,size\n1,0,1\n")[1]
