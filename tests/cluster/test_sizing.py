"""Sizing and checking a job from headers and samples. `benchmarks.estimates` compares with real peaks."""

import gzip
import re
import shlex

import h5py
import nibabel
import numpy as np
import pyarrow
import pyarrow.csv
import pyarrow.parquet
import pytest
from shell import answer, mpiflow, run

from mpiflow import Graph, InputError
from mpiflow.cli import any_job, running
from mpiflow.cluster import memory as job_memory
from mpiflow.formats import files, sizes
from mpiflow.graph import memory, sample
from mpiflow.graph.generators import generate
from mpiflow.jobs import sizing
from mpiflow.models import scan_input
from mpiflow.parallel import node
from mpiflow.parallel.team import Team
from mpiflow.text import sampling

pytestmark = pytest.mark.usefixtures("here")


def plan_of(job):
    kind, names = any_job.kind_and_files(job.partition(" -")[0].split())
    words = job.split()[1 + len(names) :]
    if "-o" not in words:
        words += ["-o", kind.default_output(names[0])]
    return sizing.plan_of(running.request_of(kind, any_job.parse_as_verb(kind, names, words)))


def take_samples(monkeypatch):
    """Make even small inputs count as too large to read whole."""
    monkeypatch.setattr(sample, "_MAX_ARCS_READ_WHOLE", 0)
    monkeypatch.setattr(sample, "MAX_CELLS_READ_WHOLE", 0)
    monkeypatch.setattr(scan_input, "MAX_CELLS_READ_WHOLE", 0)
    monkeypatch.setattr(sizes, "_MAX_BYTES_READ_BLINDLY", 0)
    monkeypatch.setattr(sampling, "_WINDOW_BYTES", 600)


def write_table(name, columns):
    if name.endswith(".parquet"):
        pyarrow.parquet.write_table(pyarrow.table(columns), name, row_group_size=20_000)
    else:
        pyarrow.csv.write_csv(pyarrow.table(columns), name)


def ball(shape=(70, 80, 90)):
    z, y, x = np.indices(shape)
    grey = np.where((x - 30) ** 2 + (y - 30) ** 2 + (z - 25) ** 2 < 400, 190, 60)
    return (grey + np.random.default_rng(0).normal(0, 10, shape)).astype(np.uint8)


def write_mine(name):
    z, y, x = np.indices((30, 70, 80)).reshape(3, -1)
    value = np.where((abs(x - 40) < 8) & (abs(y - 30) < 6) & (abs(z - 18) < 4), 900, -10)
    write_table(name, {"x": 20 * x + 10, "y": 20 * y + 10, "z": 15 * z, "value": value})


def assert_sample_is_like_the_whole(job, monkeypatch, most_memory=1.2):
    """Assert that a sample gives about the same sizes, ranks and memory as reading all of the input."""
    whole = plan_of(job)
    take_samples(monkeypatch)
    sampled = plan_of(job)
    assert whole.sample.is_whole and not sampled.sample.is_whole
    assert sampled.sample.num_vertices == pytest.approx(whole.sample.num_vertices, rel=0.05)
    assert sampled.sample.num_arcs == pytest.approx(whole.sample.num_arcs, rel=0.05)
    monkeypatch.setattr(memory, "_PROCESS_BYTES", 0)  # which would hide any difference
    monkeypatch.setattr(memory, "_MPI_BYTES", 0)
    monkeypatch.setattr(memory, "_LIBRARY_BYTES", {})
    for ranks in (1, 2):
        exact, estimate = whole.estimate(ranks), sampled.estimate(ranks)
        assert estimate.active_ranks == exact.active_ranks
        assert 0.9 < estimate.rank_bytes / exact.rank_bytes < most_memory


@pytest.mark.parametrize("name", ["g.h5", "g.max", "g.csv", "g.parquet"])
@pytest.mark.parametrize(
    ("family", "most_memory"), [("segmentation3d", 1.2), ("mesh", 1.2), ("power-law", 1.7)]
)
def test_a_sample_of_a_graph(name, family, most_memory, monkeypatch):
    graph = generate(Team(), family, 600_000)
    if name in ("g.h5", "g.max"):
        files.save(name, graph)
    else:
        write_table(name, {"tail": graph.tail, "head": graph.head, "capacity": graph.capacity})
    terminals = (
        f"--source {graph.sources[0]} --sink {graph.sinks[0]}" if name not in ("g.h5", "g.max") else ""
    )
    assert_sample_is_like_the_whole(f"solve {name} {terminals} -o r.h5", monkeypatch, most_memory)


