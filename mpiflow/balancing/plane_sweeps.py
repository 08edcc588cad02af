"""Over-relaxed sweeps on a lattice, in vector instructions: the warm start of `auto` there."""

import os

import numpy as np

from mpiflow.balancing.sweeps import starts_from_few_vertices
from mpiflow.compiled.arrays import Array
from mpiflow.compiled.kernel import inlined, kernel
from mpiflow.compiled.vectors import LANES, move_apart, move_in_pairs
from mpiflow.network import certificate
from mpiflow.network.certificate import Cut
from mpiflow.network.lattice import LatticeNetwork
from mpiflow.network.links import Strided
from mpiflow.network.phase import Phase, State
from mpiflow.partition.boxes import TILE

K = dict(N=128, PASS=4, EX=1, TOP=1.94, CALM=12, B=64, DESC=0, RISE=4, GUESS=0, X=0)
K.update(eval("dict(" + os.environ.get("K", "") + ")"))


@inlined
def _move_tile(links: Strided, code: Array, flow: Array, excess: Array, first: int, factor: np.float32, size: int, order: Array) -> None:
    for offset in order:
        up, down = links.way[2 * offset], links.way[2 * offset + 1]
        step, plane, there, back = up.step, up.flow, up.code, down.code
        widths = np.float32(up.usable), np.float32(down.usable)
        if step >= LANES:
            for v in range(first, first + size, LANES):
                move_apart(flow, plane + v, excess, v, v + step, code, there + v, back + v, *widths, factor)
        elif step == 1:
            for parity in range(2):
                for v in range(first + parity, first + size, LANES):
                    move_in_pairs(flow, plane + v, excess, v, v, code, there + v, back + v, *widths, factor)
        else:
            for v in range(first, first + size):
                wanted = flow[plane + v] + factor * (excess[v] - excess[v + step])
                moved = max(min(wanted, widths[0] * np.float32(code[there + v])), -widths[1] * np.float32(code[back + v]))
                amount, flow[plane + v] = moved - flow[plane + v], moved
                excess[v] -= amount
                excess[v + step] += amount


@kernel
def _sweep(links: Strided, code: Array, flow: Array, excess: Array, is_active: Array, lag: int, factors: Array, size: int, order: Array) -> None:
    """One sweep for each of `factors`, all in one pass: each follows the last at a distance of `lag` tiles."""
    first, stop = links.start // TILE, links.stop // TILE
    chunk = 32
    for front in range(first, stop + lag * (len(factors) - 1), chunk):
        for sweep in range(len(factors)):
            for tile in range(max(front - sweep * lag, first), min(front + chunk - sweep * lag, stop)):
                if is_active[tile]:
                    for start in range(tile * TILE, (tile + 1) * TILE, size):
                        _move_tile(links, code, flow, excess, start, factors[sweep], size, order)


@kernel
def _spread_activity(links: Strided, code: Array, excess: Array, is_reached: Array, is_active: Array) -> None:
    pass


