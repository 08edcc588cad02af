"""Finding and making the best move of a label, on one network whose capacities are written anew each time.

The source side of the cut is the set of cells that switch. For a link of weight w, let A be the distance
between the labels of its tail and its head, B that from the tail's label to the new one, and C that from the
head's. Twice the link's energy is then a constant, plus w (B + C - A) if just one end switches, less
w (A + B - C) if the tail switches, and less w (A + C - B) if the head does. The first term is a capacity in
both directions, which the triangle inequality keeps from being negative. The others are supplies.

The flow that ends a move leaves no excess outside the cells that switch. Kept for the label's next move, it
leaves excess only where labels have changed meanwhile, so that only this has to be routed.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from mpiflow.balancing.plane_sweeps import PlaneSweeps
from mpiflow.compiled.arrays import Array, Int, dense_zeros, smallest_type
from mpiflow.compiled.kernel import kernel
from mpiflow.errors import InputError
from mpiflow.exact.finisher import Finisher
from mpiflow.expansion.problem import CellOrder, LabelProblem
from mpiflow.graph.memory import labels_with_kept_flow
from mpiflow.graph.record import GraphRecord
from mpiflow.network.lattice import LatticeNetwork
from mpiflow.network.links import Links, capacity_of, count_runs, ends_of, run_at, send
from mpiflow.network.phase import Phase
from mpiflow.network.scale import Scale
from mpiflow.parallel.team import chunks_of
from mpiflow.run import phases
from mpiflow.run.cut_work import free_arcs
from mpiflow.run.options import Options
from mpiflow.run.solver import Solver
from mpiflow.run.watch import Watch

# The sweeps with which a move on a lattice starts from nothing. More leave the finisher less to do, but few
# cells switch in a move, so it needs fewer than one cut does.
_SWEEPS_PER_MOVE = 32


@kernel
def _read_weights(links: Links, weight: Array, at_vertex: Array) -> int:
    """Store each link's larger capacity as its `weight`, and add that to `at_vertex` at both of its ends.

    Return the number of links whose two directions differ.
    """
    unequal = 0
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, head, half = ends_of(links, key, link)
            there, back = capacity_of(links, tail, half, 0), capacity_of(links, tail, half, 1)
            unequal += there != back
            weight[np.uint64(link)] = larger = max(there, back)
            at_vertex[tail] += larger
            at_vertex[head] += larger
    return unequal


@kernel
def _supply_from_costs(current: Array, offered: Array, has_label: Array, limit: Array, supply: Array) -> None:
    """Set each `supply` to twice what its cell saves by the `offered` cost, within twice its `limit`.

    A cell that `has_label` already has no open link, so any demand would do. The largest lets the sweeps skip
    it.
    """
    for k in range(len(supply)):
        most = np.int64(limit[k])
        supply[k] = -2 * most if has_label[k] else 2 * max(min(current[k] - offered[k], most), -most)


@kernel
def _write_links(
    links: Links, weight: Array, labels: Array, distance: Array, new: int, capacity: Array, supply: Array
) -> int:
    """Write each link's row of `capacity` for a move to the label `new`, and add to the `supply` of its ends.

    Return the energy that the links have before the move.
    """
    energy: Int = 0
    to_new, last = distance[new], capacity.shape[1] - 1
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, head, _ = ends_of(links, key, link)
            w, of_tail, of_head = np.int64(weight[np.uint64(link)]), labels[tail], labels[head]
            both_ways = 2 * w * to_new[of_tail]
            if of_tail != of_head:
                a, b, c = distance[of_tail, of_head], to_new[of_tail], to_new[of_head]
                both_ways = w * (b + c - a)
                supply[tail] += w * (a + b - c)
                supply[head] += w * (a + c - b)
                energy += w * a
            capacity[np.uint64(link), 0] = capacity[np.uint64(link), np.uint64(last)] = both_ways
    return energy


@kernel
def _send_kept_flow(links: Links, kept: Array, capacity: Array, excess: Array) -> None:
    """Send each link's `kept` flow along it, as far as its `capacity` allows, and update `excess`."""
    for run in range(count_runs(links)):
        start, stop, key = run_at(links, run)
        for link in range(start, stop):
            tail, head, half = ends_of(links, key, link)
            most = np.int64(capacity[np.uint64(link), 0])
            amount = max(min(np.int64(kept[np.uint64(link)]), most), -most)
            send(links, tail, half, 0, amount)
            excess[tail] -= amount
            excess[head] += amount


