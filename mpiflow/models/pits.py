"""Build the graph whose smallest source side is the most profitable pit of a block model.

This is the maximum closure problem. Each block is a vertex. The source supplies each positive value, the sink
takes each negative one, and an infinite arc leads from a block to each block that must be mined before it.
Those arcs are the offsets of a slope's cone on a grid, or else they are listed in a file of precedences.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, warn
from mpiflow.formats import parquet_files
from mpiflow.formats.files import binary_format
from mpiflow.graph.building import graph_from_arcs, graph_of_grid
from mpiflow.graph.grid import Grid, even_bands, slabs_of
from mpiflow.graph.grid_weights import Offset
from mpiflow.graph.record import GraphRecord
from mpiflow.models import block_grid, block_parquet, block_text, minelib
from mpiflow.models.block_doubts import doubts_of_values
from mpiflow.models.block_grid import BlockGrid
from mpiflow.models.blocks import Rows, Settings, axes_among
from mpiflow.models.economics import check_money_flags
from mpiflow.models.mine import Mine
from mpiflow.models.model import check_cells, dimensions_text
from mpiflow.models.slopes import cone_offsets, parse_slopes
from mpiflow.parallel import node
from mpiflow.parallel.route import reslice
from mpiflow.parallel.team import Team
from mpiflow.storage import GraphPath
from mpiflow.storage.suffixes import format_named
from mpiflow.text.file import TextFile
from mpiflow.text.shards import Shard, find_shards, text_of

_DEFAULT_SLOPE = "45"
_DEFAULT_BENCHES = 8


def looks_like_blocks(path: str) -> bool:
    """Return whether the start of a file looks like a block model, in text or Parquet. Not collective."""
    binary = binary_format(path)
    if not binary:
        return block_text.looks_like_blocks(TextFile(Team(), path))
    if binary != "parquet":
        return False
    _, names, _, _ = parquet_files.first_rows(find_shards(Team(), path))
    axes, _ = axes_among(names)
    return bool(axes)


def binary_format_of(team: Team, shards: list[Shard]) -> str | None:
    """Return the name of the first shard's binary format, or None if it is text. Collective."""
    with team.agreement():
        binary = binary_format(shards[0].path) if team.rank == 0 else None
    return team.broadcast(binary)


def check_flags(settings: Settings) -> None:
    """Raise an InputError if the slope is faulty, or if some flags do not go together."""
    check_money_flags(settings)
    grid_flags = (settings.slope, settings.benches, settings.block_size, settings.shape)
    if settings.precedence and any(flag is not None for flag in grid_flags):
        raise InputError("--precedence replaces the cone: drop --slope, --benches, --block-size and --shape")
    parse_slopes(_DEFAULT_SLOPE if settings.slope is None else settings.slope)


def read_rows(team: Team, path: GraphPath, settings: Settings) -> Rows:
    """Read this rank's rows of a block model in any format, and warn of doubtful input. Collective.

    If z is given as a depth, it is negated, so that z always points up in the result.
    """
    check_flags(settings)  # before the time for reading is spent
    shards = find_shards(team, path)
    binary = binary_format_of(team, shards)
    if binary is None:
        rows = block_text.read(text_of(team, shards, settings.encoding), settings)
    elif binary == "parquet":
        rows = block_parquet.read(team, shards, settings)
    else:
        raise InputError(f"{shards[0].path}: a block model is text or Parquet, and this is {binary}")
    if not team.sum(len(rows.values)):
        raise InputError(f"{rows.path}: the file lists no blocks: it has no rows")
    # Column 3 is z. If no depth is positive, the depths are elevations already.
    if rows.roles.is_depth and team.any(np.any(rows.columns[3] > 0)):
        rows.columns[3] = -rows.columns[3]
        warn(
            team,
            f"{rows.path}: z is named as a depth, so it is taken to point down, and not up like an elevation",
        )
    for doubt in doubts_of_values(team, rows.path, rows.values):
        warn(team, doubt)
    return rows


def _block_numbers(rows: Rows) -> Array:
    """Return the number of each row's block: its MineLib id, or else its row's index from 0. Collective."""
    count = len(rows.values)
    first = rows.team.start_of(count)
    return first + np.arange(count) if rows.ids is None else rows.ids.astype(np.int64)


