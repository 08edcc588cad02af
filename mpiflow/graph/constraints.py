"""Noticing lower bounds and vertex capacities, which a run would otherwise pass over in silence."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

# These match a name as `column_key` gives it.
LOWER_BOUND = re.compile(r"lower.*|low|lb|min(imum)?(flow|cap|capacity)|(flow|cap|capacity)min")
VERTEX_CAPACITY = re.compile(
    r"(node|vertex|station|junction|tail|head|source|target|from|to)cap(acity|acities)?"
)
_LIMIT_OF_A_VERTEX = re.compile(r".*capacit.*|cap|maxflow|throughput|demand|supply")


def binds(value: Any, is_lower_bound: bool) -> bool:
    """Return whether a value is a number that constrains the flow."""
    try:
        number = float(value.replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        return False
    return abs(number) > 0 if is_lower_bound else abs(number) < float("inf")


def doubt_of(name: str, is_lower_bound: bool) -> str:
    if is_lower_bound:
        return f"{name!r} is ignored, since mpiflow has no lower bounds on arcs: the flow may break them"
    return (
        f"{name!r} is ignored, since mpiflow has no capacities or amounts on inner vertices: split such "
        "a vertex into two, with an arc between them"
    )


def doubts_about_attributes(holders: Iterable[Mapping[Any, Any]], of_edges: bool) -> list[str]:
    """Return a doubt for each attribute of some edges or vertices that looks like a constraint."""
    pattern, is_named_so, found = LOWER_BOUND if of_edges else _LIMIT_OF_A_VERTEX, dict[Any, bool](), {}
    for attributes in holders:
        for name, value in attributes.items():
            if name not in is_named_so:
                is_named_so[name] = bool(pattern.fullmatch(re.sub(r"[(\[].*|[\W_]", "", str(name).lower())))
            if is_named_so[name] and binds(value, of_edges or name in ("demand", "supply")):
                found[name] = (
                    f"the {'edges' if of_edges else 'vertices'}' attribute {doubt_of(str(name), of_edges)}"
                )
    return list(found.values())
