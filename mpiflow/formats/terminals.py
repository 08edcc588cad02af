"""Find the sources and the sinks that a user types, or lists in a file, perhaps each with an amount.

An *amount* limits what a source supplies or a sink takes, and infinity stands for no limit. Names may contain
commas and blanks, so each entry is first tried as a whole id. It is split only if no vertex has that id.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mpiflow.errors import InputError
from mpiflow.formats import ListedLine
from mpiflow.graph.ids import id_text, listed, named_vertices, plain_id
from mpiflow.graph.record import GraphRecord
from mpiflow.text.fields import shown
from mpiflow.text.numbers import is_number, notation_of, parse

NamedTerminals = list[str] | dict[str, Any]  # ids as text, or the amount of each id

# Three or more integers on a line, which cannot be an id and an amount.
_MANY_INTEGERS = re.compile(r"-?\d+(\s+-?\d+){2,}|-?\d+(,\s*-?\d+){2,}")


def as_named_terminals(given: Any) -> NamedTerminals:
    """Return one id or several as a list of texts, or a mapping from ids to amounts with texts as keys."""

    def as_text(vertex: Any) -> str:
        # A line of a file stays as it is, so that it keeps its location.
        return vertex if isinstance(vertex, ListedLine) else id_text(plain_id(vertex))

    if isinstance(given, Mapping):
        return {as_text(vertex): amount for vertex, amount in given.items()}
    return list(map(as_text, listed(given)))


def set_terminals(graph: GraphRecord, role: str, named: NamedTerminals) -> None:
    """Make the `named` vertices the sources or the sinks, as the role "source" or "sink" says. Collective.

    An id that is not in the graph raises an InputError.
    """
    texts = [text if isinstance(text, ListedLine) else text.strip() for text in named]
    if isinstance(named, dict):
        entries = list(zip(texts, named.values(), strict=True))
    else:
        entries = _split_entries(graph, texts)
    ids = [vertex_id for vertex_id, _ in entries]
    amounts = [amount for _, amount in entries]
    vertices = named_vertices(graph, ids)
    is_unknown = vertices < 0
    if np.any(is_unknown):
        message = f"{role} {ids[np.argmax(is_unknown)]!r} is not a vertex of the graph"
        if not isinstance(graph.ids, np.ndarray):
            message += f", whose ids run from {graph.ids} to {graph.ids + graph.num_vertices - 1}"
        raise InputError(message)
    graph.set_terminals(role, vertices, ids, amounts)


def _split_entries(graph: GraphRecord, texts: list[str]) -> list[tuple[str, Any]]:
    """Return an id and an amount for each terminal that the `texts` name. Collective.

    A text that is the id of a vertex stays whole. Otherwise commas separate several ids, or in a line of a
    file, a second column is an amount.
    """
    entries: list[tuple[str, Any]] = []
    lines_of_file: dict[str, list[ListedLine]] = {}
    for text, vertex in zip(texts, named_vertices(graph, texts), strict=True):
        if vertex >= 0:
            entries.append((text.strip(), np.inf))
        elif isinstance(text, ListedLine):
            lines_of_file.setdefault(text.path, []).append(text)
        else:
            entries += [(part.strip(), np.inf) for part in text.split(",")]
    for lines in lines_of_file.values():
        entries += _split_lines(lines)
    return entries


def _split_lines(lines: Sequence[ListedLine]) -> list[tuple[str, Any]]:
    """Return pairs of an id and an amount from those lines of one file that are no ids as they stand.

    A line holds an id and its amount, or several ids without amounts. A header above the amounts is skipped.
    """
    if any(_MANY_INTEGERS.fullmatch(line) for line in lines):
        return [(word, np.inf) for line in lines for word in re.split(r"[\s,]+", line) if word]
    delimiter = next((mark for mark in "\t;," if any(mark in line for line in lines)), " ")
    ids, amount_fields = [], []
    for line in lines:
        before, _, after = line.rpartition(delimiter) if delimiter in line else (line, "", "inf")
        ids.append(_unquoted(before))
        amount_fields.append(_unquoted(after).encode())
    notation = notation_of(amount_fields, delimiter, None)
    entries: list[tuple[str, Any]] = []
    for line, vertex_id, field in zip(lines, ids, amount_fields, strict=True):
        if field and not re.search(rb"(?i)\d|^inf", field):
            # The last field is no amount, so the line is a header, or has names side by side.
            is_header = line.is_first and any(map(is_number, amount_fields))
            if not is_header:
                entries += [(name.strip(), np.inf) for name in line.split(",")]
            continue
        try:
            amount = parse(field, notation)
            if amount < 0:
                raise ValueError("is negative")
        except ValueError as problem:
            raise InputError(f"{line.path}:{line.line}: the amount {shown(field)} {problem}") from None
        entries.append((vertex_id, amount))
    return entries


def _unquoted(field: str) -> str:
    """Return a field without the blanks around it, and without CSV's double quotes if it has them."""
    field = field.strip()
    is_quoted = len(field) > 1 and field[0] == field[-1] == '"'
    return field[1:-1].replace('""', '"') if is_quoted else field
