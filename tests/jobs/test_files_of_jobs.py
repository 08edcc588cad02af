"""No job loses a file, whichever way it is started."""

import itertools
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr
from projects import STORED_PROJECT, contents, run_in_process

import mpiflow
from mpiflow.jobs import flags
from mpiflow.jobs.registry import all_kinds

# For each kind of job: its first file, its other flags, and a name for each file that a flag can name.
GRAPH_FILES = {"--source": "@sources.txt", "--sink": "@sinks.txt", "--output": "r.h5"}
EXAMPLES = {
    "solve": ("network.max", "", GRAPH_FILES | {"--vertex-capacities": "limits.csv"}),
    "levels": ("network.max", "", GRAPH_FILES | {"--weights": "weights.csv"}),
    "track": ("network.max", "", GRAPH_FILES | {"--updates": "day.csv"}),
    "batch": ("network.max", "", GRAPH_FILES | {"--scenarios": "day.csv", "--output": "a.csv"}),
    "segment": ("scan.npy", "--contrast 9", {"--seeds": "seeds.npy", "--output": "m.h5", "--result": "r.h5"}),
    "pit": (
        "values.txt",
        "--factors 0.5,1",
        {"--precedence": "m.prec", "--output": "p.csv", "--result": "r.h5"},
    ),
}
# The flags with a file that a kind refuses, or that its example rules out.
LEFT_OUT = {
    "solve": {"--partition"},
    "levels": {"--vertex-capacities"},
    "track": {"--vertex-capacities"},
    "batch": {"--vertex-capacities", "--pairs"},
}
WAYS = ("new", "--resume", "resume", "submit")


class Example:
    """A job of one kind, with a file for every flag that takes one, stopped at its start."""

    def __init__(self, name, monkeypatch):
        self.kind, (self.first, self.others, files) = all_kinds()[name], EXAMPLES[name]
        with_files = {flag.long_name for flag in self.kind.all_flags if flag.reads or flag.writes}
        self.files = files | {"--checkpoint": "c.h5"}
        used = with_files - LEFT_OUT.get(name, set())
        if "--partition" in used:
            self.files["--partition"] = "parts.txt"
        assert set(self.files) == used
        texts = {
            "sources.txt": "1",
            "sinks.txt": "6",
            "limits.csv": "vertex,capacity\n2,5",
            "values.txt": "7\n-1\n-2\n-9",
            "m.prec": "0 2 1 2\n1 0\n2 0\n3 0",
        }
        for path, text in texts.items():
            Path(path).write_text(text + "\n")
        Path("parts.txt").write_text("0\n" * (np.load("scan.npy").size + 2 if name == "segment" else 6))
        run_in_process(f"{self.command('new', {})} --max-steps 0", status=75)
        run_in_process("resume c.h5 --max-steps 0", status=75)  # leaves a previous checkpoint too
        monkeypatch.setattr(type(self.kind), "load", lambda *_: pytest.fail("the refusal comes too late"))

    def written(self, way):
        """Return the flags by which this way of starting can name an output."""
        own = self.kind.all_flags
        if way == "resume":
            own = [flag for flag in flags.SOLVING if flag.key in {one.key for one in self.kind.option_flags}]
        return [flag for flag in own if flag.writes]

    def others_than(self, flag):
        """Return all files of the job but that of one flag."""
        by_key = {
            one.key: self.files[one.long_name] for one in self.kind.all_flags if one.long_name in self.files
        }
        found = [self.first, *(path.lstrip("@") for key, path in by_key.items() if key != flag.key)]
        found += ["c.h5.previous", ".c.h5.claim"] if flag.key != "checkpoint" else []
        return found + (
            ["p-by-pit.csv", "p-by-pit.png"] if self.kind.name == "pit" and flag.key != "target" else []
        )

    def command(self, way, changes):
        files = changes if way == "resume" else self.files | changes
        words = " ".join(f"{flag}={path}" for flag, path in files.items())
        job = f"{self.kind.name} {self.first} {self.others} {words}"
        return {
            "new": f"{job} --overwrite",
            "--resume": f"{job} --resume",
            "resume": f"resume c.h5 {words}",
            "submit": f"submit {job} --dry-run",
        }[way]

    def refusal(self, way, changes):
        before = contents(".")
        messages = run_in_process(self.command(way, changes), status=2).messages
        assert contents(".") == before
        return messages


@pytest.fixture(params=list(all_kinds()))
def example(request, project, monkeypatch):
    return Example(request.param, monkeypatch)


@pytest.mark.parametrize("way", WAYS)
def test_no_output_may_be_another_file_of_its_job(example, way):
    for flag in example.written(way):
        for other in example.others_than(flag):
            messages = example.refusal(way, {flag.long_name: other})
            reasons = ("needs that file", "a mask's name ends in", "-o names the HDF5 result")
            assert any(reason in messages for reason in reasons), (flag.long_name, other)


@pytest.mark.parametrize("way", WAYS)
def test_foreign_content_at_an_output_is_kept(example, way):
    with h5py.File("theirs.h5", "w") as file:
        file["raw"] = np.arange(3)
    shutil.copy(STORED_PROJECT / "earlier-result.h5", "annotated.h5")
    with h5py.File("annotated.h5", "a") as file:
        file["history"].attrs["raw"] = "a note"
    zarr.create_group("theirs.zarr", zarr_format=2).create_array("raw", data=np.arange(9))
    for flag in example.written(way):
        is_table = "table" in flag.formats
        for name in ("theirs.h5", "annotated.h5", "theirs.zarr"):
            # Under a name that the output may have, so that only the content can be the reason.
            is_mask = flag.key == "target" and not is_table
            path = name if is_mask else name + (".csv" if is_table else ".h5")
            if not os.path.exists(path):
                (shutil.copytree if os.path.isdir(name) else shutil.copy)(name, path)
            messages = example.refusal(way, {flag.long_name: path})
            assert "raw" in messages or "not a regular file" in messages


