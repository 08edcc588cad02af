"""The records of the formats: that they agree with the lists outside them, and that their sizes are right."""

import io
import struct
import sys

import numpy as np
import pandas as pd
import pytest
from shell import run

import mpiflow
from mpiflow.formats import FORMATS, WRITTEN_FORMATS, files
from mpiflow.formats.registry import REGISTRY
from mpiflow.formats.sizes import peek_size
from mpiflow.library.graph import record_of
from mpiflow.parallel.team import Team
from mpiflow.storage import suffixes

# A ring in which each vertex has an arc to the next three.
NUM_VERTICES = 300
TAIL = np.arange(NUM_VERTICES).repeat(3)
HEAD = (TAIL + np.tile([1, 2, 3], NUM_VERTICES)) % NUM_VERTICES
CAPACITY = 1 + np.arange(len(TAIL)) % 7


def read(path, **options):
    return record_of(mpiflow.read_graph(path, need_terminals=False, comm=Team(), **options))


def write_with_mpiflow(path):
    """Write the ring with its opposite arcs, which METIS needs, in the format of the suffix."""
    arcs = np.r_[TAIL, HEAD], np.r_[HEAD, TAIL], np.r_[CAPACITY, CAPACITY]
    mpiflow.Graph.from_arcs(*arcs, source=0, sink=150, comm=Team()).save(path)


def write_symmetric_matrix(path):
    header = (
        f"%%MatrixMarket matrix coordinate pattern symmetric\n{NUM_VERTICES} {NUM_VERTICES} {len(TAIL)}\n"
    )
    path.write_text(header + "".join(f"{v + 1} {u + 1}\n" for u, v in zip(TAIL, HEAD, strict=True)))


def write_bbk(path):
    header = struct.pack("<3sBBQQQ", b"BBQ", 5, 5, NUM_VERTICES, 2, len(TAIL))
    terminals = struct.pack("<QiiQii", 0, 9, 0, 150, 0, 9)
    links = (struct.pack("<QQii", u, v, c, c) for u, v, c in zip(TAIL, HEAD, CAPACITY, strict=True))
    path.write_bytes(header + terminals + b"".join(links))


def write_parquet(path, rows=slice(None)):
    pd.DataFrame({"tail": TAIL, "head": HEAD, "capacity": CAPACITY})[rows].to_parquet(file := io.BytesIO())
    path.write_bytes(file.getvalue())


def write_parquet_shards(folder):
    folder.mkdir()
    for start in (0, 300, 600):
        write_parquet(folder / f"part-{start}", slice(start, start + 300))


# For each file: its format, and the function that writes it.
SIZED_FILES = {
    "g.max": ("dimacs", write_with_mpiflow),
    "g.max.gz": ("dimacs", write_with_mpiflow),
    "g.graph": ("metis", write_with_mpiflow),
    "g.mtx": ("mtx", write_with_mpiflow),
    "symmetric.mtx": ("mtx", write_symmetric_matrix),
    "g.h5": ("hdf5", write_with_mpiflow),
    "g.bbk": ("bbk", write_bbk),
    "g.parquet": ("parquet", write_parquet),
    "shards": ("parquet", write_parquet_shards),
}


def test_the_names_for_help_are_those_of_the_records():
    assert sorted(FORMATS) == sorted(format.name for format in REGISTRY)
    assert sorted(WRITTEN_FORMATS) == sorted(format.name for format in REGISTRY if format.write)


def test_no_two_formats_share_a_name_or_a_suffix():
    claimed = [word for one in REGISTRY for word in (one.name, *one.suffixes, *one.generic_suffixes)]
    assert len(set(claimed)) == len(claimed)


