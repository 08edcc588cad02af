"""One graph, as other programs export it, and the doubts that a reader must name."""

import csv
import gzip
import io
import json
import os
import re
import struct
import sys
import zipfile
from decimal import Decimal

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zstandard
from ranks import WORLD, saved_file, whole
from scipy import io as scipy_io

import mpiflow
from mpiflow.formats import files
from mpiflow.graph.ids import id_text
from mpiflow.library.graph import record_of
from mpiflow.text import containers

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("tiny_pieces")]


ROWS = [(1, 2, 12), (1, 3, 25), (2, 3, 3), (2, 4, 9), (3, 4, 11), (3, 5, 14), (4, 5, 31), (4, 2, 6)]
ARCS = sorted((str(u), str(v), c) for u, v, c in ROWS)
BOTH_WAYS = sorted(ARCS + [(v, u, c) for u, v, c in ARCS])
UNIT = [(u, v, 1) for u, v, _ in ARCS]
FRAME = pd.DataFrame(ROWS, columns=["source", "target", "capacity"])


def rows(pattern, header=""):
    return header + "".join(
        pattern.format(u=u, v=v, c=c, k=k, n=k + 1) + "\n" for k, (u, v, c) in enumerate(ROWS)
    )


def written(write, *arguments, **options):
    write(*arguments[:1], file := io.BytesIO(), *arguments[1:], **options)
    return file.getvalue()


def network(kind=nx.DiGraph, scale=1):
    return kind(
        [(u, v, {"capacity": c * scale, "weight": 7}) for u, v, c in ROWS[: 8 if kind is nx.DiGraph else 7]]
    )


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def long_window(content):
    packer = zstandard.ZstdCompressor(
        compression_params=zstandard.ZstdCompressionParameters(window_log=28)
    ).compressobj()
    return packer.compress(content) + packer.flush()


def dense():
    matrix = np.zeros((5, 5), int)
    matrix[FRAME.source - 1, FRAME.target - 1] = FRAME.capacity
    return matrix


def matrix_market(matrix):
    scipy_io.mmwrite(file := io.BytesIO(), matrix)
    return file.getvalue()


def read(folder, content, name="graph.dat", **options):
    path = saved_file(folder / name, WORLD.bcast(content))
    return mpiflow.read_graph(path, need_terminals=False, comm=WORLD, **options)


def arcs_of(graph):
    tail, head = (map(id_text, whole(graph.ids_of(ends))) for ends in (graph.tail, graph.head))
    return sorted(zip(tail, head, whole(graph.capacity).tolist(), strict=True))


def warnings(caplog):
    return WORLD.bcast(caplog.text)


