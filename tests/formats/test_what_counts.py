"""Files that do not count, data that is not there, and constraints that a run would pass over."""

import json

import h5py
import networkx
import numpy as np
import pytest
from ranks import WORLD, on_first_rank, saved_file

import mpiflow
from mpiflow.parallel.team import Team
from mpiflow.storage import Input, Output
from mpiflow.storage.outputs import check_names

pytestmark = pytest.mark.mpi

ARCS = "tail,head,capacity\n0,1,5\n1,2,5\n"


def value_of(path, **options):
    return mpiflow.solve(mpiflow.read_graph(path, source=0, sink=2, comm=WORLD, **options)).value


def place(folder, name, text=ARCS):
    on_first_rank(lambda: (folder / name).parent.mkdir(parents=True, exist_ok=True))
    return str(saved_file(folder / name, text))


def test_leftovers_of_a_writer_are_skipped_however_the_shards_are_named(folder):
    files = [place(folder, name) for name in ("_out/part-0.csv", "_out/_temporary/0/part-0.csv")]
    assert [value_of(one) for one in (folder / "_out", f"{folder}/_out/**/*.csv", files)] == [5, 5, 5]


@pytest.mark.parametrize(
    "log, kind",
    [("_delta_log/0.json", "Delta"), ("_spark_metadata/0", "Spark"), ("metadata/1.metadata.json", "Iceberg")],
)
def test_a_table_whose_log_decides_is_refused_by_name(log, kind, folder, heard):
    files = [place(folder, f"t/data/{name}.csv") for name in "ab"]
    place(folder, f"t/{log}", "{}")
    for path in (folder / "t", folder / "t/data", f"{folder}/t/*/*.csv"):
        with pytest.raises(mpiflow.InputError, match=kind):
            value_of(path)
    assert value_of(files) == 10 and kind in heard()


def test_an_output_may_not_become_a_shard(folder):
    place(folder, "arcs/0.csv")
    for graph in (folder / "arcs", f"{folder}/arcs/*.csv", f"{folder}/**/*.csv"):
        with pytest.raises(mpiflow.InputError, match="another folder"):
            check_names([Output("the table", folder / "arcs/all.csv")], [Input("the graph", graph)])
        check_names([Output("the result", folder / "arcs/r.h5", ["hdf5"])], [Input("the graph", graph)])


def test_the_unaligned_output_of_psql(folder):
    assert value_of(place(folder, "arcs.txt", ARCS.replace(",", "|") + "(2 rows)\n")) == 5


def test_a_saved_grid_with_unwritten_chunks_is_refused(folder):
    def write():
        mpiflow.Graph.from_grid(np.array([[5, 5], [-5, -5]]), 2, comm=Team()).save(folder / "g.h5")
        with h5py.File(folder / "g.h5", "r+") as file:
            del file["terminal_weights"]
            file.create_dataset("terminal_weights", (2, 2), "i1", chunks=(1, 2))[0] = 5

    on_first_rank(write)
    with pytest.raises(mpiflow.InputError, match="never written"):
        mpiflow.read_graph(folder / "g.h5", comm=WORLD)


def test_constraints_that_are_passed_over_draw_a_warning(folder, heard):
    graph = networkx.DiGraph([(0, 1, {"capacity": 5}), (1, 2, {"capacity": 5})])
    graph.nodes[1]["capacity"] = 1
    texts = {
        "g.graphml": "\n".join(networkx.generate_graphml(graph)),
        "g.gml": "\n".join(networkx.generate_gml(graph)),
        "g.json": json.dumps(networkx.node_link_data(graph, edges="edges")),
        "g.csv": "tail,head,capacity,node_capacity\n0,1,5,\n1,2,5,1\n",
    }
    for name, text in texts.items():
        assert value_of(place(folder, name, text)) == 5 and "inner vertices" in heard(), name
    for lower, is_warned in ((0, False), (2, True)):
        table = place(folder, "t.csv", f"tail,head,capacity,lower\n0,1,5,0\n1,2,5,{lower}\n")
        assert value_of(table, columns=[1, 2, 3]) == 5 and ("no lower bounds" in heard()) == is_warned
        graph.edges[1, 2]["lower_bound"] = lower
        mpiflow.Graph.from_networkx(graph, source=0, sink=2, comm=WORLD)
        assert "inner vertices" in (said := heard()) and ("no lower bounds" in said) == is_warned


def test_a_backup_among_the_shards_draws_a_warning(folder, heard):
    for name in ("edges/a.csv", "edges/a.csv.bak"):
        place(folder, name)
    value_of(folder / "edges")
    assert "a.csv.bak looks like a backup" in heard()
