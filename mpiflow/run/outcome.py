"""From a solver's state to its result, by input arc and vertex."""

import math

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64
from mpiflow.exact import units
from mpiflow.exact.recovery import terminal_flows
from mpiflow.graph.arcs import Graph
from mpiflow.graph.grid import Grid
from mpiflow.parallel.route import reslice
from mpiflow.run.result import Result
from mpiflow.run.solver import Solver
from mpiflow.run.watch import peak_bytes


def on_slab(graph: Graph, share: Array) -> Array:
    """Collective. From values on this rank's share of a grid's vertices to the shape of its slab."""
    assert graph.grid_shape
    cells = math.prod(graph.grid_shape)
    moved = reslice(graph.team, share, graph.vertex_offsets, graph.team.offsets(cells))
    return moved[:cells].reshape(graph.grid_shape)


def result_of(solver: Solver, finished: bool, with_flow: bool, narrow: bool = False) -> Result:
    """Collective. Call after any checkpoint of a stop, which must not see the extra look at the bounds.

    With `narrow`, whole flows may come in a type of fewer than 64 bits.
    """
    graph, network = solver.graph, solver.network
    with solver.watch.timing("result"):
        if not finished:
            solver.certify()
        if finished and solver.balanced_excess is not None:
            excess = solver.balanced_excess
        else:
            excess = network.scale.amounts(*solver.phase.excess())
        flow = None
        if with_flow:
            state, feasible = solver.phase.state(), solver.phase.is_feasible
            bits = state.fraction_bits
            terminal = terminal_flows(network) if feasible else None
            flow = network.to_arcs(state.flows["flow"], bits, terminal)
            flow = (
                flow
                if narrow and not (bits or network.scale.exponent)
                else network.scale.amounts(as_int64(flow), bits)
            )
        side, grid_side = solver.source_side(), None
        if graph.grid_shape:
            grid_side = on_slab(graph, side)
            if (
                solver.options.largest
                and isinstance(grid := graph._stream, Grid)
                and grid.present is not None
            ):
                grid_side = grid_side & grid.own_present
        shares = solver.ownership.to_shares(excess)
        excess = shares.copy() if np.may_share_memory(shares, excess) else shares
    last = solver.note(solver.bounds.lower, solver.bounds.cut)
    solver.watch.reporter.show(last)
    return Result(
        status=solver.status if finished else "stopped",
        value=units.reported(network.scale, solver.bounds.lower * network.scale.unit),
        lower_bound=last.lower_bound,
        upper_bound=last.upper_bound,
        method=solver.options.method,
        steps=solver.steps,
        ranks=graph.team.size,
        seconds=solver.watch.seconds(),
        peak_rank_bytes=graph.team.max(peak_bytes()),
        vertex_id=graph.vertex_id if graph._given_ids is None else graph._given_ids,
        source_side=side,
        excess=excess,
        flow=flow,
        history=list(solver.history.entries),
        grid_side=grid_side,
        finisher_ranks=graph.team.broadcast(network.working_ranks) or solver.ownership.crew,
    )
