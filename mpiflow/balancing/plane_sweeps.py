"""Over-relaxed sweeps on a lattice, in vector instructions: the warm start of `auto` there."""

import math

import numpy as np

from mpiflow.balancing import tiles
from mpiflow.balancing.sweeps import starts_from_few_vertices
from mpiflow.compiled.arrays import Array, dense_empty, sparse_zeros
from mpiflow.network import certificate
from mpiflow.network.certificate import Cut
from mpiflow.network.lattice import LatticeNetwork
from mpiflow.network.phase import Phase, State
from mpiflow.partition.boxes import TILE

# A wide stencil costs more in each sweep and carries excess further, so the sweeps share a budget of moves.
_MOVES_A_VERTEX, _MOST_SWEEPS = 1024, 128
_SWEEPS_A_STEP = 16
# After each pass over memory the rims are exchanged and the tiles reviewed. A short run needs short passes,
# or too little flow crosses from box to box.
_MOST_SWEEPS_A_PASS, _FEWEST_SWEEPS_A_PASS = 8, 4
_MOST_RELAXATION = 1.94  # 1 evens a link's ends out, and 2 swaps them
_CALMING_SWEEPS = 12  # overshooting blurs the signs, so the relaxation falls back to 1 over the last ones
_PATIENCE = 32  # sweeps within which a tile must be likely to change sign, to be swept
_BIAS = 2.0**-8  # counts an excess of 0 as negative, and keeps differences from fading into slow subnormals


