"""The answers of a batch agree with an independent solver, on any ranks and in groups of any size."""

import math
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
from ranks import WORLD, saved_file, whole

import mpiflow
from mpiflow.batches import answering, work

pytestmark = pytest.mark.mpi


class Network:
    """A random table of lines with keys, parallel rows and loops, and its answers by NetworkX."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        size, count = rng.integers(4, 9), rng.integers(8, 22)
        self.undirected, kind = seed % 2 == 1, seed // 2 % 4
        name = (lambda k: f"bus {k}") if seed % 3 else (lambda k: 7 * int(k) + 3)
        self.vertices = [name(k) for k in range(size)]
        ends = np.r_[np.c_[np.arange(size), np.roll(np.arange(size), -1)], rng.integers(0, size, (count, 2))]
        self.tail, self.head = ([name(k) for k in column] for column in ends.T)
        self.keys = [f"L{k}" if seed % 5 else 100 - k for k in range(len(ends))]
        self.draw = [
            lambda: int(rng.integers(0, 9)),
            lambda: int(rng.integers(0, 900)) / 100,
            lambda: math.inf if rng.random() < 0.25 else int(rng.integers(0, 9)),
            lambda: float(rng.random() * 10.0 ** rng.integers(-3, 4)),
        ][kind]
        self.is_exact = kind < 3
        self.capacity = [self.draw() for _ in ends]
        self.source, self.sink = {name(0): math.inf}, {name(size // 2): math.inf}
        if seed % 7 < 3:
            self.source, self.sink = {name(0): 4, name(1): math.inf}, {name(size // 2): 6, name(size - 1): 3}

    def graph(self, **options):
        columns = {"id": self.keys, "from": self.tail, "to": self.head, "capacity": self.capacity}
        own = slice(*(len(self.keys) * rank**2 // WORLD.size**2 for rank in (WORLD.rank, WORLD.rank + 1)))
        table = {name: column[own] for name, column in columns.items()}
        options = {"key": "id", "source": self.source, "sink": self.sink} | options
        return mpiflow.Graph.from_table(table, undirected=self.undirected, comm=WORLD, **options)

    def expected(self, changes=(), source=None, sink=None):
        """Return the maximum flow, and what each row or terminal adds to the cut of the smallest side."""
        source, sink = source or self.source, sink or self.sink
        rows = zip(self.keys, self.tail, self.head, self.capacity, strict=True)
        arcs = [(key, tail, head, dict(changes).get(key, capacity)) for key, tail, head, capacity in rows]
        arcs += [(key, head, tail, capacity) for key, tail, head, capacity in arcs if self.undirected]
        arcs += [(f"source {vertex}", "S", vertex, amount) for vertex, amount in source.items()]
        arcs += [(f"sink {vertex}", vertex, "T", amount) for vertex, amount in sink.items()]
        huge, peer = 10**9, nx.DiGraph()
        for _, tail, head, capacity in arcs:
            earlier = peer.get_edge_data(tail, head, {"capacity": 0})["capacity"]
            peer.add_edge(tail, head, capacity=earlier + Fraction(str(min(capacity, huge))))
        residual = nx.algorithms.flow.edmonds_karp(peer, "S", "T")
        if residual.graph["flow_value"] >= huge:
            return math.inf, {}
        has_room = nx.DiGraph(
            (u, v) for u, v, arc in residual.edges(data=True) if arc["flow"] < arc["capacity"]
        )
        side = {"S"} | (nx.descendants(has_room, "S") if "S" in has_room else set())
        cut = {key: capacity for key, tail, head, capacity in arcs if tail in side and head not in side}
        return float(residual.graph["flow_value"]), {key: one for key, one in cut.items() if one}

    def assert_answers(self, answers, expected):
        assert len(answers["value"]) == len(expected)
        for k, (value, cut) in enumerate(expected):
            assert answers["value"][k] == (value if self.is_exact else pytest.approx(value, rel=1e-9))
            assert answers["status"][k] == ("unbounded" if value == math.inf else "optimal")
            assert sorted(answers["cut"][k], key=str) == sorted(cut, key=str)


def as_lists(answers):
    return {name: column.tolist() for name, column in answers.items()}


@pytest.fixture(params=sorted({1, min(2, WORLD.size), WORLD.size}))
def group_size(request, monkeypatch):
    """Lets memory allow only groups of this many ranks. Of three ranks, groups of two leave one idle."""
    monkeypatch.setattr(work, "smallest_group", lambda graph, task: request.param)
    if request.param > 1:
        request.getfixturevalue("kept_spread")
    return request.param


def seeds(group_size):
    """Return the seeds of the networks to try. Large groups are slower, and get fewer."""
    return range(24) if group_size == 1 else range(8 * group_size, 8 * group_size + 8)


def test_pairs(group_size):
    for seed in seeds(group_size):
        network = Network(seed)
        pairs = [tuple(network.vertices[k] for k in network.rng.permutation(4)[:2]) for _ in range(7)]
        answers = mpiflow.batch(network.graph(), pairs=pairs)
        assert list(zip(answers["source"], answers["sink"], strict=True)) == pairs
        network.assert_answers(
            answers, [network.expected((), {s: math.inf}, {t: math.inf}) for s, t in pairs]
        )


def test_scenarios(group_size):
    for seed in seeds(group_size):
        network = Network(seed)
        draws = [network.draw, network.draw, lambda: 0, lambda: math.inf, lambda: 2.5]
        scenarios = {
            f"case {k}": {
                network.keys[row]: draw() for row in network.rng.integers(len(network.keys), size=k)
            }
            for k, draw in enumerate(2 * draws)
        }
        answers = mpiflow.batch(network.graph(), scenarios=scenarios)
        assert answers["scenario"].tolist() == list(scenarios)
        network.assert_answers(answers, [network.expected(changes) for changes in scenarios.values()])


def test_outages(group_size):
    for seed in seeds(group_size):
        network = Network(seed)
        answers = mpiflow.batch(network.graph(), outages=True)
        assert answers["id"].tolist() == network.keys and answers["tail"].tolist() == network.tail
        base, _ = network.expected()
        expected = [network.expected({key: 0}) for key in network.keys]
        network.assert_answers(answers, [(value, cut if value < base else {}) for value, cut in expected])


def test_rounded_answers_do_not_depend_on_the_questions_before_them():
    for seed in (6, 7, 14, 15):
        network = Network(seed)
        graph = network.graph()
        scenarios = {k: {network.keys[k]: network.draw() * 1000.0 ** (k - 3)} for k in range(8)}
        together = mpiflow.batch(graph, scenarios=scenarios)["value"].tolist()
        assert together == [mpiflow.batch(graph, scenarios={k: scenarios[k]})["value"][0] for k in scenarios]


def test_a_pair_with_a_tiny_flow_keeps_its_accuracy():
    capacity = np.array([1e9 / 3, 1e-12 / 3, 1e9 / 7, 1e18])[: 4 * (WORLD.rank == 0)]
    tail = np.arange(len(capacity))
    graph = mpiflow.Graph.from_arcs(tail, tail + 1, capacity, source=0, sink=4, comm=WORLD)
    answers = mpiflow.batch(graph, pairs=[(0, 1), (0, 3), (2, 4), (3, 4), (4, 0)])
    assert answers["value"] == pytest.approx([1e9 / 3, 1e-12 / 3, 1e9 / 7, 1e18, 0], rel=1e-9, abs=0)


def test_pairs_and_outages_on_a_lattice(storages, group_size):
    cell = np.arange(64).reshape(8, 8)
    tail = np.r_[cell[:-1].ravel(), cell[:, :-1].ravel()]
    head = np.r_[cell[1:].ravel(), cell[:, 1:].ravel()]
    network = Network(1)
    network.tail, network.head, network.keys = tail.tolist(), head.tolist(), list(range(len(tail)))
    network.capacity = network.rng.integers(1, 9, len(tail)).tolist()
    network.source, network.sink = {0: 20}, {63: 20}
    pairs = [(9, 54), (3, 60), (63, 1), (20, 21)]
    expected = [network.expected((), {s: math.inf}, {t: math.inf}) for s, t in pairs]
    network.assert_answers(mpiflow.batch(network.graph(), pairs=pairs), expected)
    values = mpiflow.batch(network.graph(), outages=True)["value"]
    assert values[:8].tolist() == [network.expected({key: 0})[0] for key in range(8)]
    assert set(WORLD.bcast(storages)) == {"Lattice"}


@pytest.mark.usefixtures("default_and_spread")
def test_the_rows_flows_are_conserved_and_their_cut_has_the_value(heard):
    for seed in range(40):
        network = Network(seed)
        value, cut = network.expected()
        if value == math.inf:
            continue
        graph = network.graph()
        by_row = graph.by_row(mpiflow.solve(graph))
        flow, in_cut = whole(by_row["flow"]), whole(by_row["in_cut"])
        assert np.all(np.abs(flow) <= network.capacity) and (network.undirected or np.all(flow >= 0))
        outflow = {
            vertex: sum(flow[np.array(network.tail) == vertex]) - sum(flow[np.array(network.head) == vertex])
            for vertex in network.vertices
        }
        assert sum(outflow[vertex] for vertex in network.source) == pytest.approx(value)
        inner = set(outflow) - {*network.source, *network.sink}
        assert [outflow[vertex] for vertex in inner] == pytest.approx([0] * len(inner), abs=1e-9)
        terminals = {name: amount for name, amount in cut.items() if name not in network.keys}
        assert np.array(network.capacity)[in_cut].sum() + sum(terminals.values()) == pytest.approx(value)
        warnings = heard()
        assert all(repr(name.partition(" ")[2]) in warnings for name in terminals)


def test_a_tracker_takes_keys_and_the_rows_of_a_cut():
    for seed in (0, 1, 3, 5, 8, 9):
        network = Network(seed)
        tracker = mpiflow.Tracker(network.graph())
        changes = {network.keys[0]: 1, network.keys[-1]: 7}
        own = dict(list(changes.items())[WORLD.rank :: WORLD.size])
        tracker.update(list(own), list(own.values()))
        assert tracker.solve().value == network.expected(changes)[0]
        with pytest.raises(mpiflow.InputError, match="no row of the graph has the id 'nothing'"):
            tracker.update(["nothing"] * (WORLD.rank == 0), 1)

        without_keys = mpiflow.Tracker(network.graph(key=None))
        in_cut = without_keys.graph.by_row(without_keys.solve())["in_cut"]
        without_keys.update(in_cut, 0)
        closed = {key: 0 for key, is_cut in zip(network.keys, whole(in_cut), strict=True) if is_cut}
        assert without_keys.solve().value == network.expected(closed)[0]


@pytest.mark.parametrize("kind", ["pairs", "outages"])
def test_a_stopped_batch_solves_only_what_is_left(kind, folder, monkeypatch):
    solved = []
    for solver in (answering.PairSolver, answering.ChangeSolver):

        def counted(self, *arguments, answer=solver.answer, **keywords):
            solved.append(arguments)
            return answer(self, *arguments, **keywords)

        monkeypatch.setattr(solver, "answer", counted)
    network = Network(3)
    graph, checkpoint = network.graph(), folder / "batch.h5"
    asked = {"outages": True}
    if kind == "pairs":
        asked = {"pairs": [(network.vertices[0], other) for other in network.vertices[1:]]}
    expected, count = mpiflow.batch(graph, **asked), WORLD.allreduce(len(solved))
    assert 2 < count < len(network.keys)  # so some outages took no solve
    solved.clear()
    stopped = mpiflow.batch(graph, **asked, checkpoint=checkpoint, max_steps=2)
    assert stopped["status"].tolist().count("stopped") == count - 2
    with pytest.raises(mpiflow.InputError, match="checkpoint of other questions"):
        mpiflow.batch(graph, pairs=[network.vertices[:2]], checkpoint=checkpoint)
    assert as_lists(mpiflow.batch(graph, **asked, checkpoint=checkpoint)) == as_lists(expected)
    assert WORLD.allreduce(len(solved)) == count


def test_a_stop_on_one_rank_ends_the_batch(group_size):
    network = Network(0)
    answers = mpiflow.batch(network.graph(), pairs=[network.vertices[:2]] * 9, stop=lambda: WORLD.rank == 0)
    assert "stopped" in answers["status"].tolist()


@pytest.mark.parametrize(
    ("asked", "complaint"),
    [
        ({}, "just one of"),
        ({"pairs": [("bus 0", "bus 1"), ("bus 0", "bus 99")]}, "row 1: sink 'bus 99' is not a vertex"),
        ({"pairs": [("bus 0", "bus 0")]}, "row 0: 'bus 0' is both source and sink"),
        ({"pairs": [("bus 0", None)]}, "row 0: the sink is missing"),
        ({"pairs": ["bus 0"]}, "expected a tuple"),
        ({"pairs": []}, "there are no pairs"),
        ({"scenarios": {"a": {"L1": 1}, "b": {"L99": 1}}}, "row 1: no row of the graph has the id 'L99'"),
        ({"scenarios": {"a": {"L1": -1}}}, "row 0: capacity -1 is negative"),
        ({"scenarios": {"scenario": ["a"], "id": ["L1"], "delta": [1]}}, "seems to hold differences"),
    ],
)
def test_faulty_questions_are_refused(asked, complaint):
    with pytest.raises(mpiflow.InputError, match=complaint):
        mpiflow.batch(Network(1).graph(), **asked)


def test_a_repeated_key_is_refused_with_its_line(folder):
    rows = "".join(f"L{k % 40},{k},{k + 1},5\n" for k in range(42))
    path = saved_file(folder / "lines.csv", f"# a comment\nid,from,to,capacity\n{rows}")
    with pytest.raises(mpiflow.InputError, match="lines.csv:43: id 'L0' is in an earlier row too"):
        mpiflow.read_graph(path, source=0, sink=9, key="id", comm=WORLD)


def test_groups_are_as_small_as_memory_allows(monkeypatch):
    from mpiflow.batches.groups import smallest_group
    from mpiflow.graph.generators import generate
    from mpiflow.parallel import node
    from mpiflow.parallel.team import Team

    graph, task = generate(Team(WORLD), "roads", 100_000, 0), work.task_for("pairs")
    assert smallest_group(graph, task) == 1
    monkeypatch.setattr(node, "bytes_for_each_rank", lambda team: 2**20)
    assert smallest_group(graph, task) == WORLD.size


def test_each_pair_of_a_road_network_may_start_in_a_zone(folder):
    head = (
        "<NUMBER OF NODES> 4\n<FIRST THRU NODE> 3\n<END OF METADATA>\n~\tinit_node\tterm_node\tcapacity\t;\n"
    )
    arcs = [(1, 2, 5), (2, 4, 6), (1, 3, 2), (3, 4, 9)]
    path = saved_file(folder / "net.tntp", head + "".join(f"\t{a}\t{b}\t{c}\t;\n" for a, b, c in arcs))
    graph = mpiflow.read_graph(path, source=1, sink=4, comm=WORLD)
    assert mpiflow.batch(graph, pairs=[(1, 4), (2, 4)])["value"].tolist() == [2, 6]
