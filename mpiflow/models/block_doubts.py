"""Signs that a block model means something else than level blocks, each with its own value."""

import re
from collections.abc import Sequence

import numpy as np

from mpiflow.compiled.arrays import Array
from mpiflow.errors import InputError
from mpiflow.graph.columns import column_key
from mpiflow.graph.constraints import binds
from mpiflow.models.blocks import PER_AMOUNT, SETTLE, Roles, title_of
from mpiflow.models.geometry import unit_named
from mpiflow.parallel.team import Team

_ROTATION = re.compile(
    r"angle[123]|rotation.*|rot(angle)?[xyz123]?|(model|grid)?(bearing|plunge)|(model|grid)(dip|azimuth)"
)
_CODES = (-99, -999, -9999, -99999, -999999, -999.25, -999.99, -9999.99, -32768, 9999, 99999, 999999)
_HUGE, _FAR = 1e20, 1e6  # a value this large is a code if ordinary ones are this many times smaller


def _doubts_of_rotation(path: str, first_row: dict[str, str]) -> list[str]:
    """Datamine gives three angles, each about the axis 1, 2 or 3, and centres in the rotated frame."""
    by_key = {column_key(name): value for name, value in first_row.items()}
    turned = [
        name
        for name, value in first_row.items()
        if _ROTATION.fullmatch(column_key(name)) and binds(value, True)
    ]
    for name in turned:
        axis = by_key.get(f"rotaxis{column_key(name).removeprefix('angle')}", "")
        if re.fullmatch(r"[12]([.,]0*)?", axis.strip()):
            raise InputError(
                f"{path}: {name} is {first_row[name]}, so this model is rotated out of the level: regrid "
                "it, or delete that column if its centres are level already"
            )
    return [
        f"{path}: {name} is {first_row[name]}, so the model may be rotated. Its z is taken to point up, and "
        "the azimuths of --slope count from its own y axis"
        for name in turned[:1]
    ]


def doubts_of_title(path: str, lines: Sequence[str]) -> list[str]:
    """Return a doubt if the lines above a table give an angle of the model, as Leapfrog's comments do."""
    stated = (re.match(r"[#%\s]*([\w ]+)[:=]\s*(\S+)", line) for line in lines)
    angles = {match[1].strip(): match[2] for match in stated if match}
    return _doubts_of_rotation(
        path, {re.sub(r"(?i)^(?=dip$|azimuth$)", "model ", name): value for name, value in angles.items()}
    )


def doubts_of_header(
    path: str, names: Sequence[str], units: Sequence[str], first_row: Sequence[str], roles: Roles
) -> list[str]:
    """Return the doubts that a table's names, units and first row raise. Refuse a tilted model."""
    unused = {
        name: value
        for k, (name, value) in enumerate(zip(names, first_row, strict=False))
        if k not in roles.used
    }
    doubts = _doubts_of_rotation(path, unused)
    if PER_AMOUNT.search(title := title_of(names, units, roles.value)):
        doubts.append(
            f"{path}: {title!r} is taken for a block's whole value, but seems to be by the tonne or so: "
            f"multiply it by the block's amount, or name another column with {SETTLE}"
        )
    titles = [title_of(names, units, k) for k in roles.axes]
    stated = [match[1].lower() for one in titles if (match := re.search(r"[(\[_]([^(\[_]*?)[)\]]?$", one))]
    if len({"deg" if re.match("deg|°", one) else unit_named(one) for one in stated} - {None}) > 1:
        raise InputError(f"{path}: {', '.join(titles)} differ in their units, which would distort the slope")
    return doubts


def doubts_of_values(team: Team, path: str, values: Array) -> list[str]:
    """Return a doubt if a usual code for a missing value stands apart from the other values. Collective."""
    size = np.abs(values)
    largest = max(team.gather(size.max(initial=0)))
    has_far_smaller = team.any(np.any((size > 0) & (size < largest / _FAR)))
    suspects = [*_CODES, *((largest, -largest) if largest >= _HUGE and has_far_smaller else ())]
    for code, count in zip(
        suspects, team.reduce([np.count_nonzero(values == one) for one in suspects]), strict=True
    ):
        low, high = sorted((code / 2, 2 * float(code)))
        if count and team.sum(np.count_nonzero((values >= low) & (values <= high))) == count:
            return [
                f"{path}: {count} block(s) have the value {code:g}, which may be a code for missing, and is "
                "taken for money: delete those rows if they are air, or else give them their cost"
            ]
    return []