@pytest.mark.parametrize("way", WAYS)
def test_foreign_content_that_came_after_the_stop_is_kept(example, way):
    written = [example.files[flag.long_name] for flag in example.written("new") if flag.key != "checkpoint"]
    for path in [
        *written,
        "c.h5.previous",
        *(["p-by-pit.csv", "p-by-pit.png"] if "p.csv" in written else []),
    ]:
        with h5py.File(path, "w") as file:
            file["raw"] = np.arange(3)
        assert "'raw'" in example.refusal(way, {})
        os.remove(path)


@pytest.mark.parametrize("way", WAYS)
def test_an_unfinished_checkpoint_is_never_an_output(example, way):
    shutil.copy("c.h5", "other.h5")
    for flag in example.written(way):
        if flag.key != "checkpoint" and "table" not in flag.formats:
            assert "unfinished run" in example.refusal(way, {flag.long_name: "other.h5"})


def test_links_do_not_hide_a_clash(project):
    os.symlink("seeds.npy", "mask.npy")
    assert "the seeds" in run_in_process("segment scan.npy --seeds seeds.npy -o mask.npy", status=2).messages


def test_inputs_may_share_a_file(project):
    with h5py.File("both.h5", "w") as file:
        file["scan"], file["seeds"] = np.load("scan.npy"), np.load("seeds.npy")
    run_in_process("segment both.h5 --dataset scan --seeds both.h5 --seeds-dataset seeds -o m.npy", status=0)


@pytest.mark.parametrize("name", ["mask.h5", "mask.zarr", "mask.ome.zarr"])
def test_our_own_masks_are_replaced_until_something_is_added(name, project):
    copy = shutil.copytree if name.endswith("zarr") else shutil.copy
    copy(STORED_PROJECT / f"earlier-{name}", name)
    for _ in range(2):  # first that of an earlier release, then our own
        run_in_process(f"segment scan.npy --threshold 9 -o {name}", status=0)
    if name.endswith("zarr"):
        zarr.open(name, mode="r+").attrs["patient"] = 7
    else:
        with h5py.File(name, "a") as file:
            file["mask"].attrs["patient"] = 7
    assert "patient" in run_in_process(f"segment scan.npy --threshold 9 -o {name}", status=2).messages


def test_a_users_own_zarr_array_is_not_taken_for_an_earlier_mask(project):
    zarr.create_array(
        "labels.zarr", data=np.load("seeds.npy").astype("u1"), attributes={"spacing": [1, 1]}, zarr_format=2
    )
    assert (
        "did not write" in run_in_process("segment scan.npy --threshold 9 -o labels.zarr", status=2).messages
    )


def test_the_other_verbs_and_the_library_keep_foreign_content(project):
    with h5py.File("theirs.h5", "w") as file:
        file["raw"] = np.arange(3)
    before, graph = contents("."), mpiflow.read_graph("network.max")
    for command in ("convert network.max", "generate mesh", "partition network.max -o"):
        assert "'raw'" in run_in_process(f"{command} theirs.h5", status=2).messages
    calls = [
        lambda: graph.save("theirs.h5"),
        lambda: mpiflow.solve(graph, output="theirs.h5"),
        lambda: mpiflow.levels(graph, checkpoint="theirs.h5"),
        lambda: mpiflow.Tracker(graph, checkpoint="theirs.h5"),
    ]
    for call in calls:
        with pytest.raises(mpiflow.InputError, match="'raw'"):
            call()
    assert contents(".") == before


def test_a_suffix_tells_the_truth(project):
    run_in_process("solve network.max -o r.h5", status=0)
    run_in_process("levels network.max -o l.h5", status=0)
    commands = [
        *(f"convert {name}" for name in ("network.max", "r.h5", "l.h5")),
        *(f"{verb} network.max -o" for verb in ("solve", "levels", "partition", "submit --dry-run")),
        "convert network.max --to dimacs",
        "solve network.max --checkpoint",
        "generate mesh",
        "pit blocks.csv -o",
        "segment scan.npy --threshold 9 -o",
        "plot r.h5 -o",
    ]
    before = contents(".")
    for command, suffix in itertools.product(commands, (".xlsx", ".dxf", ".json", ".parquet", ".h5.gz")):
        assert f"out{suffix}" in run_in_process(f"{command} out{suffix}", status=2).messages
    for command in (
        "convert r.h5 out.h5",
        "convert r.h5 out.max --to cut",
        "convert network.max out.csv --to hdf5",
    ):
        assert "is not written as" in run_in_process(command, status=2).messages
    with pytest.raises(mpiflow.InputError, match="not written as .parquet"):
        mpiflow.read_graph("network.max").save("out.parquet")
    assert contents(".") == before
    run_in_process("solve network.max -o result.run7 --checkpoint state", status=0)  # these promise nothing


def test_a_plot_does_not_replace_the_mask_of_its_result(project):
    np.save("flat.npy", np.load("scan.npy").reshape(12, -1))
    run_in_process("segment flat.npy --threshold 9 -o flat.png --result flat.h5", status=0)
    mask = Path("flat.png").read_bytes()
    assert (
        "flat-plot.png" in run_in_process("plot flat.h5", status=0).messages
        and Path("flat.png").read_bytes() == mask
    )
