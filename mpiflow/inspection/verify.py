"""Check a result file against its graph.

A flow that keeps to the capacities and is conserved proves a lower bound on the maximum flow, and a cut
proves an upper bound. If the two are equal, both are optimal. Integers are checked exactly, and real numbers
within a small tolerance.

The check uses none of the solvers' algorithms, reductions, networks or partitions. It does share with them
the code that reads and holds the graph (`formats`, `text`, `models`, `graph`), the MPI helpers (`parallel`),
the access to HDF5 files and their checksums (`storage`), and the array and numba helpers (`compiled`). A
fault there, such as a misread capacity, could mislead both alike.
"""

from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, joined, smallest_type
from mpiflow.graph.fingerprint import fingerprint_of
from mpiflow.graph.record import GraphRecord
from mpiflow.inspection.checker import require_same_graph
from mpiflow.inspection.constraint_checks import ConstrainedChecker
from mpiflow.inspection.result_checks import ResultChecker
from mpiflow.parallel.team import chunks_of
from mpiflow.storage import FilePath
from mpiflow.storage.hdf5 import reading


def verify(graph: GraphRecord, path: FilePath) -> str:
    """Check a result file against its graph, and return a sentence that says what it proves. Collective.

    Raise a VerificationError on all ranks at the first fault.
    """
    team, fingerprint = graph.team, fingerprint_of(graph)
    own_arcs = slice(graph.first_arc, graph.first_arc + graph.num_own_arcs)
    with reading(team, path, "result") as file:
        lengths = {
            "flow": graph.num_arcs,
            "source_side": graph.num_vertices,
            "vertex_in_cut": graph.num_vertices,
        }
        require_same_graph(graph, fingerprint, file, lengths)
        claims = {
            name: np.asarray(file.attrs[name]).item()
            for name in ("status", "value", "lower_bound", "upper_bound")
        }
        is_acyclic = bool(file.attrs.get("acyclic", False))
        is_largest = bool(file.attrs.get("largest", False))
        side = file["source_side"][team.share(graph.num_vertices)] != 0
        in_cut = np.zeros_like(side)
        if graph.constraints.vertex_capacities is not None:
            in_cut = file["vertex_in_cut"][team.share(graph.num_vertices)] != 0
        flow = _read_narrow(file["flow"], own_arcs) if "flow" in file else None
        # The result of a tracking run stores the capacities as its updates left them.
        capacity = file["capacity"][own_arcs] if "capacity" in file else None
    if graph.constraints.names:
        checker: ResultChecker = ConstrainedChecker(graph, side, in_cut, claims)
    else:
        checker = ResultChecker(graph if capacity is None else graph.with_capacity(capacity), side, claims)
    if flow is not None:
        checker.check_capacities(flow)
        checker.check_flow_value(flow)
        if is_acyclic:
            checker.check_acyclic(flow)
    checker.check_cut(path)
    checker.check_mask(path)
    if flow is not None and claims["status"] == "optimal":
        checker.check_smallest_or_largest(flow, is_largest)
    checker.check_unaltered(path)
    value, lower, upper = claims["value"], claims["lower_bound"], claims["upper_bound"]
    if flow is None:
        return f"the cut proves that the maximum flow is at most {upper}; there is no flow to check"
    if claims["status"] != "optimal":
        return f"the maximum flow is between {lower} and {upper} (status: {claims['status']})"
    kind = "feasible and acyclic," if is_acyclic else "feasible"
    cut = "the cut" if graph.constraints.lower is None else "the cut less the lower bounds that come back"
    return f"the flow is {kind} and its value, {value}, equals the capacity of {cut}, so both are optimal"


def _read_narrow(dataset: Any, part: slice) -> Array:
    """Read a part of an HDF5 dataset, with integers in the smallest type that holds them.

    Integers are read a chunk at a time, since in 64 bits a flow may be larger than the memory.
    """
    if dataset.dtype.kind != "i":
        return np.asarray(dataset[part])
    narrow_chunks = []
    for chunk in chunks_of(part.stop - part.start):
        values = dataset[part.start + chunk.start : part.start + chunk.stop]
        narrow_chunks.append(values.astype(smallest_type(values.min(), values.max())))
    return joined(narrow_chunks)
