"""Building a run's `Result` from its solver.

The solver holds flows by link and excesses by local vertex, in the network's units. A result has them by
input arc and by share of the vertices, in the units of the input's capacities.
"""

import functools
import math
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64, dense_empty, smallest_type
from mpiflow.exact import units
from mpiflow.exact.recovery import terminal_flows
from mpiflow.graph.grid import Grid
from mpiflow.graph.record import GraphRecord
from mpiflow.network import certificate
from mpiflow.network.scale import Scale, fit_to_capacities
from mpiflow.parallel.team import chunks_of
from mpiflow.parallel.tiling import Tiling, copy_boxes
from mpiflow.partition.boxes import Boxes
from mpiflow.run.result import Result
from mpiflow.run.solver import Solver
from mpiflow.run.watch import peak_bytes


def share_to_slab(graph: GraphRecord, share: Array) -> Array:
    """Redistribute values from the ranks' shares of a grid's vertices to the ranks' slabs. Collective.

    Return a new array in the shape of this rank's slab. The values of vertices that are no cells are dropped.
    """
    assert graph.grid_shape
    team, grid = graph.team, graph.stream
    slab = dense_empty(math.prod(graph.grid_shape), share.dtype).reshape(graph.grid_shape)
    if isinstance(grid, Grid):
        shape, slabs = grid.shape, grid.tiling
    else:
        layers = team.offsets(len(slab))
        shape = (int(layers[-1]), *slab.shape[1:])
        slabs = Tiling.of_slabs(shape, layers)
    shares = Tiling.of_ranges(shape, graph.vertex_offsets.clip(0, math.prod(shape)))
    copy_boxes(team, shares, shares.views(team.rank, share), slabs, [slab], share.dtype)
    return slab


def _as_amounts(scale: Scale, units: Array, bits: int, may_overwrite: bool = False) -> Array:
    """Convert fixed-point `units` with `bits` fraction bits to the units of the input's capacities.

    This works a chunk at a time, since the conversion makes several temporary copies of its input. With
    `may_overwrite`, the result takes the place of 64-bit `units` in memory.
    """
    if not scale.exponent and not bits:
        return as_int64(units)
    amounts = units.view(float) if may_overwrite and units.dtype == np.int64 else np.empty(len(units))
    for chunk in chunks_of(len(units)):
        amounts[chunk] = scale.amounts(as_int64(units[chunk]), bits)
    return amounts


def _excess_of(solver: Solver, finished: bool) -> Any:
    """Return the result's excess on this rank's share of the vertices, in the input's units. Collective.

    For a finished run, that is the excess saved before rounding or recovery, if there is one. On a lattice,
    this may return a function that makes the array later, without communication.
    """
    network, ownership = solver.network, solver.ownership
    if finished and solver.balanced_excess is not None:
        excess = solver.balanced_excess
    elif isinstance(ownership, Boxes):
        # Send the narrowest type: most excesses need 16 of their 64 bits, and every byte is packed, sent and
        # unpacked.
        excess, bits = solver.phase.excess()
        largest = certificate.largest_excess(network, excess)
        narrow = ownership.to_shares(excess, smallest_type(-largest, largest))
        return functools.partial(_as_amounts, network.scale, narrow, bits)
    else:
        excess = network.scale.amounts(*solver.phase.excess())
    shares = ownership.to_shares(excess)
    return shares.copy() if np.may_share_memory(shares, excess) else shares


def flow_of(solver: Solver, narrow: bool) -> Array:
    """Return a solver's flow on this rank's arcs, in the input's units. Collective.

    With `narrow`, an integer flow may come in a type of fewer than 64 bits.
    """
    network, state = solver.network, solver.phase.state()
    bits = state.fraction_bits
    terminal = terminal_flows(network) if solver.phase.is_feasible else None
    flow = network.to_arcs(state.flows["flow"], bits, terminal)
    if bits or network.scale.exponent or not narrow:
        return fit_to_capacities(
            solver.graph, network.scale, _as_amounts(network.scale, flow, bits, may_overwrite=True)
        )
    return flow


def result_of(solver: Solver, finished: bool, with_flow: bool, narrow: bool = False) -> Result:
    """Return the `Result` of a solver that has `finished` or was stopped, and report progress. Collective.

    `narrow` is as for `flow_of`. For a stopped run, this updates the solver's bounds once more. Write the
    checkpoint first, so that a resumed run does not depend on that update.
    """
    graph, network = solver.graph, solver.network
    with solver.watch.timing("result"):
        if not finished:
            solver.certify()
        excess = _excess_of(solver, finished)
        flow = flow_of(solver, narrow) if with_flow else None
        side, grid_side = solver.source_side(), None
        if graph.grid_shape:
            grid_side = share_to_slab(graph, side)
            grid = graph.stream
            # The largest source side includes the cells that are masked out of the grid, but a mask must not.
            if solver.options.largest and isinstance(grid, Grid) and grid.present is not None:
                grid_side = grid_side & grid.own_present
    solver.watch.reporter.show(solver.note(solver.bounds.lower, solver.bounds.cut))
    # The history has the best bounds so far. A result has those that its own flow and cut prove.
    lower_bound, upper_bound = solver.bounds.reported(solver.bounds.lower, solver.bounds.cut)
    return Result(
        status=solver.status if finished else "stopped",
        value=units.reported(network.scale, solver.bounds.lower * network.scale.unit),
        lower_bound=lower_bound,
        upper_bound=upper_bound,
        method=solver.options.method,
        steps=solver.steps,
        ranks=graph.team.size,
        seconds=solver.watch.seconds(),
        peak_rank_bytes=graph.team.max(peak_bytes()),
        vertex_id=graph.ids_for_result,
        source_side=side,
        excess=excess,
        flow=flow,
        history=list(solver.history.entries),
        grid_side=grid_side,
        finisher_ranks=graph.team.broadcast(network.working_ranks) or solver.ownership.active_ranks,
    )
