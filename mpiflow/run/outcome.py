"""From a solver's state to its result, by input arc and vertex."""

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
from mpiflow.parallel.tiling import Tiling, copy_boxes
from mpiflow.partition.boxes import Boxes
from mpiflow.run.result import Result
from mpiflow.run.solver import Solver
from mpiflow.run.watch import peak_bytes


def on_slab(graph: GraphRecord, share: Array) -> Array:
    """Collective. From values on this rank's share of a grid's vertices to the shape of its slab."""
    assert graph.grid_shape
    team, grid, slab = (
        graph.team,
        graph.stream,
        dense_empty(math.prod(graph.grid_shape), share.dtype).reshape(graph.grid_shape),
    )
    if isinstance(grid, Grid):
        shape, slabs = grid.shape, grid.tiling
    else:
        layers = team.offsets(len(slab))
        slabs = Tiling.of_slabs(shape := (int(layers[-1]), *slab.shape[1:]), layers)
    shares = Tiling.of_ranges(shape, graph.vertex_offsets.clip(0, math.prod(shape)))
    copy_boxes(team, shares, shares.views(team.rank, share), slabs, [slab], share.dtype)
    return slab


def _as_amounts(scale: Scale, units: Array, bits: int) -> Array:
    return scale.amounts(as_int64(units), bits)


def _excess_of(solver: Solver, finished: bool) -> Any:
    """Return the excess on this rank's share, or a function that makes it without communication."""
    network, ownership = solver.network, solver.ownership
    if finished and solver.balanced_excess is not None:
        excess = solver.balanced_excess
    elif isinstance(ownership, Boxes):
        # Most need 16 of their 64 bits, and every byte is packed, sent and unpacked.
        excess, bits = solver.phase.excess()
        largest = certificate.largest_excess(network, excess)
        narrow = ownership.to_shares(excess, smallest_type(-largest, largest))
        return functools.partial(_as_amounts, network.scale, narrow, bits)
    else:
        excess = network.scale.amounts(*solver.phase.excess())
    shares = ownership.to_shares(excess)
    return shares.copy() if np.may_share_memory(shares, excess) else shares


def result_of(solver: Solver, finished: bool, with_flow: bool, narrow: bool = False) -> Result:
    """Collective. Call after any checkpoint of a stop, which must not see the extra look at the bounds.

    With `narrow`, whole flows may come in a type of fewer than 64 bits.
    """
    graph, network = solver.graph, solver.network
    with solver.watch.timing("result"):
        if not finished:
            solver.certify()
        excess = _excess_of(solver, finished)
        flow = None
        if with_flow:
            state, feasible = solver.phase.state(), solver.phase.is_feasible
            bits = state.fraction_bits
            terminal = terminal_flows(network) if feasible else None
            flow = network.to_arcs(state.flows["flow"], bits, terminal)
            flow = (
                flow
                if narrow and not (bits or network.scale.exponent)
                else fit_to_capacities(graph, network.scale, network.scale.amounts(as_int64(flow), bits))
            )
        side, grid_side = solver.source_side(), None
        if graph.grid_shape:
            grid_side = on_slab(graph, side)
            if solver.options.largest and isinstance(grid := graph.stream, Grid) and grid.present is not None:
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
