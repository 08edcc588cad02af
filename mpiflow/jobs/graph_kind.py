"""The base of the kinds of job that read a graph from a file."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from mpiflow.errors import InputError
from mpiflow.jobs import flags
from mpiflow.jobs.graph_files import reading_options
from mpiflow.jobs.kind import Kind, Request
from mpiflow.jobs.registry import all_kinds
from mpiflow.storage import GraphPath

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from mpiflow.graph.record import GraphRecord
    from mpiflow.graph.sample import Sample
    from mpiflow.parallel.team import Team


def _advice_on(path: GraphPath) -> str | None:
    """Return a hint that names the right verb for a file that is not a graph, or None if no verb fits."""
    if not isinstance(path, str | os.PathLike):  # a list of shards
        return None
    for kind in all_kinds().values():
        # Reading the file has failed once already, and no new error may hide that first message.
        with suppress(Exception):
            if kind.recognises(str(path)):
                return kind.advice
    return None


class GraphKind(Kind):
    """A kind of job whose main input is a graph in any of the formats that `read_graph` takes."""

    problem_flags: Sequence[flags.Flag] = flags.READING

    def reading_changes(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return the arguments of `read_graph` that no flag gives, and no checkpoint stores, if any."""
        return {}

    def sample(self, request: Request) -> Sample | None:
        """Return a sample of the graph, or None if its format must be read whole and the file is large."""
        from mpiflow.formats.sizes import sample_of_graph
        from mpiflow.parallel.team import Team

        assert request.path
        reading = reading_options(request.settings) | self.reading_changes(request.settings)
        return sample_of_graph(request.path, reading, read_whole=lambda: self.load(Team(), request))

    def load(self, team: Team, request: Request) -> GraphRecord:
        """Read the graph as the flags say, or as the earlier run did if this one is resumed. Collective.

        If the file is not a graph but looks like the input of another verb, the error names that verb.
        """
        from mpiflow.formats.files import read_graph
        from mpiflow.jobs.results import read_again

        assert request.path
        changes = self.reading_changes(request.settings)
        if request.origin is not None:
            # The settings know where the file of vertex capacities is now.
            changes |= flags.given_values(flags.CONSTRAINING, request.settings)
            return read_again(team, request.origin, request.path, changes)
        with team.agreement():
            reading = reading_options(request.settings)
        try:
            return read_graph(request.path, **reading, **changes, comm=team)
        except InputError as error:
            advice = _advice_on(request.path) if team.rank == 0 else None
            if advice:
                raise InputError(f"{error}; {advice}") from None
            raise error from None
