"""The job of `mpiflow solve`."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import TYPE_CHECKING

from mpiflow.errors import InputError
from mpiflow.jobs import flags
from mpiflow.jobs.graph_files import reading_options
from mpiflow.jobs.kind import Kind, Request, Size
from mpiflow.jobs.registry import all_kinds, register
from mpiflow.storage import GraphPath

if TYPE_CHECKING:
    from collections.abc import Sequence

    from mpiflow.graph.record import GraphRecord
    from mpiflow.parallel.team import Team


def _advice_on(path: GraphPath) -> str | None:
    """Return which other verb may take a file that could not be read as a graph."""
    for kind in all_kinds().values() if isinstance(path, str | os.PathLike) else ():
        with suppress(Exception):  # the file has failed once already, and that message is the one to keep
            if kind.recognises(str(path)):
                return kind.advice
    return None


@register
class Solve(Kind):
    """Find the maximum flow and the minimum cut of a graph.

    Exit status: 0 done, 1 failure, 2 bad input or usage, 75 stopped and resumable.

    example:
      mpiflow solve network.max -o result.h5 -n 2
    """

    name = "solve"
    problem_flags: Sequence[flags.Flag] = flags.READING

    def size(self, request: Request, ranks: int) -> Size | None:
        from mpiflow.formats.sizes import peek_size

        if not request.path or not (found := peek_size(request.path)):
            return None
        vertices, arcs = found
        return Size(vertices, 2 * arcs if request.settings.get("undirected") else arcs)

    def load(self, team: Team, request: Request) -> GraphRecord:
        from mpiflow.formats.files import read_graph
        from mpiflow.jobs.results import read_again

        assert request.path
        if request.origin is not None:
            return read_again(team, request.origin, request.path, {})
        with team.agreement():
            reading = reading_options(request.settings)
        try:
            return read_graph(request.path, **reading, comm=team)
        except InputError as error:
            advice = _advice_on(request.path) if team.rank == 0 else None
            raise InputError(f"{error}; {advice}") if advice else error from None
