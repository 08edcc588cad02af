"""`segment` with many labels and learned costs, and the verbs that work on its jobs and its files."""

import random
import shutil
import signal
import time
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pandas as pd
import pytest
import tifffile
import zarr
from PIL import Image
from projects import run_in_process
from shell import MPIFLOW, ROOT, answer, descendants, has_ended, saved_steps, start, wait_until
from shell import mpiflow as run_mpiflow

import mpiflow
from mpiflow.inspection import scan_pictures
from mpiflow.inspection.checker import VerificationError
from mpiflow.models import scan_input

MEANS = [40, 120, 200]
JOB = "segment scan.npy --means 40,120,200 --smoothness 25"


def bands(shape, seed=0):
    """Return the labels, from 1, of three bands along the second axis, and a noisy scan of them."""
    truth = 3 * np.indices(shape)[1] // shape[1]
    noise = np.random.default_rng(seed).normal(0, 25, shape)
    return truth + 1, (np.take(MEANS, truth) + noise).clip(0, 255).astype(np.uint8)


@pytest.fixture
def scan(here):
    truth, pixels = bands((20, 30))
    np.save("scan.npy", pixels)
    np.save("seeds.npy", np.where(np.arange(20)[:, None] % 8 == 3, truth, 0))
    return truth, pixels


def expected(pixels, seeds=0):
    cost = np.abs(pixels[..., None].astype(float) - MEANS)
    seeds = np.asarray(seeds)[..., None]
    return mpiflow.label(np.where((seeds > 0) & (seeds != [1, 2, 3]), np.inf, cost), 25)


READERS = {
    "npy": np.load,
    "h5": lambda path: h5py.File(path)["mask"][:],
    "zarr": lambda path: zarr.open_array(path)[:],
    "tif": tifffile.imread,
    "nii.gz": lambda path: np.asarray(nibabel.load(path).dataobj),
    "png": lambda path: np.asarray(Image.open(path)),
}


@pytest.mark.parametrize("suffix", READERS)
def test_means_give_the_labels_of_the_function_in_every_format(scan, suffix):
    found = expected(scan[1])
    outcome = run_in_process(f"{JOB} -o out.{suffix} --json", status=0)
    assert np.array_equal(READERS[suffix](f"out.{suffix}"), found.labels + 1)
    assert (outcome.facts["energy"], outcome.facts["status"]) == (found.energy, "converged")
    assert (
        "no move lowers it; the least possible is" in outcome.messages and "optimal" not in outcome.messages
    )


def test_seeds_force_their_labels_and_units_do_not_matter(scan):
    seeds = np.zeros((20, 30), int)
    seeds[4:9, 2:5] = 3
    np.save("seeds.npy", seeds)
    labels = expected(scan[1], seeds).labels + 1
    for exponent in (0, -12, 25):
        np.save("scan.npy", scan[1] * 10.0**exponent)
        means = ",".join(f"{mean}e{exponent}" for mean in MEANS)
        run_in_process(
            f"segment scan.npy --means {means} --smoothness 25e{exponent} --seeds seeds.npy -o o.npy", 0
        )
        assert np.array_equal(np.load("o.npy"), labels)


def test_means_may_be_negative_and_an_unused_one_draws_a_warning(scan):
    np.save("scan.npy", scan[1] - 1000.0)
    outcome = run_in_process("segment scan.npy --means -960,-880,-800,7 --smoothness 25 -o o.npy", status=0)
    assert np.array_equal(np.load("o.npy"), expected(scan[1]).labels + 1)
    assert "no cell has the label 4" in outcome.messages


def test_seeds_alone_may_have_many_labels(scan):
    np.save("scan.npy", np.take(MEANS, scan[0] - 1))
    run_in_process("segment scan.npy --seeds seeds.npy --contrast 20 -o out.npy --result r.h5", status=0)
    assert np.array_equal(np.load("out.npy"), scan[0])
    assert "no label's move lowers it" in run_in_process("verify scan.npy r.h5", status=0).messages
    job = "segment scan.npy --seeds seeds.npy -o out.npy --contrast"
    assert ["rounding may" in run_in_process(f"{job} {sigma}", 0).messages for sigma in (20, 2)] == [
        False,
        True,
    ]