@pytest.mark.parametrize("format", REGISTRY, ids=lambda format: format.name)
def test_the_check_of_outputs_knows_the_suffixes_of_each_format(format):
    """storage/ lies below formats/, so it has its own table of suffixes, for graphs and all other files."""
    if not format.write:
        for suffix in format.suffixes:
            assert suffixes.format_named(f"g{suffix}") in (format.name, "other")
            assert files.format_for(f"g{suffix}") is None
        return
    for suffix in format.suffixes + format.generic_suffixes:
        assert files.format_to_write(f"g{suffix}", None) == format.name
    with pytest.raises(mpiflow.InputError) as refusal:
        files.format_to_write("g.xlsx", format.name)
    assert str(refusal.value).endswith(f"end its name in {' or '.join(format.suffixes)}")


def test_every_size_estimator_is_tested():
    tested = {name for name, _ in SIZED_FILES.values()}
    assert tested == {format.name for format in REGISTRY if format.estimate_size}


@pytest.mark.parametrize("name", SIZED_FILES)
def test_the_estimated_size_is_close_to_the_size_that_is_read(name, tmp_path):
    format_name, write = SIZED_FILES[name]
    write(tmp_path / name)
    graph = read(tmp_path / name)
    assert graph.origin["format"] == format_name
    assert peek_size(tmp_path / name) == pytest.approx((graph.num_vertices, graph.num_arcs), rel=0.05)


def test_the_header_of_a_saved_grid_gives_its_size(tmp_path):
    weights = np.where(np.arange(1600).reshape(40, 40) < 800, 1, -1)
    mpiflow.Graph.from_grid(weights, 2, comm=Team()).save(tmp_path / "g.h5")
    graph = read(tmp_path / "g.h5")
    assert peek_size(tmp_path / "g.h5") == (graph.num_vertices, graph.num_arcs)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("g.csv", b"tail,head,capacity\n1,2,3\n"),
        ("counted.txt", b"3 2\n1 2 5\n2 3 5\n"),
        ("dense.mtx", b"%%MatrixMarket matrix array real general\n2 2\n0\n1\n1\n0\n"),
        ("bad.max", b"p max many 5\n"),
        ("bad.h5", b"\x89HDF\r\n\x1a\n"),
        ("bad.parquet", b"PAR1\0"),
        ("empty.max", b""),
    ],
)
def test_a_file_whose_header_tells_nothing_has_no_estimate(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    assert peek_size(tmp_path / name) is None


def test_options_and_shards_rule_out_formats(tmp_path):
    metis_text = "3 2\n2\n1 3\n2\n"
    (tmp_path / "g").write_text(metis_text)
    assert read(tmp_path / "g").origin["format"] == "metis"
    for options in ({"columns": [1, 2]}, {"delimiter": "space"}):
        with pytest.raises(mpiflow.InputError, match="not a graph format"):
            read(tmp_path / "g", **options)

    (tmp_path / "g.adjlist").write_text("1 2 3\n2 3 4\n")
    assert read(tmp_path / "g.adjlist", delimiter="space").origin["format"] == "adjlist"
    assert read(tmp_path / "g.adjlist", columns=[1, 2]).origin["format"] == "edgelist"

    for text, message in (
        (metis_text, "not a graph format"),
        ("p max 2 1\na 1 2 3\n", "a: only tables of arcs can come in shards, and this is read as dimacs"),
        ('{"links": [{"source": 1, "target": 2}]}\n', "a: only tables .* read as json"),
    ):
        for name in "ab":
            (tmp_path / name).write_text(text)
        with pytest.raises(mpiflow.InputError, match=message):
            read([tmp_path / "a", tmp_path / "b"])


def test_the_formats_import_their_libraries_only_when_they_need_them():
    code = """if True:
        import sys
        import mpiflow.formats
        assert not {"numpy", "numba", "h5py"} & set(sys.modules)
        import mpiflow.formats.files, mpiflow.formats.sizes
        print(sorted({"pyarrow", "networkx", "defusedxml", "scipy.sparse"} & set(sys.modules)))
    """
    assert run([sys.executable, "-c", code]).stdout == "[]\n"
