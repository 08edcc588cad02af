"""Answering one question after another on one graph, without building its network again.

An answer must depend only on the graph and the question, and not on the questions before it. Otherwise the
table would differ with the number of ranks. The value and the smallest source side are unique, so that holds
as long as the capacities are counted in the same units, or in units that lose nothing.

All methods are collective on the team of the graph.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import UnboundedFlowError
from mpiflow.exact import units
from mpiflow.graph.amounts import Amounts
from mpiflow.graph.by_row import terminals_in_cut
from mpiflow.graph.checks import common_capacities
from mpiflow.graph.record import GraphRecord
from mpiflow.partition.choice import lacks_order
from mpiflow.partition.ownership import Ownership
from mpiflow.run import phases
from mpiflow.run.checkpoint import Checkpoints
from mpiflow.run.job import Job
from mpiflow.run.options import Options
from mpiflow.run.solver import Solver
from mpiflow.run.watch import Watch
from mpiflow.tracking.follower import Follower

MAX_LISTED_CUT = 100  # A cut with more rows and terminals than this is not listed.
_OPTIONS = Options(cut_only=True)


class Answer(NamedTuple):
    """The maximum flow of one question, and its minimum cut if that is listed."""

    value: int | float  # infinite if the flow is unbounded
    cut_arcs: list[int] = []  # the numbers of the cut's arcs, without those of capacity 0
    cut_terminals: list[int] = []  # the vertices of the terminals whose amounts are in the cut


UNBOUNDED = Answer(math.inf)


class Stopped(Exception):
    """Raised on all ranks of a group if a stop is requested before its question is answered."""


def _value_of(solver: Solver) -> int | float:
    """Return the maximum flow that a solver has found, as an integer if it is whole."""
    scale = solver.network.scale
    value = units.reported(scale, solver.bounds.lower * scale.unit)
    solver.bounds.reported(solver.bounds.lower, solver.bounds.cut)  # refuses a flow too large to be exact
    return int(value) if isinstance(value, float) and value.is_integer() and value < 2**53 else value


def _answer_of(solver: Solver, lists_cut_below: float = math.inf) -> Answer:
    """Return the answer that a solver has found. Its cut is listed only if the value is below the limit."""
    graph, value = solver.graph, _value_of(solver)
    if value >= lists_cut_below:
        return Answer(value)
    arcs = solver.network.cut_arcs(solver.bounds.cut.side)
    arcs = graph.first_arc + arcs[graph.capacities_at(arcs) > 0]
    terminals = []
    if any(len(limited.vertex) for limited in graph.amounts):
        terminals = [vertex for _, vertex, amount in terminals_in_cut(graph, solver.source_side()) if amount]
    if graph.team.sum(len(arcs)) + len(terminals) > MAX_LISTED_CUT:
        return Answer(value)
    return Answer(value, np.concatenate(graph.team.gather(arcs)).tolist(), terminals)


def _solve_afresh(graph: GraphRecord, watch: Watch) -> Answer:
    """Build the network of a graph, solve it, and return the answer."""
    try:
        solver = Solver(graph, _OPTIONS, watch)
    except UnboundedFlowError:
        return UNBOUNDED
    if not solver.run(recover=False):
        raise Stopped
    return _answer_of(solver)


class _SolverOfManyPairs(Solver):
    """A solver that renumbers any graph without order, if it works on one rank.

    One solve does so only if its terminals lie far apart. But this network also serves all later pairs.
    """

    def _choose_ownership(self, may_shrink: bool) -> Ownership:
        if self.graph.team.size > 1:
            return super()._choose_ownership(may_shrink)
        return Ownership(
            self.graph, np.array([0, self.graph.num_vertices]), is_scattered=lacks_order(self.graph)
        )


class PairSolver:
    """The solver for the flow between any two vertices of a graph.

    Its network has no terminals of its own. For each pair, the source and the sink get an amount that exceeds
    any finite flow, which changes no link.
    """

    def __init__(self, graph: GraphRecord, watch: Watch) -> None:
        self._graph, self._watch = copy.copy(graph), watch
        self._graph.amounts = (Amounts(), Amounts())
        self._scale = units.scale_for_any_terminals(self._graph)
        ceiling = self._scale.ceiling * self._scale.unit
        self._amount = float(ceiling) if graph.has_real_capacities else min(int(ceiling), 2**63 - 1)
        self._solver: Solver | None = None

    def answer(self, source: int, sink: int) -> Answer:
        """Return the answer for a source and a sink, which are given by their vertex numbers."""
        graph = self._graph
        graph.sources, graph.sinks = np.array([source]), np.array([sink])
        if graph.zones:  # Which arcs are closed then depends on the source.
            return _solve_afresh(
                graph.with_capacity(graph.zones.capacity_for(graph.tail, graph.sources)), self._watch
            )
        amount = np.array([self._amount])
        graph.amounts = (Amounts(graph.sources, amount), Amounts(graph.sinks, amount))
        if solver := self._solver:
            solver.network.renew_amounts()
            solver.begin(phases.create("balancing", solver.network, _OPTIONS))
        else:
            solver = self._solver = _SolverOfManyPairs(graph, _OPTIONS, self._watch, self._scale)
        if not solver.run(recover=False):
            raise Stopped
        answer = _answer_of(solver)
        if solver.network.scale != self._scale:  # This pair needed finer units, which may not suit the next.
            self._solver = None
        if answer.cut_terminals:  # The flow has used up the amounts, so it is huge or unbounded.
            graph.amounts, self._solver = (Amounts(), Amounts()), None
            del solver  # to make room for another network
            return _solve_afresh(graph, self._watch)
        return answer


class ChangeSolver:
    """The solver for changes to the capacities of a graph, each of which starts from the solved graph.

    Making one solves the graph as given, and `base` is that answer, without a cut.
    """

    def __init__(self, graph: GraphRecord, watch: Watch) -> None:
        self._graph, self._watch = graph, watch
        self._follower: Follower | None = None
        try:
            self.base = Answer(_value_of(self._solved_base().solver))
        except UnboundedFlowError:
            self.base = UNBOUNDED

    def _solved_base(self) -> Follower:
        """Return the follower that has the capacities of the graph as given. Make and solve it if needed."""
        if not self._follower:
            team = self._graph.team
            self._follower = Follower(
                Job(self._graph, _OPTIONS, self._watch, Checkpoints(team, _OPTIONS)), None
            )
            if not self._follower.advance(None):
                raise Stopped
        return self._follower

    def arcs_that_matter(self) -> Array:
        """Return the numbers of this rank's arcs whose loss could lower the value. Call this before `answer`.

        Those are the arcs that carry flow, or if the flow is unbounded, the infinite ones.
        """
        graph = self._graph
        if self.base is UNBOUNDED:
            return graph.first_arc + np.flatnonzero(np.isinf(graph.capacity))
        flow = self._solved_base().result(finished=True, with_flow=True).flow
        assert flow is not None
        return graph.first_arc + np.flatnonzero(flow)

    def answer(self, arcs: Array, capacities: Array, lists_cut_below: float = math.inf) -> Answer:
        """Return the answer with new capacities for some arcs, all of which every rank passes.

        The cut is listed only if the value is below `lists_cut_below`.
        """
        graph = self._graph
        is_own = (graph.first_arc <= arcs) & (arcs < graph.first_arc + graph.num_own_arcs)
        arcs, capacities = arcs[is_own], capacities[is_own]
        if self.base is UNBOUNDED:
            capacity = graph.capacity.astype(
                np.result_type(graph.capacity, common_capacities(graph.team, capacities))
            )
            capacity[arcs - graph.first_arc] = capacities
            return _solve_afresh(graph.with_capacity(capacity), self._watch)
        follower = self._solved_base()
        scale = follower.solver.network.scale
        self._follower = None  # until it is known to be as good as new
        try:
            follower.update(arcs, capacities)
            if not follower.advance(None):
                raise Stopped
        except UnboundedFlowError:
            return UNBOUNDED
        answer = _answer_of(follower.solver, lists_cut_below)
        follower.update(arcs, graph.capacity[arcs - graph.first_arc])
        new_scale = follower.solver.network.scale
        counts_alike = new_scale == scale or (new_scale.exact and scale.exact)
        if counts_alike and follower.graph.rounded_integers == graph.rounded_integers:
            self._follower = follower
        return answer
