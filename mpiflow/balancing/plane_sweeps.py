"""The warm start of the method `auto` on a lattice: over-relaxed sweeps in floats and vector instructions.

A *sweep* moves each link once, by its *relaxation* times the amount that would even out the excesses at its
ends. Several sweeps share one *pass* over memory. They work on tiles of consecutive vertices, and skip those
far from any *undecided* tile: one whose excesses have both signs, or are about to change sign.

At the end the flow is rounded, and the excesses are computed anew in integers, so no answer depends on
floats.
"""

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

# The budget for the number of sweeps times the number of offsets. A wide stencil costs more in each sweep and
# carries excess further, so it gets fewer sweeps. A larger budget takes longer, but leaves the finisher less
# to do.
_MOVES_PER_VERTEX = 1024
# The limit on the sweeps, however narrow the stencil is. More sweeps take longer, but guess the cut better.
_MOST_SWEEPS = 128
# More sweeps in a step save the overhead between steps, but give the run fewer chances to stop.
_SWEEPS_PER_STEP = 16
# After each pass, the ghost layers are exchanged and the tiles are reviewed. Longer passes save that work and
# memory traffic. But a run of few sweeps needs short passes, or too little flow crosses from box to box.
_SWEEPS_PER_LONG_PASS = 8
_SWEEPS_PER_SHORT_PASS = 4
# A relaxation of 1 evens out a link's ends, and 2 swaps their excesses. A value nearer to 2 carries excess
# further, but damps oscillations less.
_MAX_RELAXATION = 1.94
# Overshooting blurs the signs of the excesses, so the relaxation falls back to 1 at the end. This many sweeps
# before the end, it is at most 2 - 1 / (1 + _CALMING_PACE). A longer fall gives sharper signs, but leaves
# fewer sweeps that carry excess far.
_CALMING_SWEEPS = 12
_CALMING_PACE = 8
# A tile is undecided if an excess in it is likely to change sign within this many sweeps. A larger value
# misses fewer changes, but sweeps more tiles.
_HORIZON_SWEEPS = 32
# This is subtracted from every excess. An excess of 0 then counts as negative, and differences do not fade
# into subnormal floats, which are slow.
_BIAS = 2.0**-8


