"""Arguments that several verbs share. The flags of jobs are described in `mpiflow.jobs`.

A parsed graph argument is a string if the user gave one name, and a list if they gave several shards.
"""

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

_WILDCARD = re.compile(r"[*?[]")


class Parser(argparse.ArgumentParser):
    """A parser that raises an InputError on wrong usage. argparse's own would exit on this rank alone."""

    def error(self, message: str) -> NoReturn:
        """Raise an InputError with argparse's message and a pointer to the help."""
        raise InputError(f"{message} (see `{self.prog} --help`)")


def add_ranks(parser: argparse.ArgumentParser) -> None:
    """Add the flag -n, which starts ranks on the local machine."""
    parser.add_argument(
        "-n",
        dest="launch_ranks",
        type=positive,
        metavar="RANKS",
        help="start this many MPI ranks on the local machine (default: the ranks that mpiexec or srun has "
        "started, or else 1)",
    )


class _StoreFileOrShards(argparse.Action):
    """An argparse action that stores a single name as a string, and several names as a list."""

    def __call__(self, parser: Any, args: argparse.Namespace, values: Any, option: str | None = None) -> None:
        setattr(args, self.dest, values[0] if len(values) == 1 else values)


def add_graph(
    parser: argparse.ArgumentParser, name: str = "graph", metavar: str = "GRAPH", help: str = Kind.input_help
) -> None:
    """Add a positional argument that takes one file, or several shards."""
    parser.add_argument(name, nargs="+", action=_StoreFileOrShards, metavar=metavar, help=help)


def names_of(graph: str | list[str]) -> list[str]:
    """Return a parsed graph argument as a list of names, even if it has only one."""
    return [graph] if isinstance(graph, str) else graph


def base_name_of(graph: str | list[str]) -> str:
    """Return the name after which a run's files are called by default.

    For a single file or folder, that is its own name, with any suffix. For a pattern or a list of shards, it
    is the name of the nearest enclosing folder that has no wildcard, or else "graph".
    """
    first = Path(os.path.abspath(names_of(graph)[0]))
    if isinstance(graph, str) and (first.exists() or not _WILDCARD.search(graph)):
        return first.name
    for folder in first.parents:
        if folder.name and not _WILDCARD.search(folder.name):
            return folder.name
    return "graph"


def add_json(parser: argparse.ArgumentParser) -> None:
    """Add the flag --json."""
    parser.add_argument("--json", action="store_true", help="print the outcome as JSON on standard output")


def add_flags(parser: argparse.ArgumentParser, title: str, flags: Iterable[Flag]) -> None:
    """Add `flags` to the parser as a group, which the help shows under `title`."""
    group = parser.add_argument_group(title)
    for flag in flags:
        flag.add_to(group)


def add_reading(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to read a graph's file, such as --source and --format."""
    add_flags(parser, "reading the graph", READING)


def add_json_and_quiet(parser: argparse.ArgumentParser) -> None:
    """Add the flags --json and --quiet, which choose what a job prints."""
    add_json(parser)
    parser.add_argument("-q", "--quiet", action="store_true", help="do not show the progress of the run")
