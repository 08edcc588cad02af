"""The model of a run's memory, on which all estimates and refusals rest.

A rank's peak is what its process takes without a graph, plus the largest of three stages:

- *Reading* needs the input and the copies that are made of it.
- *Solving* needs the input, the solver's network, and its labels and trees.
- *Writing* needs the input, the network, and the result.

All ranks hold even shares of the input and the result. The solver's part lies only on the active ranks. The
constants follow from the arrays that a run allocates, and are rounded up to cover the peaks of the jobs that
`benchmarks.estimates` calls fitted.
"""

from typing import NamedTuple

from mpiflow.compiled.arrays import MIN_ENTRIES_TO_TRIM
from mpiflow.errors import InputError
from mpiflow.parallel import node
from mpiflow.parallel.team import Team

# A rank indexes its vertices and arcs with 32 bits.
MAX_VERTICES_PER_RANK = 2**30
MAX_ARCS_PER_RANK = 2**30

# A process without a graph: Python with the kernels, then MPI, and then the libraries of some formats.
_PROCESS_BYTES = 180 * 2**20
_MPI_BYTES = 35 * 2**20
_LIBRARY_BYTES = {"parquet": 110 * 2**20, "zarr": 50 * 2**20, "tiff": 30 * 2**20, "nifti": 10 * 2**20}

# The input. An arc is held as a tail, a head and a capacity of 32 bits. A row of a block model is held as its
# value, its line and its cell. Reading takes the further amounts for a while.
HELD_BYTES_PER_ARC = 12
HELD_BYTES_PER_ROW = 64
READING_BYTES_PER_ARC = 18
READING_BYTES_PER_NAMED_ARC = 16  # on top, to sort and number the names of its ends
READING_COPIES_OF_A_NAME = 9  # for merging and sorting the distinct names
READING_BYTES_PER_ROW = 125
READING_BYTES_PER_CELL = 10
# A rank with few arcs does not hand freed memory back to the system. It keeps this fraction of the memory
# that it needed only for reading.
_KEPT_READING_FRACTION = 0.6

# A lattice's network has this much for each cell, beside its capacities and flows: the excess, and more.
_NETWORK_BYTES_PER_CELL = 12
# Its labels and trees take the first amount for each cell, the second on top where the solver is busy, and
# the third on top of both if flow travels far.
_LABEL_BYTES_PER_CELL = 11
_LABEL_BYTES_PER_BUSY_CELL = 14
_LABEL_BYTES_OF_FAR_FLOW = 24
_SWEEP_BYTES_PER_WIDE_LINK = 5  # The sweeps' float flows cannot share the memory of 64-bit flows.
# On several ranks, a busy cell takes this much more. Half of it is the limit on how far its label may rise.
_BYTES_PER_SPREAD_BUSY_CELL = 8
_BYTES_PER_GHOST_LINK = 6  # for the messages about the links of a lattice's ghost cells
# The network of adjacency lists, with 32-bit capacities, and its labels and trees.
_LIST_BYTES_PER_ARC = 1
_LIST_BYTES_PER_LINK = 32
_LIST_BYTES_PER_VERTEX = 116
_LIST_BYTES_PER_GHOST = 125
_LIST_WIDE_FACTOR = 1.5  # Capacities of 64 bits make that network this many times as large.
_BYTES_PER_MOVED_ARC = 10  # to send the arcs of lists to their ranks
_BYTES_PER_PARTITIONED_ARC = 20  # for a partitioner that searches for a small cut

# What the levels take beyond one cut. Their flows also have 64 bits.
_LEVELS_BYTES_PER_VERTEX = 100
_LEVELS_BYTES_PER_LISTED_LINK = 56
# On several ranks, they gather the small components that ranks share. That takes the first amount for each
# busy link of a lattice, and the second on top for a rank's first links.
_LEVELS_BYTES_PER_SPREAD_LINK = 9
_LEVELS_BYTES_PER_FIRST_LINK = 20
_FIRST_LINKS = 1 << 21
# What the paper's methods, with their 64-bit flows, and changing capacities take beyond `auto`.
_ITERATION_BYTES_PER_LINK = 20
_ITERATION_BYTES_PER_VERTEX = 40
_CHANGEABLE_BYTES_PER_ARC = 20

