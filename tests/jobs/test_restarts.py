"""A restart solves the problem that was asked for, wherever its folder is now."""

import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import reference
from graphs import generated
from projects import STORED_PROJECT, contents, copy_inputs, run_in_process
from shell import mpiflow as command_line

import mpiflow
from mpiflow.parallel.team import Team

SEGMENT = "segment scan.npy -o m.npy"
STOP = "--checkpoint c.h5 --max-steps"


@pytest.fixture
def scan(here):
    """So many cells are undecided that the smallest and the largest mask differ."""
    np.save("scan.npy", np.random.default_rng(0).integers(98, 103, (12, 12, 12)).astype("u1"))


def test_an_overwritten_problem_cannot_come_back(scan):
    run_in_process(f"{SEGMENT} --threshold 99 {STOP} 0", status=75)
    run_in_process("resume c.h5 --max-steps 1", status=75)
    run_in_process(f"{SEGMENT} --threshold 100 {STOP} 1 --overwrite", status=75)
    os.truncate("c.h5", 3000)
    assert "damaged" in run_in_process("resume c.h5", status=2).messages


def test_the_previous_checkpoint_wants_the_same_answer(scan):
    run_in_process(f"{SEGMENT} --threshold 100 {STOP} 0 --largest", status=75)
    run_in_process(f"{SEGMENT} --threshold 100 {STOP} 0 --largest --resume", status=75)
    assert os.path.exists("c.h5.previous")
    run_in_process(f"{SEGMENT} --threshold 100 {STOP} 1 --resume", status=75)
    assert not os.path.exists("c.h5.previous")


@pytest.mark.parametrize("before, now", [("--largest", ""), ("", "--largest"), ("--gap 0.9", "")])
def test_the_command_says_which_answer_is_wanted(before, now, scan):
    job = f"{SEGMENT} --threshold 100 --smoothness 0.5"
    unbroken = run_in_process(f"{job} {now} --json", status=0).facts
    mask = np.load("m.npy")
    for steps in range(unbroken["steps"] + 1):
        if run_in_process(f"{job} {before} {STOP} {steps} --overwrite").status == 75:
            resumed = run_in_process(f"{job} {now} --checkpoint c.h5 --resume --json", status=0).facts
            assert (resumed["status"], resumed["value"]) == ("optimal", unbroken["value"])
            assert np.array_equal(np.load("m.npy"), mask)


def test_acyclic_and_cut_only_follow_the_command(small):
    run_in_process("solve small.max -o r.h5 --json", status=0)
    for steps in range(mpiflow.read_result("r.h5").steps):
        if run_in_process(f"solve small.max -o r.h5 --cut-only {STOP} {steps} --overwrite").status == 75:
            run_in_process("solve small.max -o r.h5 --acyclic --checkpoint c.h5 --resume", status=0)
            assert "acyclic" in run_in_process("verify small.max r.h5", status=0).messages


def test_resume_without_a_checkpoint_says_that_it_starts_anew(small):
    run_in_process("solve small.max -o r.h5 --method concurrent --max-steps 1", status=75)
    assert "starts anew" in run_in_process("solve small.max -o r.h5 --resume", status=0).messages
    assert (
        "starts anew"
        not in run_in_process("solve small.max --checkpoint r.checkpoint.h5 --resume", status=0).messages
    )


def test_options_that_are_kept_are_named(small):
    run_in_process(f"solve small.max -o r.h5 --method accelerated {STOP} 1", status=75)
    messages = run_in_process("solve small.max --checkpoint c.h5 --resume", status=0).messages
    assert "--method accelerated" in messages and "r.h5" in messages


@pytest.mark.parametrize(
    "job, before, now, message",
    [
        (SEGMENT, "--threshold 9", "--threshold 7.5", "--threshold was 9 and is now 7.5"),
        (f"{SEGMENT} --threshold 9", "--neighbours 8", "", "--neighbours was 8 and is now not given"),
        ("pit blocks.csv -o p.csv", "--slope 45", "--slope 25", "--slope was 45 and is now 25"),
        ("pit blocks.csv -o p.csv", "", "--nested", "not for the levels: --nested was not given"),
        ("solve network.max", "--sink 6", "--sink 5", "--sink was 6 and is now 5"),
        ("solve network.max", "", "--undirected", "--undirected was not given and is now given"),
        ("levels network.max", "--weights weights.csv", "", "weights.csv and is now not given"),
        ("track network.max --updates day.csv", "--steps-per-epoch 9", "", "--steps-per-epoch was 9"),
    ],
)
def test_a_changed_setting_is_named(job, before, now, message, project):
    run_in_process(f"{job} {before} {STOP} 0", status=75)
    assert message in run_in_process(f"{job} {now} --checkpoint c.h5 --resume", status=2).messages


