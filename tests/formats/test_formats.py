import bz2
import gzip
import io
import lzma
import re

import h5py
import numpy as np
import pytest
from ranks import WORLD, on_first_rank, saved_file, spread, whole
from reference import dimacs_text, random_case
from scipy import io as scipy_io
from scipy import sparse

import mpiflow
from mpiflow.formats import files
from mpiflow.graph.ids import id_text
from mpiflow.library.graph import record_of

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("tiny_pieces")]


DIMACS = "c a sample\np max 4 5\nn 1 s\nn 4 t\na 1 2 1000\na 1 3 2.5\na 2 3 0.25\na 2 4 7\na 3 4 1000\n"
CSV = "tail,head,capacity\n1,2,1000\n1,3,2.5\n2,3,0.25\n2,4,7\n3,4,1000\n"
ARCS = [("1", "2", 1000), ("1", "3", 2.5), ("2", "3", 0.25), ("2", "4", 7), ("3", "4", 1000)]

SAVED_AS = {
    "plain": str,
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf16 without mark": lambda text: text.encode("utf-16-be"),
    "ctrl-z": lambda text: text + "\x1a",
    "ctrl-z on the last line": lambda text: text.rstrip() + "\x1a",
    "no final newline": str.rstrip,
    "padding": lambda text: re.sub(r"([ ,\n])", " \\1\u00a0 ", text),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n"),
    "upper case": str.upper,
    "title": lambda text: "Road network 2026\n\n" + text,
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "exponents": lambda text: text.replace("1000", "1e3").replace("0.25", "2.5E-1"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz of utf16": lambda text: lzma.compress(text.encode("utf-16")),
}


def read(folder, content, **options):
    return mpiflow.read_graph(
        saved_file(folder / "graph.dat", content), **{"need_terminals": False, **options}, comm=WORLD
    )


def arcs_of(graph):
    tail, head = (map(id_text, whole(graph.ids_of(ends))) for ends in (graph.tail, graph.head))
    return list(zip(tail, head, whole(graph.capacity).tolist(), strict=True))


@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.parametrize("text", [DIMACS, CSV], ids=["dimacs", "csv"])
def test_files_as_people_save_them(text, way, folder):
    assert arcs_of(read(folder, SAVED_AS[way](text))) == ARCS


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (
            "# SNAP\n# FromNodeId\tToNodeId\n10\t7\n7\t900000000000\n",
            {},
            [("10", "7", 1), ("7", "900000000000", 1)],
        ),
        ("1 2 3 1700000000\n2 -3 4 1700000001 # late\n", {}, [("1", "2", 3), ("2", "-3", 4)]),
        ("1 2 0,5\n2 3 1,5\n", {}, [("1", "2", 0.5), ("2", "3", 1.5)]),
        ("1.0e+00 2.0e+00 5.0e+00\n", {}, [("1", "2", 5)]),
        ('from,to,weight\nNew York,"Zürich, ""ZH""",inf\n', {}, [("New York", 'Zürich, "ZH"', np.inf)]),
        ("s,1,5\n1,2,3\n2,t,4\n", {}, [("s", "1", 5), ("1", "2", 3), ("2", "t", 4)]),
        ("e\u0301,b,1\n", {}, [("\u00e9", "b", 1)]),
        ("a b\nb c\n", {}, [("a", "b", 1), ("b", "c", 1)]),
        ("left,right\na,b\n", {"header": True}, [("a", "b", 1)]),
        (",cost,Target,Source,Capacity (Mb/s)\n0,9,2,1,5\n", {}, [("1", "2", 5)]),
        ("a,b,lanes,speed\n1,2,3,50\n", {"columns": ["b", "a", 3]}, [("2", "1", 3)]),
        ("source,target,label\n1,2,x\n,,\n", {}, [("1", "2", 1)]),
        ("sep=;\nu;v;cap\n1;2;1.234,5\n", {}, [("1", "2", 1234.5)]),
        ("1;2;1.234\n", {"decimal": "."}, [("1", "2", 1.234)]),
        ("1 2 5\n3 3 1\n", {"undirected": True}, [("1", "2", 5), ("2", "1", 5), ("3", "3", 1)]),
        ("é,b,1\n".encode("cp1252"), {"encoding": "cp1252"}, [("é", "b", 1)]),
        (f"1 {2**64} {2**63 - 1}\n", {}, [("1", str(2**64), 2**63 - 1)]),
        ("% isolated 2\n3 1\n3\n\n1\n", {}, [("1", "3", 1), ("3", "1", 1)]),
        ("2 1 111 2\n9 8 7 2 5\n\n9 8 7 1 5\n", {}, [("1", "2", 5), ("2", "1", 5)]),
        ("2 1 10\n9 2\n9 1\n", {}, [("1", "2", 1), ("2", "1", 1)]),
        (
            "%%MatrixMarket matrix coordinate pattern symmetric\n2 2 2\n2 1\n1 1\n",
            {},
            [("2", "1", 1), ("1", "2", 1), ("1", "1", 1)],
        ),
    ],
)
def test_dialects(text, options, expected, folder):
    assert arcs_of(read(folder, text, **options)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DIMACS.replace("4 7", "4 -7"), r":8: capacity '-7' is negative"),
        (DIMACS.replace("4 7", "4 NaN"), r":8: capacity 'NaN' is not a number"),
        (DIMACS.replace("4 7", "4 1_0"), r":8: capacity '1_0' is not a number"),
        (DIMACS.replace("a 3 4", "a 3 5"), r":9: vertex '5' is out of the range 1 to 4"),
        (DIMACS.replace("a 3 4", "a 0 4"), r":9: vertex '0' is out of the range"),
        (DIMACS.replace("a 2 4 7", "a 2 4"), r":8: expected `a TAIL HEAD CAPACITY`"),
        (DIMACS.replace("a 3 4 1000\n", ""), r":2: the header promises 5 arcs, but the file has 4"),
        (DIMACS.replace("n 4 t\n", ""), "no sink is given"),
        (DIMACS.replace("n 4 t", "n 1 t"), "vertex 1 is both source and sink"),
        (DIMACS.replace("max 4", f"max {10**15}"), r":2: .* past the limit"),
        (DIMACS.replace("max", "min"), r":2: expected `p max`"),
        (DIMACS + "c " + "x" * 2**21, r":10: the line is longer"),
        (gzip.compress(DIMACS.encode())[:-12], "damaged or cut off"),
        (CSV.replace("2.5", "2,5"), r":3: expected 3 fields"),
        (CSV.replace("2,4,7", "2,,7"), r":5: vertex '' is empty"),
        ("1;2;1.234\n", ":1: capacity '1.234' is ambiguous.*--decimal"),
        ("a,b,lanes,speed\n1,2,3,50\n", ":1: any of .*--columns"),
        ("é,b,1\n".encode("cp1252"), ":1: .*--encoding"),
        ("1,2,3\n#REF!,3,4\n2,4,5\n", ":2: .*spreadsheet error"),
        ("1,2,3\n2,NaN,4\n", ":2: .*missing value"),
        ("to,weight,road\na,1,x\n", ":1: .*--columns"),
        ("3 3\n2 3\n1 3\n1 2\n", "--format"),
        ("3 1\n2\n3\n\n", "not listed alike"),
        ("", "empty"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_bad_files_name_the_cause(text, message, folder, monkeypatch):
    if len(text) > 1000:
        monkeypatch.undo()
    with pytest.raises(mpiflow.InputError, match=f"graph.dat.*{message}"):
        read(folder, text, need_terminals=True)


def test_terminals_in_the_files_own_ids(folder):
    text = 'b,"x,y",3\na,"x,y",4\n"x,y",z,9\n'
    graph = read(folder, text, source="a,b", sink="x,y")
    result = mpiflow.solve(graph)
    assert result.value == 7
    assert whole(result.vertex_id[result.source_side]).tolist() == [b"a", b"b"]
    with pytest.raises(mpiflow.InputError, match="source 'q' is not a vertex"):
        read(folder, text, source=["a", "q"], sink="z")


@pytest.mark.parametrize("name", ["g.max", "g.max.xz", "g.mtx", "g.csv", "g.tsv.gz", "g.npz", "g.h5"])
def test_round_trips(name, folder):
    for seed in range(1, 7):
        case = random_case(seed)
        case = case._replace(capacity=case.capacity / 7 if seed % 2 else case.capacity)
        files.write_graph(folder / name, record_of(graph := spread(case)), files.format_for(name))
        first = int("max" in name or "mtx" in name)
        if len(case.tail) and {case.source, case.sink} <= {*case.tail, *case.head}:
            again = mpiflow.read_graph(folder / name, need_terminals="npz" not in name, comm=WORLD)
            assert arcs_of(again) == [
                (str(int(u) + first), str(int(v) + first), c) for u, v, c in arcs_of(graph)
            ]
            assert "npz" in name or again.ids_of(again.sinks).tolist() == [case.sink + first]


def test_metis_round_trip(folder):
    for seed in range(6):
        graph = read(folder, dimacs_text(random_case(seed)), undirected=True)
        files.write_graph(folder / "g.graph", record_of(graph), "metis")
        again = mpiflow.read_graph(folder / "g.graph", comm=WORLD)
        first, second = mpiflow.solve(graph), mpiflow.solve(again)
        assert (first.value, first.source_side.tolist()) == (second.value, second.source_side.tolist())
    with pytest.raises(mpiflow.InputError, match="undirected"):
        files.write_graph(folder / "g.graph", record_of(read(folder, DIMACS)), "metis")


@pytest.mark.parametrize("name", ["g.csv", "g.h5"])
def test_names_survive_a_round_trip(name, folder):
    graph = read(folder, '"#1","a ""b"", c",2\n"a ""b"", c",Zürich,3\n', source="#1", sink="Zürich")
    files.write_graph(folder / name, record_of(graph), files.format_for(name))
    again = mpiflow.read_graph(folder / name, comm=WORLD)
    assert (arcs_of(again), again.fingerprint()) == (arcs_of(graph), graph.fingerprint())


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "mtx"])
def test_files_that_scipy_writes(layout, folder):
    matrix, file = sparse.random_array((30, 30), density=0.2, rng=0), io.BytesIO()
    scipy_io.mmwrite(file, matrix) if layout == "mtx" else sparse.save_npz(file, matrix.asformat(layout))
    graph = read(folder, WORLD.bcast(file.getvalue()))
    found = sparse.coo_array((whole(graph.capacity), (whole(graph.tail), whole(graph.head))), (30, 30))
    assert np.array_equal(found.toarray(), matrix.toarray())


