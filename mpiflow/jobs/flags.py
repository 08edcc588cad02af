"""Command-line flags, described as data.

The parser, the checks of a job's files, `resume` and `submit` all read the same `Flag` objects, so a new flag
is described only once. The functions here take some flags and a mapping `values` from each flag's key to its
value, such as `vars(args)`. A flag whose value is missing or None was not given.
"""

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

    The other keywords are for a flag whose value names a file:

    - `reads` or `writes` is the file's role in messages, such as "the seeds".
    - `formats` lists the formats in which the file can be written.
    - `prefix` marks the values that are files, as in `--source @FILE`.
    - `keywords` are values that name no file, as in `--partition auto`.
    - `needed_on_resume` says that a resumed run reads the file again. `resume` then takes this flag too, in
      case the file has moved.
    """

    def __init__(
        self,
        *names: str,
        reads: str = "",
        writes: str = "",
        formats: Sequence[str] = (),
        prefix: str = "",
        keywords: Sequence[str] = (),
        needed_on_resume: bool = False,
        **parsing: Any,
    ) -> None:
        self.names = names
        self.parsing: dict[str, Any] = {"default": None, **parsing}  # None means that the flag was not given
        self.reads = reads
        self.writes = writes
        self.formats = formats
        self.needed_on_resume = needed_on_resume
        self._prefix = prefix
        self._keywords = keywords
        self.long_name = next(name for name in names if name.startswith("--"))
        # The name under which argparse stores the value.
        self.key: str = parsing.get("dest", self.long_name[2:].replace("-", "_"))

    def add_to(self, parser: "argparse._ActionsContainer") -> None:
        """Add this flag to a parser, or to a group of its arguments."""
        parser.add_argument(*self.names, **self.parsing)

    def as_arguments(self, value: Any) -> list[str]:
        """Return the command-line arguments that set this flag to a parsed `value`, such as `--gap=0.1`."""
        if isinstance(value, bool):
            return [self.long_name if value else f"--no-{self.long_name[2:]}"]
        if self.parsing.get("action") in ("append", "extend"):
            texts = value  # the flag is repeated for each item
        elif isinstance(value, list):
            texts = [",".join(map(str, value))]
        elif self.parsing.get("type") is duration:
            texts = [f"{value:f}".rstrip("0").rstrip(".") + "s"]  # `duration` reads no exponents
        else:
            texts = [value]
        return [f"{self.long_name}={text}" for text in texts]

    def _names_a_file(self, value: Any) -> bool:
        """Return whether a single value of this flag is the name of a file."""
        is_file_flag = bool(self.reads or self.writes)
        return is_file_flag and os.fspath(value).startswith(self._prefix) and value not in self._keywords

    def paths(self, value: Any) -> list[str]:
        """Return the paths of the files that a value of this flag names. The value may be a list."""
        items = value if isinstance(value, list) else [value]
        return [os.fspath(item).removeprefix(self._prefix) for item in items if self._names_a_file(item)]

    def map_paths(self, value: Any, change: Callable[[str], str]) -> Any:
        """Return a value of this flag with each path in it replaced by `change(path)`."""
        if isinstance(value, list):
            return [self.map_paths(item, change) for item in value]
        if not self._names_a_file(value):
            return value
        return self._prefix + change(self.paths(value)[0])


class _StoreOnce(argparse.Action):
    """The action of a flag whose second value must not replace the first in silence."""

    def __call__(self, parser: argparse.ArgumentParser, namespace: Any, value: Any, name: Any = None) -> None:
        if getattr(namespace, self.dest) not in (None, value):
            parser.error(f"{name} may be given only once")
        setattr(namespace, self.dest, value)


def given_flags(flags: Iterable[Flag], values: Mapping[str, Any]) -> list[tuple[Flag, Any]]:
    """Return a pair (flag, value) for each of the `flags` that was given."""
    return [(flag, values[flag.key]) for flag in flags if values.get(flag.key) is not None]


def given_values(flags: Iterable[Flag], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the value of each of the `flags` that was given, by the flag's key."""
    return {flag.key: value for flag, value in given_flags(flags, values)}


