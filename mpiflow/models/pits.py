"""Build the graph whose smallest source side is the most profitable pit of a block model, and write that pit.

This is the maximum closure problem. Each block is a vertex. The source supplies each positive value, the sink
takes each negative one, and an infinite arc leads from a block to each block that must be mined before it.
Those arcs are the offsets of a slope's cone on a grid, or else they are listed in a file of precedences.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, warn
from mpiflow.formats import parquet_files
from mpiflow.formats.files import binary_format
from mpiflow.formats.writing import write_text
from mpiflow.graph.building import graph_from_arcs, graph_of_grid
from mpiflow.graph.grid import Grid, even_bands, slabs_of
from mpiflow.graph.grid_weights import Offset
from mpiflow.graph.record import GraphRecord
from mpiflow.models import block_grid, block_parquet, block_text, minelib, nesting
from mpiflow.models.block_doubts import doubts_of_values
from mpiflow.models.block_grid import BlockGrid
from mpiflow.models.blocks import Rows, Settings, axes_among
from mpiflow.models.model import Model, check_cells, dimensions_text
from mpiflow.models.slopes import cone_offsets, parse_slopes
from mpiflow.parallel import node
from mpiflow.parallel.route import Route, owners, reslice
from mpiflow.parallel.team import Team
from mpiflow.storage import GraphPath
from mpiflow.storage.suffixes import format_named
from mpiflow.text.file import TextFile
from mpiflow.text.shards import Shard, find_shards, text_of

_DEFAULT_SLOPE = "45"
_DEFAULT_BENCHES = 8
# The faces of a grid that may limit a pit, at the low and the high end of x, y and z. The top limits nothing.
_FACES = (("west side", "east side"), ("south side", "north side"), ("floor",))


def _rows_at_faces(cell: Array, shape: Sequence[int]) -> dict[str, Array]:
    """Return the rows whose blocks lie at each side of a grid and at its floor, by the name of that face.

    `cell` has the cell of each row, and `shape` lists x first. An axis of length 1 limits nothing, and so has
    no faces.
    """
    rows_at = {}
    for axis, (length, names) in enumerate(zip(shape, _FACES, strict=False)):
        if length <= 1:
            continue
        position = cell // math.prod(shape[:axis]) % length
        for name, end in zip(names, (0, length - 1), strict=False):
            rows_at[name] = np.flatnonzero(position == end)
    return rows_at


class Mine(Model):
    """A block model, with the mapping between the rows of its table and the cells of its graph.

    A row stays on the rank that read it, and its cell may lie on another. Values travel from the rows to the
    cells, and the answer travels back.
    """

    rounding_advice = "bring the values of the blocks closer together"

    def __init__(
        self, rows: Rows, cell: Array, cell_offsets: Array, settings: Settings, shape: Sequence[int] = ()
    ) -> None:
        """Tie each of this rank's rows to its `cell`, and raise an InputError if two share one. Collective.

        Rank r holds the cells from `cell_offsets[r]` on. `shape` is that of the grid, with x first, if the
        blocks lie on one. All columns but the values are then dropped from `rows`, to free their memory.
        """
        super().__init__()
        self._rows_at_faces = _rows_at_faces(cell, shape)
        team, self._rows, self._settings = rows.team, rows, settings
        self.facts = {"profit": None, "blocks": None}
        self._route = Route(team, owners(cell_offsets, cell))
        # For each row that arrives here, this has the index of its cell among this rank's cells.
        self._local_cell = self._route.send(cell) - cell_offsets[team.rank]
        self._num_own_cells = int(cell_offsets[team.rank + 1] - cell_offsets[team.rank])
        arrival = np.arange(len(self._local_cell))
        first_arrival = np.empty(self._num_own_cells, np.int64)
        # The last write to a cell wins, so writing backwards leaves the first row that names it.
        first_arrival[self._local_cell[::-1]] = arrival[::-1]
        rows.require(
            self._route.reply(first_arrival[self._local_cell] == arrival),
            lambda row: "this block is given twice, or is a sub-block of an earlier one",
        )
        del rows.columns[1:]

    def cell_values(self) -> Array:
        """Return the value of each of this rank's cells, with 0 for air, which has no row. Collective.

        The result has integers if all values are whole and their sum cannot overflow, and floats otherwise.
        """
        team, values = self._rows.team, self._rows.values
        magnitude = np.abs(values)
        are_whole = not team.any(np.any(values % 1) or np.any(magnitude >= 2**53))
        fit_integers = are_whole and sum(team.gather(magnitude.sum())) < 2**61
        by_cell = np.zeros(self._num_own_cells, np.int64 if fit_integers else float)
        by_cell[self._local_cell] = self._route.send(values)
        return by_cell

    def supplies(self, shape: Sequence[int]) -> Array:
        """Return the supply of each of this rank's cells, in the given shape. Collective.

        For a single pit, the supplies are the blocks' values. For nested pits they are only the positive
        values, and the costs are stored in `self.weights`, so that λ multiplies them.
        """
        values = self.cell_values().reshape(shape)
        if not self._settings.nested and not self._settings.factors:
            return values
        self.weights = np.maximum(-values, 0)
        return np.maximum(values, 0)

    def _by_row(self, by_cell: Array) -> Array:
        """Return for each of this rank's rows its entry of an array over the cells. Collective."""
        return self._route.reply(by_cell.ravel()[self._local_cell])

    def _write_pit(self, is_mined: Array, added: dict[str, Array]) -> None:
        """Write the table with a column `pit` and those `added`, and set `facts` and `summary`. Collective.

        The column `pit` is `is_mined`, unless `added` has one of that name.
        """
        team, target = self._rows.team, self._settings.target
        self._rows.write(target, {"pit": is_mined.astype(np.int8)} | added)
        profit = nesting.total_of(team, self._rows.values[is_mined])
        num_mined, num_blocks = team.sum(is_mined.sum()), team.sum(len(is_mined))
        self.facts = {"profit": profit, "blocks": num_mined}
        self.summary = f"profit {profit}, from mining {num_mined} of {num_blocks} blocks; wrote {target}"

    def _note_touched_faces(self, is_mined: Array, pit_name: str) -> None:
        """Add a line to the summary if the mined rows reach a side or the floor of the model. Collective."""
        team = self._rows.team
        touched = [face for face, rows in self._rows_at_faces.items() if team.any(is_mined[rows].any())]
        if touched:
            self.summary += f"\n{pit_name} touches the model's {' and '.join(touched)}, which may limit it"

    def deliver(self, side: Array, cut: float) -> None:
        """Write the table with a column that marks the blocks on the source side as mined. Collective."""
        is_mined = self._by_row(side)
        self._write_pit(is_mined, {})
        self._note_touched_faces(is_mined, "the pit")

    def deliver_levels(self, numerator: Array, denominator: Array) -> None:
        """Write the table with each block's pit and break-even factor, from the cells' levels. Collective.

        With `--factors`, this numbers the pits, and also writes a table with a row for each.
        """
        row_numerator, row_denominator = self._by_row(numerator), self._by_row(denominator)
        added = {"factor": nesting.break_even_factors(row_numerator, row_denominator)}
        factors = list(map(Fraction, self._settings.factors or ()))
        if factors:
            added["pit"] = nesting.pit_numbers(row_numerator, row_denominator, factors)
        is_mined = row_numerator > row_denominator  # At the factor 1, the levels above 1 are mined.
        self._write_pit(is_mined, added)
        if factors:
            self._write_by_pit_table(added["pit"], factors)
            self._note_touched_faces(added["pit"] > 0, "the largest pit")
        else:
            self._note_touched_faces(is_mined, "the pit")

    def _write_by_pit_table(self, pit_number: Array, factors: Sequence[Fraction]) -> None:
        """Write a CSV file with a row for each nested pit, and add that table to `facts`. Collective."""
        team, path = self._rows.team, nesting.by_pit_stem(self._settings.target) + ".csv"
        table = nesting.by_pit_table(team, pit_number, self._rows.values, factors)
        self.facts["pits"] = table
        lines = [",".join(map(str, row.values())) + "\n" for row in table]
        write_text(team, path, ",".join(nesting.BY_PIT_COLUMNS) + "\n" + "".join(lines), iter(()))
        self.summary += f" and {path}"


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
    """Raise an InputError if the slope is faulty, or if the flags of the cone come with `--precedence`."""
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
    column_texts = [
        f"{role} = column {column}" if isinstance(column, int) else f"{role} = {column!r}"
        for role, column in columns.items()
    ]
    found = f"{team.sum(len(rows.values))} blocks {facts['found']}; {', '.join(column_texts)}"
    reading = {"format": rows.format, **columns, **facts, "found": found}
    return mine.attach(graph, "pit", path, settings, reading)
