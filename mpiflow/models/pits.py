"""From a block model to the graph whose smallest source side is its best pit. All collective."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError, warn
from mpiflow.formats import parquet
from mpiflow.formats.files import binary_format
from mpiflow.formats.writing import write_text
from mpiflow.graph.building import graph_from_arcs, graph_of_grid
from mpiflow.graph.grid import Grid, even_bands, slabs_of
from mpiflow.graph.grid_weights import Offset
from mpiflow.graph.record import GraphRecord
from mpiflow.models import block_grid, block_parquet, block_text, minelib, nesting
from mpiflow.models.block_doubts import doubts_of_values
from mpiflow.models.block_grid import Frame
from mpiflow.models.blocks import Rows, Settings, axes_among
from mpiflow.models.model import Model, by, check_cells
from mpiflow.models.slopes import cone_offsets, parse_slopes
from mpiflow.parallel.route import Route, owners, reslice
from mpiflow.parallel.team import Team
from mpiflow.storage import GraphPath
from mpiflow.storage.suffixes import format_named
from mpiflow.text.file import TextFile
from mpiflow.text.shards import Shard, find_shards, text_of

_SLOPE, _BENCHES = "45", 8
_LIMITS = (("west side", "east side"), ("south side", "north side"), ("floor",))  # along x, y and z
# What a row of the table and a listed precedence take, counted in offsets of a lattice.
_OFFSETS_FOR_A_ROW, _OFFSETS_FOR_AN_ARC = 12, 12


def _limits_at(cell: Array, shape: Sequence[int]) -> dict[str, Array]:
    """Return the rows at each side of a grid and at its floor. An axis of length 1 limits nothing."""
    limits = {}
    for axis, (length, names) in enumerate(zip(shape, _LIMITS, strict=False)):
        position = cell // math.prod(shape[:axis]) % length
        for name, end in zip(names, (0, length - 1), strict=False) if length > 1 else ():
            limits[name] = np.flatnonzero(position == end)
    return limits


class Mine(Model):
    """Rows and their cells. Rank r holds the cells from `offsets[r]` on."""

    rounding_advice = "bring the values of the blocks closer together"

    def __init__(
        self, rows: Rows, cell: Array, offsets: Array, settings: Settings, shape: Sequence[int] = ()
    ) -> None:
        """`shape` is that of the grid, with x first, if the blocks lie on one."""
        super().__init__()
        self._limits = _limits_at(cell, shape)
        team, self._rows, self._settings = rows.team, rows, settings
        self.facts = {"profit": None, "blocks": None}
        self._route = Route(team, owners(offsets, cell))
        self._place = self._route.send(cell) - offsets[team.rank]
        self._cells = int(offsets[team.rank + 1] - offsets[team.rank])
        arrival, first = np.arange(len(self._place)), np.empty(self._cells, np.int64)
        first[self._place[::-1]] = arrival[::-1]
        rows.require(
            self._route.reply(first[self._place] == arrival),
            lambda row: "this block is given twice, or is a sub-block of an earlier one",
        )
        del rows.columns[1:]

    def worth(self) -> Array:
        """Of this rank's cells, where air has 0. Whole values are integers."""
        values = self._rows.columns[0]
        team, size = self._rows.team, np.abs(values)
        is_whole = (
            not team.any(np.any(values % 1) or np.any(size >= 2**53)) and sum(team.gather(size.sum())) < 2**61
        )
        worth = np.zeros(self._cells, np.int64 if is_whole else float)
        worth[self._place] = self._route.send(values)
        return worth

    def supplies(self, shape: Sequence[int]) -> Array:
        """The `worth`, in a shape. For nested pits the costs become weights, which λ then multiplies."""
        worth = self.worth().reshape(shape)
        if not self._settings.nested and not self._settings.factors:
            return worth
        self.weights = np.maximum(-worth, 0)
        return np.maximum(worth, 0)

    def _of_rows(self, cells: Array) -> Array:
        return self._route.reply(cells.ravel()[self._place])

    def _write(self, mined: Array, added: dict[str, Array]) -> None:
        team, target = self._rows.team, self._settings.target
        self._rows.write(target, {"pit": mined.astype(np.int8)} | added)
        self.facts = {
            "profit": nesting.total_of(team, self._rows.columns[0][mined]),
            "blocks": team.sum(mined.sum()),
        }
        counts = f"{self.facts['blocks']} of {team.sum(len(mined))}"
        self.summary = f"profit {self.facts['profit']}, from mining {counts} blocks; wrote {target}"

    def _note_limits(self, mined: Array, pit: str) -> None:
        touched = [name for name, rows in self._limits.items() if self._rows.team.any(mined[rows].any())]
        if touched:
            self.summary += f"\n{pit} touches the model's {' and '.join(touched)}, which may limit it"

    def deliver(self, side: Array, cut: float) -> None:
        self._write(mined := self._of_rows(side), {})
        self._note_limits(mined, "the pit")

    def deliver_levels(self, numerator: Array, denominator: Array) -> None:
        team, level = self._rows.team, (self._of_rows(numerator), self._of_rows(denominator))
        added, factors = (
            {"factor": nesting.least_factors(*level)},
            list(map(Fraction, self._settings.factors or ())),
        )
        if factors:
            added["pit"] = nesting.pit_numbers(*level, factors)
        self._write(np.greater(*level), added)
        if factors:
            table = self.facts["pits"] = nesting.by_pit(team, added["pit"], self._rows.columns[0], factors)
            text = "".join(
                ",".join(map(str, row)) + "\n" for row in [nesting.BY_PIT, *(one.values() for one in table)]
            )
            write_text(team, path := nesting.by_pit_stem(self._settings.target) + ".csv", text, iter(()))
            self.summary += f" and {path}"
            self._note_limits(added["pit"] > 0, "the largest pit")
        else:
            self._note_limits(np.greater(*level), "the pit")