@pytest.mark.parametrize("name", ["colour.png", "colour.jpg", "colour.tif", "colour.npy"])
def test_colours_of_one_brightness_are_learned_and_give_contrast(scan, name):
    truth, _ = scan
    colours = np.array([(200, 60, 60), (200, 60, 200), (200, 200, 60)])[truth - 1]
    pixels = (colours + np.random.default_rng(0).normal(0, 8, colours.shape)).astype(np.uint8)
    if name.endswith("npy"):
        np.save(name, pixels)
    else:
        Image.fromarray(pixels).save(name, **({"quality": 95, "subsampling": 0} if "jpg" in name else {}))
    run_in_process(f"segment {name} --seeds seeds.npy --learn -o out.png", status=0)
    assert np.array_equal(READERS["png"]("out.png"), truth)
    run_in_process(f"plot out.png --image {name} -o picture.png", status=0)
    seeds = np.zeros_like(truth)
    seeds[8:12, 2:6], seeds[8:12, 14:18] = 1, 2
    np.save("two.npy", seeds)
    run_in_process(f"segment {name} --seeds two.npy --contrast 30 -o mask.npy", status=0)
    assert np.array_equal(np.load("mask.npy"), truth == 1)
    outcome = run_in_process(
        f"segment {name} --seeds two.npy --contrast 30 --channel 0 -o mask.npy", status=0
    )
    assert "the mask is no more than its seeds" in outcome.messages or "background is no" in outcome.messages


def test_strokes_alone_draw_a_warning_and_learning_mends_them(scan):
    truth, _ = scan
    seeds = np.zeros_like(truth)
    seeds[[5, 12], 2:8], seeds[[5, 12], 21:29] = 1, 2
    seeds[1:19, 28] = 2
    np.save(
        "scan.npy", np.where(truth == 1, 60, 180) + np.random.default_rng(0).integers(-20, 21, truth.shape)
    )
    seeds[12, 2:8] = 0
    np.save("seeds.npy", seeds)
    job = "segment scan.npy --seeds seeds.npy -o mask.npy --json"
    assert "the mask is no more than its seeds: try --learn" in run_in_process(job, status=0).messages
    outcome = run_in_process(f"{job} --learn", status=0)
    assert "warning" not in outcome.messages and outcome.facts["status"] == "optimal"
    assert np.array_equal(np.load("mask.npy"), truth == 1)


def test_a_jpeg_is_turned_upright_and_is_no_file_of_seeds(scan):
    picture, exif = Image.fromarray(scan[1]), Image.Exif()
    exif[274] = 6
    picture.save("turned.jpg", exif=exif)
    run_in_process("segment turned.jpg --threshold 100.5 --smoothness 0 -o mask.npy", status=0)
    assert np.array_equal(np.load("mask.npy"), np.rot90(np.asarray(Image.open("turned.jpg")), -1) > 100)
    assert "save them as PNG" in run_in_process("segment scan.npy --seeds turned.jpg -o m.npy", 2).messages
    Path("cut.jpg").write_bytes(Path("turned.jpg").read_bytes()[:-100])
    assert "damaged, cut off" in run_in_process("segment cut.jpg --threshold 9 -o m.npy", 2).messages


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--means 5", "2 to 255 grey values"),
        ("--means 5,5", "a value twice"),
        ("--means 5,9 --threshold 7", "--threshold and --means each give the costs"),
        ("--means 5,9 --seeds seeds.npy", "is 3, but a seed is the number of one of the 2 means"),
        ("--threshold 7 --seeds seeds.npy", "is 3, but a seed is 1 for the object"),
        ("--learn", "pass --seeds too"),
        ("--means 5,9,12 --gap 0.1", "gap belongs to a single cut"),
        ("--seeds seeds.npy --largest", "largest belongs to a single cut"),
        ("--seeds gap.npy", "is 3, but no seed is 2"),
    ],
)
def test_flags_that_do_not_fit_are_refused(scan, flags, message):
    np.save("gap.npy", np.where(np.load("seeds.npy") == 2, 0, np.load("seeds.npy")))
    job = f"segment scan.npy {flags} -o out.npy"
    for command in (job, f"submit {job} --dry-run"):
        assert message in run_in_process(command, status=2).messages


def test_verify_finds_a_wrong_energy_and_a_move_that_gains(scan):
    run_in_process(f"{JOB} -o out.npy --result r.h5 --max-steps 1 --checkpoint c.h5", status=75)
    assert "status: stopped" in run_in_process("verify scan.npy r.h5", status=0).messages
    with h5py.File("r.h5", "a") as file:
        file.attrs["status"] = "converged"
    with pytest.raises(VerificationError, match="a move to label 2 lowers its energy by"):
        run_in_process("verify scan.npy r.h5")
    Path("r.h5").unlink()
    run_in_process("resume c.h5", status=0)
    assert "no label's move lowers it" in run_mpiflow("verify", "scan.npy", "r.h5", "-n", 3).stderr
    for name, value, fault in (("status", "optimal", "cannot prove"), ("lower_bound", 10**9, "not proved")):
        shutil.copy("r.h5", "false.h5")
        with h5py.File("false.h5", "a") as file:
            file.attrs[name] = value
        with pytest.raises(VerificationError, match=fault):
            run_in_process("verify scan.npy false.h5")
    with h5py.File("r.h5", "a") as file:
        file["labels"][3, 3] = 2
    with pytest.raises(VerificationError, match="its labels have the energy"):
        run_in_process("verify scan.npy r.h5")