@kernel
def _to_whole(links: Strided, code: Array, real: Array, is_active: Array, excess: Array) -> None:
    """Round the flows, which may share their memory, and add them to the excesses."""
    amount = links.flow
    for tile in range(len(is_active)):
        for offset in range(len(links.way) // 2 * is_active[tile]):
            up, down, first = links.way[2 * offset], links.way[2 * offset + 1], tile * TILE
            flows, reals = amount[up.flow + first :], real[up.flow + first :]
            there, back, most, least = code[up.code + first :], code[down.code + first :], up.usable, -down.usable
            for k in range(TILE):
                flows[k] = max(min(np.int64(np.rint(reals[k])), most * there[k]), least * back[k])
            tails, heads = excess[first:], excess[first + up.step :]
            for k in range(TILE):
                tails[k] -= flows[k]
            for k in range(TILE):
                heads[k] += flows[k]


@kernel
def _to_real(links: Strided, real: Array, is_active: Array) -> None:
    for tile in range(len(is_active)):
        for offset in range(len(links.way) // 2 * is_active[tile]):
            first = links.way[2 * offset].flow + tile * TILE
            flows, reals = links.flow[first:], real[first:]
            for k in range(TILE):
                reals[k] = flows[k]


@kernel
def _cross_portals(excess: Array, vertices: Array, share: Array, own: Array, theirs: Array, factor: np.float32) -> None:
    for portal in range(len(vertices)):
        excess[vertices[portal]] += factor * share[portal] * (theirs[portal] - own[portal])


class PlaneSweeps(Phase):
    name, successor = "balancing", "finishing"
    network: LatticeNetwork

    def __init__(self, network: LatticeNetwork, gap: float) -> None:
        super().__init__(network)
        self._watch_gap, self._sweeps = gap > 0, 0
        self._real: tuple[Array, Array] | None = None
        self._is_active = None

    def _begin(self) -> None:
        network, halo = self.network, self.network.halo
        links = network.links
        if self._is_active is None:
            self._is_active = np.zeros(network.num_local // TILE, np.bool_)
            self._is_active[links.start // TILE : links.stop // TILE] = True
            copies = halo.copies[halo.portal_vertex] if halo.neighbours else np.ones(0)
            self._share = (1 / copies).astype(np.float32)
        flow = network.flow.view(np.float32) if network.flow.itemsize == 4 else np.zeros(len(network.flow), np.float32)
        if self._sweeps:
            _to_real(links, flow, self._is_active)
        self._real = flow, (halo.totals(network.excess.astype(np.float32)) / halo.copies).astype(np.float32) if halo.neighbours else network.excess.astype(np.float32)

    def _settle(self) -> None:
        if self._real:
            network = self.network
            network._clear_excess()
            _to_whole(network.links, network.code, self._real[0], self._is_active, network.excess)
            network.halo.add_to_owners(network.excess)
            self._real = None

    def advance(self, step: int) -> None:
        network, halo = self.network, self.network.halo
        if not self._sweeps and (not K["N"] or starts_from_few_vertices(network)):
            self.done = self.from_nothing = True
            return
        if not self._real:
            self._begin()
        flow, excess = self._real
        links, total = network.links, K["N"]
        lag = int(network.way["step"].max()) // TILE + 2
        order = np.argsort(network.way["step"][::2] * (1 - 2 * K["DESC"]))
        count = K["EX"] if halo.neighbours else K["PASS"]
        for _ in range(16 // count):
            k = self._sweeps + np.arange(count)
            omega = np.minimum(K["TOP"], np.minimum(2 - 1 / (1 + (k + 1) * K["RISE"] / 4), 2 - 1 / (1 + (total - 1 - k).clip(0) * 8 / K["CALM"])))
            factors = (omega / 2).astype(np.float32)
            _sweep(links, network.code, flow, excess, self._is_active, lag, factors, K["B"], order)
            if halo.neighbours:
                own = excess[halo.portal_vertex]
                _cross_portals(excess, halo.portal_vertex, self._share, own, halo.swap(own), np.float32(omega[-1]))
            self._sweeps += count
        network.team.traffic.work += 16 * network.num_links
        if K["X"]:
            print(self._sweeps, network.total_supply - network.team.reduce([excess.clip(0).sum(dtype=float)])[0], flush=True)
        if self._sweeps >= total:
            self.side, self.done = halo.totals(excess) > K["GUESS"], True
            self._settle()

    def wants_bounds(self, steps: int) -> bool:
        return self._watch_gap

    def excess(self) -> tuple[Array, int]:
        self._settle()
        return super().excess()

    def cut(self, excess: Array) -> Cut:
        if self.side is None or self._watch_gap:
            return super().cut(excess)
        return certificate.trivial_cut(self.network)

    def state(self) -> State:
        self._settle()
        return State(super().state().flows, 0, {"sweeps": self._sweeps})

    def restore(self, state: State) -> None:
        super().restore(state)
        self._sweeps = state.counters.get("sweeps", 0)