CSV = rows("{u},{v},{c}", "from,to,capacity\n")
TNTP = rows(
    "\t{u}\t{v}\t{c}\t1\t0.15;",
    "<NUMBER OF LINKS> 8\n<FIRST THRU NODE> 1\n<END OF METADATA>\n\n~\tinit\tterm\tcapacity\tlength\tb\t;\n",
)
SETTLED = {
    "pandas index": FRAME.to_csv(),
    "pandas index and numbered columns": pd.DataFrame(ROWS).to_csv(),
    "index saved twice": rows("{k},{u},{v},{c}", "Unnamed: 0,a,b,capacity\n"),
    "id column": rows("{n},{u},{v},{c}", "pipe,start_node,end_node,capacity\n"),
    "R row names": rows('"{n}" {u} {v} {c}', '"from" "to" "capacity"\n'),
    "header in a comment": rows("{u} {v} {k} {c}", "# made today\n# from to length capacity\n"),
    "prose in a comment": rows("{u} {v} {c}", "# capacity of roads\n"),
    "capacity with a unit": rows("{u},{v},{k},{c}", "source,target,weight,capacity_mw\n"),
    "capacity in German": rows("{u};{v};{k};{c}", "Von;Nach;Länge;Kapazität\n"),
    "lower bounds of zero": rows("{u},{v},0,{c}", "from,to,lower_bound,capacity\n"),
    "semicolons in a field": rows('{u},{v},{c},"A1;A2"', "u,v,capacity,ref\n"),
    "bare semicolons in a field": rows("{u},{v},{c},A1;A2", "u,v,capacity,ref\n"),
    "count line": rows("{u} {v} {c}", "5 8\n"),
    "arc that was commented out": rows("{u},{v},{c}") + "#1,5,9\n",
    "quoted line break": rows('{u},{v},{c},"was:\n1,5,9,shut"', "from,to,capacity,note\n"),
    "Fortran": rows("{u} {v} {c}.0D+00"),
    "padded ids": rows("0{u},0{v},{c}"),
    "labelled matrix": pd.DataFrame(dense(), range(1, 6), range(1, 6)).to_csv(),
    "dense Matrix Market": matrix_market(dense()),
    "NetworkX edge list": written(nx.write_edgelist, network()),
    "NetworkX edge list of numpy numbers": written(nx.write_edgelist, network(scale=np.float64(1))),
    "GraphML": written(nx.write_graphml, network()),
    "GML": written(nx.write_gml, network()),
    "JSON": json.dumps(nx.node_link_data(network())),
    "Pajek": rows("{u} {v} {c}", "*Vertices 5\n*Arcs\n"),
    "TNTP": TNTP,
    "Parquet": written(pd.DataFrame.to_parquet, FRAME, row_group_size=3),
    "zstd": zstandard.compress(CSV[:30].encode()) + zstandard.compress(CSV[30:].encode()),
    "leading year": rows("2023,{u},{v},{c}", "year,seller,buyer,value\n"),
    "one unit": rows("{u},{v},{c},MW", "from,to,capacity,capacity_unit\n"),
    "directed rows": rows("{u},{v},{c},t", "from,to,capacity,directed\n"),
    "ids with a hash": rows("P{n},{u},{v},{c}", "id,from,to,capacity\n").replace("P3", "#3"),
    "ids of two numbers": rows("{u} {v},{u},{v},{c}", "link_id,from_node_id,to_node_id,capacity\n"),
    "repeated header": CSV.replace("\n3,4", "\nfrom,to,capacity\n3,4"),
    "pivot table": FRAME.pivot(index="source", columns="target", values="capacity").iloc[:, ::-1].to_csv(),
    "GML with exponents": written(nx.write_gml, network()).replace(b"capacity 12", b"capacity 120e-01"),
    "nested JSON": json.dumps(
        {"edges": [{"source": u, "target": v, "data": {"capacity": c}} for u, v, c in ROWS]}
    ),
    "JSON records": FRAME.to_json(orient="records"),
    "JSON lines": FRAME.to_json(orient="records", lines=True),
    "Parquet of decimals": written(pd.DataFrame.to_parquet, FRAME.map(Decimal)),
    "Parquet of padded text": written(pd.DataFrame.to_parquet, FRAME.map("{:<4}".format)),
    "zstd with a long window": long_window(CSV.encode()),
    "zip": zipped(**{"a.csv": CSV, "__MACOSX/._a.csv": "x"}),
}


@pytest.mark.parametrize("kind", SETTLED)
def test_a_file_that_settles_its_meaning_is_read_right_and_quietly(kind, folder, caplog):
    assert arcs_of(read(folder, SETTLED[kind])) == ARCS
    assert not warnings(caplog)


@pytest.mark.parametrize(
    "content",
    [
        rows("{u} {v} {c}", "% sym posweighted\n% 8 5 5\n"),
        rows("{u},{v},Undirected,{k},,{c}", "Source,Target,Type,Id,Label,Weight\n"),
        rows("{u},{v},{c},f", "from,to,capacity,directed\n"),
        rows("{u},{v},{c},TRUE", "from,to,capacity,is_undirected\n"),
        rows("{u} {v} {c}", "*Vertices 5\n*Edges\n"),
        rows("{k},{u},{v},{c},{c}", "id,source,target,capacity,reverse_capacity\n"),
        rows("{u} {v} {c}") + rows("{v} {u} {c}"),
    ],
)
def test_files_that_give_both_directions(content, folder):
    assert arcs_of(read(folder, content)) == BOTH_WAYS


def test_a_negative_capacity_beside_a_reverse_one_means_no_arc(folder):
    graph = read(folder, "source,target,capacity,reverse_capacity\n1,2,5,-1\n2,3,-1,4\n")
    assert arcs_of(graph) == [("1", "2", 5), ("3", "2", 4)]


@pytest.mark.parametrize("write", [nx.write_graphml, nx.write_gml])
def test_undirected_markup(write, folder):
    graph = read(folder, written(write, network(nx.Graph)), source=1, sink=5)
    assert mpiflow.solve(graph).value == nx.maximum_flow_value(network(nx.Graph), 1, 5)


def test_a_symmetric_dense_matrix(folder):
    matrix = dense() + dense().T
    assert b"symmetric" in matrix_market(matrix)
    expected = [(str(u + 1), str(v + 1), matrix[u, v]) for u, v in np.argwhere(matrix)]
    assert arcs_of(read(folder, matrix_market(matrix))) == expected