def test_changed_files_are_named(project):
    run_in_process(f"{SEGMENT} --seeds seeds.npy {STOP} 0", status=75)
    np.save("seeds.npy", np.load("seeds.npy")[::-1])
    assert "or of the seeds differs" in run_in_process("resume c.h5", status=2).messages
    os.rename("seeds.npy", "elsewhere.npy")
    assert "name it with --seeds" in run_in_process("resume c.h5", status=2).messages
    np.save("elsewhere.npy", np.load("elsewhere.npy")[::-1])
    assert "does not take --updates" in run_in_process("resume c.h5 --updates day.csv", status=2).messages
    run_in_process("resume c.h5 --seeds elsewhere.npy", status=0)


def test_updates_that_were_applied_must_not_change(project):
    Path("day.csv").write_text("epoch,arc,capacity\n1,0,3\n2,0,4\n3,0,x\n")
    run_in_process("track network.max --updates day.csv --checkpoint c.h5", status=2)
    Path("day.csv").write_text("epoch,arc,capacity\n1,0,2\n2,0,4\n3,0,5\n")
    assert "epoch 1 has other updates" in run_in_process("resume c.h5", status=2).messages


def test_a_partition_is_not_dropped_or_stretched_in_silence(small):
    Path("halves").write_text(
        "".join(f"{2 * vertex // small.case.size}\n" for vertex in range(small.case.size))
    )
    job = ["solve", "small.max", "--method", "concurrent", "--partition", "halves", "--checkpoint", "c.h5"]
    assert "1 of 3 ranks idle" in command_line(*job, "--max-steps", 2, "-n", 3, status=75).stderr
    assert "the partition" in run_in_process("resume c.h5 -o halves", status=2).messages.splitlines()[-1]
    assert "is for 3 rank(s), not 1" in run_in_process("resume c.h5 --method auto", status=0).messages


@pytest.mark.parametrize("relocate", [shutil.move, shutil.copytree])
def test_a_project_can_move(relocate, here):
    for name in ("old/data", "old/runs", "old/out", "staged"):
        os.makedirs(name)
    copy_inputs(here / "old/data")
    job = "segment old/data/scan.npy --seeds old/data/seeds.npy --contrast 9 --result old/out/r.h5"
    run_in_process(f"{job} -o old/out/m.npy --checkpoint old/runs/c.h5 --max-steps 0", status=75)
    relocate("old", "staged/new")
    before = contents("old")
    assert "has moved" in run_in_process("resume staged/new/runs/c.h5", status=0).messages
    assert contents("old") == before
    run_in_process(
        "segment staged/new/data/scan.npy --seeds staged/new/data/seeds.npy --contrast 9 -o m.npy", status=0
    )
    assert np.array_equal(np.load("staged/new/out/m.npy"), np.load("m.npy"))
    shutil.rmtree("old", ignore_errors=True)
    shutil.move("staged/new", "last")
    run_in_process("verify last/data/scan.npy last/out/r.h5", status=0)
    run_in_process("plot last/out/r.h5", status=0)


def test_files_that_only_have_the_same_place_are_left_alone(here):
    for name in ("home/project", "home/results", "scratch/results"):
        os.makedirs(name)
    copy_inputs(here / "home/data"), copy_inputs(here / "scratch/data")
    Path("scratch/data/network.max").write_text("p max 2 1\nn 1 s\nn 2 t\na 1 2 5\n")
    run_in_process("solve scratch/data/network.max -o scratch/results/r.h5", status=0)
    run_in_process(
        "solve home/data/network.max -o home/results/r.h5 --checkpoint home/project/c.h5 --max-steps 0",
        status=75,
    )
    shutil.copytree("home/project", "scratch/project")
    assert (
        "goes to " + str(here / "home/results/r.h5")
        in run_in_process("resume scratch/project/c.h5", status=0).messages
    )
    assert [mpiflow.read_result(f"{place}/results/r.h5").value for place in ("home", "scratch")] == [23, 5]


