"""Size a graph from the header and a sample of its file, so that a job can be planned without reading it.

Each format's own module parses its header and takes its sample. This module picks the format, and fills in
what is missing. Nothing here is collective.
"""

import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, as_int64
from mpiflow.errors import InputError, MpiflowError
from mpiflow.formats import files
from mpiflow.formats.common import Hints
from mpiflow.formats.format import ArcSample, BinaryFormat, SizeEstimate
from mpiflow.formats.registry import TEXT_FORMATS, format_called, recognise_binary, recognise_text
from mpiflow.graph.columns import NamedColumns
from mpiflow.graph.constraints import Constraints
from mpiflow.graph.ids import id_text, named_vertices
from mpiflow.graph.record import GraphRecord
from mpiflow.graph.sample import Sample, is_small
from mpiflow.parallel.team import Team
from mpiflow.storage import GraphPath
from mpiflow.storage.suffixes import split_suffix
from mpiflow.text.file import TextFile
from mpiflow.text.listing import name_of
from mpiflow.text.sampling import SampledText
from mpiflow.text.shards import Shard, find_shards, text_of

# A file that has neither a header nor a way to sample it is read whole up to this size. A larger value sizes
# more such files, but the slowest formats take about a second for every 10 MB.
_MAX_BYTES_READ_BLINDLY = 1 << 25
_TABLE_OPTIONS = ("delimiter", "decimal", "columns", "header", "ids")
_ROLES = ("source", "sink")


def size_of_arcs(arcs: int) -> tuple[int, int]:
    """Return the numbers of vertices and arcs to plan for, where only the number of arcs is known.

    Few graphs have fewer than three arcs for each vertex, so the number of vertices is seldom too low.
    """
    return arcs // 3, arcs


def peek_size(graph: GraphPath) -> tuple[int, int] | None:
    """Return about how many vertices and arcs a graph's files hold, from a header alone. Not collective.

    The result is None if only reading the files would tell, or if they cannot be read.
    """
    return _size_to_plan_for(_peek_header(graph))


def _peek_header(graph: GraphPath) -> SizeEstimate | None:
    """Return the estimate in the header of a graph's files, or None if there is none or it cannot be read."""
    with suppress(MpiflowError, OSError, ValueError):
        return _estimate_from_header(find_shards(Team(), graph))
    return None


def _size_to_plan_for(estimate: SizeEstimate | None) -> tuple[int, int] | None:
    """Return the numbers of vertices and arcs in a header's estimate, with a guess if it lacks the first."""
    if estimate is None:
        return None
    if estimate.num_vertices is None:
        return size_of_arcs(estimate.num_arcs)
    return estimate.num_vertices, estimate.num_arcs


def _estimate_from_header(shards: list[Shard]) -> SizeEstimate | None:
    """Recognise the format of the largest shard, and return that format's estimate if it has one."""
    path = max(shards, key=lambda shard: shard.size).path
    if binary := recognise_binary(path):
        return binary.estimate_size(shards) if binary.estimate_size else None
    text = TextFile(Team(), path, None)
    suffix, _ = split_suffix(path)
    for format in TEXT_FORMATS:
        if not format.estimate_size or not format.recognises:
            continue
        # The user's options are not known here, and they could make an edge list of what looks like another
        # format. Then only the suffix is trusted.
        is_match = suffix in format.suffixes if format.resembles_edge_list else format.recognises(text)
        if is_match:
            return format.estimate_size(text)
    return None


def sample_of_graph(
    path: GraphPath, reading: Mapping[str, Any], read_whole: Callable[[], GraphRecord]
) -> Sample | None:
    """Return a sample of a graph's files, or None if they are large and their format allows none.

    `reading` has the keyword arguments of `read_graph`. A graph that turns out to be small is read by calling
    `read_whole`, which checks all of it. Any fault in the sample raises an InputError too.
    """
    shards = find_shards(Team(), path)
    header = _peek_header(path)
    size = _size_to_plan_for(header)
    is_small_file = shards[-1].start + shards[-1].size <= _MAX_BYTES_READ_BLINDLY
    sample = None
    if not (is_small(max(size)) if size else is_small_file):
        sample = _sample_of_large(path, shards, reading, size)
        if not sample:
            return None
    if not sample or is_small(max(sample.num_vertices, sample.num_arcs)):
        with files.streaming():
            sample = Sample.of_whole(read_whole())
    return sample._replace(part_fraction=header.largest_part / max(header.num_arcs, 1)) if header else sample