# A result has this much for each vertex, such as its id and its excess, beside the flow on each arc.
_RESULT_BYTES_PER_VERTEX = 44
_REAL_FLOW_BYTES_PER_ARC = 8.5
_RESULT_BUFFER_BYTES_PER_ARC = 2.5  # for sending the flows back to the ranks that hold their arcs
_LEVELS_RESULT_BYTES_PER_VERTEX = 80
_CHECKPOINT_BYTES_PER_VERTEX = 16
_LABELLING_CHECKPOINT_BYTES_PER_VERTEX = 4
# A batch converts between arcs and rows, and may have an answer for every row.
BATCH_BYTES_PER_ARC = 60

# A labelling keeps the flows of as many labels as fit in this much for each link, or else in this much on all
# ranks together. Larger values take more memory, but fewer moves then start from nothing.
_KEPT_FLOW_BYTES_PER_LINK = 8
_LEAST_KEPT_FLOW_BYTES = 2**28

# The estimate for the lightest run may be this many times its true peak. So a graph is refused only if it is
# that far too large.
_MOST_OVERESTIMATE = 1.25
# A graph with fewer vertices and arcs than this always fits, so its memory is not checked.
_MIN_SIZE_TO_CHECK = 2**16


class Size(NamedTuple):
    """What decides the memory of a problem. The defaults are those of a light one."""

    vertices: int
    arcs: int = 0
    offsets: int = 0  # of its lattice, or 0 if it is stored as adjacency lists
    links: int = 0  # in those lists
    format: str = ""
    capacity_bytes: int = 2  # of the narrowest integers that hold its capacities
    is_real: bool = False  # whether its flows are given back as floats
    code_bytes: float = 1  # what a lattice stores for the capacities of all links of one cell
    busy_fraction: float = 1  # of a lattice's cells, near which the solver has real work
    is_far: bool = False  # whether so few cells have an arc at a terminal that flow must cross the lattice
    flow_fraction: float = 1  # of a lattice's flows, which ever get written and so take memory
    input_bytes: float = 0  # what stays in memory of the input, on all ranks together
    reading_bytes: float = 0  # the peak while that is read
    part_fraction: float = 0  # of the input, which a rank may have to read beyond its even share
    output_bytes: float = 0  # of an output that is put together in memory, such as the rows of a pit
    labels: int = 0  # among which each cell chooses, if the problem is a labelling
    kept_flow_bytes: int = 0  # of the integers in which a labelling keeps a link's flow
    labelling_bytes: float = 0  # what a labelling holds for each cell, such as its pixel and its label


class Task(NamedTuple):
    """What a run does with its problem."""

    of_levels: bool = False
    with_flow: bool = True  # whether its result has the flow on each arc
    with_checkpoints: bool = False
    is_iteration: bool = False  # whether it uses one of the paper's methods
    is_changeable: bool = False  # whether its capacities get updated
    needs_lists: bool = False  # whether even a lattice is stored as lists
    may_shrink: bool = True  # whether it may work on fewer ranks than it has
    ranks_per_copy: int = 0  # for a batch, in which every group of so many ranks has a copy of the problem


class Spread(NamedTuple):
    """How a problem lies on the ranks."""

    ranks: int = 1
    active_ranks: int = 1
    # The fractions of the solver's part that are on the fullest rank, and on all together. The cells that
    # several ranks hold as ghosts take the second above 1.
    fullest_fraction: float = 1
    total_fraction: float = 1
    ghosts: float = 0  # on all ranks together
    is_partitioned: bool = False  # whether a partitioner searches for a small cut


class Estimate(NamedTuple):
    """The peak memory of a run."""

    total_bytes: int  # of all ranks together
    rank_bytes: int  # of the fullest rank
    active_ranks: int


def labels_with_kept_flow(links: int, flow_bytes: int) -> int:
    """Return for how many labels a labelling keeps a flow, which takes `flow_bytes` on each of its links."""
    return max(_KEPT_FLOW_BYTES_PER_LINK * links, _LEAST_KEPT_FLOW_BYTES) // max(flow_bytes * links, 1)


