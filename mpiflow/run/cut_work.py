"""The work of a job that finds one minimum cut, and the maximum flow on the arcs unless `cut_only` is set."""

from collections.abc import Callable

from mpiflow.compiled.arrays import release_memory, smallest_type
from mpiflow.network.listed import ListedNetwork
from mpiflow.run.checkpoint import Snapshot
from mpiflow.run.job import Job
from mpiflow.run.outcome import result_of
from mpiflow.run.result import Result
from mpiflow.run.result_file import write_result
from mpiflow.run.snapshots import snapshot_of, solver_from
from mpiflow.run.solver import Solver


def free_arcs(solver: Solver) -> None:
    """Free the tails and heads of a solver's graph and narrow its capacities, unless it needs them again."""
    graph, network = solver.graph, solver.network
    # A lattice needs the arcs again for the result. A scale that rounds may need them for a new network.
    if isinstance(network, ListedNetwork) and network.scale.exact:
        del graph.tail, graph.head
        if graph.capacity.dtype.kind == "i":
            narrowest = smallest_type(0, graph.capacity.max(initial=0))
            graph.capacity = graph.capacity.astype(narrowest, copy=False)
        release_memory(graph.num_own_arcs)


def free_working_arrays(solver: Solver, finished: bool) -> None:
    """Free what a solver needs only to take further steps, to make room for its result."""
    solver.network.drop_adjacency()
    if finished:  # freeing the labels lets the result reuse their memory, which is quicker than new pages
        solver.phase.keep_state_only()


class CutWork:
    """The `Work` of `solve`, which runs a `Solver` and writes its result. All methods are collective.

    `use_up_graph` says that nobody needs the graph afterwards. Its tails and heads are then freed early, and
    the result's flow may stay in a narrow integer type.
    """

    def __init__(self, job: Job, use_up_graph: bool) -> None:
        graph, self._job, self._use_up_graph = job.graph, job, use_up_graph
        self._solver = solver_from(graph, job.options, job.watch, job.snapshot)
        if use_up_graph:
            free_arcs(self._solver)

    def run(self, save: Callable[[], None]) -> bool:
        """Solve, calling `save` whenever a checkpoint is due. Return False if the run was stopped first."""
        return self._solver.run(recover=not self._job.options.cut_only, save=save)

    def snapshot(self) -> Snapshot:
        """Return the solver's state for a checkpoint."""
        return snapshot_of(self._solver)

    def conclude(self, finished: bool) -> Result:
        """Free the solver's working arrays, build the result, and write the result file if the run has one.

        `finished` is False if the run was stopped early.
        """
        graph, options, watch, checkpoints, _ = self._job
        solver = self._solver
        free_working_arrays(solver, finished)
        result = result_of(solver, finished, with_flow=not options.cut_only, narrow=self._use_up_graph)
        if options.output:
            with watch.timing("write"):
                cut_arcs = solver.network.cut_arcs(solver.bounds.cut.side)
                fingerprint = checkpoints.fingerprint
                write_result(options.output, graph, fingerprint, options, result, solver.history, cut_arcs)
        return result
