import csv
import json
import shutil
import sys

import h5py
import numpy as np
import pytest
import reference
from shell import answer, mpiflow, run
from surface import VERBS

from mpiflow.jobs.values import duration


@pytest.mark.parametrize("ranks", [1, 4])
def test_solve_writes_the_documented_result(small, ranks):
    done = mpiflow("solve", small.path, "-o", "r.h5", "--json", "-n", ranks)
    summary = json.loads(done.stdout)
    assert (summary["status"], summary["value"], summary["ranks"]) == ("optimal", small.value, ranks)
    assert summary["seconds"]["total"] > 0 < summary["peak_rank_bytes"]
    assert done.stderr.count(f"maximum flow {small.value}") == 1
    assert "balancing  step 1" in done.stderr
    with h5py.File("r.h5") as file:
        reference.assert_feasible(small.case, file["flow"][:], small.value)
        assert small.case.capacity[file["cut_arcs"][:]].sum() == file.attrs["value"] == small.value
        assert file["vertex_id"][:].tolist() == list(range(1, small.case.size + 1))
        assert np.array_equal(file["source_side"], reference.maximum_flow(small.case)[1])
        assert file.attrs["format_version"] == 1
    mpiflow("verify", small.path, "r.h5", "-n", 2)
    with h5py.File("r.h5", "r+") as file:
        file["flow"][3] += 1
    assert "does not hold" in mpiflow("verify", small.path, "r.h5", status=1).stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["solve", "missing.max", "-n", 3], "missing.max: No such file"),
        (["solve", "bad.max", "-n", 3], "bad.max:400: capacity '-1' is negative"),
        (["solve", "small.max", "--time-limit", "soon"], "not a duration"),
        (["solve", "small.max", "--gap", "-1"], "gap must be"),
        (["solve", "small.max", "--noise", "1"], "randomized"),
        (["solve", "small.max", "-o", "no/r.h5", "-n", 2], "cannot write"),
        (["solve", "small.max", "-o", "small.max"], "cannot write"),
        (["resume", "small.max"], "not an HDF5 checkpoint"),
        (["convert", "small.max", "out.what"], "--to"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(words, message, small, here):
    lines = small.path.read_text().splitlines()
    (here / "bad.max").write_text("\n".join([*lines[:399], "a 1 2 -1", *lines[400:]]))
    done = mpiflow(*words, status=2)
    assert message in done.stderr
    assert (len(done.stderr.splitlines()), done.stdout) == (1, "")


def test_named_vertices_from_solve_to_text(here):
    (here / "roads.csv").write_text("from;to;capacity\nA;B;2,5\nC;B;1\nB;D;9\n")
    (here / "sources").write_text("A\r\nC\r\n", "utf-16")
    assert (
        answer("solve", "roads.csv", "--source", "@sources", "--sink", "D", "-o", "r.h5", "-n", 2)["value"]
        == 3.5
    )
    mpiflow("verify", "roads.csv", "r.h5")
    mpiflow("convert", "r.h5", "flow.csv", "-n", 2)
    mpiflow("convert", "r.h5", "cut.csv", "--to", "cut")
    mpiflow("convert", "r.h5", "flow.sol")
    assert (here / "flow.csv").read_text().splitlines()[::3] == ["tail,head,capacity,flow", "B,D,9.0,3.5"]
    assert [row["tail"] for row in csv.DictReader((here / "cut.csv").open())] == ["A", "C"]
    assert (here / "flow.sol").read_text().splitlines()[1:3] == ["s 3.5", "f A B 2.5"]


def test_generate_partition_info_and_plot(here):
    mpiflow("generate", "mesh", "g.h5", "--arcs", "4e3", "--shuffle", "-n", 2)
    parts = answer("partition", "g.h5", "--parts", 2, "-o", "p.h5")
    assert parts["cut_links"] < parts["links"] / 20
    result = answer("solve", "g.h5", "--partition", "p.h5", "-n", 2, "-o", "r.h5", "--cut-only")
    assert answer("info", "p.h5")["cut_links"] == parts["cut_links"]
    assert (answer("info", "r.h5") | {"has_flow": False, "value": result["value"]}) == answer("info", "r.h5")
    assert answer("info", "g.h5")["vertices"] == 32 * 32 + 2
    mpiflow("plot", "r.h5")
    assert (here / "r.png").read_bytes().startswith(b"\x89PNG")


def test_a_scaling_study_continues_and_marks_oversubscription(small, here):
    pinned = ["taskset", "-c", "0"] if shutil.which("taskset") else pytest.skip("needs taskset")
    study = [*pinned, sys.executable, "-m", "mpiflow", "scale", "strong", small.path, "--repeats", 2]
    run([*study, "--ranks", "1"])
    first = (here / "scaling/ranks-1.json").read_text()
    assert "2*" in run([*study, "--ranks", "1,2"]).stdout
    assert (here / "scaling/ranks-1.json").read_text() == first
    results = json.loads((here / "scaling/results.json").read_text())
    assert [row["speed_up"] for row in results["medians"]] == [1, None]
    assert [trial["value"] for trial in results["runs"]] == [small.value] * 4
    assert "halo_bytes" in (here / "scaling/results.csv").read_text()
    assert "another study" in run([*study, "--cut-only"], status=2).stderr
    (here / "scaling/ranks-1.json").write_text("[]")
    (here / "scaling/scaling.png").unlink()
    assert "no runs yet on 1 rank(s)" in run([sys.executable, "-m", "mpiflow", "scale", "--report"]).stderr
    assert (here / "scaling/scaling.png").exists()


def test_each_verbs_help_has_an_example_and_needs_no_heavy_import():
    code = (
        "import sys, contextlib, mpiflow.cli as cli\n"
        f"for verb in {list(VERBS)}:\n"
        "    with contextlib.suppress(SystemExit): cli.main([verb, '--help'])\n"
        "assert not {'numpy', 'numba', 'h5py', 'scipy', 'mpi4py', 'rich'} & set(sys.modules)"
    )
    text = run([sys.executable, "-c", code]).stdout
    assert all(f"\n  mpiflow {verb} " in text for verb in VERBS)


@pytest.mark.parametrize(
    ("text", "seconds"), [("0.5s", 0.5), ("10m", 600), ("1:30:00", 5400), ("2-00:00:01", 172801), ("3", 3)]
)
def test_durations(text, seconds):
    assert duration(text) == seconds


def test_solve_info_and_the_result_say_how_the_file_was_read(here):
    (here / "g.csv").write_text(",from,to,length,capacity\n0,a,b,70,3\n1,b,c,80,2\n")
    words = ["g.csv", "--source", "a", "--sink", "c"]
    line = "3 vertices, 2 arcs, directed; tail = 'from', head = 'to', capacity = 'capacity'"
    done = mpiflow("solve", *words, "-o", "r.h5", "--json")
    assert line in done.stderr
    assert line in mpiflow("info", *words).stdout
    assert (
        json.loads(done.stdout)["input"] == answer("info", "r.h5")["input"] == answer("info", *words)["input"]
    )