def test_a_users_hdf5_graph(folder):
    def write(head):
        with h5py.File(folder / "g.h5", "w") as file:
            file.update(tail=np.array([0, 1], ">u2"), head=head, capacity=np.array([2.5, 1.5], np.float32))
            file.attrs.update(num_vertices=3, source=0, sink=2)

    on_first_rank(lambda: write([1, 2]))
    assert mpiflow.solve(mpiflow.read_graph(folder / "g.h5", comm=WORLD)).value == 1.5
    on_first_rank(lambda: write([1, 3]))
    with pytest.raises(mpiflow.InputError, match="g.h5: arc 1: head 3 is out of range"):
        mpiflow.read_graph(folder / "g.h5", comm=WORLD)


@pytest.mark.parametrize("name", ["g.max", "g.graph", "g.mtx", "g.csv", "g.csv.gz", "g.npz", "g.h5"])
def test_mutated_files_give_an_answer_or_a_clear_error(name, folder):
    files.write_graph(folder / name, record_of(read(folder, DIMACS, undirected=True)), files.format_for(name))
    original, rng, refused = WORLD.bcast((folder / name).read_bytes()), np.random.default_rng(0), 0
    insertions = [
        b"",
        b"",
        b"\n",
        b" ",
        b",",
        b"-",
        b"9" * 25,
        b"e",
        b'"',
        b"\xff",
        b"\0",
        b"0",
        b"7",
        b".",
        b"#",
    ]
    for _ in range(60):
        content = bytearray(original)
        for position in rng.integers(0, len(content), rng.integers(1, 4)):
            content[position : position + rng.choice([0, 1, 1, 5, 10**6])] = insertions[
                rng.integers(len(insertions))
            ]
        try:
            result = mpiflow.solve(read(folder, bytes(content), source=1, sink=3, need_terminals=True))
            assert result.lower_bound <= result.value <= result.upper_bound
        except mpiflow.InputError as error:
            assert "graph.dat" in str(error) or "too large" in str(error)
            refused += 1
    assert refused > 10


def test_a_header_that_names_one_column_is_refused(folder):
    with pytest.raises(mpiflow.InputError, match=r"graph.dat:1: the header names only one column"):
        read(folder, ",5\n1,2\n2,3\n", header=True)


def test_a_doubt_about_a_matrix_names_the_line_of_the_entry(folder, heard):
    read(folder, ",a,b,c\na,0,2,3\nb,0,0,1.500\nc,0,0,0\n")
    assert "graph.dat:3: the point in" in heard()
