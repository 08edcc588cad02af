"""Flags as data, so that the parser, the checks of files, `resume` and `submit` all read one description."""

import argparse
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from mpiflow.balancing.noise import NOISE_KINDS, Noise
from mpiflow.formats import FORMATS
from mpiflow.jobs.values import comma_list, count, duration
from mpiflow.partition import PARTITIONERS
from mpiflow.run.options import METHODS
from mpiflow.storage import Input, Output


class Flag:
    """One flag of the command line. `parsing` holds the keyword arguments of argparse's `add_argument`.

    If its value names a file, `reads` or `writes` says what that is in messages, as in "the seeds". A written
    file is in one of `formats`. A value names no file if it lacks the `prefix`, or is one of the `keywords`.
    A file that is `needed_again` must still be there for `resume`, which takes this flag to find it.
    """

    def __init__(
        self,
        *names: str,
        reads: str = "",
        writes: str = "",
        formats: Sequence[str] = (),
        prefix: str = "",
        keywords: Sequence[str] = (),
        needed_again: bool = False,
        **parsing: Any,
    ) -> None:
        self.names = names
        self.parsing: dict[str, Any] = {"default": None, **parsing}  # None means that it was not given
        self.reads, self.writes, self.formats, self.needed_again = reads, writes, formats, needed_again
        self._prefix, self._keywords = prefix, keywords
        self.long_name = next(name for name in names if name.startswith("--"))
        self.key: str = parsing.get("dest", self.long_name[2:].replace("-", "_"))

    def add_to(self, parser: "argparse._ActionsContainer") -> None:
        parser.add_argument(*self.names, **self.parsing)

    def words(self, value: Any) -> list[str]:
        """Return the arguments that give this flag the `value` in another command."""
        if isinstance(value, bool):
            return [self.long_name if value else f"--no-{self.long_name[2:]}"]
        if self.parsing.get("action") in ("append", "extend"):
            texts = value
        elif isinstance(value, list):
            texts = [",".join(map(str, value))]
        elif self.parsing.get("type") is duration:
            texts = [f"{value:f}".rstrip("0").rstrip(".") + "s"]
        else:
            texts = [value]
        return [f"{self.long_name}={text}" for text in texts]

    def _names_a_file(self, value: Any) -> bool:
        is_file_flag = bool(self.reads or self.writes)
        return is_file_flag and os.fspath(value).startswith(self._prefix) and value not in self._keywords

    def paths(self, value: Any) -> list[str]:
        """Return the files that a value of this flag names."""
        values = value if isinstance(value, list) else [value]
        return [os.fspath(one).removeprefix(self._prefix) for one in values if self._names_a_file(one)]

    def with_paths(self, value: Any, change: Callable[[str], str]) -> Any:
        """Return the value with `change` applied to the files that it names."""
        if isinstance(value, list):
            return [self.with_paths(one, change) for one in value]
        return self._prefix + change(self.paths(value)[0]) if self._names_a_file(value) else value


def with_values(flags: Iterable[Flag], values: Mapping[str, Any]) -> list[tuple[Flag, Any]]:
    """Return those of the flags that were given, each with its value."""
    return [(flag, values[flag.key]) for flag in flags if values.get(flag.key) is not None]


def given_values(flags: Iterable[Flag], values: Mapping[str, Any]) -> dict[str, Any]:
    return {flag.key: value for flag, value in with_values(flags, values)}