@pytest.mark.parametrize("name", ["scan.npy", "scan.nii.gz", "scan.h5"])
@pytest.mark.parametrize("flags", ["", "--neighbours 26 --contrast 20 --result r.h5"])
def test_a_sample_of_a_scan(name, flags, monkeypatch):
    np.save("scan.npy", ball())
    nibabel.save(nibabel.Nifti1Image(ball(), np.eye(4)), "scan.nii.gz")
    with h5py.File("scan.h5", "w") as file:
        file.create_dataset("scan", data=ball(), chunks=(16, 16, 16))
    assert_sample_is_like_the_whole(f"segment {name} --threshold 128 {flags}", monkeypatch)


@pytest.mark.parametrize("name", ["mine.csv", "mine.parquet"])
def test_a_sample_of_a_mine(name, monkeypatch):
    write_mine(name)
    assert_sample_is_like_the_whole(f"pit {name} --slope 40", monkeypatch, most_memory=2)


def test_a_sample_of_a_saved_grid(monkeypatch):
    Graph.from_grid(ball().astype(int) - 128, 20, comm=Team()).save("g.h5")
    assert_sample_is_like_the_whole("solve g.h5 -o r.h5", monkeypatch)


def test_a_compressed_table_is_sized_from_its_start(monkeypatch):
    rows = np.random.default_rng(0).integers(0, 50_000, (400_000, 3))
    with gzip.open("g.csv.gz", "wt", compresslevel=1) as file:
        file.write("tail,head,capacity\n" + "".join(f"{a},{b},{c}\n" for a, b, c in rows.tolist()))
    take_samples(monkeypatch)
    found = plan_of("solve g.csv.gz --source 0 --sink 1").sample
    assert found.graph.num_arcs < 200_000
    assert (found.num_vertices, found.num_arcs) == pytest.approx((50_000, 400_000), rel=0.15)


def test_the_thinned_copy_has_the_cells_that_it_names():
    array = np.arange(50 * 60 * 900).reshape(50, 60, 900)
    expected = array[np.ix_(*sample.thinned_positions(array.shape))]
    assert expected.size < array.size / 5
    for chunk in ((1, 1, 900), (7, 16, 100), (50, 60, 1)):
        assert np.array_equal(sample.read_thinned(array.__getitem__, array.shape, chunk), expected)


def test_faults_in_a_sample_name_their_true_place(monkeypatch):
    take_samples(monkeypatch)
    with open("g.csv", "w") as file:
        file.write("tail,head,capacity\n" + "1,2,3\n" * 200_000 + "1,2,many\n")
    with pytest.raises(InputError, match=r"g\.csv:200002:"):
        plan_of("solve g.csv --source 1 --sink 2")
    scan = ball().astype(np.float32)
    cell = tuple(int(kept[5]) for kept in sample.thinned_positions(scan.shape))
    scan[cell] = np.nan
    np.save("scan.npy", scan)
    with pytest.raises(InputError, match=re.escape(f"the cell {cell} is NaN")):
        plan_of("segment scan.npy --threshold 1")


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize(
    ("job", "complaint"),
    [
        ("segment scan.npy --seeds flat.npy", "the seeds are 2 x 2"),
        ("segment scan.npy --seeds scan.npy", "but no seed is 1: mark the object"),
        ("segment scan.npy --seeds scan.npy --threshold 9", "a seed is 1 for the object"),
        ("segment scan.npy --threshold 1 --neighbours 8", "neighbours must be"),
        ("solve g.csv --source 1", "no sink is given"),
        ("solve g.csv --source 1 --sink 2 --columns tail,head,width", "width"),
        ("solve g.max --source 9", "source '9' is not a vertex"),
        ("pit blocks.csv --block-size 7,7,7", "off the grid"),
        ("pit g.csv --columns x,y,z,value", "--columns names 'x'"),
    ],
)
def test_faults_that_headers_and_samples_show(job, complaint, is_large, monkeypatch, here):
    np.save("scan.npy", ball((9, 9, 9)))
    np.save("flat.npy", np.ones((2, 2), np.uint8))
    (here / "g.csv").write_text("tail,head,capacity\n1,2,3\n2,3,4\n")
    (here / "blocks.csv").write_text("x,y,z,value\n0,0,0,5\n10,10,10,-1\n")
    (here / "g.max").write_text("p max 2 1\nn 1 s\nn 2 t\na 1 2 5\n")
    if is_large:
        take_samples(monkeypatch)
    with pytest.raises(InputError, match=complaint):
        plan_of(job)


