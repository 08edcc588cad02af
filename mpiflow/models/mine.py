"""The model of a mine, which maps the rows of its table to the cells of its graph, and writes its pits."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.formats.writing import write_text
from mpiflow.models import nesting
from mpiflow.models.blocks import Rows, Settings
from mpiflow.models.economics import Economics, economics_of
from mpiflow.models.model import Model
from mpiflow.parallel.route import Route, owners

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
        blocks lie on one. The centres and sizes are then dropped from `rows`, to free their memory, and
        revenues are replaced by the values at the revenue factor 1.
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
        self._economics = economics_of(rows, settings) if settings.revenue else None
        if self._economics:
            rows.columns[0] = self._economics.values()
        if (tonnes := rows.others.get("tonnes")) is not None:
            rows.require(tonnes >= 0, lambda row: f"--tonnes takes amounts of 0 or more, not {tonnes[row]:g}")

    def _by_cell(self, by_row: Array, dtype: type) -> Array:
        """Return for each of this rank's cells its row's entry of an array, and 0 for air. Collective."""
        by_cell: Array = np.zeros(self._num_own_cells, dtype)
        by_cell[self._local_cell] = self._route.send(by_row)
        return by_cell

    def cell_economics(self) -> Economics:
        """Return the revenues and the costs of this rank's cells. The mine must have them. Collective."""
        assert self._economics
        revenue, processing, mining = (self._by_cell(money, float) for money in self._economics[:3])
        return self._economics._replace(revenue=revenue, processing=processing, mining=mining)

    def cell_values(self) -> Array:
        """Return the value of each of this rank's cells, with 0 for air, which has no row. Collective.

        The result has integers if all values are whole and their sum cannot overflow, and floats otherwise.
        """
        team, values = self._rows.team, self._rows.values
        magnitude = np.abs(values)
        are_whole = not team.any(np.any(values % 1) or np.any(magnitude >= 2**53))
        fit_integers = are_whole and sum(team.gather(magnitude.sum())) < 2**61
        return self._by_cell(values, np.int64 if fit_integers else float)

    def supplies(self, shape: Sequence[int]) -> Array:
        """Return the supply of each of this rank's cells, in the given shape. Collective.

        For a single pit, or with revenues, the supplies are the blocks' values. For other nested pits they
        are only the positive values, and the costs are stored in `self.weights`, so that λ multiplies them.
        """
        values = self.cell_values().reshape(shape)
        if self._economics or not (self._settings.nested or self._settings.factors):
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

    def deliver_pits(self, first_pit: Array, is_mined: Array) -> None:
        """Write the table with the pits of the revenue factors, and one with a row for each. Collective.

        Both arrays cover this rank's cells. `first_pit` has the first pit that contains each, from 1, or else
        0. `is_mined` marks the pit at the factor 1.
        """
        pit_number = self._by_row(first_pit)
        self._write_pit(self._by_row(is_mined), {"pit": pit_number})
        self._write_by_pit_table(pit_number, list(map(Fraction, self._settings.factors or ())))
        self._note_touched_faces(pit_number > 0, "the largest pit")

    def _write_by_pit_table(self, pit_number: Array, factors: Sequence[Fraction]) -> None:
        """Write a CSV file with a row for each nested pit, and add that table to `facts`. Collective."""
        team, path = self._rows.team, nesting.by_pit_stem(self._settings.target) + ".csv"
        tonnes = self._rows.others.get("tonnes")
        table = nesting.by_pit_table(team, pit_number, factors, self._rows.values, self._economics, tonnes)
        self.facts["pits"] = table
        lines = [
            list(table[0]),
            *(["" if cell is None else str(cell) for cell in row.values()] for row in table),
        ]
        write_text(team, path, "".join(",".join(line) + "\n" for line in lines), iter(()))
        self.summary += f" and {path}"
