"""The public surface as lines of text. Run on a release, it prints the file that pins it."""

import dataclasses
import inspect

import mpiflow
from mpiflow import cli

VERBS = cli._parser()._subparsers._group_actions[0].choices  # each verb's parser, by its name


def _parameters(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        is_positional = parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        default = "required" if parameter.default is parameter.empty else repr(parameter.default)
        if not parameter.name.startswith("_"):
            yield f"{name}({parameter.name}) {position if is_positional else parameter.kind.name} {default}"


def _of_library():
    graph = mpiflow.Graph.from_arcs([0, 1], [1, 2], [3, 2], source=0, sink=2)
    instances = {"Graph": graph, "Result": mpiflow.solve(graph), "Tracker": mpiflow.Tracker(graph)}
    for name in mpiflow.__all__:
        yield name
        value = getattr(mpiflow, name)
        if inspect.isclass(value) and issubclass(value, Exception):
            yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-2])
            continue
        yield from _parameters(name, value)
        fields = (
            [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        for member in {*dir(instances.get(name, value)), *fields} if inspect.isclass(value) else ():
            if not member.startswith("_"):
                yield f"{name}.{member}"
                if inspect.isfunction(method := getattr(value, member, None)) or inspect.ismethod(method):
                    yield from _parameters(f"{name}.{member}", method)
    yield from (f"json {key}" for key in instances["Result"].summary())


def _of_command_line():
    for verb, parser in VERBS.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.metavar or action.dest]:
                yield f"mpiflow {verb} {flag}" + " required" * action.required
                yield from (f"mpiflow {verb} {flag} {choice}" for choice in action.choices or ())


def lines():
    return {*_of_library(), *_of_command_line()}


if __name__ == "__main__":
    print(*sorted(lines()), sep="\n")