def _with_supplies(graph: GraphRecord) -> GraphRecord:
    """Return a graph of edges with a further arc from the source to every cell. Collective.

    The partitioner takes a graph without such arcs for one whose flow travels far, and seldom spreads it.
    """
    share, source = graph.team.share(graph.num_vertices - 2), graph.sources[0]
    cells = np.arange(share.start, share.stop, dtype=smallest_type(0, graph.num_vertices, [np.int32]))
    tail, head = np.r_[graph.tail, np.full_like(cells, source)], np.r_[graph.head, cells]
    capacity = np.r_[graph.capacity, np.ones_like(cells)]
    return GraphRecord(graph.team, tail, head, capacity, graph.num_vertices, graph.sources, graph.sinks)


class _MoveSolver(Solver):
    """A solver that leaves its reports of progress to a function, since the flow of a move tells little."""

    report: Callable[[], None]

    def _report(self) -> None:
        self.report()


class Moves:
    """The current labels on a partitioned network, and the moves that change them.

    It starts from each cell's cheapest label, the lowest in a tie. `report` is called when a report of
    progress is due during a move. All methods are collective.
    """

    def __init__(
        self,
        graph: GraphRecord,
        problem: LabelProblem,
        options: Options,
        watch: Watch,
        report: Callable[[], None],
    ) -> None:
        self._team, self._watch, self._distance = graph.team, watch, problem.distance
        is_spread_list = not graph.grid_shape and graph.team.size > 1
        solver_graph = _with_supplies(graph) if is_spread_list else graph
        self._solver = _MoveSolver(solver_graph, Options(partition=options.partition), watch, Scale())
        self._solver.report, self._network = report, self._solver.network
        if is_spread_list:
            free_arcs(self._solver)
        with watch.timing("build"):
            self._order = CellOrder(graph, problem.costs.fields[0].shape)
            is_cell = self._to_owned(np.broadcast_to(True, problem.costs.fields[0].shape))
            self._take_weights(is_cell, must_be_two_way=bool(graph.grid_shape))
            self._costs = problem.costs.moved(self._to_owned)
            self._labels = np.zeros(self._network.num_local, np.min_scalar_type(problem.num_labels))
            # The cost of each owned cell's label, and 0 at any other vertex.
            largest = problem.costs.largest
            self._current = np.zeros(len(is_cell), smallest_type(-largest, largest))
            self._start_from_cheapest()
        self.least_energy = self._cost_energy  # no labelling has less
        self._link_energy = 0
        self._flow_type = smallest_type(-self._network.largest_link, self._network.largest_link)
        self._kept_flows: dict[int, Array] = {}
        self._most_kept_flows = labels_with_kept_flow(
            self._team.sum(len(self._weight)), np.dtype(self._flow_type).itemsize
        )

    def _to_owned(self, part: Array) -> Array:
        """Return values on the owned vertices, given those on this rank's part of the cells."""
        return self._solver.ownership.from_shares(self._order.to_share(part))

    def _take_weights(self, is_cell: Array, must_be_two_way: bool) -> None:
        """Take the links' weights out of the network, and give it capacities that a move can write."""
        network, team, farthest = self._network, self._team, int(self._distance.max())
        self._weight = dense_zeros(len(network.link_flow()), smallest_type(0, network.largest_link))
        at_vertex = network.excess
        at_vertex[:] = 0
        if team.any(_read_weights(network.links, self._weight, at_vertex) and must_be_two_way):
            raise InputError("weights must be the same in both directions of a link, since the distance is")
        network.halo.add_to_owners(at_vertex)
        # A cell that saves or loses more than all its links can cost follows its own cost, however much more
        # that is. So each cell's supply is capped at this `_limit`, which is 0 at any other vertex.
        largest = farthest * team.max(at_vertex.max(initial=0)) + 1
        self._limit = np.zeros(len(is_cell), smallest_type(0, largest))
        for chunk in chunks_of(len(is_cell)):
            self._limit[chunk] = np.where(is_cell[chunk], farthest * at_vertex[chunk] + 1, 0)
        self._capacity = network.renew_capacities(2 * farthest * network.largest_link, 4 * largest)

    def _start_from_cheapest(self) -> None:
        """Give each cell its cheapest label, the lowest in a tie."""
        for chunk in chunks_of(len(self._current)):
            cheapest, labels = self._costs.of(0, chunk), self._labels[chunk]
            for label in range(1, len(self._distance)):
                cost = self._costs.of(label, chunk)
                np.putmask(labels, cost < cheapest, label)
                np.minimum(cheapest, cost, out=cheapest)
            self._current[chunk] = np.where(self._limit[chunk], cheapest, 0)
        self._network.halo.update_ghosts(self._labels)
        self._cost_energy = self._team.sum(self._current.sum(dtype=np.int64))

    def _switch(self, is_switched: Array, label: int) -> int:
        """Give a label to some of the owned cells, and return how many those are on all ranks."""
        count = change = 0
        for chunk in chunks_of(len(is_switched)):
            cells = chunk.start + np.flatnonzero(is_switched[chunk])
            cells = cells[self._limit[cells] > 0]
            cost = self._costs.of(label, cells)
            count, change = count + len(cells), change + int((cost - self._current[cells]).sum())
            self._labels[cells], self._current[cells] = label, cost
        self._network.halo.update_ghosts(self._labels)
        count, change = self._team.reduce([count, change]).tolist()
        self._cost_energy += change
        return count

    @property
    def energy(self) -> int:
        """The energy in units. It is right from a call of `prepare` until a move changes a label."""
        return self._cost_energy + self._link_energy

    def labels_of_share(self) -> Array:
        """Return the labels of this rank's share of the vertices, with 0 at the two terminals."""
        return self._solver.ownership.to_shares(self._labels[: len(self._limit)] * (self._limit > 0))

    def labels_of_part(self) -> Array:
        """Return the labels of this rank's cells, in the shape in which it gave their costs."""
        return self._order.from_share(self.labels_of_share())

    def restore(self, labels_of_share: Array) -> None:
        """Take over the labels that `labels_of_share` gave."""
        labels = self._solver.ownership.from_shares(labels_of_share)
        for label in range(len(self._distance)):
            self._switch(labels == label, label)

    def prepare(self, label: int) -> None:
        """Write the capacities of a label's move into the network, and start from its kept flow, if any."""
        network, solver, self._label = self._network, self._solver, label
        vars(solver).pop("phase", None)  # frees the labels and trees of the last move
        with self._watch.timing("moves"):
            supply = network.excess
            supply[len(self._limit) :] = 0
            for chunk in chunks_of(len(self._limit)):
                offered, has_label = self._costs.of(label, chunk), self._labels[chunk] == label
                _supply_from_costs(
                    self._current[chunk], offered, has_label, self._limit[chunk], supply[chunk]
                )
            energy = _write_links(
                network.links, self._weight, self._labels, self._distance, label, self._capacity, supply
            )
            self._link_energy = self._team.sum(energy)
            network.halo.add_to_owners(supply)
            network.renew_supplies(supply)
            solver.begin(self._first_phase(label))

    def _first_phase(self, label: int) -> Phase:
        """Return the phase with which a label's move begins, after sending any flow that was kept for it."""
        network, options = self._network, self._solver.options
        if label in self._kept_flows:
            _send_kept_flow(network.links, self._kept_flows[label], self._capacity, network.excess)
            network.halo.add_to_owners(network.excess)
            no_cell = np.zeros(network.num_owned, np.bool_)
            return Finisher(network, guess=no_cell, may_gather=options.may_shrink)
        if isinstance(network, LatticeNetwork):
            return PlaneSweeps(network, options.gap, _SWEEPS_PER_MOVE)
        return phases.create("balancing", network, options)

    def make(self, time_limit: float | None) -> int | None:
        """Make the move that is prepared, and return how many cells switched, or None if it was stopped."""
        solver, label = self._solver, self._label
        if not self._team.any(self._network.excess.max(initial=0) > 0):
            return 0  # The flow so far shows that no cell gains.
        solver.options = dataclasses.replace(solver.options, time_limit=time_limit)
        if not solver.run(recover=False):
            return None
        with self._watch.timing("moves"):
            if label not in self._kept_flows and len(self._kept_flows) < self._most_kept_flows:
                self._kept_flows[label] = dense_zeros(len(self._weight), self._flow_type)
            if label in self._kept_flows:
                self._kept_flows[label][:] = self._network.link_flow()
            return self._switch(solver.bounds.cut.side, label)

    @property
    def active_ranks(self) -> int:
        """The number of ranks that hold links. Not collective."""
        return self._solver.ownership.active_ranks

    def free_solver(self) -> None:
        """Free what only further moves would need, to make room for the result."""
        self._kept_flows.clear()
        del self._solver.report  # which leads back to this object, and would keep it from being freed
        vars(self._solver).pop("phase", None)
