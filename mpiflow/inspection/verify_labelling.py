"""Check the result of a labelling against its scan: its energy, and that no label's move lowers that.

No move of a label gains anything exactly if all supply can flow to the sink in the graph of that move. The
check builds these graphs by its own arithmetic. It asks the solver for their flows, but does not trust it:
each flow is checked like that of any result. It shares with the run the code that turns the scan into costs
and weights.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, joined, narrowed
from mpiflow.expansion.problem import FORBIDDEN, CellOrder, LabelProblem, problem_of
from mpiflow.graph.fingerprint import fingerprint_of
from mpiflow.graph.record import GraphRecord
from mpiflow.inspection.checker import Checker, VerificationError
from mpiflow.inspection.result_checks import ResultChecker
from mpiflow.parallel.route import Route, owners
from mpiflow.run.checkpoint import Checkpoints
from mpiflow.run.cut_work import CutWork
from mpiflow.run.job import Job
from mpiflow.run.options import Options
from mpiflow.run.watch import Watch
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import reading


class _Links(NamedTuple):
    """This rank's links, each listed once, with their weights and the labels of their ends."""

    tail: Array
    head: Array
    weight: Array
    tail_label: Array
    head_label: Array


class _LabellingChecker(Checker):
    """The checks of the `labels` of the cells in this rank's share. All methods are collective."""

    def __init__(self, graph: GraphRecord, problem: LabelProblem, labels: Array) -> None:
        super().__init__(graph)
        self._problem, self._cells = problem, slice(len(labels))
        self._require_of_cells((labels >= 0) & (labels < problem.num_labels), "has no valid label")
        self._costs = problem.costs.moved(CellOrder(graph, problem.costs.fields[0].shape).to_share)
        self._own_cost, self.least = np.zeros(len(labels), np.int64), np.full(len(labels), FORBIDDEN)
        for label in range(problem.num_labels):
            cost = self._costs.of(label, self._cells)
            np.copyto(self._own_cost, cost, where=labels == label)
            np.minimum(self.least, cost, out=self.least)
        self._require_of_cells(self._own_cost < FORBIDDEN, "has another label than its seed")
        self._links = self._list_links(labels)

    def _require_of_cells(self, holds: Array, fault: str) -> None:
        """Raise a VerificationError that names the first cell for which `holds` is false, if there is one."""
        assert self.graph.grid
        first = 0 if holds.all() else self.first_vertex + int(np.argmin(holds))
        cell = tuple(map(int, np.unravel_index(first, self.graph.grid.shape)))
        self.require(holds.all(), f"the cell {cell} {fault}")

    def _list_links(self, labels: Array) -> _Links:
        """Return the links that this rank's arcs stand for."""
        graph = self.graph
        columns: list[list[Array]] = [[] for _ in _Links._fields]
        for chunk in self.team.rounds(graph.num_own_arcs):
            tail, head, capacity = graph.arcs_in(chunk)
            is_link = (tail < head) & (head < graph.num_vertices - 2)
            ends = tail[is_link], head[is_link]
            found = *ends, narrowed(capacity[is_link]), *(graph.at_vertices(labels, end) for end in ends)
            for column, values in zip(columns, found, strict=True):
                column.append(values)
        return _Links(*(joined(column) for column in columns))

    def energy(self) -> int:
        """Return the energy of the labels, in units."""
        links = self._links
        of_links = links.weight @ self._problem.distance[links.tail_label, links.head_label]
        return self.team.sum(self._own_cost.sum() + of_links)

    def _graph_of_move(self, label: int) -> tuple[GraphRecord, int]:
        """Return the graph whose source side is the set of cells that switch to `label`, and its supply.

        The capacity of a cut, less that supply, is twice the change of the energy.
        """
        graph, team, distance = self.graph, self.team, self._problem.distance
        tail, head, weight, tail_label, head_label = self._links
        now, if_head_switches = (
            weight * distance[tail_label, head_label],
            weight * distance[tail_label, label],
        )
        if_tail_switches = weight * distance[label, head_label]
        supply = 2 * (self._own_cost - self._costs.of(label, self._cells))
        difference = if_head_switches - if_tail_switches
        for end, amount in ((tail, now + difference), (head, now - difference)):
            route = Route(team, owners(graph.vertex_offsets, end[amount != 0]))
            arrived = route.send(as_int64(end[amount != 0])) - self.first_vertex
            np.add.at(supply, arrived, route.send(amount[amount != 0]))
        total = team.sum(supply.sum(where=supply > 0))
        both_ways = narrowed(if_head_switches + if_tail_switches - now)
        del now, if_head_switches, if_tail_switches, difference, amount
        cells = narrowed(self.first_vertex + np.arange(len(supply)))
        source, sink = (np.asarray(one[0], cells.dtype) for one in (graph.sources, graph.sinks))
        arcs = (
            np.concatenate([tail, head, np.where(supply > 0, source, cells)]),
            np.concatenate([head, tail, np.where(supply > 0, cells, sink)]),
            np.concatenate([both_ways, both_ways, narrowed(np.minimum(np.abs(supply), total))]),
        )
        return GraphRecord(team, *arcs, graph.num_vertices, graph.sources, graph.sinks), total

    def check_move(self, label: int) -> None:
        """Check that no set of cells gains by switching to a label."""
        graph, supply = self._graph_of_move(label)
        work = CutWork(Job(graph, Options(), Watch(self.team), Checkpoints(self.team, Options())), False)
        result = work.conclude(work.run(save=lambda: None))
        gain = self._problem.amount(Fraction(supply - int(result.value), 2))
        self.require(result.value == supply, f"a move to label {label + 1} lowers its energy by {gain}")
        assert result.flow is not None
        checker = ResultChecker(graph, result.source_side, result.summary())
        checker.check_capacities(result.flow)
        checker.check_flow_value(result.flow)