def _move_orders(network: LatticeNetwork) -> Array:
    """Return `tiles.ORDERS` orders in which to sweep the offsets, each a row of `tiles.MOVE` records.

    Each row has the offsets in rising order, but shuffles those that differ along the last axis only. In one
    fixed order, over-relaxed excess drifts sideways instead of following one-way links.
    """
    # `directions` has two records for each offset: one towards the higher vertex, and one back.
    directions, boxes = network.directions, network.ownership
    moves = np.zeros(len(directions) // 2, tiles.MOVE)
    moves["step"], moves["flow"] = directions["step"][::2], directions["flow"][::2]
    moves["there"], moves["back"] = directions["code"].reshape(-1, 2).T
    moves["bits_there"], moves["bits_back"] = (directions["mask"] << directions["shift"]).reshape(-1, 2).T
    moves["width_there"], moves["width_back"] = (
        (directions["usable"] / 2 ** directions["shift"]).reshape(-1, 2).T
    )
    upwards = np.array(boxes.lattice.offsets) * np.sign(boxes.steps)[:, None]
    draws = np.random.default_rng(0).random((tiles.ORDERS, len(moves)))
    # `lexsort` sorts by its last key first. The random draw takes the place of the last axis.
    leading_axes = upwards.T[-2::-1]
    orders = [np.lexsort([draw, *leading_axes]) for draw in draws]
    return moves[np.array(orders)]


class FloatFlow:
    """A lattice's flow and excesses in 32-bit floats, and the sweeps that work on them.

    The float flow may occupy the memory of the network's integer flow, which is then invalid until
    `round_to_integers`. Only tiles with a link into an undecided tile are swept, so memory that no excess
    comes near is never written.
    """

    def __init__(self, network: LatticeNetwork, has_flow: bool, everywhere: bool = False) -> None:
        """Convert the network's flow and excesses to floats, and find the undecided tiles. Collective.

        `has_flow` is False if the network's flow is known to be all zero. With `everywhere`, all tiles count
        as undecided. That is for callers who need the values of the excesses, and not just their signs.
        """
        self._network, halo, links = network, network.halo, network.links
        self._moves, steps = _move_orders(network), network.directions["step"][::2]
        # How many tiles lie from the lower end of a link to its upper end.
        self._tile_distances = np.unique(np.r_[0, steps // TILE, -(-steps // TILE)])
        # Within a pass, each sweep runs this many tiles behind the one before. A lag of more than one layer
        # of the box would not stay in the cache.
        tiles_per_layer = math.prod(network.ownership.shape[1:]) // TILE
        self._lag = min(int(self._tile_distances[-1]), tiles_per_layer) + 1
        # A link is stored at its lower vertex, so the tiles after the last owned cell have no links to sweep.
        self._swept_tiles = slice(links.start // TILE, -(-network.ownership.owned_stop // TILE))

        flags = np.zeros((5, network.num_local // TILE), np.bool_)  # each row has one flag for each tile
        self._is_used = flags[0]  # its links may carry flow
        self._is_active = flags[1]  # the current pass sweeps it
        self._is_undecided = flags[2]
        self._may_have_changed = flags[3]  # its excesses, since the last review
        self._has_portal = flags[4]
        self._has_portal[halo.portal_vertex // TILE] = True
        self._may_have_changed[:] = True

        if network.flow.itemsize == 4:
            self.flow = network.flow.view(np.float32)
        else:
            self.flow = sparse_zeros(len(network.flow), np.float32)
        self._has_flow = has_flow
        if has_flow:
            tiles.convert_flows(links, self.flow, self._is_used)

        self._words = network.empty_words()
        self.excess = self._words[: network.num_local].view(np.float32)
        # Before the excesses are written, their array is borrowed to count the copies of each vertex that has
        # a portal. Each copy then gets an equal fraction of the vertex's excess.
        self.excess[halo.portal_vertex] = 1
        self._copy_fraction = 1 / halo.at_portals(halo.totals(self.excess))
        tiles.convert_excess(network.excess, np.float32(_BIAS), self.excess)
        halo.totals(self.excess)[halo.portal_vertex] *= self._copy_fraction

        # A tile's margin is its excess nearest to 0. Up to `_least_margin`, the tile is always undecided.
        if everywhere:
            self._least_margin = math.inf
        elif network.is_two_way:
            # Across two-way links, deficits spread into empty vertices as usefully as excess does.
            self._least_margin = 0.5
        else:
            self._least_margin = 0.0
        self._margin = np.zeros(len(self._is_used), np.float32)
        self._review_tiles(0.0)
        self._is_undecided |= self._margin > 0  # the first pass also sweeps the tiles that have only excess

    def _review_tiles(self, horizon: float) -> None:
        """Mark as undecided the tiles whose excesses have both signs, or may have in `horizon` passes."""
        tiles.find_undecided(
            self.excess, self._may_have_changed, horizon, self._least_margin, self._margin, self._is_undecided
        )

    def advance(self, done: int, most_sweeps: int | None = None) -> tuple[int, bool]:
        """Make one step's worth of sweeps, given that `done` sweeps came before. Collective.

        Return the new number of sweeps done, and whether that is all of them. `most_sweeps`, if given,
        replaces the usual limit on their number.
        """
        num_offsets = self._moves.shape[1]
        affordable_steps = _MOVES_PER_VERTEX // num_offsets // _SWEEPS_PER_STEP
        total = min(max(affordable_steps, 1) * _SWEEPS_PER_STEP, most_sweeps or _MOST_SWEEPS)
        per_pass = _SWEEPS_PER_LONG_PASS if total == _MOST_SWEEPS else _SWEEPS_PER_SHORT_PASS
        for sweeps in done + np.arange(_SWEEPS_PER_STEP).reshape(-1, per_pass):
            # The pace rises with each sweep, and falls to 0 at the last. The relaxation follows it from 1.5
            # towards 2, and back to 1.
            sweeps_left = (total - 1 - sweeps).clip(0)
            pace = np.minimum(sweeps + 1, sweeps_left * _CALMING_PACE / _CALMING_SWEEPS)
            relaxation = np.minimum(2 - 1 / (1 + pace), _MAX_RELAXATION)
            self._make_pass(int(sweeps[0]), relaxation)
        done += _SWEEPS_PER_STEP
        return done, done >= total

    def _make_pass(self, first_sweep: int, relaxation: Array) -> None:
        """Sweep the tiles at or beside undecided ones, once for each entry of `relaxation`. Collective.

        Then exchange excess with the neighbouring ranks, and find the undecided tiles anew. `first_sweep` is
        the number of sweeps before this pass.
        """
        network, halo, active = self._network, self._network.halo, self._is_active
        active[:] = False
        tiles.mark_at_distances(self._is_undecided, self._tile_distances, active)
        active[: self._swept_tiles.start] = active[self._swept_tiles.stop :] = False
        tiles.touch_new_tiles(active, self._moves[0], self.flow, self._is_used)
        # Half of the difference in excess evens out a link's ends.
        factors = (relaxation / 2).astype(np.float32)
        tiles.sweep(
            self._moves, first_sweep, network.code, self.flow, self.excess, active, self._lag, factors
        )
        if halo.neighbours:
            self._even_out_copies(2 * factors[-1])
        network.team.traffic.work += (
            len(relaxation) * self._moves.shape[1] * TILE * int(np.count_nonzero(active))
        )
        self._may_have_changed[:] = self._has_portal
        tiles.mark_at_distances(active, -self._tile_distances, self._may_have_changed)
        self._review_tiles(_HORIZON_SWEEPS / len(relaxation))

    def _even_out_copies(self, factor: float) -> None:
        """Move excess between the copies of each vertex, as if an unlimited link joined them. Collective.

        `factor` is the relaxation: 1 evens the copies out, and more overshoots.
        """
        halo = self._network.halo
        own = halo.at_portals(self.excess)
        amounts = halo.swap(own)
        amounts -= own
        amounts *= np.multiply(self._copy_fraction, factor, out=own)
        halo.add_at_portals(self.excess, amounts)

    def round_to_integers(self) -> None:
        """Round the float flow into the network's integer flow, and recompute its excesses. Collective.

        This object must not be used afterwards, because it hands its memory back to the network.
        """
        network = self._network
        network.spare_words = self._words
        if self._has_flow:  # otherwise the excess is still that of no flow
            network._clear_excess()
        tiles.round_flows(network.links, network.code, self.flow, self._is_used, network.excess)
        network.halo.add_to_owners(network.excess)


class PlaneSweeps(Phase):
    """The balancing phase of `auto` on a lattice, which makes a fixed number of sweeps in floats.

    It skips them where flow must travel far. At the end, the signs of the float excesses are left in `side`,
    as a guess of the cut for the finisher.
    """

    name, successor = "balancing", "finishing"
    network: LatticeNetwork

    def __init__(self, network: LatticeNetwork, gap: float, most_sweeps: int | None = None) -> None:
        super().__init__(network)
        self._most_sweeps = most_sweeps
        self._watch_gap, self._sweeps, self._is_restored = gap > 0, 0, False
        self._float_flow: FloatFlow | None = None
        self._final_lower = 0  # the lower bound after the last sweep

    def _round_flow(self) -> None:
        """Round the float flow back into the network, if there is one, and drop it. Collective."""
        if self._float_flow:
            self._float_flow.round_to_integers()
            self._float_flow = None

    def advance(self, step: int) -> None:
        """Make one step's worth of sweeps. After the last, guess the cut and round the flow. Collective."""
        network = self.network
        if not self._sweeps and starts_from_few_vertices(network):
            self.done = self.from_nothing = True
            return
        network.team.traffic.enter_stage("start")
        if self._float_flow is None:
            self._float_flow = FloatFlow(network, has_flow=self._sweeps > 0 or self._is_restored)
        float_flow = self._float_flow
        network.team.traffic.enter_stage("sweeps")
        self._sweeps, is_last = float_flow.advance(self._sweeps, self._most_sweeps)
        if is_last:
            network.team.traffic.enter_stage("rounding and guess")
            self.side = np.greater(float_flow.excess, 0, out=dense_empty(len(float_flow.excess), np.bool_))
            self._round_flow()
            self._final_lower, self.done = certificate.lower_bound(network, network.excess), True
            # Without any gain the flow is of no use, and its excesses might overflow a sum.
            if not self._final_lower:
                network.clear_flow()
                self.from_nothing = True

    def wants_bounds(self, steps: int) -> bool:
        """Return whether to compute the bounds after each step, which only a run with a gap above 0 needs."""
        return self._watch_gap

    def excess(self) -> tuple[Array, int]:
        """Round the flow, and return the owned vertices' excess and its number of fraction bits. Collective.

        That number is 0, since the rounded excesses are integers.
        """
        self._round_flow()
        return super().excess()

    def bounds(self) -> tuple[int, Cut]:
        """Return a lower bound and a cut. Collective.

        After the last sweep of a run without a gap, the cut is only the trivial one around the terminals.
        """
        if self._final_lower and not self._watch_gap:  # the finisher's guess will bring a good cut
            return self._final_lower, certificate.trivial_cut(self.network)
        return super().bounds()

    def state(self) -> State:
        """Round the flow to integers, and return it with the number of sweeps done. Collective."""
        self._round_flow()
        return State(super().state().flows, 0, {"sweeps": self._sweeps})

    def restore(self, state: State) -> None:
        """Take over a saved flow and the number of sweeps done. Collective."""
        super().restore(state)
        self._sweeps, self._is_restored = state.counters.get("sweeps", 0), True