@pytest.mark.parametrize(
    ("content", "message", "flags", "settled"),
    [
        (rows("{u},{v},{c}", "u,v,length\n"), ":1: 'length' is taken", {"columns": [1, 2]}, UNIT),
        (rows("{u} {v} 170000010{k}"), "timestamp", {"columns": [1, 2]}, UNIT),
        (rows("{u},{v},{c} MW", "u,v,power\n"), "every capacity is 1", {"columns": [1, 2]}, UNIT),
        (rows("{u},{v},${c}", "u,v,amount\n"), "every capacity is 1.*'amount'", {"columns": [1, 2]}, UNIT),
        (
            rows("{u},{v},{c},W{k}", "u,v,capacity,unit\n"),
            ":3: 'unit' is ignored",
            {"columns": [1, 2, 3]},
            ARCS,
        ),
        (
            rows("{u},{v},{c},no", "u,v,capacity,oneway\n"),
            ":2: 'oneway' is 'no'",
            {"undirected": True},
            BOTH_WAYS,
        ),
        (rows("EU,{u},{v},{c}", "region,a,b,capacity\n"), "'a', 'b' look more", {"columns": [2, 3, 4]}, ARCS),
        *(
            (f"a,{name},1\n", doubt, {"ids": "names"}, [("a", name, 1)])
            for name, doubt in (("NA", "missing"), ("NULL", "missing"), ("Total", "totals"), ("A", "in case"))
        ),
        (rows("{u} {v} 0 {c}"), "4 unnamed columns", {"columns": [1, 2, 4]}, ARCS),
        (rows("{k},{u},{v}"), "number the rows", {"columns": [2, 3]}, UNIT),
        (rows("{u},{v},{c}", "0,1,2\n"), ":1: .*--header", {"header": True}, ARCS),
        (rows("{u} {v}", "5 8\n"), ":1: .*count", {"header": True}, UNIT),
        (rows("{u} {v} {c}", "# Undirected graph\n"), ":1: .*--undirected", {"undirected": True}, BOTH_WAYS),
        ("5,01,5\n1,9,4\n", "'01'", {"ids": "names"}, [("1", "9", 4), ("5", "01", 5)]),
        ("5,1E2,5\n100,9,4\n", "'1E2'", {"ids": "names"}, [("100", "9", 4), ("5", "1E2", 5)]),
        (
            "a\tb\t1.500\nb\tc\t375\n",
            ":1: .*--decimal",
            {"decimal": ","},
            [("a", "b", 1500), ("b", "c", 375)],
        ),
    ],
)
def test_a_doubt_is_named_and_a_flag_settles_it(content, message, flags, settled, folder, caplog):
    read(folder, content)
    assert WORLD.bcast(bool(re.search(f"warning: .*graph.dat.*{message}", caplog.text)))
    caplog.clear()
    assert arcs_of(read(folder, content, **flags)) == settled
    assert not warnings(caplog)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (rows("{k},{u},{v},{c}"), "--columns 2,3,4"),
        (rows("{n},{u},{v},{c}", "pipe,a,b,capacity\n"), "'pipe' may number the rows"),
        (rows("{u},{v},{c}", "from,to\n"), "one field fewer"),
        (rows("{u},{v},{c},{k}", "from,to,capacity_summer,capacity_winter\n"), "any of"),
        (rows("{u},{v},{c} MW", "from,to,capacity_mw\n"), ":2: capacity '12 MW'"),
        (rows("{u},{v},", "from,to,limit\n"), ":2: .*'limit'"),
        (rows("{u},{v},{k},{c}", "from,to,lower,capacity\n"), ":3: .*lower bounds"),
        (rows("{u} {v} {c} 7", "u v capacity length\n1 5  7\n"), ":2: a blank cell"),
        (rows("{u} {v} {c}", "5 9\n"), ":1: .*count the 8 arcs"),
        (pd.DataFrame(dense()).to_csv(header=False, index=False), "--format matrix"),
        ("1 2 3 4\n2 3 4 5\n3 4\n4 5 1 2\n5\n", "--format adjlist"),
        (TNTP.replace("> 8", "> 9"), "promises 9 links"),
        (zipped(**{"[Content_Types].xml": "x"}), "Excel.*CSV"),
        (zipped(a=CSV, b=CSV), "2 files"),
        ("a\tb\t1\nb\t\\N\t2\n", ":2: .*missing value"),
        ("0 0\n1 0\n2 2 0 1\n3 3 0 1 2\n", "MineLib"),
        (" a | b | c\n---+---+---\n 1 | 2 | 3\n(1 row)\n", "psql"),
        (CSV + "to,from,capacity\n", ":10: .*another order"),
        (written(pd.DataFrame.to_parquet, pd.DataFrame({"u": ["a", ""], "v": ["b", "c"]})), "row 1: .*empty"),
        (gzip.compress(b'{"links": [' + b"{}," * 10**7 + b"{}]}"), "expands over"),
        (b"MATLAB 5.0 MAT-file\0", "MATLAB"),
        (b"\x93NUMPY\1\0", "NumPy"),
        ("@nodes\nlabel\n1\n", "LEMON"),
        (SETTLED["zstd"][:-3], "cut off"),
        ('<!DOCTYPE graphml [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><graphml>&b;</graphml>', "entities"),
        (struct.pack("<3sBBQQQ", b"BBQ", 5, 5, 9, 2**40, 2**40), "header promises"),
        ("%%MatrixMarket matrix array real general\n99999 99999\n1\n", "header promises"),
        ("a,b,\x1b[2Jx\nb,c,1\nc,d,1\nd,e,\x07\x1b]0;x\n", r"^[^\x07\x1b]*$"),
    ],
    ids=lambda value: ascii(value)[-25:],
)
def test_refusals(content, message, folder, monkeypatch):
    if len(content) > 10**4:
        monkeypatch.undo()
    with pytest.raises(mpiflow.InputError, match=message):
        read(folder, content)


