"""Look for signs that a block model does not mean what `pit` assumes.

It assumes that the model is not rotated, that all axes have one unit, and that each value is the money that a
whole block earns or costs. The functions here return *doubts*, which are the texts of warnings.
"""

import re
from collections.abc import Sequence

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph.columns import column_key
from mpiflow.graph.unnamed_constraints import constrains_flow
from mpiflow.models.blocks import COLUMNS_FLAG, PER_AMOUNT, Roles, title_of
from mpiflow.models.geometry import unit_named
from mpiflow.parallel.team import Team

# The names, as `column_key` gives them, under which mining packages store an angle of the whole model.
_ROTATION = re.compile(
    r"angle[123]|rotation.*|rot(angle)?[xyz123]?|(model|grid)?(bearing|plunge)|(model|grid)(dip|azimuth)"
)
# Numbers that commonly stand for a missing value.
_MISSING_CODES = (-99, -999, -9999, -99999, -999999, -999.25, -999.99, -9999.99, -32768, 9999, 99999, 999999)
# The largest magnitude among the values is also suspected of being such a code if it is at least
# _HUGE_VALUE, and some nonzero value is smaller by a factor of more than _HUGE_RATIO.
_HUGE_VALUE = 1e20
_HUGE_RATIO = 1e6


def _doubts_of_rotation(path: str, fields: dict[str, str]) -> list[str]:
    """Return a warning's text if one of these named fields gives the model a nonzero angle of rotation.

    Datamine gives three angles ANGLE1 to ANGLE3, each about the axis that ROTAXIS1 to ROTAXIS3 names, and
    its centres are in the rotated frame. Axes 1 and 2 are horizontal, so a rotation about either tilts the
    model, and raises an InputError.
    """
    by_key = {column_key(name): value for name, value in fields.items()}
    # With True, `constrains_flow` tells whether the text is a number other than 0.
    angles = [
        name
        for name in fields
        if _ROTATION.fullmatch(column_key(name)) and constrains_flow(fields[name], True)
    ]
    for name in angles:
        axis = by_key.get(f"rotaxis{column_key(name).removeprefix('angle')}", "")
        if re.fullmatch(r"[12]([.,]0*)?", axis.strip()):
            raise InputError(
                f"{path}: {name} is {fields[name]}, so this model is rotated out of the level: regrid "
                "it, or delete that column if its centres are level already"
            )
    if not angles:
        return []
    return [
        f"{path}: {angles[0]} is {fields[angles[0]]}, so the model may be rotated. Its z is taken to point "
        "up, and the azimuths of --slope count from its own y axis"
    ]


def doubts_of_title(path: str, lines: Sequence[str]) -> list[str]:
    """Return a warning's text if the lines above a table say that the model is rotated, as in `# dip: 25`.

    Leapfrog writes such comments.
    """
    fields = {}
    for line in lines:
        if match := re.match(r"[#%\s]*([\w ]+)[:=]\s*(\S+)", line):
            fields[match[1].strip()] = match[2]
    # A column named dip or azimuth need not be about the whole model, but a line above the table is.
    qualified = {re.sub(r"(?i)^(?=dip$|azimuth$)", "model ", name): value for name, value in fields.items()}
    return _doubts_of_rotation(path, qualified)


def _unit_in_title(title: str) -> str | None:
    """Return the unit that ends a column's title, as in `x (m)` or `x_feet`, or None if none is recognised.

    The result is "deg" for degrees, and otherwise the symbol of a unit of length.
    """
    match = re.search(r"[(\[_]([^(\[_]*?)[)\]]?$", title)
    if not match:
        return None
    text = match[1].lower()
    return "deg" if re.match("deg|°", text) else unit_named(text)


def doubts_of_header(
    path: str, names: Sequence[str], units: Sequence[str], first_row: Sequence[str], roles: Roles
) -> list[str]:
    """Return warnings if a table's header suggests a rotated model, or values that are not for a whole block.

    `units` is the row under the names, if there is one. Raise an InputError if the model is tilted, or if its
    axes have different units.
    """
    unused = {
        name: value
        for k, (name, value) in enumerate(zip(names, first_row, strict=False))
        if k not in roles.used
    }
    doubts = _doubts_of_rotation(path, unused)
    value_title = title_of(names, units, roles.value)
    if PER_AMOUNT.search(value_title):
        doubts.append(
            f"{path}: {value_title!r} is taken for a block's whole value, but seems to be by the tonne or "
            f"so: multiply it by the block's amount, or name another column with {COLUMNS_FLAG}"
        )
    for role in ("processing", "mining"):
        if role in roles.others and PER_AMOUNT.search(title := title_of(names, units, roles.others[role])):
            doubts.append(
                f"{path}: {title!r} is taken for a block's whole cost, but seems to be by the tonne or so: "
                "multiply it by the block's amount"
            )
    titles = [title_of(names, units, k) for k in roles.axes]
    if len(set(map(_unit_in_title, titles)) - {None}) > 1:
        raise InputError(f"{path}: {', '.join(titles)} differ in their units, which would distort the slope")
    return doubts


def doubts_of_values(team: Team, path: str, values: Array) -> list[str]:
    """Return a warning's text if the blocks' values seem to include a code for a missing value. Collective.

    A number such as -999 is taken for a code only if no other value lies within a factor of two of it.
    """
    magnitude = np.abs(values)
    largest = max(team.gather(magnitude.max(initial=0)))
    has_far_smaller = team.any(np.any((magnitude > 0) & (magnitude < largest / _HUGE_RATIO)))
    suspects = list(_MISSING_CODES)
    if largest >= _HUGE_VALUE and has_far_smaller:
        suspects += [largest, -largest]
    counts = team.reduce([np.count_nonzero(values == code) for code in suspects])
    for code, count in zip(suspects, counts, strict=True):
        if not count:
            continue
        low, high = sorted((code / 2, 2 * float(code)))
        if team.sum(np.count_nonzero((values >= low) & (values <= high))) == count:
            return [
                f"{path}: {count} block(s) have the value {code:g}, which may be a code for missing, and is "
                "taken for money: delete those rows if they are air, or else give them their cost"
            ]
    return []