def test_submit_refuses_what_must_fail(small, here):
    (here / "three.part").write_text("0\n1\n2\n")
    (here / "weights.csv").write_text("nobody,1\n")
    (here / "day.csv").write_text("epoch,arc,capacity\n2,0,1\n1,0,1\n")
    for job, complaint in [
        ([small.path, "--sink", "10000000"], "not a vertex"),
        ([small.path, "--partition", "three.part", "--nodes", 3], "a partition of 3 vertices"),
        (["levels", small.path, "--weights", "weights.csv"], "weights.csv"),
        (["track", small.path, "--updates", "day.csv"], "day.csv:3"),
        ([small.path, "-o", "missing/r.h5"], "cannot write"),
    ]:
        assert complaint in mpiflow("submit", *job, "--dry-run", status=2).stderr


def test_an_array_is_checked_and_sized_by_its_largest_task():
    def script(name, status=0):
        words = ["segment", name, "--seeds", "seeds.npy", "--threshold", 1, "-o", "m.npy"]
        return mpiflow("submit", *words, "--sbatch=--array=1,2-6:2%2", "--dry-run", status=status)

    for task, length in ((1, 5), (4, 9), (5, 20)):
        np.save(f"scan{task}.npy", ball((length, 9, 9)))
    np.save("seeds.npy", np.ones((5, 9, 9), np.uint8))
    assert "the image is 9 x 9 x 9" in script("scan%a.npy", status=2).stderr
    np.save("seeds.npy", np.ones((9, 9, 9), np.uint8))
    assert "--mem=" in script("scan%a.npy").stdout
    assert "neither checked nor sized" in script("none%a.npy").stderr


def test_the_estimate_follows_the_flags():
    np.save("scan.npy", ball())
    flags = ["", "--neighbours 18", "--neighbours 26", "--neighbours 26 --contrast 20"]
    flags.append(f"{flags[-1]} --result r.h5")
    peaks = [plan_of(f"segment scan.npy --threshold 128 {one}").estimate(1).rank_bytes for one in flags]
    assert peaks == sorted(set(peaks))


