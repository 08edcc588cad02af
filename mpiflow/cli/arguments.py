"""Arguments that several verbs share."""

import argparse
import math
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from mpiflow.balancing.noise import NOISE_KINDS, Noise
from mpiflow.errors import InputError
from mpiflow.formats import FORMATS, ListedLine
from mpiflow.partition import PARTITIONERS
from mpiflow.run.options import METHODS

_UNITS = {"ms": 0.001, "s": 1, "": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_READING = (
    "source",
    "sink",
    "format",
    "undirected",
    "delimiter",
    "decimal",
    "columns",
    "header",
    "encoding",
    "ids",
)
_SOLVING = (
    *("method", "seed", "gap", "cut_only", "partition", "max_steps", "time_limit"),
    *("output", "checkpoint", "checkpoint_every", "acyclic", "largest"),
)


def duration(text: str) -> float:
    """Seconds, from `0.5s`, `10m`, `2h`, `30:00`, `1:30:00`, or with days `2-12` up to `2-12:00:00`."""
    if match := re.fullmatch(r"(\d+\.?\d*|\.\d+) *(ms|s|m|min|h|d|)", text.strip().lower()):
        return float(match[1]) * _UNITS[match[2]]
    with_days, without = r"(\d+)-(\d+)(?::(\d+)(?::(\d+\.?\d*))?)?", r"()(?:(\d+):)?(\d+):(\d+\.?\d*)"
    if match := re.fullmatch(with_days, text.strip()) or re.fullmatch(without, text.strip()):
        return sum(
            float(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True)
        )
    raise argparse.ArgumentTypeError(f"{text!r} is not a duration such as 0.5s, 10m or 1:30:00")


def count(text: str) -> int:
    """A whole number, zero or more; `1e8` will do."""
    try:
        number = int(text) if text.isdecimal() else float(text)
    except ValueError:
        number = math.nan
    if not (0 <= number < 2**128 and number == int(number)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, zero or more")
    return int(number)


def positive(text: str) -> int:
    if count(text) == 0:
        raise argparse.ArgumentTypeError("it must be 1 or more")
    return count(text)


def add_ranks(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-n", dest="launch_ranks", type=positive, metavar="RANKS", help="start so many local ranks"
    )


class _Shards(argparse.Action):
    """One name stays a string, and several become a list."""

    def __call__(self, parser: Any, args: argparse.Namespace, values: Any, option: str | None = None) -> None:
        setattr(args, self.dest, values[0] if len(values) == 1 else values)


def add_graph(parser: argparse.ArgumentParser, name: str = "graph", metavar: str = "GRAPH") -> None:
    shards = "a file; or shards: a folder, a quoted pattern or several files"
    parser.add_argument(name, nargs="+", action=_Shards, metavar=metavar, help=shards)


def names_of(graph: str | list[str]) -> list[str]:
    return [graph] if isinstance(graph, str) else graph


def stem_of(graph: str | list[str]) -> str:
    """A name for the files of a run: that of the graph's file, or of its shards' folder."""
    first = Path(os.path.abspath(names_of(graph)[0]))
    is_one = isinstance(graph, str) and (first.exists() or not re.search(r"[*?[]", graph))
    return (
        first.name
        if is_one
        else next((one.name for one in first.parents if not re.search(r"[*?[]|^$", one.name)), "graph")
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the outcome as JSON on stdout")


def add_reading(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    add = parser.add_argument_group("reading the graph").add_argument
    several = "in the file's own ids: one, several (a,b or the flag again), or @FILE with ID[,AMOUNT] a line"
    return [
        add("--source", action="extend", nargs=1, metavar="ID", help=several),
        add("--sink", action="extend", nargs=1, metavar="ID", help="like --source"),
        add("--format", choices=FORMATS, help="default: detected from the content"),
        add("--undirected", action="store_true", default=None, help="follow each arc with its opposite"),
        add("--delimiter", metavar="CHAR", help="of an edge list: a character, tab or space"),
        add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,"),
        add(
            "--columns",
            metavar="TAIL,HEAD[,CAPACITY[,REVERSE]]",
            help="of a table, by name or position from 1",
        ),
        add(
            "--header",
            action=argparse.BooleanOptionalAction,
            help="whether an edge list starts with column names",
        ),
        add("--ids", choices=("numbers", "names"), help="whether 01 and 1 are one vertex (numbers) or two"),
        add("--encoding", help="of text that is not UTF-8 and has no byte-order mark"),
    ]


def add_stopping(add: Callable[..., argparse.Action]) -> list[argparse.Action]:
    """With the partition, these are the options of any run."""
    return [
        add("--partition", metavar="HOW", help=f"{', '.join(PARTITIONERS)} or a file (default: auto)"),
        add("--max-steps", type=count, metavar="K", help="stop after K steps of the whole run"),
        add("--time-limit", type=duration, metavar="T", help="stop after this long: 0.5s, 10m, 1:30:00"),
        add("--checkpoint", metavar="FILE", help="default: a new file beside the result, written on a stop"),
        add("--checkpoint-every", type=duration, metavar="T", help="also write it on this timer"),
    ]


def add_weights(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    forms = "for levels: ID,WEIGHT a line, or a weight for every vertex, as text or .npy (default: all 1)"
    return [parser.add_argument("--weights", type=os.path.abspath, metavar="FILE", help=forms)]


def add_solving(parser: argparse.ArgumentParser, of_model: bool = False) -> list[argparse.Action]:
    """A scan or a mine has an output of its own, and needs a flow only for a result."""
    add = parser.add_argument_group("solving").add_argument
    flags = ["--result"] if of_model else ["-o", "--output"]
    shared = [
        add(*flags, dest="output", metavar="RESULT.h5", help="write the flow and the cut here"),
        add("--method", choices=METHODS, help="default: auto"),
        add("--seed", type=count, metavar="N", help="of the method randomized (default: 0)"),
        add(
            "--gap",
            type=float,
            metavar="REL",
            help="end at this relative gap between the bounds (default: 0)",
        ),
        add(
            "--largest",
            action="store_true",
            default=None,
            help="of all minimum cuts, the one with the largest source side",
        ),
        *add_stopping(add),
    ]
    if of_model:
        return shared
    return [
        *shared,
        add("--cut-only", action="store_true", default=None, help="leave out the flow on the arcs"),
        add("--acyclic", action="store_true", default=None, help="give a flow that goes round no cycle"),
        add("--noise", type=float, metavar="SIZE", help="of the errors in the measurements of randomized"),
        add("--noise-kind", choices=NOISE_KINDS, help="default: gaussian"),
        add("--probe", type=float, metavar="ALPHA", help="how far a noisy measurement probes (default: 1)"),
    ]


def add_showing(parser: argparse.ArgumentParser) -> None:
    add_json(parser)
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def add_restarting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--resume", action="store_true", help="go on from --checkpoint if it is unfinished")
    add("--overwrite", action="store_true", help="replace an unfinished run's checkpoint")


def add_running(parser: argparse.ArgumentParser, *, starts: bool, of_model: bool = False) -> None:
    add_ranks(parser)
    add_showing(parser)
    add_solving(parser, of_model)
    if starts:
        add_restarting(parser)
    if starts and not of_model:
        add_reading(parser)


def _given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def _ids(value: str) -> list[str]:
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


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `read_graph` that the user gave."""
    options = _given(args, _READING)
    for role in {"source", "sink"} & set(options):
        options[role] = [one for value in options[role] for one in _ids(value)]
    if "columns" in options:
        options["columns"] = options["columns"].split(",")
    return options


def solving_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `solve` that the user gave."""
    options = _given(args, _SOLVING)
    if noise := _given(args, ("noise", "noise_kind", "probe")):
        options["noise"] = Noise(
            noise.get("noise", 0.0), noise.get("noise_kind", "gaussian"), noise.get("probe", 1.0)
        )
    return options


def repeated(args: argparse.Namespace, actions: Iterable[argparse.Action]) -> list[str]:
    """The given values of some flags, as arguments for another command."""
    words = []
    for action in actions:
        value, flag = (
            getattr(args, action.dest),
            next(name for name in action.option_strings if name.startswith("--")),
        )
        if isinstance(value, bool):
            words.append(flag if value else f"--no-{flag[2:]}")
        elif value is not None:
            texts = (
                f"{one:f}".rstrip("0").rstrip(".") + "s" if action.type is duration else one
                for one in (value if isinstance(value, list) else [value])
            )
            words += [f"{flag}={text}" for text in texts]
    return words
