"""Turning the flags that say how to read a graph into the keyword arguments of `read_graph`."""

import codecs
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpiflow.errors import InputError
from mpiflow.formats import ListedLine
from mpiflow.jobs.flags import KEY, READING, given_values

_PADDING = " \t\x1a"  # the last is Ctrl-Z, with which some DOS programs end a text file


def _terminals_named_by(value: str) -> list[str]:
    """Return the terminals that one value of --source or --sink names, as text.

    A value `@FILE` gives the lines of that file, without comments and empty lines. Each line carries its
    file and line number, for error messages. Any other value is returned as the only item.
    """
    if not value.startswith("@"):
        return [value]
    path = value[1:]
    try:
        raw = Path(path).read_bytes()
        is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from None
    lines: list[str] = []
    for number, content in enumerate(text.splitlines(), 1):
        line = ListedLine(content.strip(_PADDING))
        is_empty = not line.strip(",;")  # a spreadsheet exports an empty row as bare delimiters
        if is_empty or line.startswith("#"):
            continue
        line.path, line.line, line.is_first = path, number, not lines
        lines.append(line)
    if not lines:
        raise InputError(f"{path}: the file lists no vertices")
    return lines


def reading_options(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments of `read_graph` for the reading flags that are given in `values`.

    A source or sink of the form `@FILE` is replaced by the lines of that file.
    """
    options = given_values([*READING, KEY], values)
    for role in ("sink", "source"):
        if role in options:
            options[role] = [terminal for value in options[role] for terminal in _terminals_named_by(value)]
    return options