def _read(graph: GraphRecord, path: FilePath) -> tuple[Array, dict[str, Any]]:
    """Return the labels of the cells in this rank's share, and what the file claims. Collective."""
    assert graph.grid
    fingerprint, shape = fingerprint_of(graph), graph.grid.shape
    start, stop = (
        graph.vertex_offsets[graph.team.rank : graph.team.rank + 2].clip(0, graph.grid.cells).tolist()
    )
    with reading(graph.team, path, "labelling") as file:
        if file.attrs["graph_fingerprint"] != fingerprint or file["labels"].shape != shape:
            raise VerificationError("it is the result of another scan, or of other flags")
        per_layer = math.prod(shape[1:])
        layers = file["labels"][start // per_layer : -(-stop // per_layer)]
        claims = {name: np.asarray(file.attrs[name]).item() for name in ("status", "energy", "lower_bound")}
    return layers.ravel()[start % per_layer :][: stop - start], claims


def verify_labelling(graph: GraphRecord, path: FilePath) -> str:
    """Check the result of a labelling against its scan's graph, and return what it proves. Collective.

    Raise a VerificationError on all ranks at the first fault.
    """
    problem = problem_of(graph)
    if not problem:
        raise VerificationError("it has many labels, but the seeds now mark only two")
    labels, claims = _read(graph, path)
    checker = _LabellingChecker(graph, problem, labels)
    units, least = checker.energy(), graph.team.sum(checker.least.sum())
    energy, status, count = problem.amount(units), claims["status"], problem.num_labels
    checker.require(
        energy == claims["energy"], f"its labels have the energy {energy}, not {claims['energy']}"
    )
    checker.require(
        status != "optimal" or count == 2, f"it claims an optimum, which {count} labels cannot prove"
    )
    proved = least
    if status != "stopped":
        for label in range(count):
            checker.check_move(label)
        # All labels of a scan are equally far apart, so at least half of the rest is unavoidable.
        proved = units if count == 2 else least + (units - least + 1) // 2
    lower_bound = claims["lower_bound"]
    checker.require(lower_bound <= problem.amount(proved), f"its lower bound, {lower_bound}, is not proved")
    if status == "stopped":
        return f"the labels have the energy {energy} (status: stopped)"
    conclusion = "that is the least" if count == 2 else f"the least is {lower_bound} or more"
    return f"the labels have the energy {energy}, and no label's move lowers it, so {conclusion}"
