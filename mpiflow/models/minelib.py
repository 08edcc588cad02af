"""Read what is special to the files of MineLib, a library of open-pit benchmark problems.

A `.upit` file has a header, and then the id and the value of each block, which `block_text` reads. A `.prec`
file lists for each block the blocks that must be mined before it.
"""

import re
from typing import NamedTuple

import numpy as np

from mpiflow.compiled.arrays import Array, joined, offsets_of
from mpiflow.errors import InputError, warn
from mpiflow.models.blocks import Rows
from mpiflow.parallel.team import Team
from mpiflow.text.fields import Syntax, scan
from mpiflow.text.file import TextFile

_MAX_HEADER_LINES = 200  # The header's keywords are looked for in this many lines.
_MAX_COUNT_DIGITS = 18  # Any number of this length fits 64 bits.


class UpitHeader(NamedTuple):
    """What the header of a `.upit` file says."""

    first_line: int  # of the values, counted from 0
    num_blocks: int


def header_of(text: TextFile) -> UpitHeader | None:
    """Return the header of a MineLib `.upit` file, or None if the text has no NBLOCKS line.

    Raise an InputError if the header is malformed, or is that of another kind of problem.
    """
    entries = {}  # the line number and the value, by the first four letters of the keyword
    for number, line in enumerate(text.sample_lines[:_MAX_HEADER_LINES]):
        if match := re.match(rb"(?i)\s*(NAME|TYPE|NBLOCKS|OBJECTIVE[_ ]FUNCTION)\s*:\s*(\S*)", line):
            entries[match[1][:4].upper()] = number, match[2]
    if b"NBLO" not in entries:
        return None
    type_line, problem_type = entries.get(b"TYPE", (0, b"UPIT"))
    if problem_type.upper() != b"UPIT":
        raise text.error(type_line, "this is a scheduling problem: give the .upit file of the same mine")
    count_line, count = entries[b"NBLO"]
    if not count.isdigit() or len(count) > _MAX_COUNT_DIGITS or b"OBJE" not in entries:
        raise text.error(count_line, "expected NBLOCKS: with a count, and then OBJECTIVE_FUNCTION:")
    objective_line, _ = entries[b"OBJE"]
    return UpitHeader(objective_line + 1, int(count))


def check_ids(rows: Rows, num_blocks: int) -> None:
    """Raise an InputError unless there are `num_blocks` rows, each with a whole id below that. Collective."""
    ids = np.asarray(rows.ids)
    num_rows = rows.team.sum(len(ids))
    if num_rows != num_blocks:
        raise InputError(f"{rows.path}: NBLOCKS is {num_blocks}, but {num_rows} values follow")
    rows.require(
        (ids >= 0) & (ids < num_blocks) & (ids % 1 == 0),
        lambda row: f"the id {ids[row]:g} is not one of 0 to {num_blocks - 1}",
    )


def read_precedences(team: Team, path: str, num_blocks: int, encoding: str | None) -> tuple[Array, Array]:
    """Read this rank's part of a `.prec` file, and return its precedences as two arrays of ids. Collective.

    A block in the first array can be mined only after the block at the same position in the second. Each line
    of the file has a block, a count, and then that many blocks that come before it.
    """
    text = TextFile(team, path, encoding)
    later, earlier, num_own_rows = [], [], 0
    with scan(text, Syntax()) as runs_of_lines:
        for lines in runs_of_lines:
            rows = lines.rows()
            lines.require(rows, lines.count[rows] >= 2, "expected a block, a count, and so many blocks")
            counts = lines.integers(rows, 1, "the count", 0)
            lines.require(
                rows, lines.count[rows] == counts + 2, "the count is not that of the blocks after it"
            )
            # These are the columns 2, 3, ... of the earlier blocks, for one row after another.
            columns = 2 + np.arange(counts.sum()) - offsets_of(counts)[:-1].repeat(counts)
            later.append(lines.integers(rows, 0, "the block", 0, num_blocks - 1).repeat(counts))
            earlier.append(lines.integers(rows.repeat(counts), columns, "the block", 0, num_blocks - 1))
            num_own_rows += len(rows)
    num_rows = team.sum(num_own_rows)
    if num_rows < num_blocks:
        warn(
            team,
            f"{path}: it has lines for {num_rows} of {num_blocks} blocks, so the others need none mined "
            "first: is it cut off?",
        )
    return joined(later), joined(earlier)
