"""Arguments that several verbs share. The flags of jobs are described in `mpiflow.jobs`."""

import argparse
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

from mpiflow.errors import InputError
from mpiflow.jobs.flags import READING, Flag
from mpiflow.jobs.kind import Kind
from mpiflow.jobs.values import positive


class Parser(argparse.ArgumentParser):
    """A parser that raises InputError, where argparse's own would end this rank alone."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def add_ranks(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-n", dest="launch_ranks", type=positive, metavar="RANKS", help="start so many local ranks"
    )


class _Shards(argparse.Action):
    """One name stays a string, and several become a list."""

    def __call__(self, parser: Any, args: argparse.Namespace, values: Any, option: str | None = None) -> None:
        setattr(args, self.dest, values[0] if len(values) == 1 else values)


def add_graph(parser: argparse.ArgumentParser, name: str = "graph", metavar: str = "GRAPH") -> None:
    parser.add_argument(name, nargs="+", action=_Shards, metavar=metavar, help=Kind.input_help)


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


def add_flags(parser: argparse.ArgumentParser, title: str, flags: Iterable[Flag]) -> None:
    group = parser.add_argument_group(title)
    for flag in flags:
        flag.add_to(group)


def add_reading(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, "reading the graph", READING)


def add_showing(parser: argparse.ArgumentParser) -> None:
    add_json(parser)
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
