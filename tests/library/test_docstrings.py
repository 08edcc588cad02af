"""The docstrings of the public names, from which the reference is made."""

import doctest
import inspect
import re
import shutil

import pytest
import surface
from shell import ROOT

import mpiflow


def public_callables():
    """Yield every public function and class, and the public methods that those classes define."""
    for name in mpiflow.__all__:
        value = getattr(mpiflow, name)
        yield name, value
        for member_name, member in vars(value).items() if inspect.isclass(value) else ():
            if not member_name.startswith("_") and (
                inspect.isfunction(member) or type(member) is classmethod
            ):
                yield f"{name}.{member_name}", getattr(value, member_name)


PUBLIC = dict(public_callables())


def described_names(documented):
    """Return the names that a docstring lists among its parameters or attributes."""
    lines = re.findall(r"(?m)^\**([\w, ]+?)(?: : .*)?\n {4}\S", inspect.getdoc(documented))
    return {name for line in lines for name in line.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_gives_what_it_shows(name, here):
    shutil.copytree(ROOT / "examples", here, dirs_exist_ok=True)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, None)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert attempted and not failed


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_described(name):
    value = PUBLIC[name]
    if inspect.isclass(value) and issubclass(value, Exception):
        parameters = set()
    else:
        parameters = {one for one in inspect.signature(value).parameters if not one.startswith("_")} - {
            "self"
        }
    assert parameters <= described_names(value)


def test_every_attribute_is_described():
    for line in surface.lines():
        if match := re.fullmatch(r"(Graph|Result|Tracker|Noise|Progress)\.(\w+)", line):
            cls, name = getattr(mpiflow, match[1]), match[2]
            member = getattr(cls, name, None)
            has_docstring = (callable(member) or isinstance(member, property)) and member.__doc__
            assert has_docstring or name in described_names(cls), line


def test_every_argument_of_every_verb_has_help():
    for verb, parser in surface.VERBS.items():
        assert parser.description and "mpiflow " + verb in parser.epilog
        assert not [action.dest for action in parser._actions if not action.help], verb