def grid_of(rows: Rows, settings: Settings) -> tuple[BlockGrid, Array]:
    """Return the grid of a block model, and the cell of each of this rank's rows. Collective.

    The grid is fitted to the blocks' centres. Without centres, the rows fill the shape that `--shape` or the
    file's header gives. Cells are numbered with x running fastest, then y.
    """
    if rows.roles.axes:
        grid, cell = block_grid.fit_grid(rows, settings.block_size or rows.block_size)
        if settings.shape and any(np.greater(grid.shape, settings.shape)):
            message = (
                f"{rows.path}: its centres span {dimensions_text(grid.shape)} blocks, more than --shape says"
            )
            if rows.in_folders:
                message += f" ({', '.join(rows.in_folders)} is read from the folders' names)"
            raise InputError(message)
        return grid, cell
    shape = settings.shape or rows.shape
    if not shape:
        raise InputError(
            f"{rows.path}: it does not say where its blocks are: pass --precedence with the .prec file"
        )
    count = rows.team.sum(len(rows.values))
    if count != math.prod(shape):
        raise InputError(
            f"{rows.path}: it has {count} values, but {dimensions_text(shape)} blocks need {math.prod(shape)}"
        )
    size = settings.block_size or rows.block_size or [1.0] * 3
    origin = list(rows.origin) if rows.origin else None
    return BlockGrid(list(shape), list(size), origin), _block_numbers(rows)


def cone_of(grid: BlockGrid, settings: Settings) -> list[Offset]:
    """Return the offsets (z, y, x) to the blocks that must be mined first, at the slope of the settings."""
    slopes = parse_slopes(settings.slope or _DEFAULT_SLOPE)
    return cone_offsets(slopes, settings.benches or _DEFAULT_BENCHES, grid.size[::-1], grid.shape[::-1])


def mine_on_grid(rows: Rows, grid: BlockGrid, cell: Array, settings: Settings) -> Mine:
    """Return the Mine for rows that lie on a grid, in which each rank holds whole benches. Collective."""
    first_benches = slabs_of(rows.team, even_bands(tuple(grid.shape[::-1])))
    cells_per_bench = math.prod(grid.shape[:2])
    return Mine(rows, cell, first_benches * cells_per_bench, settings, grid.shape)


def _graph_with_cone(rows: Rows, settings: Settings) -> tuple[Mine, GraphRecord, dict[str, Any]]:
    """Build the grid graph in which each block has infinite arcs to the cone above it. Collective.

    Return the mine, the graph, and the facts about the grid and the cone that the run reports.
    """
    team = rows.team
    grid, cell = grid_of(rows, settings)
    room = node.room(team)
    with team.agreement():
        # The first check comes before the cone is computed, since that can take as much memory as a grid.
        check_cells(rows.path, grid.shape, 0, room, is_mine=True)
        offsets = cone_of(grid, settings)
        check_cells(rows.path, grid.shape, len(offsets), room, is_mine=True)
    mine = mine_on_grid(rows, grid, cell, settings)
    shape = tuple(grid.shape[::-1])  # The graph's axes are z, y, x.
    supplies = mine.supplies((-1, *shape[1:]))
    # Every link has an infinite capacity upwards, and none downwards.
    capacities = (np.broadcast_to(np.inf, supplies.shape), np.broadcast_to(0, supplies.shape))
    graph = graph_of_grid(Grid(team, supplies, [capacities] * len(offsets), offsets, even_bands(shape)))
    slope, benches = settings.slope or _DEFAULT_SLOPE, settings.benches or _DEFAULT_BENCHES
    found = f"on a grid of {dimensions_text(grid.shape)}, each {dimensions_text(grid.size)}"
    if grid.origin:
        found += ", the first centre at " + ", ".join(f"{coordinate:.12g}" for coordinate in grid.origin)
    found += f"; slope {slope} over {benches} benches ({len(offsets)} offsets)"
    facts = {
        "found": found,
        "shape": grid.shape,
        "block_size": grid.size,
        "origin": grid.origin,
        "slope": slope,
        "benches": benches,
    }
    return mine, graph, facts


