"""MineLib's files: the header of a `.upit`, and the precedences of a `.prec`. All collective."""

import re

import numpy as np

from mpiflow.compiled.arrays import Array, joined, offsets_of
from mpiflow.errors import InputError, warn
from mpiflow.models.blocks import Rows
from mpiflow.parallel.team import Team
from mpiflow.text.fields import Syntax, scan
from mpiflow.text.file import TextFile

_HEADER_LINES = 200


def header_of(text: TextFile) -> tuple[int, int] | None:
    """The line of the first value and the number of blocks, if this is such a file."""
    facts = {}
    for number, line in enumerate(text.sample_lines[:_HEADER_LINES]):
        if match := re.match(rb"(?i)\s*(NAME|TYPE|NBLOCKS|OBJECTIVE[_ ]FUNCTION)\s*:\s*(\S*)", line):
            facts[match[1][:4].upper()] = number, match[2]
    if b"NBLO" not in facts:
        return None
    (type_line, kind), (count_line, count) = facts.get(b"TYPE", (0, b"UPIT")), facts[b"NBLO"]
    if kind.upper() != b"UPIT":
        raise text.error(type_line, "this is a scheduling problem: give the .upit file of the same mine")
    if not count.isdigit() or len(count) > 18 or b"OBJE" not in facts:
        raise text.error(count_line, "expected NBLOCKS: with a count, and then OBJECTIVE_FUNCTION:")
    return facts[b"OBJE"][0] + 1, int(count)


def check_ids(rows: Rows, count: int) -> None:
    ids = np.asarray(rows.ids)
    if (found := rows.team.sum(len(ids))) != count:
        raise InputError(f"{rows.path}: NBLOCKS is {count}, but {found} values follow")
    rows.require(
        (ids >= 0) & (ids < count) & (ids % 1 == 0),
        lambda row: f"the id {ids[row]:g} is not one of 0 to {count - 1}",
    )


def read_precedences(team: Team, path: str, count: int, encoding: str | None) -> tuple[Array, Array]:
    """Blocks, and for each a block that must be mined first. There are `count` of them."""
    text, tails, heads, lines = TextFile(team, path, encoding), [], [], 0
    with scan(text, Syntax()) as blocks:
        for block in blocks:
            rows = block.rows()
            block.require(rows, block.count[rows] >= 2, "expected a block, a count, and so many blocks")
            above = block.integers(rows, 1, "the count", 0)
            block.require(
                rows, block.count[rows] == above + 2, "the count is not that of the blocks after it"
            )
            columns = 2 + np.arange(above.sum()) - offsets_of(above)[:-1].repeat(above)
            tails.append(block.integers(rows, 0, "the block", 0, count - 1).repeat(above))
            heads.append(block.integers(rows.repeat(above), columns, "the block", 0, count - 1))
            lines += len(rows)
    if (lines := team.sum(lines)) < count:
        warn(
            team,
            f"{path}: it has lines for {lines} of {count} blocks, so the others need none mined first: "
            "is it cut off?",
        )
    return joined(tails), joined(heads)