def looks_like_blocks(path: str) -> bool:
    """From the start of a file. Not collective."""
    if binary := binary_format(path):
        return binary == "parquet" and bool(axes_among(parquet.first_rows(find_shards(Team(), path))[1])[0])
    return block_text.looks_like_blocks(TextFile(Team(), path))


def _binary_format(team: Team, shards: list[Shard]) -> str | None:
    with team.agreement():
        binary = binary_format(shards[0].path) if team.rank == 0 else None
    return team.broadcast(binary)


def read_rows(team: Team, path: GraphPath, settings: Settings) -> Rows:
    if settings.precedence and any(
        one is not None for one in (settings.slope, settings.benches, settings.block_size, settings.shape)
    ):
        raise InputError("--precedence replaces the cone: drop --slope, --benches, --block-size and --shape")
    parse_slopes(_SLOPE if settings.slope is None else settings.slope)
    shards = find_shards(team, path)
    if (binary := _binary_format(team, shards)) not in (None, "parquet"):
        raise InputError(f"{shards[0].path}: a block model is text or Parquet, and this is {binary}")
    rows = (
        block_parquet.read(team, shards, settings)
        if binary
        else block_text.read(text_of(team, shards, settings.encoding), settings)
    )
    if not team.sum(len(rows.columns[0])):
        raise InputError(f"{rows.path}: the file lists no blocks: it has no rows")
    if rows.roles.is_depth and team.any(np.any(rows.columns[3] > 0)):  # negative depths are elevations
        rows.columns[3] = -rows.columns[3]
        warn(
            team,
            f"{rows.path}: z is named as a depth, so it is taken to point down, and not up like an elevation",
        )
    for doubt in doubts_of_values(team, rows.path, rows.columns[0]):
        warn(team, doubt)
    return rows


def _numbers_of(rows: Rows) -> Array:
    """MineLib's ids, or else the rows' positions from 0."""
    first = rows.team.start_of(count := len(rows.columns[0]))
    return first + np.arange(count) if rows.ids is None else rows.ids.astype(np.int64)


def frame_of(rows: Rows, settings: Settings) -> tuple[Frame, Array]:
    """The grid, and the cell of each row."""
    if rows.roles.axes:
        frame, cell = block_grid.place(rows, settings.block_size or rows.block_size)
        if settings.shape and any(np.greater(frame.shape, settings.shape)):
            source = (
                f" ({', '.join(rows.in_folders)} is read from the folders' names)" if rows.in_folders else ""
            )
            raise InputError(
                f"{rows.path}: its centres span {by(frame.shape)} blocks, more than --shape says{source}"
            )
        return frame, cell
    if not (shape := settings.shape or rows.shape):
        raise InputError(
            f"{rows.path}: it does not say where its blocks are: pass --precedence with the .prec file"
        )
    if (count := rows.team.sum(len(rows.columns[0]))) != math.prod(shape):
        raise InputError(
            f"{rows.path}: it has {count} values, but {by(shape)} blocks need {math.prod(shape)}"
        )
    size = settings.block_size or rows.block_size or [1.0] * 3
    return Frame(list(shape), list(size), list(rows.origin) if rows.origin else None), _numbers_of(rows)


def _cone_of(frame: Frame, settings: Settings) -> list[Offset]:
    slopes = parse_slopes(settings.slope or _SLOPE)
    return cone_offsets(slopes, settings.benches or _BENCHES, frame.size[::-1], frame.shape[::-1])


def mine_on_grid(rows: Rows, frame: Frame, cell: Array, settings: Settings) -> Mine:
    team = rows.team
    return Mine(
        rows,
        cell,
        slabs_of(team, even_bands(tuple(frame.shape[::-1]))) * math.prod(frame.shape[:2]),
        settings,
        frame.shape,
    )


