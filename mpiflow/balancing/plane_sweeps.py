"""Over-relaxed sweeps on a lattice, in vector instructions: the warm start of `auto` there."""

import numpy as np

from mpiflow.balancing import tiles
from mpiflow.balancing.sweeps import starts_from_few_vertices
from mpiflow.compiled.arrays import Array, sparse_zeros
from mpiflow.network import certificate
from mpiflow.network.certificate import Cut
from mpiflow.network.lattice import LatticeNetwork
from mpiflow.network.phase import Phase, State
from mpiflow.partition.boxes import TILE
from mpiflow.tmpk import K

_SWEEPS_A_STEP = 16


def _moves_of(network: LatticeNetwork) -> Array:
    way, boxes = network.way, network.ownership
    moves = np.zeros(len(way) // 2, tiles.MOVE)
    moves["step"], moves["flow"] = way["step"][::2], way["flow"][::2]
    moves["there"], moves["back"] = way["code"].reshape(-1, 2).T
    moves["width_there"], moves["width_back"] = way["usable"].reshape(-1, 2).T
    upwards = np.array(boxes.lattice.offsets) * np.sign(boxes.steps)[:, None]
    draws = np.random.default_rng(0).random((tiles.ORDERS, len(moves)))
    keep = {0: 9, 1: upwards.shape[1] - 1, 2: 0, 3: 1}[K["O"]]
    return moves[np.array([np.lexsort([draw, *upwards.T[:keep][::-1]]) for draw in draws])]


class _Relaxation:
    """The network's flow in 32-bit floats, which take the place of its integers until `settle`."""

    def __init__(self, network: LatticeNetwork, has_flow: bool) -> None:
        self._network, halo, links = network, network.halo, network.links
        self._moves = _moves_of(network)
        steps = network.way["step"][::2]
        self._reach = np.unique(np.r_[0, steps // TILE, -(-steps // TILE)])  # in tiles
        self._inside = slice(links.start // TILE, links.stop // TILE)
        flags = np.zeros((5, network.num_local // TILE), np.bool_)
        self._is_used, self._is_active, self._is_undecided, self._may_differ, self._has_portal = flags
        self._has_portal[halo.portal_vertex // TILE] = self._may_differ[:] = True
        is_narrow = network.flow.itemsize == 4
        self.flow = network.flow.view(np.float32) if is_narrow else sparse_zeros(len(network.flow), np.float32)
        if has_flow:
            tiles.unround_flows(links, self.flow, self._is_used)
        self.excess = halo.totals(network.excess.astype(np.float32))
        if halo.neighbours:
            self._share = 1 / halo.copies[halo.portal_vertex].astype(np.float32)
            self.excess[halo.portal_vertex] *= self._share
        self.excess -= K["EPS"]
        self._least = 0.5 * network.is_two_way
        self._margin = np.zeros(len(self._is_used), np.float32)
        tiles.review(self.excess, self._may_differ, 0.0, self._least, self._margin, self._is_undecided)
        self._is_undecided |= self._margin > 0

    def sweep(self, turn: int, relaxation: Array) -> None:
        network, halo, active = self._network, self._network.halo, self._is_active
        active[:] = False
        tiles.mark_beside(self._is_undecided, self._reach, active)
        active[: self._inside.start] = active[self._inside.stop :] = False
        self._is_used |= active
        factors, lag = (relaxation / 2).astype(np.float32), min(int(self._reach[-1]), K["LAG"] * int(network.ownership.frames.stride[network.team.rank, 0]) // TILE) + 1
        count = K["EX"] if halo.neighbours else len(factors)
        for k in range(0, len(factors), count):
            tiles.sweep(self._moves, turn + k, network.code, self.flow, self.excess, active, lag, factors[k : k + count], K["V"])
            if halo.neighbours:
                own = self.excess.take(halo.portal_vertex, mode="clip")
                tiles.even_out(self.excess, halo.portal_vertex, self._share, halo.swap(own) - own, 2 * factors[k])
        network.team.traffic.work += len(factors) * self._moves.shape[1] * TILE * int(np.count_nonzero(active))
        self._may_differ[:] = self._has_portal
        tiles.mark_beside(active, -self._reach, self._may_differ)
        tiles.review(self.excess, self._may_differ, float(K["RATE"]), self._least, self._margin, self._is_undecided)

    def settle(self) -> None:
        network = self._network
        network._clear_excess()
        tiles.round_flows(network.links, network.code, self.flow, self._is_used, network.excess)
        network.halo.add_to_owners(network.excess)


class PlaneSweeps(Phase):
    name, successor = "balancing", "finishing"
    network: LatticeNetwork

    def __init__(self, network: LatticeNetwork, gap: float) -> None:
        super().__init__(network)
        self._watch_gap, self._sweeps = gap > 0, 0
        self._real: _Relaxation | None = None

    def _settle(self) -> None:
        if self._real:
            self._real.settle()
            self._real = None

    def advance(self, step: int) -> None:
        network, total = self.network, K["N"]
        if not self._sweeps and (not total or starts_from_few_vertices(network)):
            self.done = self.from_nothing = True
            return
        self._real = real = self._real or _Relaxation(network, self._sweeps > 0)
        for k in self._sweeps + np.arange(_SWEEPS_A_STEP).reshape(-1, K["PASS"]):
            left = (total - 1 - k).clip(0)
            real.sweep(int(k[0]), np.minimum(K["TOP"], 2 - 1 / (1 + np.minimum(k + 1, left * 8 / K["CALM"]))))
        self._sweeps += _SWEEPS_A_STEP
        if K["X"] and (K["X"] > 1 or self._sweeps >= total):
            low, act = network.team.reduce([real.excess.clip(0).sum(dtype=float), real._is_active.mean() / network.team.size])
            network.team.rank or print("  ", self._sweeps, network.total_supply - low, round(act, 3), real._is_used.mean().round(3), flush=True)
        if self._sweeps >= total:
            self.side, self.done = real.excess > K["GUESS"], True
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
