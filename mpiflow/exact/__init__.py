"""The exact part of the solver: from any pseudoflow to a minimum cut, and from there to a feasible flow.

The core moves load (excess or deficit) to targets (vertices with the other kind). Read it in this order:

- `labels`: the state that all kernels share, and the kernels that keep and repair distance labels.
- `trees`: how the trees of the pseudoflow algorithm are stored, joined and cut.
- `pseudoflow`: Hochbaum's pseudoflow algorithm, which moves load within one rank.
- `search`: the kernels of the breadth-first search for labels.
- `portal_updates`: packing the labels and load that go to neighbouring ranks.
- `labelling`: exact labels across all ranks.
- `router`: discharges and labellings in turns, until no load can reach a target.
- `finisher`: the phase that runs routers in stages and ends with a minimum cut.

These modules only save the finisher work:

- `guess`: a guess of the cut, from the flow that balancing left.
- `crossings`: a guess of the flow between regions that stand in a row.
- `gathering`: moving a subgraph, such as the strip along a boundary, to one rank.
- `carrying`: one pass along a long, thin graph.
- `row_sweeps`: push-relabel along the rows of a thin lattice.

These run after the finisher:

- `recovery`: the phase that turns the pseudoflow into a feasible flow.
- `returning`: sending load back along the flow that brought it.
- `cycles`: cancelling the cycles of a flow.
- `downhill`: rerouting a flow whose cycles are too tangled to cancel.

These support the others:

- `units`: choosing the integer scale of the capacities, and converting results back.
- `pacing`: how work is counted, and when ranks pause together.
- `warm_up`: compiling the router's kernels in a second process.
"""
