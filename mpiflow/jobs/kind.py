"""The description of a job: a `Kind` says how such jobs work, and a `Request` says what the user asked for.

A job's flags fall into two groups. *Settings* belong to its kind, such as the threshold of `segment`.
*Options* are keyword arguments of `mpiflow.solve`, such as the method or the time limit.

A graph's *origin* is the dictionary that says how the graph was made from its files. Checkpoints and results
store the origin, so that the graph can be made again.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mpiflow.errors import InputError
from mpiflow.jobs import flags, reports
from mpiflow.jobs.flags import Flag
from mpiflow.jobs.reports import Report, ShowReport
from mpiflow.run.options import Options
from mpiflow.storage import GraphPath, Input, Output

if TYPE_CHECKING:
    from mpiflow.graph.memory import Task
    from mpiflow.graph.record import GraphRecord
    from mpiflow.graph.sample import Sample
    from mpiflow.parallel.team import Team
    from mpiflow.run.job import Job, Work

# What a run computes, in the words that messages use. The goal decides which checkpoints a job can resume.
GOAL_CUT = "a single cut"
GOAL_LEVELS = "the levels"
GOAL_PITS = "the pits of revenue factors"
GOAL_SERIES = "a series of updates"
GOAL_ANSWERS = "a batch of answers"


@dataclass(frozen=True)
class Request:
    """One job, as a command, a Python call or a checkpoint describes it."""

    kind: Kind
    # The main input: the file of the graph, scan or mine. None if the graph has no file.
    path: GraphPath | None
    # The values of the kind's own flags. A flag that was not given has no entry.
    settings: Mapping[str, Any] = field(default_factory=dict)
    # The keyword arguments of `solve` that were given.
    given_options: Mapping[str, Any] = field(default_factory=dict)
    # The graph, if the caller has it in memory already.
    graph: GraphRecord | None = None
    # The vertex weights for the levels, if the caller has them in memory.
    weights: Any = None
    # How the graph was made. Set only if the request comes from a checkpoint.
    origin: Mapping[str, Any] | None = None
    # The origin stored in a checkpoint or result whose graph `Kind.load` must reproduce exactly.
    origin_to_match: Mapping[str, Any] | None = None
    # Whether the job may free the graph's arrays early, because nobody needs them afterwards.
    use_up_graph: bool = False

    @functools.cached_property
    def options(self) -> Options:
        """The given options, completed with the defaults. Raises an InputError if one is invalid."""
        return Options(**self.given_options)

    @property
    def goal(self) -> str:
        """What this job computes: one of the goals above."""
        return self.kind.goal(self.settings)


class Kind:
    """The base class for a kind of job. A registered subclass is a verb, whose help is the class docstring.

    The default methods find one minimum cut of the graph that `load` returns. A method is collective if it
    takes a team or a job.
    """

    name: str  # the verb
    # The main input is the verb's positional argument. It has a name in the usage line, a role that names
    # it in messages, and a help text.
    input_name = "GRAPH"
    input_role = "the graph"
    input_help = (
        "the graph's file; or, for a table stored in many files (shards), a folder, a quoted pattern or "
        "several files"
    )
    takes_shards = True  # whether the main input may be several files or a pattern
    input_suffixes: Sequence[str] = ("",)  # if the main input is a folder, the suffixes of the files to read
    problem_flags: Sequence[Flag] = ()  # the settings that define the problem
    answer_flags: Sequence[Flag] = ()  # the settings that only say what to write, and where
    option_flags: Sequence[Flag] = flags.SOLVING  # the options that the verb takes
    fixed_keys: Sequence[str] = ()  # the settings and options that cannot change once a run has begun
    result_name = "result"  # what the file of -o holds, for its default name
    shows_progress = True  # whether the command line displays the progress of the work
    advice = ""  # added to the error if a file is unreadable as a graph, and this kind `recognises` it

    @property
    def setting_flags(self) -> list[Flag]:
        """The flags of all of this kind's settings."""
        return [*self.problem_flags, *self.answer_flags]

    @property
    def all_flags(self) -> list[Flag]:
        """The flags of this kind's options and settings."""
        return [*self.option_flags, *self.setting_flags]

    def goal(self, settings: Mapping[str, Any]) -> str:
        """Return what a job with these settings computes: one of the goals above."""
        return GOAL_CUT

    def resumable_goals(self, settings: Mapping[str, Any]) -> list[str]:
        """Return the goals of the runs from whose checkpoints a job with these settings can continue."""
        return [self.goal(settings)]

    def implied_options(self, given_options: Mapping[str, Any]) -> dict[str, Any]:
        """Return the further options that follow from those which a command gave. By default none do."""
        return {}

    def outputs(self, settings: Mapping[str, Any]) -> list[Output]:
        """Return the files that the job writes, apart from the result and the checkpoint."""
        return flags.outputs_of(self.setting_flags, settings)

    def inputs(self, settings: Mapping[str, Any]) -> list[Input]:
        """Return the files that the job reads, apart from its main input and the partition."""
        return flags.inputs_of(self.setting_flags, settings)

    def check(self, request: Request) -> None:
        """Raise an InputError if the settings make no sense. An override must not open any file."""

    def check_constraints(self, request: Request, names: Sequence[str]) -> None:
        """Raise an InputError unless the job can honour the constraints that `Constraints.names` lists."""
        if names:
            raise InputError(f"`{self.name}` cannot honour {' or '.join(names)}: only `solve` does")

    def check_inputs(self, team: Team, request: Request) -> None:
        """Raise an InputError if a quick look at the input files shows that the job would fail."""

    def require_files(self, team: Team, request: Request) -> None:
        """Raise an InputError if one of the job's `inputs` does not exist."""
        for needed in self.inputs(request.settings):
            if not team.broadcast(os.path.exists(str(needed.path))):
                raise InputError(f"{needed.path}: No such file or directory")

    def recognises(self, path: str) -> bool:
        """Return whether a file that could not be read as a graph looks like an input of this kind."""
        return False

    def sample(self, request: Request) -> Sample | None:
        """Return a sample of the problem, from which its memory is estimated, or None if there is none.

        This runs in a single process within seconds. It raises an InputError for any fault that it sees.
        """
        return None

    def task(self, request: Request) -> Task:
        """Return what a job does with its graph, as far as that decides its memory."""
        from mpiflow.graph.memory import Task

        options = request.options
        plans_to_save = any(
            limit is not None for limit in (options.checkpoint_every, options.max_steps, options.time_limit)
        )
        return Task(
            of_levels=request.goal == GOAL_LEVELS,
            with_flow=bool(options.output) if request.goal == GOAL_LEVELS else not options.cut_only,
            with_checkpoints=plans_to_save,
            is_iteration=options.method != "auto",
            is_changeable=request.goal == GOAL_SERIES,
            needs_lists=options.needs_lists,
            may_shrink=options.may_shrink and request.goal != GOAL_SERIES,
        )

    def default_output(self, path: GraphPath) -> str:
        """Return a name for the file of -o, for a command that leaves it out. `path` is the main input."""
        return f"{self.result_name}.h5"

    def load(self, team: Team, request: Request) -> GraphRecord:
        """Read the input, and return the graph to cut."""
        raise NotImplementedError

    def begin(self, job: Job, request: Request, show_report: ShowReport) -> Work:
        """Set up the computation of a loaded job, and return it ready for its next step.

        A kind that has answers to show before the end, as `track` has, passes them to `show_report`.
        """
        from mpiflow.run.cut_work import CutWork

        return CutWork(job, request.use_up_graph)

    def deliver(self, job: Job, request: Request, result: Any) -> None:
        """Write the files that `outputs` lists, from what the job's finished work concluded with."""

    def draw(self, team: Team, request: Request) -> None:
        """Draw the pictures among the job's `outputs`. Called last, when all other files are safe."""

    def report(self, job: Job, result: Any) -> Report:
        """Return the summary that the command line shows at the end of a run. Collective."""
        from mpiflow.parametric.result import Levels

        if isinstance(result, Levels):
            headline = reports.levels_line(job.graph.team, result)
        else:
            headline = reports.flow_line(result)
        lines = [headline, *reports.cost_lines(result), *reports.waiting_hint(job.watch)]
        return Report(lines, {**result.summary(), "input": job.graph.reading})

    def facts_when_stopped(self, facts: dict[str, Any]) -> dict[str, Any] | None:
        """Return what `--json` prints if the run stops before its first step, or None to print nothing.

        `facts` has the keys that all kinds share.
        """
        return facts
