"""The arguments of the verbs that take a job of any kind: `submit`, `info` and `scale`.

Their command lines read `[VERB] FILE... FLAGS`. Their parsers accept the flags of all kinds, and keep the
values as text. The parser of the chosen kind then converts and checks those.
"""

import argparse
import difflib
import os
from collections.abc import Collection

from mpiflow.cli import arguments, running
from mpiflow.errors import InputError
from mpiflow.jobs import flags
from mpiflow.jobs.flags import Flag
from mpiflow.jobs.kind import Kind
from mpiflow.jobs.registry import all_kinds
from mpiflow.storage.moves import absolute, paths_in

DEFAULT_KIND = "solve"


def _as_text_flag(flag: Flag) -> Flag:
    """Return a copy of a flag that is optional, keeps its value as text, and stores it by its long name."""
    parsing = {key: value for key, value in flag.parsing.items() if key not in ("type", "dest", "required")}
    return Flag(*flag.names, **parsing)


def flags_by_kind(without: Collection[str] = ()) -> dict[str, list[Flag]]:
    """Return the flags of all kinds of job as text flags, each under the name of the first kind that has it.

    The flags whose long names are in `without` are left out.
    """
    kinds = all_kinds()
    default_kind = kinds.pop(DEFAULT_KIND)
    seen = set(without)
    by_kind: dict[str, list[Flag]] = {}
    for kind in (default_kind, *kinds.values()):
        for flag in kind.all_flags:
            if flag.long_name not in seen:
                seen.add(flag.long_name)
                by_kind.setdefault(kind.name, []).append(_as_text_flag(flag))
    return by_kind


def add_unlisted_flags(parser: argparse.ArgumentParser, without: Collection[str] = ()) -> None:
    """Add the flags of all kinds to a parser, except those named in `without`.

    Its help lists only those for reading a graph, since the verbs' own help explains the others.
    """
    reading_names = [flag.long_name for flag in flags.READING]
    group = parser.add_argument_group("reading a graph")
    for kind_flags in flags_by_kind(without).values():
        for flag in kind_flags:
            if flag.long_name not in reading_names:
                flag.parsing["help"] = argparse.SUPPRESS
            flag.add_to(group)


def add_late_files(args: argparse.Namespace, extra: list[str]) -> bool:
    """Take the `extra` arguments for the job's files if it has none yet, and return whether they were taken.

    argparse leaves them over in a command such as `submit pit --slope 45 blocks.csv`.
    """
    attribute = {"info": "file", "submit": "graph", "scale": "graph"}.get(args.verb)
    if not attribute:
        return False
    names = arguments.names_of(getattr(args, attribute))
    end_of_flags = extra.index("--") if "--" in extra else len(extra)
    has_files = len(names) > 1 or any(name not in all_kinds() for name in names)
    if has_files or any(word.startswith("-") for word in extra[:end_of_flags]):
        return False
    setattr(args, attribute, [*names, *extra[:end_of_flags], *extra[end_of_flags + 1 :]])
    return True


def split_verb(names: list[str]) -> tuple[Kind | None, list[str]]:
    """Split positional arguments into the kind of job, or None if they name none, and its input files.

    The first of several names is the kind if it is a job's verb, unless a file of that name exists.
    Raises an InputError if it names no file and looks like a misspelt verb.
    """
    kinds = all_kinds()
    if len(names) > 1 and names[0] in kinds and not os.path.isfile(names[0]):
        return kinds[names[0]], names[1:]
    if len(names) > 1 and names[0].isalpha() and not os.path.lexists(names[0]):
        if similar := difflib.get_close_matches(names[0], kinds, n=1):
            raise InputError(f"{names[0]} is neither a file nor a verb: did you mean {similar[0]}?")
    return None, names


def kind_and_files(names: list[str]) -> tuple[Kind, list[str]]:
    """Split positional arguments into the kind of job, which is `solve` by default, and its input files."""
    kind, files = split_verb(names)
    return kind or all_kinds()[DEFAULT_KIND], files


def flag_arguments(kind: Kind, args: argparse.Namespace, without: Collection[str] = ()) -> list[str]:
    """Return the arguments that pass the job's flags in `args` on, except those named in `without`.

    Raises an InputError for a flag that only another kind of job takes.
    """
    accepted = {flag.long_name for flag in kind.all_flags}
    words = []
    for kind_name, kind_flags in flags_by_kind(without).items():
        for flag, value in flags.given_flags(kind_flags, vars(args)):
            if flag.long_name not in accepted:
                command = " ".join(filter(None, [args.verb, getattr(args, "kind", None), kind_name]))
                raise InputError(
                    f"`{kind.name}` does not take {flag.long_name}: that belongs to `{command} FILE`"
                )
            words += flag.as_arguments(value)
    return words


def output_flag_of(kind: Kind) -> Flag | None:
    """Return the flag -o of a kind of job, or None if it has none."""
    return next((flag for flag in kind.all_flags if flag.long_name == "--output"), None)


def parse_as_verb(kind: Kind, files: list[str], words: list[str]) -> argparse.Namespace:
    """Parse a job's files, and its flags in `words`, with the parser of its own verb."""
    parser = arguments.Parser(prog=f"mpiflow {kind.name}", allow_abbrev=False)
    running.configure(kind, parser)
    return parser.parse_args([*paths_in(absolute(files)), *words])
