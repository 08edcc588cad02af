"""Sources and sinks as a user types them or lists them in a file, perhaps with amounts. All collective."""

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

Named = list[str] | dict[str, Any]  # ids, or the amount of each

_MANY_NUMBERS = re.compile(r"-?\d+(\s+-?\d+){2,}|-?\d+(,\s*-?\d+){2,}")


def as_named(given: Any) -> Named:
    def text(one: Any) -> str:
        return one if isinstance(one, ListedLine) else id_text(plain_id(one))

    return (
        {text(one): most for one, most in given.items()}
        if isinstance(given, Mapping)
        else list(map(text, listed(given)))
    )


def _unquoted(field: str) -> str:
    field = field.strip()
    return field[1:-1].replace('""', '"') if len(field) > 1 and field[0] == field[-1] == '"' else field


def _split_lines(lines: Sequence[ListedLine]) -> list[tuple[str, Any]]:
    """From a file's lines that are no ids as they stand: an id and its amount, or ids without amounts."""
    if any(_MANY_NUMBERS.fullmatch(line) for line in lines):
        return [(one, np.inf) for line in lines for one in re.split(r"[\s,]+", line) if one]
    mark = next((one for one in "\t;," if any(one in line for line in lines)), " ")
    rows = [line.rpartition(mark) if mark in line else (line, "", "inf") for line in lines]
    fields = [_unquoted(row[2]).encode() for row in rows]
    notation, found = notation_of(fields, mark, None), list[tuple[str, Any]]()
    for line, row, field in zip(lines, rows, fields, strict=True):
        if field and not re.search(rb"(?i)\d|^inf", field):  # a header, or names side by side
            is_header = line.is_first and any(map(is_number, fields))
            found += [(one.strip(), np.inf) for one in line.split(",") if not is_header]
            continue
        try:
            if (amount := parse(field, notation)) < 0:
                raise ValueError("is negative")
        except ValueError as problem:
            raise InputError(f"{line.path}:{line.line}: the amount {shown(field)} {problem}") from None
        found.append((_unquoted(row[0]), amount))
    return found


def set_terminals(graph: GraphRecord, role: str, named: Named) -> None:
    """A comma separates ids, and in a file a second column is an amount, unless the whole is a vertex's
    name."""
    texts = [text if isinstance(text, ListedLine) else text.strip() for text in named]
    if isinstance(named, dict):
        entries = list(zip(texts, named.values(), strict=True))
    else:
        entries, files = [], dict[str, list[ListedLine]]()
        for text, vertex in zip(texts, named_vertices(graph, texts), strict=True):
            if vertex < 0 and isinstance(text, ListedLine):
                files.setdefault(text.path, []).append(text)
            else:
                entries += [(one.strip(), np.inf) for one in (text.split(",") if vertex < 0 else [text])]
        entries += [entry for lines in files.values() for entry in _split_lines(lines)]
    ids, amounts = ([entry[k] for entry in entries] for k in (0, 1))
    if np.any(unknown := (vertices := named_vertices(graph, ids)) < 0):
        extent = (
            ""
            if isinstance(graph.ids, np.ndarray)
            else f", whose ids run from {graph.ids} to {graph.ids + graph.num_vertices - 1}"
        )
        raise InputError(f"{role} {ids[np.argmax(unknown)]!r} is not a vertex of the graph{extent}")
    graph.set_terminals(role, vertices, ids, amounts)
