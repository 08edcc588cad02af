"""Reading the file of a graph as the flags say."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpiflow.errors import InputError
from mpiflow.formats import ListedLine
from mpiflow.jobs.flags import READING, given_values


def _ids(value: str) -> list[str]:
    """Return the terminals that one value of --source or --sink names: itself, or the lines of its @FILE."""
    if not value.startswith("@"):
        return [value]
    try:
        raw = Path(value[1:]).read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise InputError(f"{value[1:]}: {getattr(error, 'strerror', error)}") from None
    lines: list[str] = []
    for number, content in enumerate(text.splitlines(), 1):
        if (line := ListedLine(content.strip(" \t\x1a"))).strip(",;") and not line.startswith("#"):
            line.path, line.line, line.is_first = value[1:], number, not lines
            lines.append(line)
    if not lines:
        raise InputError(f"{value[1:]}: the file lists no vertices")
    return lines


def reading_options(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments of `read_graph` that the user gave."""
    options = given_values(READING, values)
    for role in sorted({"source", "sink"} & set(options)):
        options[role] = [one for value in options[role] for one in _ids(value)]
    return options