def test_a_pattern_of_shards_moves_between_folders_with_brackets(here, monkeypatch):
    os.makedirs("run[1]/arcs")
    Path("run[1]/arcs/a.csv").write_text("tail,head,capacity\n1,2,4\n")
    Path("run[1]/arcs/b.csv").write_text("tail,head,capacity\n2,3,3\n")
    monkeypatch.chdir("run[1]")
    run_in_process(f"solve 'arcs/*.csv' --source 1 --sink 3 {STOP} 0", status=75)
    run_in_process("resume c.h5 --max-steps 0", status=75)
    monkeypatch.chdir(here)
    shutil.move("run[1]", "run[2]")
    assert run_in_process("resume run[2]/c.h5 --json", status=0).facts["value"] == 3


def test_a_checkpoint_that_moves_alone_still_writes_into_its_project(project):
    run_in_process(f"{SEGMENT} --threshold 9 {STOP} 0", status=75)
    os.mkdir("backup")
    shutil.move("c.h5", "backup")
    run_in_process("resume backup/c.h5", status=0)
    assert os.path.exists("m.npy") and not os.path.exists("backup/m.npy")


def test_the_checkpoints_of_a_released_project_resume_where_it_is_now(here):
    shutil.copytree(STORED_PROJECT, here / "p")
    facts = {
        name: run_in_process(f"resume p/{name}.h5 --json", status=0)
        for name in ("segment", "pit", "nested", "levels")
    }
    assert np.load("p/mask.npy").sum() == 45 and facts["levels"].facts["value"] == 23
    assert facts["pit"].facts["profit"] == facts["nested"].facts["profit"] == 26
    assert Path("p/nested-by-pit.csv").exists()
    run_in_process("resume p/track.h5", status=0)
    with h5py.File("p/day.h5") as file:
        assert file["series/epoch"][:].tolist() == [0, 1, 2, 3] and "source_side" in file["series"]
        assert np.all(file["series/lower_bound"][1:] <= [16, 27, 15])
        assert np.all(file["series/upper_bound"][1:] >= [16, 27, 15])


def test_a_released_checkpoint_goes_on_under_its_own_command(here):
    shutil.copytree(STORED_PROJECT, here, dirs_exist_ok=True)
    job = "segment scan.npy --seeds seeds.npy --neighbours 8 -o m.npy --checkpoint segment.h5 --resume"
    assert "--contrast was 9 and is now 8" in run_in_process(f"{job} --contrast 8", status=2).messages
    run_in_process("pit blocks.csv -o p.csv --checkpoint pit.h5 --resume", status=0)


def test_damage_never_hangs_and_never_gives_a_wrong_answer(small):
    """A hang would end this test at its time limit."""
    run_in_process(f"solve small.max {STOP} 1", status=75)
    whole, random = Path("c.h5").read_bytes(), np.random.default_rng(0)
    side, refusals = reference.maximum_flow(small.case)[1], 0
    for trial in range(600):
        damaged = bytearray(whole)
        if trial < 500:
            damaged[random.integers(len(whole))] ^= 1 << random.integers(8)
        else:
            del damaged[random.integers(len(whole)) :]
        Path("c.h5").write_bytes(damaged)
        try:
            result = mpiflow.resume("c.h5", checkpoint=None)
            assert result.value == small.value and np.array_equal(result.source_side, side)
        except mpiflow.InputError:
            refusals += 1
    assert 100 <= refusals < 600


def test_a_damaged_heap_falls_back_to_the_previous_checkpoint(small):
    run_in_process(f"solve small.max {STOP} 0", status=75)
    run_in_process("resume c.h5 --max-steps 1", status=75)
    whole, previous = Path("c.h5").read_bytes(), Path("c.h5.previous").read_bytes()
    heap = whole.index(b"GCOL")
    for at in range(heap, heap + 400, 7):
        Path("c.h5").write_bytes(whole[:at] + bytes([whole[at] ^ 8]) + whole[at + 1 :])
        Path("c.h5.previous").write_bytes(previous)
        assert run_in_process("resume c.h5 --json", status=0).facts["value"] == small.value


def test_the_bounds_in_a_history_only_get_better(here, monkeypatch):
    monkeypatch.setattr("mpiflow.run.progress.Reporter.is_due", lambda reporter: True)
    for seed in range(3):
        graph = generated(Team(), "mesh", 3000, seed)  # on these, rounding the balanced flow loses some of it
        history = mpiflow.solve(graph, "accelerated", progress=lambda moment: None).history
        lower, upper = ([getattr(one, name) for one in history] for name in ("lower_bound", "upper_bound"))
        assert lower == sorted(lower) and upper == sorted(upper, reverse=True)
