"""Noticing what looks like lower bounds or vertex capacities in the input, though the user has not named it.

Such values are not used, and a run that ignored them in silence would give a misleading answer. The functions
here produce *doubts*, which are the texts of warnings to the user.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

# These patterns match a name in the form that `column_key` gives it: in lower case, and without punctuation.
LOWER_BOUND = re.compile(r"lower.*|low|lb|min(imum)?(flow|cap|capacity)|(flow|cap|capacity)min")
VERTEX_CAPACITY = re.compile(
    r"(node|vertex|station|junction|tail|head|source|target|from|to)cap(acity|acities)?"
)
# An attribute that belongs to a vertex need not say so in its name.
_VERTEX_LIMIT_ATTRIBUTE = re.compile(r".*capacit.*|cap|maxflow|throughput|demand|supply")
_UNIT_OR_PUNCTUATION = re.compile(r"[(\[].*|[\W_]")


def constrains_flow(value: Any, is_lower_bound: bool) -> bool:
    """Return whether a value constrains the flow: a lower bound that is not 0, or a finite upper bound.

    The value may be text, with a decimal point or comma. Anything that is no number constrains nothing.
    """
    try:
        number = float(value.replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        return False
    return abs(number) > 0 if is_lower_bound else abs(number) < float("inf")


def constraint_doubt(name: str, is_lower_bound: bool) -> str:
    """Return the warning that the lower bounds, or the vertex capacities, called `name` are ignored."""
    if is_lower_bound:
        return f"{name!r} is ignored, so the arcs have no lower bounds: name it with --lower to use it"
    return (
        f"{name!r} is ignored, so inner vertices have no capacities or amounts: give capacities with "
        "--vertex-capacities"
    )


def doubts_about_attributes(holders: Iterable[Mapping[Any, Any]], of_edges: bool) -> list[str]:
    """Return a warning for each attribute whose name and value look like a constraint.

    `holders` has a mapping of attributes for each edge if `of_edges`, and otherwise for each vertex.
    """
    pattern = LOWER_BOUND if of_edges else _VERTEX_LIMIT_ATTRIBUTE
    owner = "edges" if of_edges else "vertices"
    name_matches: dict[Any, bool] = {}
    doubts = {}
    for attributes in holders:
        for name, value in attributes.items():
            if name not in name_matches:
                key = _UNIT_OR_PUNCTUATION.sub("", str(name).lower())
                name_matches[name] = bool(pattern.fullmatch(key))
            # Like a lower bound, a demand or a supply has no effect if it is 0.
            if name_matches[name] and constrains_flow(value, of_edges or name in ("demand", "supply")):
                doubts[name] = f"the {owner}' attribute {constraint_doubt(str(name), of_edges)}"
    return list(doubts.values())
