"""The ways to state constraints, their refusals, and what `verify` catches."""

import h5py
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from graphs import verify
from ranks import WORLD, on_first_rank, saved_file, whole

import mpiflow
from mpiflow.inspection.checker import VerificationError

pytestmark = pytest.mark.mpi

# Without constraints the flow is 14. The pump lets 6 pass, and 2 must go back from the town to the tank.
ROWS = [("well", "pump", 10, 0), ("well", "tank", 6, 0), ("pump", "town", 9, 1), ("tank", "town", 5, 0)]
ROWS += [("town", "tank", 4, 2)]
TABLE = pd.DataFrame(ROWS, columns=["from", "to", "capacity", "least"])
ENDS = {"source": "well", "sink": "town", "comm": WORLD}
TEXT = TABLE.to_csv(index=False)


def own_rows(table):
    return table.iloc[np.array_split(np.arange(len(table)), WORLD.size)[WORLD.rank]]


def network():
    pipes = nx.from_pandas_edgelist(TABLE, "from", "to", True, nx.DiGraph)
    pipes.nodes["pump"]["throughput"] = 6
    return pipes


def pipes():
    return mpiflow.Graph.from_table(own_rows(TABLE), lower="least", vertex_capacities={"pump": 6}, **ENDS)


def test_the_answer_speaks_of_rows_and_ids(caplog):
    graph = pipes()
    result = mpiflow.solve(graph)
    rows = {name: whole(column).tolist() for name, column in graph.by_row(result).items()}
    assert result.value == 9 and rows["flow"] == [6, 3, 6, 5, 2]
    assert (np.flatnonzero(rows["in_cut"]).tolist(), np.flatnonzero(rows["against_cut"]).tolist()) == (
        [3],
        [4],
    )
    assert whole(result.vertex_id[result.vertex_in_cut]).tolist() == ["pump"]
    assert WORLD.rank or "'pump' (6)" in caplog.text


def test_all_inputs_agree(folder):
    limits = saved_file(folder / "limits.csv", "station,owner,capacity\npump,A,6\ntank,B,\nwell,C,inf\n")
    on_first_rank(lambda: TABLE.to_parquet(folder / "pipes.parquet"))
    on_first_rank(lambda: TABLE.to_json(folder / "pipes.jsonl", orient="records", lines=True))
    on_first_rank(lambda: nx.write_graphml(network(), folder / "pipes.graphml"))
    saved_file(folder / "pipes.csv", TEXT.replace(",0\n", ",\n"))
    graphs = [mpiflow.Graph.from_networkx(network(), lower="least", vertex_capacities="throughput", **ENDS)]
    for suffix in ("csv", "parquet", "jsonl", "graphml"):
        graphs.append(
            mpiflow.read_graph(folder / f"pipes.{suffix}", lower="least", vertex_capacities=limits, **ENDS)
        )
    graphs[-1].save(folder / "pipes.h5")
    graphs.append(mpiflow.read_graph(folder / "pipes.h5", comm=WORLD))
    assert graphs[-1].fingerprint() == graphs[-2].fingerprint()
    assert [mpiflow.solve(graph).value for graph in graphs] == [9] * 6
    with h5py.File(folder / "pipes.h5") as file:
        assert file.attrs["format_version"] == 3
    with pytest.raises(mpiflow.InputError, match="only an HDF5 graph"):
        graphs[-1].save(folder / "lost.csv")


def test_constraints_are_part_of_the_fingerprint():
    given = [{}, {"lower": "least"}, {"vertex_capacities": {"pump": 6}}, {"vertex_capacities": {"pump": 7}}]
    assert len({mpiflow.Graph.from_table(own_rows(TABLE), **one, **ENDS).fingerprint() for one in given}) == 4


def test_what_is_not_named_is_not_used(folder, caplog):
    assert mpiflow.solve(mpiflow.Graph.from_networkx(network(), **ENDS)).value == 14
    assert WORLD.rank or "`vertex_capacities`" in caplog.text
    with pytest.raises(mpiflow.InputError, match=r"pipes\.csv:4: .*--lower"):
        mpiflow.read_graph(saved_file(folder / "pipes.csv", TEXT.replace("least", "lower")), **ENDS)


def test_a_bound_follows_its_row_beside_opposite_arcs():
    table = TABLE.assign(reverse_capacity=[3, 3, 0, None, None])
    graph = mpiflow.Graph.from_table(own_rows(table), lower="least", **ENDS)
    assert whole(graph.by_row(mpiflow.solve(graph))["flow"]).tolist() == [9, 3, 9, 5, 2]


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        ("a,b,4,5,", "the lower bound 5 is above the capacity, 4"),
        ("a,b,4,-1,", "the lower bound must be a number of 0 or more"),
        ("a,b,inf,inf,", "the lower bound inf is not a finite number"),
        ("a,b,4,1,4", "the lower bound 1 needs a direction"),
    ],
)
def test_a_bad_lower_bound_is_refused_with_its_line(row, complaint, folder):
    path = saved_file(folder / "t.csv", f"from,to,capacity,least,reverse_capacity\nwell,town,3,0,\n{row}\n")
    with pytest.raises(mpiflow.InputError, match=f"t.csv:3: {complaint}"):
        mpiflow.read_graph(path, lower="least", **ENDS)