def test_plot_has_a_legend_and_a_choice_of_slice(here):
    truth, pixels = bands((5, 12, 8))
    np.save("scan.npy", pixels)
    run_in_process(f"{JOB} -o out.npy --result r.h5", status=0)
    figure = scan_pictures.draw_mask_file("title", "out.npy", "scan.npy", 3)
    assert [panel.get_title() for panel in figure.axes] == ["slice 3 of axis 0"]
    sizes = np.bincount(np.load("out.npy").ravel())
    assert [text.get_text() for text in figure.legends[0].texts] == [
        f"{k}: {sizes[k]} cells" for k in (1, 2, 3)
    ]
    run_in_process("plot r.h5 -o picture.png", status=0)
    assert "--slice must be 0 to 4" in run_in_process("plot r.h5 --slice 5", status=2).messages


def test_info_sizes_a_labelling_from_a_sample_as_from_the_whole(here, monkeypatch):
    truth, pixels = bands((90, 90, 90))
    np.save("scan.npy", pixels)
    np.save("seeds.npy", np.where(np.arange(90)[:, None, None] == 0, truth, 0))  # which the sample skips
    jobs = [
        JOB,
        "segment scan.npy --seeds seeds.npy --learn",
        "segment scan.npy --threshold 100 --smoothness 25",
    ]

    def estimates():
        return [
            run_in_process(f"info {job} --json", status=0).facts["estimated_memory_bytes"] for job in jobs
        ]

    from_the_whole = estimates()
    assert min(from_the_whole[:2]) > from_the_whole[2]
    monkeypatch.setattr(scan_input, "MAX_CELLS_READ_WHOLE", 0)
    assert estimates() == pytest.approx(from_the_whole, rel=0.03)


def test_a_weak_study_mirrors_the_labelling(scan):
    run_mpiflow("scale", "weak", *JOB.split(), "--ranks=1,2", "--repeats=1", "-o", "study")
    energies = pd.read_csv("study/results.csv").groupby("ranks")["value"].first()
    mirrored = np.r_[scan[1], scan[1][::-1]]
    assert energies.tolist() == [expected(scan[1]).energy, expected(mirrored).energy]


def test_a_killed_run_resumes_on_other_ranks_to_the_same_labels(here):
    np.save("scan.npy", bands((60, 60, 60))[1])
    job = ["segment", "scan.npy", "--means=30,60,90,120,150,180,210", "--smoothness=9"]
    run_in_process(f"{' '.join(job)} -o whole.npy", status=0)

    rng = random.Random(0)
    for ranks in (2, 1):
        before = saved_steps()
        run = start(
            [
                *MPIFLOW,
                *job,
                "-o=out.npy",
                "--checkpoint=c.h5",
                "--checkpoint-every=0",
                "--resume",
                "-n",
                ranks,
            ]
        )
        wait_until(lambda before=before: saved_steps() > before)
        time.sleep(0.03 * rng.random())
        started = descendants(run.pid)
        run.send_signal(signal.SIGKILL)
        run.communicate()
        wait_until(lambda started=started: all(map(has_ended, started)))
    assert not Path("out.npy").exists()
    assert answer("resume", "c.h5", "-n", 3)["status"] == "converged"
    assert np.array_equal(np.load("out.npy"), np.load("whole.npy"))


def test_the_stored_checkpoint_and_result_open(here):
    shutil.copytree(ROOT / "tests/stored/version-6", here / "p")
    shutil.copy(ROOT / "tests/stored/version-1/labelling.h5", "p")  # of the same scan
    found = expected(np.load("p/scan.npy"))
    assert run_in_process("info p/labelling.h5 --json", status=0).facts["energy"] == found.energy
    run_in_process("verify p/scan.npy p/labelling.h5", status=0)
    assert run_in_process("info p/checkpoint.h5 --json", status=0).facts["energy"] > found.energy
    run_in_process("resume p/checkpoint.h5", status=0)
    assert np.array_equal(np.load("p/labels.npy"), found.labels + 1)