def _network_bytes(size: Size, task: Task) -> float:
    """Return the memory of the solver's network, which lasts until the result is written."""
    links = size.offsets * size.vertices or size.links
    if size.offsets:
        flow_bytes = 8 if size.capacity_bytes == 8 or task.of_levels else 4
        per_cell = _NETWORK_BYTES_PER_CELL + 2 * size.capacity_bytes + size.code_bytes
        total = per_cell * size.vertices + flow_bytes * size.flow_fraction * links
    else:
        total = _LIST_BYTES_PER_ARC * size.arcs + _LIST_BYTES_PER_LINK * links
        total += _LIST_BYTES_PER_VERTEX * size.vertices
        total *= _LIST_WIDE_FACTOR if size.capacity_bytes == 8 else 1
        total += _LEVELS_BYTES_PER_LISTED_LINK * links if task.of_levels else 0
    if size.labels:
        kept = min(labels_with_kept_flow(links, size.kept_flow_bytes), size.labels)
        total += kept * size.kept_flow_bytes * links + size.labelling_bytes * size.vertices
    if task.of_levels:
        total += _LEVELS_BYTES_PER_VERTEX * size.vertices
    if task.is_iteration:
        total += _ITERATION_BYTES_PER_LINK * links + _ITERATION_BYTES_PER_VERTEX * size.vertices
    if task.is_changeable:
        total += _CHANGEABLE_BYTES_PER_ARC * size.arcs
    return total


def _label_bytes(size: Size) -> float:
    """Return the memory of a lattice's labels, trees and sweeps. Lists count those with their network."""
    per_cell = _LABEL_BYTES_PER_CELL + _LABEL_BYTES_PER_BUSY_CELL * size.busy_fraction
    if size.is_far:
        per_cell += _LABEL_BYTES_OF_FAR_FLOW
    elif size.capacity_bytes == 8:
        per_cell += _SWEEP_BYTES_PER_WIDE_LINK * size.offsets
    return per_cell * size.vertices if size.offsets else 0


def _flow_bytes_per_arc(size: Size, task: Task) -> int:
    """Return the width of the integers in which the solver gives out the flow on each arc."""
    return 8 if task.of_levels or task.is_iteration else size.capacity_bytes


def _result_bytes(size: Size, task: Task, ranks: int) -> float:
    """Return the memory of a run's result and its outputs.

    A run on lists frees as much as its integer flow takes, before it makes that.
    """
    total = size.output_bytes + (_LEVELS_RESULT_BYTES_PER_VERTEX * size.vertices if task.of_levels else 0)
    if task.with_flow and not size.labels:
        per_arc: float = _REAL_FLOW_BYTES_PER_ARC if size.is_real and not task.of_levels else 0
        if size.offsets or task.of_levels:
            per_arc += _flow_bytes_per_arc(size, task) + (_RESULT_BUFFER_BYTES_PER_ARC if ranks > 1 else 0)
        total += per_arc * size.arcs + (_RESULT_BYTES_PER_VERTEX * size.vertices if size.offsets else 0)
    return total


def _checkpoint_bytes(size: Size, task: Task) -> float:
    """Return the memory that writing a checkpoint takes, or 0 if the run plans none."""
    if not task.with_checkpoints:
        return 0
    if size.labels:
        return _LABELLING_CHECKPOINT_BYTES_PER_VERTEX * size.vertices
    per_vertex = _LEVELS_RESULT_BYTES_PER_VERTEX if task.of_levels else _CHECKPOINT_BYTES_PER_VERTEX
    flows = 2 if task.is_iteration else 1  # momentum needs the previous flow too
    return flows * _flow_bytes_per_arc(size, task) * size.arcs + per_vertex * size.vertices


def _spreading_bytes(size: Size, task: Task, spread: Spread) -> tuple[float, float]:
    """Return what several ranks take beyond one: the part that all share evenly, and the solver's part."""
    if spread.ranks == 1:
        return 0, 0
    if not size.offsets:
        partitioning = _BYTES_PER_PARTITIONED_ARC * size.arcs if spread.is_partitioned else 0
        return _BYTES_PER_MOVED_ARC * size.arcs, _LIST_BYTES_PER_GHOST * spread.ghosts + partitioning
    links, in_solver = size.offsets * size.vertices, 0.0
    if spread.active_ranks > 1:
        in_solver += _BYTES_PER_SPREAD_BUSY_CELL * size.busy_fraction * size.vertices
        if task.of_levels:
            in_solver += _LEVELS_BYTES_PER_SPREAD_LINK * size.busy_fraction * links
            in_solver += _LEVELS_BYTES_PER_FIRST_LINK * min(links, _FIRST_LINKS * spread.active_ranks)
    # The messages are as large on the smallest box as on the largest.
    messages = _BYTES_PER_GHOST_LINK * size.offsets * spread.ghosts * spread.ranks / spread.active_ranks
    return messages, in_solver


