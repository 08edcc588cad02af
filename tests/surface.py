"""A description of mpiflow's public surface, with a line for each name, parameter, JSON key and flag.

Run as a script on a release, this prints the lines for a file `stored/surface-*.txt`. Tests then check that
later versions still have every line in those files.
"""

import dataclasses
import inspect

import mpiflow
from mpiflow import cli

VERBS = cli._parser()._subparsers._group_actions[0].choices  # each verb's parser, by its name


def _parameter_lines(name, function):
    """Yield a line for each public parameter of a function, such as "solve(graph) 0 required".

    After the names comes the parameter's position, or its kind if it has none, and then its default.
    """
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        is_positional = parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        default = "required" if parameter.default is parameter.empty else repr(parameter.default)
        if not parameter.name.startswith("_"):
            yield f"{name}({parameter.name}) {position if is_positional else parameter.kind.name} {default}"


def _member_lines(name, cls, instance):
    """Yield a line for each public member of a class, and for each parameter of its public methods.

    An `instance` of the class also shows the attributes that only instances have. It may be None.
    """
    members = set(dir(cls if instance is None else instance))
    if dataclasses.is_dataclass(cls):
        members.update(field.name for field in dataclasses.fields(cls))
    for member in members:
        if member.startswith("_"):
            continue
        yield f"{name}.{member}"
        attribute = getattr(cls, member, None)
        if inspect.isfunction(attribute) or inspect.ismethod(attribute):
            yield from _parameter_lines(f"{name}.{member}", attribute)


def _library_lines():
    """Yield the lines for all that `mpiflow.__all__` names, and for the JSON keys of a result's summary."""
    graph = mpiflow.Graph.from_arcs([0, 1], [1, 2], [3, 2], source=0, sink=2)
    instances = {"Graph": graph, "Result": mpiflow.solve(graph), "Tracker": mpiflow.Tracker(graph)}
    for name in mpiflow.__all__:
        yield name
        value = getattr(mpiflow, name)
        if inspect.isclass(value) and issubclass(value, Exception):
            for base in value.__mro__[1:-2]:  # all but the class itself, BaseException and object
                yield f"{name} is a {base.__name__}"
            continue
        yield from _parameter_lines(name, value)
        if inspect.isclass(value):
            yield from _member_lines(name, value, instances.get(name))
    for key in instances["Result"].summary():
        yield f"json {key}"


def _command_lines():
    """Yield a line for each flag and positional argument of each verb, and for each of their choices."""
    for verb, parser in VERBS.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.metavar or action.dest]:
                line = f"mpiflow {verb} {flag}"
                yield f"{line} required" if action.required else line
                for choice in action.choices or ():
                    yield f"{line} {choice}"


def lines():
    """Return the set of lines that describe the library and the command line as they are now."""
    return {*_library_lines(), *_command_lines()}


if __name__ == "__main__":
    print(*sorted(lines()), sep="\n")