def absolute_values(flags: Iterable[Flag], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the value of each of the `flags` that was given, by key, with all paths made absolute."""
    return {flag.key: flag.map_paths(value, os.path.abspath) for flag, value in given_flags(flags, values)}


def as_arguments(flags: Iterable[Flag], values: Mapping[str, Any]) -> list[str]:
    """Return the command-line arguments that pass the given flags on to another command."""
    return [word for flag, value in given_flags(flags, values) for word in flag.as_arguments(value)]


def inputs_of(flags: Iterable[Flag], values: Mapping[str, Any]) -> list[Input]:
    """Return the input files that the given flags name."""
    inputs = []
    for flag, value in given_flags(flags, values):
        if flag.reads:
            inputs += [Input(flag.reads, path) for path in flag.paths(value)]
    return inputs


def outputs_of(flags: Iterable[Flag], values: Mapping[str, Any]) -> list[Output]:
    """Return the output files that the given flags name."""
    return [
        Output(flag.writes, path, flag.formats) for flag, path in given_flags(flags, values) if flag.writes
    ]


def options_of(flags: Iterable[Flag], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the given flags as keyword arguments of `solve`. The three noise flags become one `Noise`."""
    options = given_values(flags, values)
    if any(key in options for key in ("noise", "noise_kind", "probe")):
        size = options.pop("noise", 0.0)
        kind = options.pop("noise_kind", "gaussian")
        probe = options.pop("probe", 1.0)
        options["noise"] = Noise(size, kind, probe)
    return options


def result_flag(*names: str, **parsing: Any) -> Flag:
    """Return a flag with these `names` for the HDF5 result of a job. `parsing` overrides its defaults."""
    defaults: dict[str, Any] = {
        "dest": "output",
        "metavar": "RESULT.h5",
        "help": "write the flow and the cut to this HDF5 file (default: write no result file)",
    }
    return Flag(*names, writes="the result", formats=["hdf5"], **(defaults | parsing))


def _terminal_flag(role: str) -> Flag:
    """Return the flag --source or --sink, for the `role` "source" or "sink"."""
    verb = "supply" if role == "source" else "take"
    return Flag(
        f"--{role}",
        reads=f"the list of {role}s",
        prefix="@",
        action="extend",
        nargs=1,
        metavar="ID",
        help=f"the {role}, by its id in the graph's file. For several {role}s, write a,b or repeat the flag, "
        f"or give @FILE with one id per line. A line ID,AMOUNT limits what that {role} may {verb} "
        f"(default: the {role} that the graph's file names)",
    )


RESULT = result_flag("-o", "--output")
DELIMITER = Flag(
    "--delimiter",
    metavar="CHAR",
    help="what separates the columns of a text table: one character, or the word tab or space "
    "(default: detected)",
)
DECIMAL = Flag(
    "--decimal",
    choices=(".", ","),
    metavar="MARK",
    help="the decimal mark of the numbers in a text table, either '.' or ',' (default: detected)",
)
ENCODING = Flag(
    "--encoding",
    help="the encoding of a text file, such as cp1252 (default: UTF-8, or what a byte-order mark says)",
)
CONSTRAINING = (
    Flag(
        "--lower",
        action=_StoreOnce,
        metavar="COLUMN",
        help="the column that holds the least flow on each arc. Of the jobs, only `solve` takes this "
        "(default: no lower bounds)",
    ),
    Flag(
        "--vertex-capacities",
        action=_StoreOnce,
        reads="the vertex capacities",
        needed_on_resume=True,
        metavar="FILE",
        help="a table with a row ID,CAPACITY for each vertex through which only so much may flow. Of the "
        "jobs, only `solve` takes this (default: no such limits)",
    ),
)
# The flags that say how to read the file of a graph.
READING = (
    _terminal_flag("source"),
    _terminal_flag("sink"),
    Flag("--format", choices=FORMATS, help="the format of the graph's file (default: detected)"),
    Flag(
        "--undirected",
        action="store_true",
        help="read each arc as an undirected edge, by adding an opposite arc of the same capacity",
    ),
    DELIMITER,
    DECIMAL,
    Flag(
        "--columns",
        type=comma_list,
        metavar="TAIL,HEAD[,CAPACITY[,REVERSE]]",
        help="the columns of a table that hold each arc's tail, head and capacity, and the capacity of the "
        "opposite arc. Give names, or positions counted from 1 (default: chosen by the names in the header, "
        "or else the first three columns)",
    ),
    Flag(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first line of an edge list holds the names of the columns (default: detected)",
    ),
    Flag(
        "--ids",
        choices=("numbers", "names"),
        help="read vertex ids as numbers, so that 01 and 1 are the same vertex, or as names, so that they "
        "differ (default: detected)",
    ),
    ENCODING,
    *CONSTRAINING,
)
KEY = Flag(
    "--key",
    metavar="COLUMN",
    help="the column of the graph's table that holds an id for each row, such as line_id. Changes and "
    "answers then name the rows by those ids (default: rows and arcs are counted from 0)",
)
# The options that every kind of job takes.
LIMITS = (
    Flag(
        "--max-steps",
        type=count,
        metavar="K",
        help="stop and write a checkpoint after K steps, counted from the start of the whole run. A step is "
        "the work between two points at which a run can stop (default: no limit)",
    ),
    Flag(
        "--time-limit",
        type=duration,
        metavar="T",
        help="stop and write a checkpoint after this much time, such as 0.5s, 10m, 2h or 1:30:00. A bare "
        "number is seconds (default: no limit)",
    ),
    Flag(
        "--checkpoint",
        writes="the checkpoint",
        formats=["hdf5"],
        metavar="FILE",
        help="the HDF5 file in which a stopped run saves its state, so that it can be resumed (default: an "
        "unused name beside the output, or in the current folder)",
    ),
    Flag(
        "--checkpoint-every",
        type=duration,
        metavar="T",
        help="also write the checkpoint at this interval, such as 30s or 15m (default: only when the run "
        "stops)",
    ),
)
# Those, and the option of every job that spreads one solve over the ranks.
RUNNING = (
    Flag(
        "--partition",
        reads="the partition",
        keywords=PARTITIONERS,
        metavar="HOW",
        help=f"how to divide the vertices among the ranks: a partitioner ({', '.join(PARTITIONERS)}), or a "
        "file from `mpiflow partition` or gpmetis (default: auto, which may use fewer ranks if that is "
        "faster)",
    ),
    *LIMITS,
)
METHOD_HELP = (
    "how to solve. auto is meant for everyday use. The others are the arc-balancing methods of Malkovskiy's "
    "paper, which can be far slower (default: auto)"
)
GAP_HELP = (
    "end as soon as the bounds on the maximum flow satisfy (upper - lower) / upper <= REL (default: 0, which "
    "gives the exact answer)"
)
CUT_ONLY = Flag(
    "--cut-only",
    action="store_true",
    help="find the minimum cut and the value of the flow, but skip computing the flow on each arc",
)
# The options of a run that finds a single cut.
CUTTING = (
    Flag("--method", choices=METHODS, help=METHOD_HELP),
    Flag("--seed", type=count, metavar="N", help="the random seed of --method randomized (default: 0)"),
    Flag("--gap", type=float, metavar="REL", help=GAP_HELP),
    Flag(
        "--largest",
        action="store_true",
        help="if there are several minimum cuts, give the one with the largest source side instead of the "
        "smallest",
    ),
)
# All options of `solve`.
SOLVING = (
    RESULT,
    *CUTTING,
    *RUNNING,
    CUT_ONLY,
    Flag(
        "--acyclic", action="store_true", help="give a flow in which the arcs that carry flow form no cycle"
    ),
    Flag(
        "--noise",
        type=float,
        metavar="SIZE",
        help="for experiments with --method randomized: add random errors of this size to the measurements "
        "of the objective from which each move is computed (default: no noise)",
    ),
    Flag(
        "--noise-kind",
        choices=NOISE_KINDS,
        help="the distribution of the errors of --noise: gaussian has the standard deviation SIZE, and "
        "biased is uniform from 0 to twice SIZE (default: gaussian)",
    ),
    Flag(
        "--probe",
        type=float,
        metavar="ALPHA",
        help="with --noise, measure the objective with ALPHA more and ALPHA less flow on an arc, in units of "
        "capacity (default: 1)",
    ),
)
