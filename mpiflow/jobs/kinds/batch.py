"""The job of `mpiflow batch`, which reads a graph as `solve` does and answers many questions about it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mpiflow.errors import InputError, warn
from mpiflow.jobs import flags, reports
from mpiflow.jobs.flags import Flag
from mpiflow.jobs.graph_kind import GraphKind
from mpiflow.jobs.kind import GOAL_ANSWERS, Request
from mpiflow.jobs.registry import register
from mpiflow.jobs.reports import Report, ShowReport
from mpiflow.run.options import Options
from mpiflow.storage import GraphPath

if TYPE_CHECKING:
    from mpiflow.batches.answers import BatchResult
    from mpiflow.batches.questions import Questions
    from mpiflow.graph.memory import Task
    from mpiflow.graph.record import GraphRecord
    from mpiflow.graph.sample import Sample
    from mpiflow.parallel.team import Team
    from mpiflow.run.job import Job, Work

_KINDS_OF_QUESTIONS = ("pairs", "scenarios", "outages")


@register
class Batch(GraphKind):
    """Answer many independent questions about one graph, in one table.

    Ask for the maximum flow between many pairs of vertices, under many scenarios
    of changed capacities, or with each row of the graph's table closed in turn.
    The ranks form groups that each hold the graph and take a part of the questions.

    The table has a row for each question, with its own columns and then value,
    status and cut. The status is optimal or unbounded. The cut lists the rows of
    the minimum cut, if there are at most 100. A step is one solved question.

    examples:
      mpiflow batch network.max --outages -o outages.csv
      mpiflow batch lines.csv --key line_id --pairs pairs.csv -o answers.csv -n 2
    """

    name = "batch"
    problem_flags = (
        Flag(
            "--pairs",
            reads="the pairs",
            needed_on_resume=True,
            metavar="FILE",
            help="a CSV or Parquet table with the columns source,sink. Each row asks for the flow between "
            "two vertices, given by their ids",
        ),
        Flag(
            "--scenarios",
            reads="the scenarios",
            needed_on_resume=True,
            metavar="FILE",
            help="a CSV or Parquet table with the columns scenario and capacity, and with the column of "
            "--key, or arc, or tail,head. The rows with one name are one set of changes to the graph as "
            "given",
        ),
        Flag(
            "--outages",
            action="store_true",
            help="ask for the flow with each row of the graph closed in turn",
        ),
        flags.KEY,
        *flags.READING,
    )
    answer_flags = (
        Flag(
            "-o",
            "--output",
            writes="the answers",
            formats=["table", "parquet"],
            dest="target",
            required=True,
            metavar="ANSWERS.csv",
            help="write the table of answers to this file: .csv or .tsv, which may be compressed, or "
            ".parquet",
        ),
    )
    option_flags = flags.LIMITS

    def goal(self, settings: Mapping[str, Any]) -> str:
        """Return `GOAL_ANSWERS`, whatever the settings are."""
        return GOAL_ANSWERS

    def default_output(self, path: GraphPath) -> str:
        """Return a name for the table of answers."""
        return "answers.csv"

    def check(self, request: Request) -> None:
        """Raise an InputError unless there is one kind of question, and no option of a single solve."""
        settings = request.settings
        if "target" not in settings:
            raise InputError(
                "a Python program began this batch: call mpiflow.batch again with this checkpoint"
            )
        if sum(kind in settings for kind in _KINDS_OF_QUESTIONS) != 1:
            raise InputError("say what to ask, with just one of --pairs FILE, --scenarios FILE and --outages")
        limits = {flag.key for flag in flags.LIMITS}
        for name, value in vars(request.options).items():
            if name not in limits and value != getattr(Options, name):
                raise InputError(f"{name} belongs to a single solve, and has no meaning for a batch")

    def check_inputs(self, team: Team, request: Request) -> None:
        """Raise an InputError if the file of questions is missing, or pyarrow is needed and missing."""
        from mpiflow.formats.table_output import is_parquet

        self.require_files(team, request)
        is_parquet(request.settings["target"])

    def reading_changes(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return the argument of `read_graph` that lets a graph lack terminals, if the pairs replace them."""
        return {"need_terminals": False} if "pairs" in settings else {}

    def task(self, request: Request) -> Task:
        """Return what the batch does with each copy of its graph."""
        from mpiflow.batches.work import task_for

        return task_for(next(kind for kind in _KINDS_OF_QUESTIONS if kind in request.settings))

    def sample(self, request: Request) -> Sample | None:
        """Return a sample of the graph. If that is the whole graph, check and count the questions."""
        sample = super().sample(request)
        if sample and sample.graph and sample.is_whole:
            return sample._replace(num_questions=len(self.questions(sample.graph, request)))
        return sample

    def questions(self, graph: GraphRecord, request: Request) -> Questions:
        """Read the questions, and check them against the graph. Collective."""
        from mpiflow.batches.questions import Questions, read_pairs, read_scenarios

        settings = request.settings
        if "pairs" in settings:
            if "source" in settings or "sink" in settings:
                warn(graph.team, "--source and --sink are not used, since each pair has its own")
            return read_pairs(graph, settings["pairs"], settings.get("encoding"))
        if "scenarios" in settings:
            return read_scenarios(
                graph, settings["scenarios"], settings.get("encoding"), settings.get("decimal")
            )
        return Questions("outages")

    def begin(self, job: Job, request: Request, show_report: ShowReport) -> Work:
        """Read the questions, and return the work of answering them. Collective."""
        from mpiflow.batches.work import BatchWork

        with job.watch.timing("read"):
            questions = self.questions(job.graph, request)
        return BatchWork(job, questions)

    def deliver(self, job: Job, request: Request, result: BatchResult) -> None:
        """Write the table of answers. Collective."""
        result.table.write(request.settings["target"])

    def report(self, job: Job, result: BatchResult) -> Report:
        """Return how many questions were answered and at what cost, and the worst outages. Collective."""
        headline = f"answered {result.num_answered} of {result.num_questions} {result.kind}"
        if result.num_unbounded:
            headline += f", of which {result.num_unbounded} are unbounded"
        if result.base_value is not None:
            headline += f"; the graph as given has the maximum flow {result.base_value}"
        lines = [headline, *reports.cost_lines(result)]
        if result.groups < result.finisher_ranks:
            lines.append(f"  memory allowed {result.groups} group(s) of ranks, each with a copy of the graph")
        if result.kind == "outages" and result.status == "optimal" and result.base_value is not None:
            worst = result.table.worst(result.base_value)
            lines += (
                ["the worst outages:", *reports.table_lines(worst)]
                if worst
                else ["no outage lowers the flow"]
            )
        return Report(lines, {**result.summary(), "input": job.graph.reading})