def _concatenated_arcs(
    team: Team, first: Sequence[Array], second: Sequence[Array]
) -> tuple[Array, Array, Array, int]:
    """Return this rank's even slice of all ranks' `first` arcs followed by all their `second`. Collective.

    Each group is given as tails, heads and capacities. The result has those three, and then the number of
    arcs in the second group on all ranks. The order of the arcs does not depend on the number of ranks.
    """
    first_offsets, second_offsets = team.offsets(len(first[0])), team.offsets(len(second[0]))
    num_first, num_second = int(first_offsets[-1]), int(second_offsets[-1])
    even = team.even_offsets(num_first + num_second)
    tail, head, capacity = (
        np.r_[
            reslice(team, of_first, first_offsets, even.clip(0, num_first)),
            reslice(team, of_second.astype(of_first.dtype), second_offsets, (even - num_first).clip(0)),
        ]
        for of_first, of_second in zip(first, second, strict=True)
    )
    return tail, head, capacity, num_second


def _graph_with_precedences(rows: Rows, settings: Settings) -> tuple[Mine, GraphRecord, dict[str, Any]]:
    """Build the graph that has an infinite arc for each precedence in the `--precedence` file. Collective.

    Return the mine, the graph, and the facts that the run reports. The source and the sink follow the blocks.
    """
    team = rows.team
    num_blocks = team.sum(len(rows.values))
    source, sink, num_vertices = num_blocks, num_blocks + 1, num_blocks + 2
    later, earlier = minelib.read_precedences(team, str(settings.precedence), num_blocks, settings.encoding)
    # Each rank holds the blocks in its share of the vertices.
    block_offsets = np.minimum(team.even_offsets(num_vertices), num_blocks)
    mine = Mine(rows, _block_numbers(rows), block_offsets, settings)
    supplies = mine.supplies((-1,))
    if mine.weights is not None and team.rank == team.size - 1:
        mine.weights = np.append(mine.weights, [0, 0])  # for the source and the sink
    block = block_offsets[team.rank] + np.flatnonzero(supplies)
    is_ore = supplies[supplies != 0] > 0
    at_terminals = (
        np.where(is_ore, source, block),
        np.where(is_ore, block, sink),
        np.abs(supplies[supplies != 0]),
    )
    # Among integer capacities, the largest stands for infinity.
    infinite = np.full(len(later), np.inf if supplies.dtype.kind == "f" else 2**63 - 1)
    tail, head, capacity, num_precedences = _concatenated_arcs(team, at_terminals, (later, earlier, infinite))
    graph = graph_from_arcs(team, tail, head, capacity, source, sink, num_vertices=num_vertices)
    return mine, graph, {"found": f"with {num_precedences} precedences"}


def check_target(team: Team, path: GraphPath, settings: Settings) -> None:
    """Raise an InputError if the pit is to be written as Parquet, but the input is not that. Collective."""
    if format_named(settings.target) != "parquet":
        return
    if binary_format_of(team, find_shards(team, path)) != "parquet":
        raise InputError(
            f"{settings.target}: a pit is written as text, such as .csv, .tsv or .csv.gz, or from Parquet as "
            ".parquet"
        )


def build(team: Team, path: GraphPath, settings: Settings) -> GraphRecord:
    """Read a block model, and return the graph whose smallest source side is its best pit. Collective."""
    rows = read_rows(team, path, settings)
    if settings.precedence:
        mine, graph, facts = _graph_with_precedences(rows, settings)
    else:
        mine, graph, facts = _graph_with_cone(rows, settings)
    columns = rows.roles.described(rows.names)
    if settings.revenue:
        columns = {"revenue" if role == "value" else role: column for role, column in columns.items()}
    column_texts = [
        f"{role} = column {column}" if isinstance(column, int) else f"{role} = {column!r}"
        for role, column in columns.items()
    ]
    found = f"{team.sum(len(rows.values))} blocks {facts['found']}; {', '.join(column_texts)}"
    reading = {"format": rows.format, **columns, **facts, "found": found}
    return mine.attach(graph, "pit", path, settings, reading)
