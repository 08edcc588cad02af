"""Write the two reference pages as Markdown, from the docstrings and from the verbs' help.

The pages are kept in the repository, so that they can be read without building the site.
"""

import argparse
import inspect
import sys
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from docstring_parser import DocstringStyle, parse

import mpiflow
from mpiflow import cli
from mpiflow.expansion.result import LabelResult
from mpiflow.parametric.result import Levels

PAGES = Path(__file__).parent
# All of `mpiflow.__all__`, in the order in which a program needs them.
PUBLIC_NAMES = (
    *("read_graph", "Graph", "solve", "Result", "Progress", "resume", "read_result", "levels", "Tracker"),
    *(
        "batch",
        "label",
        "Noise",
        "maximum_flow",
        "networkx_flow",
        "MpiflowError",
        "InputError",
        "UnboundedFlowError",
    ),
    "InfeasibleError",
)

PYTHON_OPENING = """\
# Python reference

This page lists every public name of `mpiflow`. [Python](python.md) explains how they work together. A call
that is *collective* must be made by all ranks of the communicator. The examples run on one rank, in the
`examples` folder."""

VERBS_OPENING = """\
# Reference of verbs

This page has the text of `mpiflow VERB --help` for every verb. [Command line](command-line.md) explains
how the verbs work together. The examples run in the `examples` folder."""

NOTICE = "<!-- `make reference` writes this page. Edit the docstrings or the help, not the page. -->"


def table(titles: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    """Return a Markdown table. Line breaks in a cell become spaces."""

    def line(cells: Iterable[str]) -> str:
        return "| " + " | ".join(" ".join(cell.split()).replace("|", "\\|") for cell in cells) + " |"

    titles = list(titles)
    return "\n".join([line(titles), line("---" for _ in titles), *map(line, rows)])


def fenced(language: str, code: str) -> str:
    """Return a fenced block of code."""
    return f"```{language}\n{code}\n```"


def call_of(name: str, function: Any) -> str:
    """Return how a function or a class is called, with the defaults and without the annotations."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return textwrap.fill(f"{name}{inspect.Signature(parameters)}", 100, subsequent_indent="    ")


def docstring_blocks(name: str, documented: Any) -> Iterator[str]:
    """Yield the paragraphs, tables and examples of a docstring in NumPy's style, as Markdown."""
    text, _, examples = str(inspect.getdoc(documented)).partition("\nExamples\n--------\n")
    docstring = parse(text, DocstringStyle.NUMPYDOC)
    parameters = [entry for entry in docstring.params if entry.args[0] == "param"]
    attributes = [entry for entry in docstring.params if entry.args[0] == "attribute"]
    if parameters or inspect.isroutine(documented):
        yield fenced("text", call_of(name, documented))
    yield str(docstring.description).strip()
    for title, entries in (("Parameter", parameters), ("Attribute", attributes)):
        if entries:
            rows = (
                [f"`{entry.arg_name}`".replace(", ", "`, `"), entry.type_name or "", entry.description or ""]
                for entry in entries
            )
            yield table([title, "Type", "Meaning"], rows)
    if docstring.returns:
        yield f"**Returns** ({docstring.returns.type_name}): {docstring.returns.description}"
    for error in docstring.raises:
        yield f"**Raises** `{error.type_name}`: {error.description}"
    if examples:
        yield fenced("pycon", examples)


def documented_members(cls: type) -> Iterator[tuple[str, Any]]:
    """Yield the name and the value of each public method or property that has its own docstring."""
    for name, member in vars(cls).items():
        is_method = inspect.isfunction(member) or isinstance(member, classmethod)
        if not name.startswith("_") and (is_method or isinstance(member, property) and member.__doc__):
            yield name, getattr(cls, name)


def python_blocks() -> Iterator[str]:
    """Yield the blocks of the Python reference."""
    yield PYTHON_OPENING
    yield ", ".join(f"[`{name}`](#{name.lower()})" for name in PUBLIC_NAMES)
    for name in PUBLIC_NAMES:
        value = getattr(mpiflow, name)
        yield f"## `{name}`"
        yield from docstring_blocks(f"mpiflow.{name}", value)
        for member_name, member in documented_members(value) if inspect.isclass(value) else ():
            yield f"### `{name}.{member_name}`"
            yield from docstring_blocks(f"{name}.{member_name}", member)
        if name == "levels":
            yield "### The result of `levels`"
            yield from docstring_blocks("Levels", Levels)
        if name == "label":
            yield "### The result of `label`"
            yield from docstring_blocks("LabelResult", LabelResult)


def argument_row(action: argparse.Action, formatter: argparse.HelpFormatter) -> list[str]:
    """Return how an argument of a verb is written, and its help."""
    if not action.option_strings:
        spellings = [formatter._format_args(action, action.dest)]
    elif action.nargs == 0:
        spellings = list(action.option_strings)
    else:
        *shorter, longest = action.option_strings
        spellings = [*shorter, f"{longest} {formatter._format_args(action, action.dest.upper())}"]
    return [", ".join(f"`{spelling}`" for spelling in spellings), formatter._expand_help(action)]


def verb_blocks() -> Iterator[str]:
    """Yield the blocks of the reference of verbs."""
    (choice_of_verb,) = (
        action for action in cli._parser()._actions if isinstance(action, argparse._SubParsersAction)
    )
    verbs = choice_of_verb.choices
    yield VERBS_OPENING
    summaries = ([f"[`{verb}`](#mpiflow-{verb})", verbs[verb].description.splitlines()[0]] for verb in verbs)
    yield table(["Verb", "What it does"], summaries)
    for verb, parser in verbs.items():
        yield f"## `mpiflow {verb}`"
        yield parser.description.strip()
        formatter = argparse.HelpFormatter(parser.prog)
        for group in parser._action_groups:
            shown = [
                action
                for action in group._group_actions
                if action.help != argparse.SUPPRESS and action.dest != "help"
            ]
            if shown:
                title = group.title[0].upper() + group.title[1:]
                yield table([title, "Meaning"], (argument_row(action, formatter) for action in shown))
        yield fenced("text", parser.epilog)


def main() -> None:
    """Write the pages, or with --check fail if one of them is out of date."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing, and fail if a page would change")
    is_check = parser.parse_args().check
    if missing := set(mpiflow.__all__) - set(PUBLIC_NAMES):
        sys.exit(f"add {', '.join(sorted(missing))} to PUBLIC_NAMES in {__file__}")
    for name, blocks in (("reference-python.md", python_blocks()), ("reference-verbs.md", verb_blocks())):
        page, text = PAGES / name, "\n\n".join([*blocks, NOTICE]) + "\n"
        if not is_check:
            page.write_text(text, encoding="utf-8")
        elif page.read_text(encoding="utf-8") != text:
            sys.exit(f"{page} is out of date: run `make reference`")


if __name__ == "__main__":
    main()
