"""The description of a job: its kind, and what the user asked of that kind."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from mpiflow.jobs import flags, reports
from mpiflow.jobs.flags import Flag
from mpiflow.jobs.reports import Report, Tell
from mpiflow.run.options import Options
from mpiflow.storage import GraphPath, Input, Output

if TYPE_CHECKING:
    from mpiflow.graph.record import GraphRecord
    from mpiflow.parallel.team import Team
    from mpiflow.run.job import Job, Work
    from mpiflow.run.result import Result

# What a run computes. A checkpoint serves only a job with the same goal.
A_CUT, THE_LEVELS, A_SERIES = "a single cut", "the levels", "a series of updates"


class Size(NamedTuple):
    """The size of a graph, or of a lattice with a cell for each vertex."""

    vertices: int
    arcs: int = 0
    offsets: int = 0


@dataclass(frozen=True)
class Request:
    """One job, as a command, a Python call or a checkpoint describes it."""

    kind: Kind
    path: GraphPath | None  # of the graph, scan or mine; None if it has no file
    settings: Mapping[str, Any] = field(default_factory=dict)  # the values of the kind's own flags
    given: Mapping[str, Any] = field(default_factory=dict)  # the keyword arguments of `solve`
    graph: GraphRecord | None = None  # if the caller has it in memory already
    weights: Any = None  # likewise, for the levels
    origin: Mapping[str, Any] | None = None  # how the graph was read, if a checkpoint describes the job
    must_match: Mapping[str, Any] | None = None  # the origin of the checkpoint or result that it must fit
    use_up_graph: bool = False  # whether nobody needs the graph after the job

    @functools.cached_property
    def options(self) -> Options:
        return Options(**self.given)

    @property
    def goal(self) -> str:
        return self.kind.goal(self.settings)


class Kind:
    """A kind of job. A subclass is a verb, and its docstring is the verb's help.

    The defaults find one minimum cut of the graph that `load` returns. A method is collective if it takes a
    team or a job.
    """

    name: str
    # The file that the verb takes first: its name in the usage line and in messages, and its help.
    input_name, input_role = "GRAPH", "the graph"
    input_help = "a file; or shards: a folder, a quoted pattern or several files"
    takes_shards = True
    input_suffixes: Sequence[str] = ("",)  # of the files that count if it is a folder
    problem_flags: Sequence[Flag] = ()  # the settings that define the problem
    answer_flags: Sequence[Flag] = ()  # the settings that only say what to deliver, and where
    option_flags: Sequence[Flag] = flags.SOLVING  # the keyword arguments of `solve` that it takes
    fixed: Sequence[str] = ()  # settings and options that cannot change once a run has begun
    result_name = "result"  # `submit` writes GRAPH.result.h5 by default
    shows_progress = True
    advice = ""  # for the user of another verb, whose file this kind `recognises`

    @property
    def setting_flags(self) -> list[Flag]:
        return [*self.problem_flags, *self.answer_flags]

    @property
    def all_flags(self) -> list[Flag]:
        return [*self.option_flags, *self.setting_flags]

    def goal(self, settings: Mapping[str, Any]) -> str:
        return A_CUT

    def goes_on_from(self, settings: Mapping[str, Any]) -> list[str]:
        """Return the goals of the runs whose checkpoints this job can take up."""
        return [self.goal(settings)]

    def implied_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options that follow from those which a command gave."""
        return {}

    def outputs(self, settings: Mapping[str, Any]) -> list[Output]:
        """Return the files that the job delivers, beside the result and the checkpoint."""
        return flags.outputs_of(self.setting_flags, settings)

    def inputs(self, settings: Mapping[str, Any]) -> list[Input]:
        """Return the files that the job reads, beside its first one and the partition."""
        return flags.inputs_of(self.setting_flags, settings)

    def check(self, request: Request) -> None:
        """Refuse settings that make no sense, without opening a file."""

    def check_inputs(self, team: Team, request: Request) -> None:
        """Refuse what a quick look at the input files shows to be wrong."""

    def recognises(self, path: str) -> bool:
        """Return whether a file that another verb could not read looks like one for this kind."""
        return False

    def size(self, request: Request, ranks: int) -> Size | None:
        """Return the size of the problem if that can be told without building it."""
        return None

    def load(self, team: Team, request: Request) -> GraphRecord:
        """Read the input, and return the graph to cut."""
        raise NotImplementedError

    def begin(self, job: Job, request: Request, tell: Tell) -> Work:
        """Return the work, ready for its next step."""
        from mpiflow.run.cut_work import CutWork

        return CutWork(job, request.use_up_graph)

    def deliver(self, job: Job, request: Request, result: Result) -> None:
        """Write the `outputs` of a finished job."""

    def draw(self, team: Team, request: Request) -> None:
        """Draw the pictures among the `outputs`, once the job is safely finished."""

    def report(self, job: Job, result: Result) -> Report:
        """Return what the command line shows at the end."""
        from mpiflow.parametric.result import Levels

        if isinstance(result, Levels):
            headline = reports.levels_line(job.graph.team, result)
        else:
            headline = reports.flow_line(result)
        return Report(
            [headline, *reports.cost_lines(result)], {**result.summary(), "input": job.graph.reading}
        )

    def facts_when_stopped(self, facts: dict[str, Any]) -> dict[str, Any] | None:
        """Return what `--json` prints after a stop before the first step, given the usual `facts`."""
        return facts