def test_matrices_and_adjacency_lists_by_name(folder):
    graph = read(folder, pd.DataFrame(dense()).to_csv(header=False, index=False), format="matrix")
    assert arcs_of(graph) == [(str(int(u) - 1), str(int(v) - 1), c) for u, v, c in ARCS]
    assert arcs_of(read(folder, written(nx.write_adjlist, network()), "graph.adjlist")) == UNIT


def test_names_that_look_like_comments_or_differ_in_a_space(folder, caplog):
    graph = read(folder, "from,to,capacity\na,#2 Pump,1\n#2 Pump,b\u00a0c,2\n# a remark\nb c,d,3\n")
    assert arcs_of(graph) == [("#2 Pump", "b c", 2), ("a", "#2 Pump", 1), ("b c", "d", 3)]
    assert not warnings(caplog)
    read(folder, "from,to,capacity\na,b,1\n#2 Pump,b,2\n")
    assert ":3: '#2 Pump' starts a comment" in warnings(caplog)


def test_a_quoted_break_far_down_keeps_the_line_numbers(folder, monkeypatch):
    monkeypatch.setattr("mpiflow.text.file.SAMPLE_BYTES", 100)
    content = (
        rows("{u},{v},{c},x", "from,to,capacity,note\n") + rows("{u},{v},{c},x") * 3 + '1,2,3,"a\n7,8,9,b"\n'
    )
    assert read(folder, content).num_arcs == 33
    with pytest.raises(mpiflow.InputError, match=":36: capacity"):
        read(folder, content + "1,2,x\n")


def test_no_flow_passes_a_zone(folder, caplog):
    content = TNTP.replace("NODE> 1", "NODE> 3")
    assert mpiflow.solve(read(folder, content, source=1, sink=5)).value == 25
    assert not warnings(caplog)
    read(folder, content)
    assert "is honoured only with --source" in warnings(caplog)


@pytest.mark.parametrize(("code", "layout"), [(5, "<Qii <QQii"), (9, "<Qdd <QQdd"), (2, "<QHH4x <QQHH4x")])
@pytest.mark.parametrize("magic", [b"BBQ", b"bbq"])
def test_bbk(magic, code, layout, folder):
    terminal, link = (struct.Struct(one).pack for one in layout.split())
    lists = [terminal(0, 30, 0) + terminal(0, 20, 0) + terminal(4, 0, 99)]
    lists.append(b"".join(link(u - 1, v - 1, c, 0) for u, v, c in ROWS))
    if magic == b"bbq":
        lists = [pa.Codec("snappy").compress(one, asbytes=True) for one in lists]
        lists = [struct.pack("<Q", len(one)) + one for one in lists]
    graph = read(folder, struct.pack("<3sBBQQQ", magic, code, code, 5, 3, 8) + b"".join(lists))
    assert mpiflow.solve(graph).value == nx.maximum_flow_value(network(), 1, 5)


def test_a_missing_extra_is_named(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "zstandard", None)
    with pytest.raises(mpiflow.InputError, match=r"pip install 'mpiflow\[formats\]'"):
        read(folder, SETTLED["zstd"])


