"""Pajek networks. Vertices go by their labels if all have their own, and else by their numbers."""

import re

from mpiflow.errors import InputError
from mpiflow.formats.common import Arcs, Hints
from mpiflow.formats.records import Records, read_records
from mpiflow.graph.checks import check_size
from mpiflow.parallel.team import Team
from mpiflow.text.file import TextFile

_LISTS = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")


def recognises(text: TextFile) -> bool:
    return bool(re.search(rb"(?im)^\s*\*vertices\W+\d", text.sample[: 1 << 14]))


def _attributes(words: list[str]) -> dict[str, str]:
    """A weight, then pairs of key and value, of which NetworkX makes one the capacity."""
    if words and words[0][:1].isalpha() and words[0].lower() not in ("inf", "nan"):
        words = ["1", *words]
    named = {key: value for key, value in zip(words[1::2], words[2::2], strict=False) if len(key) > 2}
    return {"weight": words[0] if words else "1", **named}


def _parse(text: TextFile) -> Records:
    records, section, size, row = Records(), "", 0, 0
    labels: dict[str, str] = {}
    for line, content in enumerate(text.whole().split("\n")):
        words = [quoted or plain for quoted, plain in re.findall(r'"([^"]*)"|(\S+)', content)]
        if not words or words[0].startswith(("%", "#")) or not section and words[0][:1] != "*":
            continue
        if words[0].startswith("*"):
            section, row = words[0].lower(), 0
            if section == "*vertices" and words[1:] and words[1].isdecimal() and not size:
                size = int(words[1][:30])
                check_size(Team(), size, 0, f"{text.path}:{line + 1}")
            elif section not in (*_LISTS, "*network"):
                raise text.error(
                    line, f"expected *Vertices and its count once, or one of {', '.join(_LISTS)}"
                )
            continue
        if section == "*matrix":
            row += 1
            if len(words) != size or row > size:
                raise text.error(line, f"expected a matrix of {size} by {size}")
            edges = [(row, k, {"weight": word}) for k, word in enumerate(words, 1) if word.strip("0.")]
        else:
            count = 1 if section == "*vertices" else len(words) if section.endswith("list") else 2
            ends = [int(word) if word.isdecimal() and len(word) < 20 else 0 for word in words[:count]]
            if len(ends) < count or not 1 <= min(ends) <= max(ends) <= size:
                raise text.error(line, f"expected {count} vertex number(s) from 1 to {size}")
            edges = [(ends[0], head, _attributes(words[count:])) for head in ends[1:]]
            if section == "*vertices" and words[1:] and words[1]:
                labels[str(ends[0])] = words[1]
        for tail, head, attributes in edges:
            records.add(str(tail), str(head), attributes, section.startswith("*edges"))
            records.lines.append(line)
    if not size:
        raise InputError(f"{text.path}: found no *Vertices line")
    if len(set(labels.values())) == size:
        records.vertices, records.ends = list(labels.values()), [labels[end] for end in records.ends]
    else:  # a vertex that nothing mentions costs the file nothing, so only so many are made
        records.vertices = [*labels, *map(str, range(1, min(size, 1 << 20) + 1))]
    return records


def read(text: TextFile, hints: Hints) -> Arcs:
    return read_records(text, hints, _parse)
