"""A table in many files is the table of their rows, in the order of their names."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from ranks import WORLD, few_open_files, on_first_rank, whole

import mpiflow

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("tiny_pieces")]


RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.integers(0, 50, (300, 3)), columns=["src", "dst", "capacity"])


def parquet(frame):
    frame.to_parquet(file := io.BytesIO(), row_group_size=7, index=False)
    return file.getvalue()


WRITERS = {
    "csv": lambda frame, k: frame.to_csv(index=False).encode(),
    "csv with one header": lambda frame, k: frame.to_csv(index=False, header=k == 0).encode(),
    "tsv without a header": lambda frame, k: frame.to_csv(sep="\t", index=False, header=False).encode(),
    "every other one packed": lambda frame, k: (gzip.compress if k % 2 else bytes)(
        frame.to_csv(index=False).encode()
    ),
    "other line ends": lambda frame, k: frame.to_csv(index=False, lineterminator="\r\n"[k % 2 :]).encode(
        "utf-8-sig"
    ),
    "quoted breaks": lambda frame, k: frame.assign(note="a\nb").to_csv(index=False).encode(),
    "parquet": lambda frame, k: parquet(frame.iloc[:, :: 1 - k % 2 * 2]),
    "json lines": lambda frame, k: frame.to_json(orient="records", lines=True).encode(),
    "json records": lambda frame, k: gzip.compress(frame.to_json(orient="records").encode()),
}


def write_shards(folder, kind, cuts):
    def write():
        for k, (start, stop) in enumerate(zip([0, *cuts], [*cuts, len(FRAME)], strict=True)):
            (part := folder / f"year={2000 + k // 10}").mkdir(exist_ok=True)
            (part / f"part-{k:05}").write_bytes(WRITERS[kind](FRAME[start:stop], k))
            (part / f".part-{k:05}.crc").write_text("crc")
        (folder / "_SUCCESS").touch()
        return sorted(folder.glob("*/part-*"))

    return on_first_rank(write)


def rows_in(path):
    graph = mpiflow.read_graph(path, need_terminals=False, comm=WORLD)
    return np.c_[whole(graph.ids_of(graph.tail)), whole(graph.ids_of(graph.head)), whole(graph.capacity)]


@pytest.mark.parametrize("cuts", [[250], [9, 9, 10, *range(20, 300, 6)]], ids=["two", "many"])
@pytest.mark.parametrize("kind", WRITERS)
def test_shards_give_their_concatenation(kind, cuts, folder, caplog):
    files = write_shards(folder, kind, cuts)
    rows_in(folder)  # loads the kernels and the libraries
    with few_open_files(12):
        for path in (folder, folder / "*" / "part-*", files):
            assert np.array_equal(rows_in(path), FRAME.to_numpy())
    assert not caplog.text


@pytest.mark.parametrize(
    ("kind", "spoil", "message"),
    [
        ("csv", lambda content: content.replace(b"src,dst", b"dst,src"), ":1: this shard has other columns"),
        ("csv", lambda content: content + b"1,2,x\n", ":202: capacity 'x'"),
        (
            "tsv without a header",
            lambda content: content.replace(b"\n", b"\t1\n"),
            ":1: this shard has other",
        ),
        ("every other one packed", lambda content: content[:-9], ": .*cut off"),
        ("parquet", lambda content: content[:-9], ": .*cut off"),
        ("parquet", lambda _: parquet(FRAME.rename(columns={"dst": "to"})), ": this shard has other columns"),
        ("json lines", lambda content: content[:-9], ":200: .*cut off"),
        ("json lines", lambda content: content.replace(b"dst", b"to"), ": row 1: column 'dst' has no value"),
    ],
)
def test_a_bad_shard_is_named(kind, spoil, message, folder):
    bad = write_shards(folder, kind, [50, 250])[1]
    on_first_rank(lambda: bad.write_bytes(spoil(bad.read_bytes())))
    with pytest.raises(mpiflow.InputError, match=f"part-00001{message}"):
        rows_in(folder)


def test_a_plain_shard_that_ends_within_a_line_draws_a_warning(folder, caplog):
    bad = write_shards(folder, "csv", [50, 250])[1]
    on_first_rank(lambda: bad.write_bytes(bad.read_bytes()[:-1]))
    rows_in(folder)
    assert "part-00001: its last line has no end" in WORLD.bcast(caplog.text)


def test_folders_that_hide_a_column_or_deleted_rows_are_refused(folder):
    write_shards(folder, "csv", range(10, 300, 10))
    on_first_rank(
        lambda: [one.rename(folder / one.name.replace("year", "src")) for one in list(folder.glob("year=*"))]
    )
    with pytest.raises(mpiflow.InputError, match="'src' is in the folders' names"):
        rows_in(folder)
    on_first_rank((folder / "_delta_log").mkdir)
    with pytest.raises(mpiflow.InputError, match="Delta Lake"):
        rows_in(folder)
    with pytest.raises(mpiflow.InputError, match="no file of a graph"):
        rows_in(folder / "*.parquet")