@pytest.mark.parametrize("pack", [gzip.compress, zstandard.compress, lambda data: zipped(a=data)])
def test_a_bomb_is_refused(pack, folder, monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(containers, "_FREE_BYTES", 1 << 21)
    with pytest.raises(mpiflow.InputError, match="expands over"):
        read(folder, pack(b"1 2 3\n" * (1 << 22)))


def test_compressed_text_is_opened_by_one_rank(folder, monkeypatch):
    opened = []
    monkeypatch.setitem(containers._STREAMS, b"\x1f\x8b", lambda file: opened.append(1) or gzip.open(file))
    assert arcs_of(read(folder, gzip.compress(CSV.encode()))) == ARCS
    assert bool(opened) == (WORLD.rank == 0)


def test_formulas_stay_text_and_come_back(folder):
    names = ["=1+1", "@x", "'=y", "-a", "+b", "a,=2", "'c"]
    content = "".join(f'"{name}",end,1\n' for name in names).replace("'=y", "''=y")
    graph = read(folder, content, source=names, sink="end")
    assert [tail for tail, _, _ in arcs_of(graph)] == sorted(names)
    files.write_graph(folder / "out.csv", record_of(graph), "edgelist")
    cells = [cell for row in csv.reader((folder / "out.csv").read_text().splitlines()) for cell in row]
    assert not [cell for cell in cells if cell[0] in "=+-@"]
    assert mpiflow.read_graph(folder / "out.csv", comm=WORLD).fingerprint() == graph.fingerprint()


def test_graphml_goes_by_names_if_the_terminals_do(folder):
    named = nx.relabel_nodes(network(), "n{}".format)
    nx.set_node_attributes(named, {node: f"Pump {node}" for node in named}, "name")
    for form in ("n{}", "Pump n{}"):
        graph = read(folder, written(nx.write_graphml, named), source=form.format(1), sink=form.format(5))
        assert mpiflow.solve(graph).value == nx.maximum_flow_value(network(), 1, 5)


def test_random_graphs_in_random_dialects(folder):
    headers = ["from to capacity", "Source Target Weight", "start_node end_node cap_mw", "u v Capacity(t/h)"]
    for seed in range(60):
        rng = np.random.default_rng(seed)
        names = [f"{k + 1}" for k in range(9)] if seed % 2 else ["a", "b c", 'd"e', "f,g", "h;i", "é", "j|k"]
        arcs = [
            (*map(str, rng.choice(names, 2)), float(rng.integers(1, 999) / 4))
            for _ in range(rng.integers(2, 40))
        ]
        frame = pd.DataFrame(arcs, columns=headers[rng.integers(4)].split())
        for name, value in (("length", 3.5), ("note", "one\ntwo, three"), ("id", range(len(frame)))):
            if rng.random() < 0.5:
                frame[name] = value
        delimiter = str(rng.choice(list(",;\t|")))
        content = frame[rng.permutation(frame.columns)].to_csv(
            sep=delimiter,
            index=bool(rng.integers(2)),
            quoting=int(rng.integers(3)),
            lineterminator=str(rng.choice(["\n", "\r\n"])),
            decimal="," if delimiter == ";" and rng.integers(2) else ".",
        )
        pack = [bytes, gzip.compress, zstandard.compress][rng.integers(3)]
        content = pack(content.encode(str(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))))
        assert arcs_of(read(folder, content)) == sorted(arcs), seed


@pytest.mark.parametrize("kind", SETTLED)
def test_damaged_exports_give_a_graph_or_one_line(kind, folder):
    original, rng, errors = SETTLED[kind], np.random.default_rng(0), []
    original = WORLD.bcast(original if isinstance(original, bytes) else original.encode())
    insertions = [b"", b"", b"9" * 25, *(bytes([byte]) for byte in b'\n ,-e"\xff\x000.#{<*')]
    for _ in range(int(os.environ.get("MPIFLOW_TEST_DAMAGES", 12))):
        content = bytearray(original)
        for at in rng.integers(0, len(content), rng.integers(1, 4)):
            content[at : at + rng.choice([0, 1, 1, 5, 10**6])] = insertions[rng.integers(len(insertions))]
        try:
            graph = read(folder, bytes(content))
            assert record_of(graph).reading["arcs"] == len(arcs_of(graph))
        except mpiflow.InputError as error:
            errors.append(str(error))
    assert errors
    assert all("graph.dat" in error and "\n" not in error for error in errors), errors