def _under_cone(rows: Rows, settings: Settings) -> tuple[Mine, GraphRecord, dict[str, Any]]:
    team, (frame, cell) = rows.team, frame_of(rows, settings)
    with team.agreement():
        check_cells(rows.path, frame.shape, team.size)
        check_cells(rows.path, frame.shape, team.size, len(offsets := _cone_of(frame, settings)))
    mine, shape = mine_on_grid(rows, frame, cell, settings), tuple(frame.shape[::-1])
    worth = mine.supplies((-1, *shape[1:]))
    upwards = tuple(np.broadcast_to(one, worth.shape) for one in (np.inf, 0))
    graph = graph_of_grid(Grid(team, worth, [upwards] * len(offsets), offsets, even_bands(shape)))
    slope, benches = settings.slope or _SLOPE, settings.benches or _BENCHES
    found = f"on a grid of {by(frame.shape)}, each {by(frame.size)}"
    found += (
        f", the first centre at {', '.join(f'{one:.12g}' for one in frame.origin)}" if frame.origin else ""
    )
    found += f"; slope {slope} over {benches} benches ({len(offsets)} offsets)"
    facts = {
        "shape": frame.shape,
        "block_size": frame.size,
        "origin": frame.origin,
        "slope": slope,
        "benches": benches,
    }
    return mine, graph, {"found": found, **facts}


def _under_precedence(rows: Rows, settings: Settings) -> tuple[Mine, GraphRecord, dict[str, Any]]:
    team, count = rows.team, rows.team.sum(len(rows.columns[0]))
    later, earlier = minelib.read_precedences(team, str(settings.precedence), count, settings.encoding)
    mine = Mine(rows, _numbers_of(rows), shares := np.minimum(team.even_offsets(count + 2), count), settings)
    worth = mine.supplies((-1,))
    if mine.weights is not None and team.rank == team.size - 1:
        mine.weights = np.append(mine.weights, [0, 0])  # of the source and the sink
    block, is_ore = shares[team.rank] + np.flatnonzero(worth), worth[worth != 0] > 0
    at_terminals = (
        np.where(is_ore, count, block),
        np.where(is_ore, block, count + 1),
        np.abs(worth[worth != 0]),
    )
    unlimited = np.full(len(later), np.inf if worth.dtype.kind == "f" else 2**63 - 1)
    # The terminal arcs of all ranks come first, so that the order does not depend on the ranks.
    first, second = team.offsets(len(block)), team.offsets(len(later))
    even = team.even_offsets(int(first[-1] + second[-1]))
    tail, head, capacity = (
        np.r_[
            reslice(team, one, first, even.clip(0, first[-1])),
            reslice(team, other.astype(one.dtype), second, (even - first[-1]).clip(0)),
        ]
        for one, other in zip(at_terminals, (later, earlier, unlimited), strict=True)
    )
    graph = graph_from_arcs(team, tail, head, capacity, count, count + 1, num_vertices=count + 2)
    return mine, graph, {"found": f"with {second[-1]} precedences"}


def check_target(team: Team, path: GraphPath, settings: Settings) -> None:
    """Refuse to write a pit as Parquet unless its rows come from Parquet."""
    if (
        format_named(settings.target) == "parquet"
        and _binary_format(team, find_shards(team, path)) != "parquet"
    ):
        raise InputError(
            f"{settings.target}: a pit is written as text, such as .csv, .tsv or .csv.gz, or from Parquet as "
            ".parquet"
        )


def size_of(path: GraphPath, settings: Settings, ranks: int) -> tuple[int, int]:
    """The cells and the offsets, or what takes as much memory. Reads the rows, since no header tells."""
    rows = read_rows(Team(), path, settings)
    if settings.precedence:
        count = len(rows.columns[0])
        arcs = len(minelib.read_precedences(Team(), settings.precedence, count, settings.encoding)[0])
        return count, _OFFSETS_FOR_A_ROW + _OFFSETS_FOR_AN_ARC * arcs // count
    frame, _ = frame_of(rows, settings)
    check_cells(rows.path, frame.shape, ranks)
    return math.prod(frame.shape), _OFFSETS_FOR_A_ROW + len(_cone_of(frame, settings))


def build(team: Team, path: GraphPath, settings: Settings) -> GraphRecord:
    """Return the graph whose smallest source side is the best pit."""
    rows = read_rows(team, path, settings)
    mine, graph, facts = (_under_precedence if settings.precedence else _under_cone)(rows, settings)
    taken = rows.roles.described(rows.names)
    columns = ", ".join(
        f"{role} = {f'column {one}' if isinstance(one, int) else repr(one)}" for role, one in taken.items()
    )
    found = f"{team.sum(len(rows.columns[0]))} blocks {facts['found']}; {columns}"
    return mine.attach(
        graph, "pit", path, settings, {"format": rows.format, **taken, **facts, "found": found}
    )