@pytest.mark.parametrize(
    ("rows", "complaint"),
    [
        ("pump,6\nmill,2", "'mill' is not a vertex"),
        ("pump,6\npump,2", "'pump' is listed twice"),
        ("pump,6\ntank,-2", "the capacity must be"),
    ],
)
def test_a_bad_vertex_capacity_is_refused_with_its_line(rows, complaint, folder):
    limits = saved_file(folder / "limits.csv", f"id,capacity\n{rows}\n")
    with pytest.raises(mpiflow.InputError, match=f"limits.csv:3: {complaint}"):
        mpiflow.read_graph(saved_file(folder / "pipes.csv", TEXT), vertex_capacities=limits, **ENDS)


@pytest.mark.parametrize(
    ("first", "complaint"), [("pump,6O", "is no number"), ("station,min_flow", "a least flow")]
)
def test_a_misleading_first_row_of_vertex_capacities_is_refused(first, complaint, folder):
    limits = saved_file(folder / "limits.csv", f"{first}\ntank,5\n")
    with pytest.raises(mpiflow.InputError, match=f"limits.csv:1: .*{complaint}"):
        mpiflow.read_graph(saved_file(folder / "pipes.csv", TEXT), vertex_capacities=limits, **ENDS)


def test_what_cannot_honour_constraints_refuses_them():
    graph = pipes()
    calls = {
        "`levels`": lambda: mpiflow.levels(graph),
        "`track`": lambda: mpiflow.Tracker(graph),
        "`batch`": lambda: mpiflow.batch(graph, outages=True),
        "--gap": lambda: mpiflow.solve(graph, gap=0.1),
        "--acyclic": lambda: mpiflow.solve(graph, acyclic=True),
    }
    for name, call in calls.items():
        with pytest.raises(mpiflow.InputError, match=f"{name} cannot .*lower bounds"):
            call()
    with pytest.raises(mpiflow.InputError, match="needs a direction"):
        mpiflow.Graph.from_table(own_rows(TABLE), lower="least", undirected=True, **ENDS)


def test_the_proof_names_vertices_and_arcs():
    graph = mpiflow.Graph.from_table(own_rows(TABLE), lower="least", vertex_capacities={"tank": 1}, **ENDS)
    with pytest.raises(
        mpiflow.InfeasibleError, match="'tank' must take in 2, .* only 1.* 'town' to 'tank'"
    ) as caught:
        mpiflow.solve(graph)
    error = caught.value
    assert (error.vertices.tolist(), error.arcs.tolist(), error.shortfall) == (["tank"], [4], 1)


@pytest.mark.parametrize(
    ("name", "values", "complaint"),
    [
        ("flow", [6, 4, 6, 5, 1], "its lower bound is 2"),
        ("flow", [7, 2, 7, 4, 2], "passes through vertex pump"),
        ("vertex_in_cut", [False] * 4, "its cut has the capacity 12"),
        ("vertex_in_cut", [True] * 4, "is in the cut, but has no capacity"),
    ],
)
def test_verify_catches_a_broken_constraint(name, values, complaint, folder):
    graph, path = pipes(), folder / "result.h5"
    mpiflow.solve(graph, output=path)
    assert "less the lower bounds" in verify(graph, path)

    def alter():
        with h5py.File(path, "r+") as file:
            file[name][:] = values

    WORLD.barrier()
    on_first_rank(alter)
    with pytest.raises(VerificationError, match=complaint):
        verify(graph, path)


def test_verify_tells_the_smallest_cut_from_the_largest(folder):
    arcs = ([0, 1, 2], [1, 2, 3], [9, 9, 9]) if WORLD.rank == 0 else ([], [], [])
    graph = mpiflow.Graph.from_arcs(
        *arcs, vertex_capacities=[np.inf, 4, 4, np.inf], source=0, sink=3, comm=WORLD
    )
    for largest, in_cut in ((False, 1), (True, 2)):
        result = mpiflow.solve(graph, largest=largest, output=folder / "result.h5")
        assert np.flatnonzero(whole(result.vertex_in_cut)).tolist() == [in_cut]

        def claim_the_other(largest=largest):
            with h5py.File(folder / "result.h5", "r+") as file:
                file.attrs["largest"] = not largest

        on_first_rank(claim_the_other)
        with pytest.raises(VerificationError, match="the smallest one" if largest else "the largest one"):
            verify(graph, folder / "result.h5")
