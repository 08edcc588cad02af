"""A result is written back as the user's own table, from any ranks."""

import gzip
import json
import os

import pandas as pd
import pytest
from ranks import WORLD, on_first_rank, saved_file

import mpiflow
from mpiflow.inspection.export import export
from mpiflow.jobs.results import graph_of_result

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("tiny_pieces")]

LINES = pd.DataFrame(
    {
        "line_id": ["007", "8", "9", "10", "11"],
        "from": ["Plant", "B, east", "A", "B, east", "A"],
        "to": ["A", "Plant", "City", "City", "A"],
        "capacity": [10, 8.5, 4, 9, 1],
        "note": ['the "old" one', None, "two\nlines", "Zürich", "x"],
    }
)
FLOW, IN_CUT = [4, -8.5, 4, 8.5, 0], [False, True, True, False, False]


def write_table(folder, form):
    """Write LINES in some form, and return the path to read."""
    if form == "shards":
        for k in range(5):
            (folder / f"lines/area={k // 3}").mkdir(parents=True, exist_ok=True)
            LINES[k : k + 1].to_csv(folder / f"lines/area={k // 3}/part-{k}.csv", index=False)
        return folder / "lines"
    path = folder / f"lines.{form}"
    if form == "parquet":
        LINES.to_parquet(path, row_group_size=2)
    elif form == "jsonl":
        LINES.to_json(path, orient="records", lines=True)
    elif form == "csv.gz":
        path.write_bytes(gzip.compress(LINES.to_csv(index=False).encode()))
    else:
        LINES.to_csv(path, index=False)
    return path


def rows_back(folder, path, output, **options):
    """Solve a graph's file, and return the path of its rows with the answer."""
    graph = mpiflow.read_graph(path, comm=WORLD, **options)
    mpiflow.solve(graph, output=folder / "r.h5", acyclic=True)
    export(
        folder / "r.h5",
        graph_of_result(folder / "r.h5", None, {"may_write_table": True}),
        "rows",
        folder / output,
    )
    return folder / output


@pytest.mark.parametrize("output", ["out.csv", "out.parquet"])
@pytest.mark.parametrize("form", ["csv", "csv.gz", "parquet", "jsonl", "shards"])
def test_all_columns_come_back_in_order(form, output, folder):
    path = on_first_rank(lambda: write_table(folder, form))
    written = rows_back(folder, path, output, source="Plant", sink="City", undirected=True, key="line_id")
    found = (
        pd.read_parquet(written) if output == "out.parquet" else pd.read_csv(written, dtype={"line_id": str})
    )
    expected = LINES.assign(area=[0, 0, 0, 1, 1]) if form == "shards" else LINES
    expected = expected.assign(flow=FLOW, in_cut=IN_CUT)
    found["note"] = found["note"].str.replace("two lines", "two\nlines")  # Reading text joins quoted lines.
    assert json.loads(found.astype({"in_cut": bool}).to_json()) == json.loads(expected.to_json())


def test_the_spelling_of_a_spreadsheet_is_kept_and_formulas_are_not_run(folder):
    path = saved_file(folder / "a.csv", "von;nach;Kapazität;flow\ns;=t;2,50;old\n")
    written = rows_back(folder, path, "out.csv", source="s", sink="=t")
    assert written.read_text() == "von;nach;Kapazität;flow;flow_2;in_cut_2\ns;'=t;2,50;old;2,5;1\n"


def test_a_row_with_a_capacity_each_way_gets_one_signed_flow(folder):
    path = saved_file(
        folder / "a.csv", "from,to,capacity,reverse_capacity\nb,s,,3\nb,t,5,0\nt,s,9,1\nt,s,4,0\n"
    )
    found = pd.read_csv(rows_back(folder, path, "out.csv", source="s", sink="t"))
    assert found["flow"].tolist() == [-3, 3, -1, 0] and found["in_cut"].tolist() == [1, 0, 1, 0]


def test_a_graph_that_is_no_table_gets_its_arcs(folder):
    path = saved_file(folder / "a.max", "p max 3 2\nn 1 s\nn 3 t\na 2 1 5\na 2 3 4\n")
    written = rows_back(folder, path, "out.csv", undirected=True)
    assert written.read_text() == "tail,head,capacity,flow,in_cut\n2,1,5,-4,0\n2,3,4,4,1\n"
    with pytest.raises(mpiflow.InputError, match="this dimacs file has no column 'id'"):
        mpiflow.read_graph(path, key="id", comm=WORLD)
    assert not [name for name in os.listdir(folder) if name.endswith(".tmp")]
