"""Sample a block model, so that its job can be planned without reading a large table. Not collective."""

import math

import numpy as np

from mpiflow.errors import without_warnings
from mpiflow.formats import parquet, parquet_files
from mpiflow.graph import sample as samples
from mpiflow.graph.sample import Sample
from mpiflow.graph.strides import Lattice, lattice_of_grid
from mpiflow.models import block_grid, block_parquet, block_text, pits
from mpiflow.models.block_grid import BlockGrid
from mpiflow.models.blocks import Rows, Settings
from mpiflow.parallel.team import Team
from mpiflow.storage import GraphPath
from mpiflow.storage.suffixes import format_named
from mpiflow.text.sampling import SampledText
from mpiflow.text.shards import find_shards

_NESTED_COLUMNS_LENGTH = 24  # the characters that the pit and the break-even factor add to a row
# The floats that a run holds for each block's revenue and costs. Factors need them by cell too, and a shell.
_COLUMNS_FOR_REVENUE = 4
_COLUMNS_FOR_REVENUE_FACTORS = 11


def _sampled_rows(path: GraphPath, settings: Settings) -> tuple[Rows, int, float]:
    """Return a sample of a block model's rows, about how many it has, and the length of one as text."""
    team = Team()
    shards = find_shards(team, path)
    binary = pits.binary_format_of(team, shards)
    if binary == "parquet":
        _, _, first_values, _ = parquet_files.first_rows(shards)
        row_length = sum(max(map(len, column), default=0) + 1 for column in first_values)
        rows = block_parquet.read(team, shards, settings, is_sample=True)
        return rows, parquet.estimate_size(shards).num_arcs, row_length
    if binary:
        pits.read_rows(team, path, settings)  # refuses the format
    text = SampledText(shards, settings.encoding)
    rows = block_text.read(text, settings)
    return rows, round(len(rows.values) / text.fraction), len(text.sample) / len(text.sample_lines)


def _count_precedences(path: str, encoding: str | None) -> int:
    """Return about how many precedences a MineLib file lists. Each line starts with two other numbers."""
    text = SampledText(find_shards(Team(), path), encoding)
    sampled = sum(len(block.split()) - 2 * block.count(b"\n") for block in text.blocks())
    return round(sampled / text.fraction)


def _grid_of(rows: Rows, num_rows: int, settings: Settings) -> BlockGrid | None:
    """Return about the grid of a block model from a sample of its rows, or None if nothing tells it."""
    if not rows.roles.axes:
        shape = settings.shape or rows.shape
        size = settings.block_size or rows.block_size or [1.0] * 3
        return BlockGrid(list(shape), list(size), None) if shape else None
    grid = block_grid.grid_around_sample(rows, settings.block_size or rows.block_size)
    # The start of a compressed file may span only a few layers, and so fewer cells than there are rows.
    grid.shape[int(np.argmin(grid.shape))] *= max(round(num_rows / math.prod(grid.shape)), 1)
    return grid


def _reached_fraction(rows: Rows, lattice: Lattice) -> float:
    """Return about the fraction of a block model that lies above ore, from a sample of its rows."""
    is_ore = rows.values > 0
    if not rows.roles.axes or rows.roles.is_depth or not is_ore.any():
        return 1.0
    _, y, z = (centres - centres.min() for centres in rows.centres)
    benches, length = lattice.shape[:2]
    bench = np.rint(z * (benches - 1) / (z.max() or 1)).astype(np.int64)
    row = np.rint(y * (length - 1) / (y.max() or 1)).astype(np.int64)
    # The ore may go on between the sampled rows of the grid, so it is taken to lie one such gap deeper.
    gap = math.ceil(math.sqrt(benches * length / len(np.unique(bench * length + row))))
    has_ore = np.zeros((benches, length), np.bool_)
    has_ore[(bench[is_ore] - gap).clip(0), row[is_ore]] = True
    return samples.fraction_above(has_ore, lattice.offsets)


def _sample_of_large(rows: Rows, num_rows: int, settings: Settings) -> Sample | None:
    """Return the sample of a block model from some of its rows, or None if it can be read whole."""
    if settings.precedence:
        num_arcs = num_rows + _count_precedences(settings.precedence, settings.encoding)
        return None if samples.is_small(num_arcs) else Sample(num_rows + 2, num_arcs, rows.format)
    grid = _grid_of(rows, num_rows, settings) if len(rows.values) else None
    if not grid or num_rows <= samples.MAX_CELLS_READ_WHOLE:
        return None
    lattice = lattice_of_grid(tuple(grid.shape[::-1]), pits.cone_of(grid, settings))
    terminal_arcs = num_rows * np.count_nonzero(rows.values) / len(rows.values)
    sample = Sample.of_grid(lattice, terminal_arcs, rows.format, None)
    return sample._replace(reached_fraction=_reached_fraction(rows, lattice), block_values=rows.values)


def sample_of(path: GraphPath, settings: Settings) -> Sample:
    """Return a sample of a block model's graph, and raise an InputError for any fault that it shows.

    A small model is read whole, and so is checked in full.
    """
    pits.check_flags(settings)
    with without_warnings():  # reading the whole would repeat them
        rows, num_rows, row_length = _sampled_rows(path, settings)
    sample = _sample_of_large(rows, num_rows, settings) or Sample.of_whole(pits.build(Team(), path, settings))
    added_length = _NESTED_COLUMNS_LENGTH if settings.nested or settings.factors else len(",1")
    is_text = format_named(settings.target) != "parquet"
    output_bytes = round(num_rows * (row_length + added_length)) if is_text else 0
    further_columns = 1 if settings.tonnes else 0
    if settings.revenue:
        further_columns += _COLUMNS_FOR_REVENUE_FACTORS if settings.factors else _COLUMNS_FOR_REVENUE
    return sample._replace(num_rows=num_rows, further_columns=further_columns, output_bytes=output_bytes)