def _sample_of_large(
    path: GraphPath, shards: list[Shard], reading: Mapping[str, Any], size: tuple[int, int] | None
) -> Sample | None:
    """Return a sample of a graph's arcs if its format gives one, or else the `size` in its header."""
    given = files.given_terminals(Team(), reading.get("source"), reading.get("sink"))
    table_options: dict[str, Any] = {name: reading.get(name) for name in _TABLE_OPTIONS}
    terminals = [name for of_role in given.values() for name in of_role or ()]
    named = NamedColumns(*map(reading.get, NamedColumns._fields))
    hints = Hints(**table_options, terminals=terminals, named=named)
    format_name, part = _read_sample(shards, reading, hints)
    is_undirected = bool(reading.get("undirected"))
    stored = part.constraints if part else ()
    constraints = tuple(
        kind for kind in Constraints._fields if kind in stored or reading.get(kind) is not None
    )
    if not part or not (len(part.arcs) or part.lattice):
        if not size:
            return None
        return Sample(size[0], size[1] * (2 if is_undirected else 1), format_name, constraints=constraints)
    arcs, num_rows = part.arcs, len(part.arcs)
    arcs.undirected |= is_undirected
    graph = arcs.to_graph(Team())
    if part.lattice:
        assert graph.grid
        fraction_at_terminals = np.count_nonzero(graph.grid.bias) / graph.grid.cells
        return Sample.of_grid(
            part.lattice, fraction_at_terminals * math.prod(part.lattice.shape), "hdf5", graph
        )
    try:
        if part.has_all_vertices:
            files.assign_terminals(graph, arcs, given)
        else:
            in_file = {"source": arcs.sources, "sink": arcs.sinks}
            names = {role: list(given[role] or map(id_text, in_file[role])) for role in _ROLES}
            for role in _ROLES:
                if not names[role] and reading.get("need_terminals", True):
                    raise InputError(f"no {role} is given: name one with --{role}")
            graph = _with_all_vertices(graph, names, part.num_arcs / num_rows)
    except InputError as error:
        raise InputError(f"{name_of(path)}: {error}") from None
    num_arcs = part.num_arcs * graph.num_arcs // num_rows
    return Sample(graph.num_vertices, num_arcs, format_name, graph, constraints=constraints)


def _read_sample(
    shards: list[Shard], reading: Mapping[str, Any], hints: Hints
) -> tuple[str, ArcSample | None]:
    """Return the name of the files' format, and its sample of their arcs if it can take one."""
    encoding = reading.get("encoding")
    format = format_called(reading["format"]) if reading.get("format") else recognise_binary(shards[0].path)
    if isinstance(format, BinaryFormat):
        return format.name, format.read_sample(shards, hints) if format.read_sample else None
    format = format or recognise_text(text_of(Team(), shards, encoding), hints)
    return format.name, format.read_sample(
        SampledText(shards, encoding), hints
    ) if format.read_sample else None


def _with_all_vertices(graph: GraphRecord, names: Mapping[str, list[str]], scale: float) -> GraphRecord:
    """Return a sample of a table with about the vertex numbers that the whole table would give its arcs.

    The `graph` numbers only the ids in the sample, and the table has `scale` times its arcs. `names` has the
    user's entries for each role of terminal. A terminal that the sample lacks may still be in the table.
    """
    words = {}
    for role in _ROLES:
        words[role] = [*names[role], *(re.split(r"[,;\t]", entry)[0] for entry in names[role])]
    terminals = [np.setdiff1d(named_vertices(graph, words[role]), [-1]) for role in _ROLES]
    ids = graph.vertex_id
    most_vertices = round(len(ids) * scale)
    number_of: Array
    if not graph.has_names and int(ids[-1]) - int(ids[0]) < most_vertices:
        # The ids are taken to be consecutive. A terminal's id may lie just outside the range of the sample.
        first, last = int(ids[0]), int(ids[-1])
        wanted = [[int(word) for word in words[role] if re.fullmatch(r"-?\d{1,18}", word)] for role in _ROLES]
        near = [np.array([one for one in of_role if abs(one - first) < most_vertices]) for of_role in wanted]
        first, last = int(np.r_[first, *near].min()), int(np.r_[last, *near].max())
        num_vertices, number_of = last - first + 1, as_int64(ids) - first
        terminals = [np.unique(of_role).astype(np.int64) - first for of_role in near]
    else:
        num_vertices = max(min(most_vertices, round(graph.num_arcs * scale / 2)), len(ids))
        number_of = np.linspace(0, num_vertices - 1, len(ids)).astype(np.int64)
        terminals = [number_of[of_role] for of_role in terminals]
    tail, head = number_of[graph.tail], number_of[graph.head]
    sources, sinks = terminals
    return GraphRecord(graph.team, tail, head, graph.capacity, num_vertices, sources, sinks)