def test_the_fewest_nodes_fit_and_one_less_does_not():
    np.lib.format.open_memmap("huge.npy", "w+", np.uint8, (3000, 2048, 2048))  # a sparse file
    plan = plan_of("segment huge.npy --threshold 100").with_checkpoints()
    for ranks, node_bytes in ((256, 200 << 30), (4, 32 << 30)):
        nodes, tasks = job_memory.fewest_nodes(plan, ranks, None, node_bytes)
        assert nodes * tasks >= ranks
        assert job_memory.bytes_to_request(plan, nodes, tasks, max(ranks, nodes)) <= node_bytes
        fewer = nodes - 1
        assert job_memory.bytes_to_request(plan, fewer, -(-ranks // fewer), max(ranks, fewer)) > node_bytes
    assert job_memory.fewest_nodes(plan, 256, 8, 200 << 30) == (32, 8)
    with pytest.raises(InputError, match="no number of such nodes"):
        job_memory.fewest_nodes(plan, 4, None, 100 << 20)
    refusal = mpiflow("submit", "segment", "huge.npy", "-o", "m.npy", "--threshold", 1, "--dry-run", status=2)
    assert "past the limit of 2^30" in refusal.stderr


def test_the_command_that_info_ends_with_asks_for_what_it_says():
    np.save("my scan; $(x).npy", ball())
    job = ["info", "segment", "my scan; $(x).npy", "--threshold", 128, "--ranks", 7, "--node-memory", "2G"]
    facts = answer(*job)
    assert mpiflow(*job).stdout.splitlines()[-1] == facts["submit"]
    assert shlex.split(facts["submit"])[3] == "my scan; $(x).npy"
    script = run(["bash", "-c", f"{facts['submit']} --dry-run"]).stdout
    assert f"--nodes={facts['nodes']}\n" in script and facts["nodes"] > 1
    megabytes = int(re.search(r"--mem=(\d+)M", script)[1])
    assert megabytes == pytest.approx(facts["requested_memory_a_node_bytes"] / 2**20, abs=1)
    assert megabytes <= 2048 and "--ntasks=7\n" in script
    assert "put its verb before" in mpiflow("info", "g.h5", "--node-memory", "1G", status=2).stderr


def test_a_cgroups_high_mark_counts_as_a_limit(monkeypatch, here):
    (here / "job").mkdir()
    for name, text in {"memory.max": "max", "memory.high": "500000000", "memory.stat": "anon 5"}.items():
        (here / "job" / name).write_text(text + "\n")
    (here / "own").write_text("0::/job\n")
    monkeypatch.setattr(node, "_CGROUPS", here)
    monkeypatch.setattr(node, "_OWN_GROUPS", here / "own")
    memory.check_size(Team(), 10**6, 10**6)
    with pytest.raises(InputError, match=r"allows \(0\.5 GiB"):
        memory.check_size(Team(), 10**7, 10**8)


def test_ranks_on_one_node_share_its_memory(here):
    vertices = (
        node.room(Team()).bytes_per_rank // 50
    )  # Half of them would fit a rank that had the node to itself.
    with open("g.max", "w") as file:
        file.write(f"p max {vertices} 0\n")
    assert "on each of 2 rank(s)" in mpiflow("solve", "g.max", "-n", 2, status=2).stderr


@pytest.mark.parametrize("verb", ["info", "submit --dry-run", "scale strong --dry-run"])
def test_a_jobs_file_may_follow_its_flags(verb):
    np.save("-scan.npy", ball((8, 8, 8)))
    command = [*verb.split(), "segment", "--threshold", 128, "-o", "out" if "scale" in verb else "mask.npy"]
    expected = mpiflow(*command[:-4], "./-scan.npy", *command[-4:]).stdout
    assert "-scan.npy" in expected
    assert mpiflow(*command, "./-scan.npy").stdout == expected
    assert mpiflow(*command, "--", "-scan.npy").stdout == expected
    unknown = mpiflow(*command, "--colour", "./-scan.npy", status=2).stderr
    assert "unrecognized arguments: --colour" in unknown and f"mpiflow {command[0]} --help" in unknown


@pytest.mark.parametrize("verb", ["info", "submit --dry-run"])
def test_a_slip_in_a_job_is_named_as_the_user_wrote_it(verb, small):
    for words, complaint in [
        (["levles", small.path], "levles is neither a file nor a verb: did you mean levels?"),
        (
            ["solve", small.path, "-o", "no/r.h5"],
            r"no/r.h5: cannot write the result: the folder \S+/no does not",
        ),
        (["solve", small.path, "--partition", "metsi"], "metsi: No such file .*a partition is .*metis"),
    ]:
        assert re.search(complaint, mpiflow(*verb.split(), *words, status=2).stderr)


def test_info_passes_on_an_interval_for_the_checkpoint_that_submit_names(small):
    command = answer("info", "solve", small.path, "--checkpoint-every", "5m")["submit"]
    assert "--checkpoint-every=300" in mpiflow(*shlex.split(command)[1:], "--dry-run").stdout


def test_a_batch_has_work_for_no_more_ranks_than_questions(here):
    (here / "arcs.csv").write_text("tail,head,capacity\na,b,3\nb,c,2\n")
    (here / "pairs.csv").write_text("source,sink\na,b\na,c\n")
    assert answer("info", "batch", "arcs.csv", "--pairs", "pairs.csv", "--ranks", 64)["ranks_at_work"] == 2


def test_more_trees_are_expected_the_nearer_the_threshold_is_to_the_level_of_a_plateau():
    np.save("noise.npy", np.random.default_rng(0).normal(128, 30, (60, 70, 80)).round().astype(np.uint8))
    on_it, beside_it, far_from_it = (
        plan_of(f"segment noise.npy --threshold {threshold} --smoothness 40").estimate(1).rank_bytes
        for threshold in (128, 124, 100)
    )
    assert on_it > beside_it > far_from_it
    assert 9 < (on_it - far_from_it) / (60 * 70 * 80) < 12  # a cell's node in a tree takes 12 bytes


@pytest.mark.parametrize("is_large", [False, True])
def test_only_values_with_many_digits_are_expected_to_take_64_bits(is_large, monkeypatch):
    z, y, x = np.indices((12, 30, 30)).reshape(3, -1)
    value = np.random.default_rng(0).normal(0, 100, len(x))
    for name, values in {"whole": value.round(), "cents": value.round(2), "floats": value}.items():
        write_table(f"{name}.parquet", {"x": x, "y": y, "z": z, "value": values})
    if is_large:
        take_samples(monkeypatch)
    whole, cents, floats = (
        plan_of(f"pit {name}.parquet -o pit.parquet").estimate(1).rank_bytes
        for name in ("whole", "cents", "floats")
    )
    assert cents == pytest.approx(whole, abs=12 * len(x)) and floats > cents + 50 * len(x)


def test_one_large_row_group_is_read_by_one_rank():
    rows = np.arange(100_000)
    table = pyarrow.table({"tail": [f"from-{k}" for k in rows], "head": [f"to-{k}" for k in rows]})
    by_groups = {}
    for groups in (1, 100):
        pyarrow.parquet.write_table(table, "arcs.parquet", row_group_size=len(rows) // groups)
        plan = plan_of("solve arcs.parquet --source from-0 --sink to-0")
        by_groups[groups] = plan.estimate(1).rank_bytes, plan.estimate(64, may_shrink=False).rank_bytes
    assert by_groups[1][0] == by_groups[100][0] and by_groups[1][1] > by_groups[100][1] + 100 * len(rows)