def estimate(size: Size, task: Task, spread: Spread) -> Estimate:
    """Return the peak memory of a run."""
    format_name = size.format.removesuffix(" slices")
    process = _PROCESS_BYTES + _LIBRARY_BYTES.get(format_name, 0) + (_MPI_BYTES if spread.ranks > 1 else 0)
    shared_evenly, in_solver = _spreading_bytes(size, task, spread)
    held, network = size.input_bytes + shared_evenly, _network_bytes(size, task) + in_solver
    if size.arcs < MIN_ENTRIES_TO_TRIM * spread.ranks:
        held += _KEPT_READING_FRACTION * max(size.reading_bytes - size.input_bytes, 0)

    def peak(even_fraction: float, solver_fraction: float) -> float:
        """Return the peak of ranks that hold these fractions of the input and of the solver's part."""
        solving = (held + _checkpoint_bytes(size, task)) * even_fraction
        solving += (network + _label_bytes(size)) * solver_fraction
        writing = (held + _result_bytes(size, task, spread.ranks)) * even_fraction + network * solver_fraction
        return max(size.reading_bytes * min(even_fraction + size.part_fraction, 1), solving, writing)

    return Estimate(
        total_bytes=round(spread.ranks * process + peak(1, spread.total_fraction)),
        rank_bytes=round(process + peak(1 / spread.ranks, spread.fullest_fraction)),
        active_ranks=spread.active_ranks,
    )


def most_solver_bytes(vertices: int, arcs: int, offsets: int, of_levels: bool) -> float:
    """Return the most that the solver can take for a graph: with wide capacities, and no opposite arcs."""
    size = Size(vertices, arcs, offsets, links=arcs, capacity_bytes=8, code_bytes=16 * offsets, is_far=True)
    return _network_bytes(size, Task(of_levels)) + _label_bytes(size)


def is_within_limits(size: Size, ranks: int) -> bool:
    """Return whether so many ranks can index a problem's vertices, and its arcs unless it is a lattice."""
    has_few_arcs = bool(size.offsets) or size.arcs <= MAX_ARCS_PER_RANK * ranks
    return has_few_arcs and size.vertices <= MAX_VERTICES_PER_RANK * ranks


def require_limits(size: Size, ranks: int, subject: str) -> None:
    """Raise an InputError unless a problem `is_within_limits`. `subject` is the message's plural subject."""
    if not is_within_limits(size, ranks):
        raise InputError(f"{subject} are past the limit of 2^30 for a rank, on {ranks} rank(s)")


def require_room(size: Size, room: node.Room, subject: str) -> None:
    """Raise an InputError if a problem cannot fit the ranks' `room`, even in the lightest run.

    `subject` is the plural subject of the message, such as "scan.tif: 9 x 9 cells". Not collective.
    """
    even = Spread(room.ranks, room.ranks, fullest_fraction=1 / room.ranks)
    lightest = size._replace(busy_fraction=0)
    # Flows take memory only where they are written, but they are reserved in full.
    for counted, limit in (
        (lightest, room.bytes_per_rank),
        (lightest._replace(flow_fraction=1), room.reservable_bytes),
    ):
        needed = estimate(counted, Task(with_flow=False), even).rank_bytes
        if needed / _MOST_OVERESTIMATE > limit:
            also = "" if is_within_limits(size, room.ranks) else ", and are past the limit of 2^30 for a rank"
            raise InputError(
                f"{subject} need at least about {needed / 2**30:.1f} GiB on each of {room.ranks} rank(s), "
                f"which is more than a node has or allows ({limit / 2**30:.1f} GiB for each){also}"
            )
    require_limits(size, room.ranks, subject)


def check_size(
    team: Team, num_vertices: int, num_arcs: int, place: str = "the graph", offsets: int = 0
) -> None:
    """Raise an InputError if the ranks cannot hold a graph of this size. Collective.

    Call this before anything is allocated for the graph. `place` names the graph in the message. `offsets`
    is the least number that its lattice has, or 0 if its arcs must be held in memory.
    """
    if num_vertices < 0 or num_arcs < 0:
        raise InputError(f"{place}: the numbers of vertices and arcs cannot be negative")
    if num_vertices + num_arcs < _MIN_SIZE_TO_CHECK:
        return
    # Arcs that are held may still turn out to be a lattice, so their links are not counted.
    held_bytes = 0 if offsets else HELD_BYTES_PER_ARC * num_arcs
    size = Size(num_vertices, num_arcs, offsets, flow_fraction=0, input_bytes=held_bytes)
    require_room(size, node.room(team), f"{place}: {num_vertices} vertices and {num_arcs} arcs")
