"""Foreseen failures. Collective calls raise them on every rank."""

import logging
from typing import Any


def printable(text: str) -> str:
    """With control characters escaped, since a file's text must not steer the terminal."""
    return "".join(one if one.isprintable() or one == "\n" else repr(one)[1:-1] for one in text)


def warn(team: Any, message: str) -> None:
    """Name a doubt, once for all ranks."""
    if team.rank == 0:
        logging.getLogger("mpiflow").warning("warning: %s", printable(message))


class MpiflowError(Exception):
    """A failure whose message tells the user the cause."""

    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(MpiflowError, ValueError):
    """A graph, file or option that cannot be used."""


class UnboundedFlowError(InputError):
    """Arcs of infinite capacity lead from the source to the sink."""


class StoppedEarlyError(MpiflowError):
    """A stop was asked for before the first step, when there is nothing to save."""