def _moves_of(network: LatticeNetwork) -> Array:
    """The offsets in rising order, but shuffled where they differ along the last axis only.

    In one fixed order, over-relaxed excess drifts sideways instead of following one-way links.
    """
    way, boxes = network.way, network.ownership
    moves = np.zeros(len(way) // 2, tiles.MOVE)
    moves["step"], moves["flow"] = way["step"][::2], way["flow"][::2]
    moves["there"], moves["back"] = way["code"].reshape(-1, 2).T
    moves["bits_there"], moves["bits_back"] = (way["mask"] << way["shift"]).reshape(-1, 2).T
    moves["width_there"], moves["width_back"] = (way["usable"] / 2 ** way["shift"]).reshape(-1, 2).T
    upwards = np.array(boxes.lattice.offsets) * np.sign(boxes.steps)[:, None]
    draws = np.random.default_rng(0).random((tiles.ORDERS, len(moves)))
    return moves[np.array([np.lexsort([draw, *upwards.T[-2::-1]]) for draw in draws])]


class Relaxation:
    """The network's flow in 32-bit floats, which take the place of its integers until `settle`.

    Only tiles with a link into an undecided tile are swept, so what no excess comes near is never written.
    Where all of the excess matters, and not just its sign, the tiles are undecided `everywhere`.
    """

    def __init__(self, network: LatticeNetwork, has_flow: bool, everywhere: bool = False) -> None:
        self._network, halo, links = network, network.halo, network.links
        self._moves, steps = _moves_of(network), network.way["step"][::2]
        self._reach = np.unique(np.r_[0, steps // TILE, -(-steps // TILE)])  # of the links, in tiles
        layer = math.prod(network.ownership.shape[1:]) // TILE
        self._lag = min(int(self._reach[-1]), layer) + 1  # a longer one would not stay in the cache
        # A link is stored at its lower vertex, so the tiles after the last owned cell have no links to sweep.
        self._inside = slice(links.start // TILE, -(-network.ownership.owned_stop // TILE))
        flags = np.zeros((5, network.num_local // TILE), np.bool_)
        self._is_used, self._is_active, self._is_undecided, self._may_differ, self._has_portal = flags
        self._has_portal[halo.portal_vertex // TILE] = self._may_differ[:] = True
        is_narrow = network.flow.itemsize == 4
        self.flow = (
            network.flow.view(np.float32) if is_narrow else sparse_zeros(len(network.flow), np.float32)
        )
        self._has_flow = has_flow
        if has_flow:
            tiles.unround_flows(links, self.flow, self._is_used)
        self._words = network.empty_words()
        self.excess = self._words[: network.num_local].view(np.float32)
        # Before the excesses are written, their array is borrowed to count the copies of each vertex on a
        # rim. Each copy then gets an equal share of the vertex's excess.
        self.excess[halo.portal_vertex] = 1
        self._share = 1 / halo.at_portals(halo.totals(self.excess))
        tiles.convert_excess(network.excess, np.float32(_BIAS), self.excess)
        halo.totals(self.excess)[halo.portal_vertex] *= self._share
        # Across two-way links, deficits spread into empty vertices as usefully as excess does.
        self._least_margin = math.inf if everywhere else 0.5 * network.is_two_way
        self._margin = np.zeros(len(self._is_used), np.float32)
        self._review(0.0)
        self._is_undecided |= self._margin > 0

    def _review(self, patience: float) -> None:
        tiles.review(
            self.excess, self._may_differ, patience, self._least_margin, self._margin, self._is_undecided
        )

    def advance(self, done: int) -> tuple[int, bool]:
        """Collective. A step's sweeps, after so many. Returns their new number, and whether that is all."""
        affordable = _MOVES_A_VERTEX // self._moves.shape[1] // _SWEEPS_A_STEP * _SWEEPS_A_STEP
        total = min(max(affordable, _SWEEPS_A_STEP), _MOST_SWEEPS)
        in_a_pass = _MOST_SWEEPS_A_PASS if total == _MOST_SWEEPS else _FEWEST_SWEEPS_A_PASS
        for sweeps in done + np.arange(_SWEEPS_A_STEP).reshape(-1, in_a_pass):
            pace = np.minimum(sweeps + 1, (total - 1 - sweeps).clip(0) * 8 / _CALMING_SWEEPS)
            self._sweep(int(sweeps[0]), np.minimum(2 - 1 / (1 + pace), _MOST_RELAXATION))
        return done + _SWEEPS_A_STEP, done + _SWEEPS_A_STEP >= total

    def _sweep(self, turn: int, relaxation: Array) -> None:
        """Collective. One pass, with a sweep for each entry of `relaxation`."""
        network, halo, active = self._network, self._network.halo, self._is_active
        active[:] = False
        tiles.mark_beside(self._is_undecided, self._reach, active)
        active[: self._inside.start] = active[self._inside.stop :] = False
        tiles.start_using(active, self._moves[0], self.flow, self._is_used)
        arrays = network.code, self.flow, self.excess, active
        factors = (relaxation / 2).astype(np.float32)
        tiles.sweep(self._moves, turn, *arrays, self._lag, factors)
        if halo.neighbours:
            self._even_out_copies(2 * factors[-1])
        network.team.traffic.work += (
            len(relaxation) * self._moves.shape[1] * TILE * int(np.count_nonzero(active))
        )
        self._may_differ[:] = self._has_portal
        tiles.mark_beside(active, -self._reach, self._may_differ)
        self._review(_PATIENCE / len(relaxation))

    def _even_out_copies(self, factor: float) -> None:
        """Move the copies of each vertex towards each other, as if a link without limit joined them."""
        halo = self._network.halo
        amounts = halo.swap(own := halo.at_portals(self.excess))
        amounts -= own
        amounts *= np.multiply(self._share, factor, out=own)
        halo.add_at_portals(self.excess, amounts)

    def settle(self) -> None:
        """Round the flow to integers, and compute the excesses from it. Call it last. Collective."""
        network = self._network
        network.spare_words = self._words
        if self._has_flow:  # otherwise the excess is still that of no flow
            network._clear_excess()
        tiles.round_flows(network.links, network.code, self.flow, self._is_used, network.excess)
        network.halo.add_to_owners(network.excess)


class PlaneSweeps(Phase):
    name, successor = "balancing", "finishing"
    network: LatticeNetwork

    def __init__(self, network: LatticeNetwork, gap: float) -> None:
        super().__init__(network)
        self._watch_gap, self._sweeps, self._is_restored = gap > 0, 0, False
        self._real: Relaxation | None = None
        self._final_lower = 0  # the lower bound after the last sweep

    def _settle(self) -> None:
        if self._real:
            self._real.settle()
            self._real = None

    def advance(self, step: int) -> None:
        network = self.network
        if not self._sweeps and starts_from_few_vertices(network):
            self.done = self.from_nothing = True
            return
        network.team.traffic.enter_stage("start")
        self._real = real = self._real or Relaxation(network, self._sweeps > 0 or self._is_restored)
        network.team.traffic.enter_stage("sweeps")
        self._sweeps, is_last = real.advance(self._sweeps)
        if is_last:
            network.team.traffic.enter_stage("rounding and guess")
            self.side = np.greater(real.excess, 0, out=dense_empty(len(real.excess), np.bool_))
            self._settle()
            self._final_lower, self.done = certificate.lower_bound(network, network.excess), True
            # Without any gain the flow is of no use, and its excesses might overflow a sum.
            if not self._final_lower:
                network.clear_flow()
                self.from_nothing = True

    def wants_bounds(self, steps: int) -> bool:
        return self._watch_gap

    def excess(self) -> tuple[Array, int]:
        self._settle()
        return super().excess()

    def bounds(self) -> tuple[int, Cut]:
        if self._final_lower and not self._watch_gap:  # the finisher's guess will bring a good cut
            return self._final_lower, certificate.trivial_cut(self.network)
        return super().bounds()

    def state(self) -> State:
        self._settle()
        return State(super().state().flows, 0, {"sweeps": self._sweeps})

    def restore(self, state: State) -> None:
        super().restore(state)
        self._sweeps, self._is_restored = state.counters.get("sweeps", 0), True