def absolute_values(flags: Iterable[Flag], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values that were given, with paths that stay right from another folder."""
    return {flag.key: flag.with_paths(value, os.path.abspath) for flag, value in with_values(flags, values)}


def words_of(flags: Iterable[Flag], values: Mapping[str, Any]) -> list[str]:
    """Return the values that were given, as the arguments of another command."""
    return [word for flag, value in with_values(flags, values) for word in flag.words(value)]


def inputs_of(flags: Iterable[Flag], values: Mapping[str, Any]) -> list[Input]:
    reading = [(flag, value) for flag, value in with_values(flags, values) if flag.reads]
    return [Input(flag.reads, path) for flag, value in reading for path in flag.paths(value)]


def outputs_of(flags: Iterable[Flag], values: Mapping[str, Any]) -> list[Output]:
    return [
        Output(flag.writes, path, flag.formats) for flag, path in with_values(flags, values) if flag.writes
    ]


def options_of(flags: Iterable[Flag], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments of `solve` that the user gave."""
    options = given_values(flags, values)
    if noise := {key: options.pop(key) for key in ("noise", "noise_kind", "probe") if key in options}:
        options["noise"] = Noise(
            noise.get("noise", 0.0), noise.get("noise_kind", "gaussian"), noise.get("probe", 1.0)
        )
    return options


def result_flag(*names: str, **parsing: Any) -> Flag:
    """Return the flag that names the HDF5 result of a job."""
    defaults: dict[str, Any] = {
        "dest": "output",
        "metavar": "RESULT.h5",
        "help": "write the flow and the cut here",
    }
    return Flag(*names, writes="the result", formats=["hdf5"], **(defaults | parsing))


def _terminal_flag(name: str, help: str) -> Flag:
    role = f"the list of {name}s"
    return Flag(f"--{name}", reads=role, prefix="@", action="extend", nargs=1, metavar="ID", help=help)


RESULT = result_flag("-o", "--output")
DECIMAL = Flag("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
ENCODING = Flag("--encoding", help="of text that is not UTF-8 and has no byte-order mark")
# How to read the file of a graph.
READING = (
    _terminal_flag(
        "source",
        "in the file's own ids: one, several (a,b or the flag again), or @FILE with ID[,AMOUNT] a line",
    ),
    _terminal_flag("sink", "like --source"),
    Flag("--format", choices=FORMATS, help="default: detected from the content"),
    Flag("--undirected", action="store_true", help="follow each arc with its opposite"),
    Flag("--delimiter", metavar="CHAR", help="of an edge list: a character, tab or space"),
    DECIMAL,
    Flag(
        "--columns",
        type=comma_list,
        metavar="TAIL,HEAD[,CAPACITY[,REVERSE]]",
        help="of a table, by name or position from 1",
    ),
    Flag(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether an edge list starts with column names",
    ),
    Flag("--ids", choices=("numbers", "names"), help="whether 01 and 1 are one vertex (numbers) or two"),
    ENCODING,
)
# The options of every run.
RUNNING = (
    Flag(
        "--partition",
        reads="the partition",
        keywords=PARTITIONERS,
        metavar="HOW",
        help=f"{', '.join(PARTITIONERS)} or a file (default: auto)",
    ),
    Flag("--max-steps", type=count, metavar="K", help="stop after K steps of the whole run"),
    Flag("--time-limit", type=duration, metavar="T", help="stop after this long: 0.5s, 10m, 1:30:00"),
    Flag(
        "--checkpoint",
        writes="the checkpoint",
        formats=["hdf5"],
        metavar="FILE",
        help="default: a new file beside the result, written on a stop",
    ),
    Flag("--checkpoint-every", type=duration, metavar="T", help="also write it on this timer"),
)
# The options of a run that finds one cut.
CUTTING = (
    Flag("--method", choices=METHODS, help="default: auto"),
    Flag("--seed", type=count, metavar="N", help="of the method randomized (default: 0)"),
    Flag("--gap", type=float, metavar="REL", help="end at this relative gap between the bounds (default: 0)"),
    Flag("--largest", action="store_true", help="of all minimum cuts, the one with the largest source side"),
)
# All options of `solve`.
SOLVING = (
    RESULT,
    *CUTTING,
    *RUNNING,
    Flag("--cut-only", action="store_true", help="leave out the flow on the arcs"),
    Flag("--acyclic", action="store_true", help="give a flow that goes round no cycle"),
    Flag("--noise", type=float, metavar="SIZE", help="of the errors in the measurements of randomized"),
    Flag("--noise-kind", choices=NOISE_KINDS, help="default: gaussian"),
    Flag("--probe", type=float, metavar="ALPHA", help="how far a noisy measurement probes (default: 1)"),
)
