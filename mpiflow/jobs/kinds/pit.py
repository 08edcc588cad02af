"""The job of `mpiflow pit`. One pit is a minimum cut, and nested pits are levels, or a cut for each."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from mpiflow.errors import InputError, warn
from mpiflow.jobs import flags
from mpiflow.jobs.flags import Flag
from mpiflow.jobs.kind import GOAL_CUT, GOAL_LEVELS, GOAL_PITS, Request
from mpiflow.jobs.model_kind import ModelKind
from mpiflow.jobs.registry import register
from mpiflow.jobs.reports import ShowReport
from mpiflow.jobs.values import comma_list, count, positive
from mpiflow.partition import PARTITIONERS
from mpiflow.storage import GraphPath, Output

if TYPE_CHECKING:
    from mpiflow.graph.record import GraphRecord
    from mpiflow.graph.sample import Sample
    from mpiflow.models.blocks import Settings
    from mpiflow.parallel.team import Team
    from mpiflow.run.job import Job, Work
    from mpiflow.run.result import Result

# A decimal number without a sign, whose exponent has at most two digits.
_UNSIGNED_DECIMAL = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d\d?)?", re.ASCII)


def _triple_parser(parse_number: Callable[[str], float]) -> Callable[[str], list[float]]:
    """Return a parser for three positive numbers, one for each axis, written as `20,20,15` or `20x20x15`."""

    def parse_triple(text: str) -> list[float]:
        try:
            values = [parse_number(word) for word in text.lower().replace("x", ",").split(",")]
        except ValueError:
            values = []
        if len(values) != 3 or not all(0 < value < math.inf for value in values):
            raise argparse.ArgumentTypeError(f"{text!r} is not three positive numbers, as in 20,20,15")
        return values

    return parse_triple


def _factors(text: str) -> list[str]:
    """Parse the distinct positive numbers of --factors, and return them in rising order.

    The numbers stay text, since a float would round them.
    """
    words = [word.strip() for word in text.split(",")]
    if not all(_UNSIGNED_DECIMAL.fullmatch(word) and float(word) > 0 for word in words):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of positive numbers, as in 0.5,0.75,1")
    if len(set(map(Fraction, words))) < len(words):
        raise argparse.ArgumentTypeError(f"{text!r} has a factor twice (the decimal mark is a point)")
    return sorted(words, key=Fraction)


def _settings(request: Request) -> Settings:
    """Return the request's settings as the named tuple that the code for block models takes."""
    from mpiflow.models.blocks import Settings

    return Settings(**request.settings)


@register
class Pit(ModelKind):
    """Find the most profitable open pit of a block model.

    The model is a table with the centre and the value of each block (CSV, Parquet
    or GSLIB), a bare list of values, or a pair of MineLib files. A block can be
    mined only if all blocks in the cone above it are mined too.

    The output has the same rows and a further column, pit, which is 1 for the
    blocks to mine. With --factors, that column holds the number of the first of
    the nested pits that contains the block.

    example:
      mpiflow pit blocks.csv -o pit.csv --slope 45
    """

    name = "pit"
    input_name = "BLOCKS"
    input_role = "the block model"
    input_help = (
        "the block model's file; or, for a table stored in many files (shards), a folder, a quoted pattern "
        "or several files"
    )
    advice = "if it is a block model, `mpiflow pit` takes it"
    problem_flags = (
        Flag(
            "--slope",
            metavar="DEGREES",
            help="the steepest angle of the pit's walls, in degrees from the horizontal. For an angle that "
            "varies with direction, give AZIMUTH:DEGREES pairs such as 0:40,90:50, where azimuths run "
            "clockwise from north (default: 45)",
        ),
        Flag(
            "--benches",
            type=positive,
            metavar="N",
            help="how many benches (layers of blocks) the cone above a block reaches up (default: 8)",
        ),
        Flag(
            "--block-size",
            type=_triple_parser(float),
            metavar="X,Y,Z",
            help="the size of a block along each axis, in the unit of the coordinates (default: taken from "
            "the file's size columns or the spacing of its centres; otherwise the blocks are cubes)",
        ),
        Flag(
            "--shape",
            type=_triple_parser(count),
            metavar="NX,NY,NZ",
            help="for a bare list of values, the number of blocks along each axis. In the list, x varies "
            "fastest, then y, then z from the lowest bench up",
        ),
        Flag(
            "--precedence",
            reads="the precedences",
            needed_on_resume=True,
            metavar="FILE",
            help="a MineLib .prec file, which lists for each block the blocks that must be mined first. It "
            "replaces the cone of --slope",
        ),
        Flag(
            "--columns",
            type=comma_list,
            metavar="X,Y,Z,VALUE",
            help="the columns that hold each block's centre and value, or the column of the value alone. "
            "Give names, or positions counted from 1 (default: chosen by the names in the header)",
        ),
        Flag(
            "--revenue",
            metavar="COLUMN",
            help="the column of each block's revenue, in place of a value. It needs --processing and "
            "--mining. A block is then worth max(F * revenue - processing, 0) - mining, where F is 1 or one "
            "of --factors",
        ),
        Flag(
            "--processing",
            metavar="COLUMN|COST",
            help="the name of the column with the cost of processing each block, or one number for all "
            "blocks",
        ),
        Flag(
            "--mining",
            metavar="COLUMN|COST",
            help="the name of the column with the cost of mining each block, or one number for all blocks",
        ),
        flags.DELIMITER,
        flags.DECIMAL,
        flags.ENCODING,
    )
    answer_flags = (
        Flag(
            "-o",
            "--output",
            writes="the pit",
            formats=["table", "parquet"],
            dest="target",
            required=True,
            metavar="PIT.csv",
            help="write the blocks with their new columns to this file: .csv or .tsv, which may be "
            "compressed as in pit.csv.gz, or .parquet if the input is Parquet",
        ),
        Flag(
            "--nested",
            action="store_true",
            help="add a column, factor, with each block's break-even factor: the block is mined if all "
            "positive values are multiplied by more than that",
        ),
        Flag(
            "--factors",
            type=_factors,
            metavar="F,F,...",
            help="find the best pit for each of these factors, such as 0.5,0.75,1, number the pits from 1, "
            "and write a table and a plot of them as PIT-by-pit.csv and PIT-by-pit.png. With --revenue they "
            "are revenue factors. Otherwise they multiply the positive values, and imply --nested",
        ),
        Flag(
            "--tonnes",
            metavar="COLUMN",
            help="the column of each block's tonnes. The table of --factors then has the tonnes of ore and "
            "of waste, and the strip ratio",
        ),
    )

    def goal(self, settings: Mapping[str, Any]) -> str:
        """Return whether the settings ask for one pit, for the pits of revenue factors, or for the levels."""
        if "revenue" in settings and "factors" in settings:
            return GOAL_PITS
        return GOAL_LEVELS if "nested" in settings or "factors" in settings else GOAL_CUT

    def outputs(self, settings: Mapping[str, Any]) -> list[Output]:
        """Return the pit's file and, with --factors, the table and the plot that summarise the pits."""
        from mpiflow.models.nesting import by_pit_stem

        outputs = super().outputs(settings)
        stem = by_pit_stem(settings["target"])
        if "factors" in settings:
            outputs += [Output("the table by pit", f"{stem}.csv"), Output("the plot by pit", f"{stem}.png")]
        return outputs

    def check(self, request: Request) -> None:
        """Raise an InputError if the flags do not go together, as with nested pits and `--largest`."""
        from mpiflow.models.economics import check_money_flags

        check_money_flags(_settings(request))
        options = request.options
        if request.goal != GOAL_CUT:
            options.require_defaults_of_a_cut("levels or nested pits")
        if request.goal == GOAL_PITS and options.output:
            raise InputError(
                "--result holds one cut or the levels, and not the pits of revenue factors: drop it"
            )
        if request.goal == GOAL_PITS and options.partition not in PARTITIONERS:
            raise InputError("each revenue factor has its own graph, so --partition cannot name a file")

    def check_inputs(self, team: Team, request: Request) -> None:
        """Raise an InputError if the pit is to be Parquet, but the block model is not. Collective."""
        from mpiflow.models import pits

        assert request.path
        pits.check_target(team, request.path, _settings(request))

    def recognises(self, path: str) -> bool:
        """Return whether a file looks like a block model."""
        from mpiflow.models import pits

        return pits.looks_like_blocks(path)

    def sample(self, request: Request) -> Sample:
        """Return a sample of the block model's graph, after checking its table as far as that shows."""
        from mpiflow.models import pit_samples

        assert request.path
        return pit_samples.sample_of(request.path, _settings(request))

    def default_output(self, path: GraphPath) -> str:
        """Return a name for the pit: in Parquet if that is the model's suffix, and otherwise in CSV."""
        return "pit.parquet" if str(path).lower().endswith(".parquet") else "pit.csv"

    def load(self, team: Team, request: Request) -> GraphRecord:
        """Read the block model, and return the graph whose minimum cut is the best pit. Collective."""
        from mpiflow.models import pits

        assert request.path
        return pits.build(team, request.path, _settings(request))

    def begin(self, job: Job, request: Request, show_report: ShowReport) -> Work:
        """Return the work of finding one cut, the pits of revenue factors, or the levels. Collective."""
        from mpiflow.parametric.work import LevelsWork
        from mpiflow.reductions.shell_work import ShellWork

        if request.goal == GOAL_PITS:
            return ShellWork(job, request.settings["factors"])
        if request.goal == GOAL_CUT:
            return super().begin(job, request, show_report)
        # A graph that a caller of `resume` has passed in carries no model. The checkpoint has the weights.
        return LevelsWork(job, job.graph.model.weights if job.graph.model else None)

    def deliver(self, job: Job, request: Request, result: Result) -> None:
        """Write the pit from a cut, or the nested pits. Collective."""
        from mpiflow.parametric.result import Levels
        from mpiflow.reductions.shell_work import Pits
        from mpiflow.run.outcome import share_to_slab

        graph = job.graph
        if isinstance(result, Pits):
            graph.model.deliver_pits(result.first_pit, result.is_mined)
        elif not isinstance(result, Levels):
            super().deliver(job, request, result)
        elif graph.model:
            numerator, denominator = result.numerator, result.denominator
            if graph.grid_shape:  # the model of a grid holds slabs, whereas the result is held in shares
                numerator = share_to_slab(graph, numerator)
                denominator = share_to_slab(graph, denominator)
            graph.model.deliver_levels(numerator, denominator)

    def draw(self, team: Team, request: Request) -> None:
        """Plot the table of nested pits on rank 0, if --factors was given."""
        if "factors" not in request.settings or team.rank != 0:
            return
        from mpiflow.inspection.model_pictures import plot_any
        from mpiflow.models.nesting import by_pit_stem

        stem = by_pit_stem(request.settings["target"])
        try:
            plot_any(f"{stem}.csv", None, f"{stem}.png")
        except InputError as error:  # the pits are written already, so a missing plot does not fail the run
            warn(team, f"{error}; `mpiflow plot` can draw {stem}.csv later")

    def facts_when_stopped(self, facts: dict[str, Any]) -> dict[str, Any]:
        """Return the JSON for a stop before the first step, in which the pit's own keys are null."""
        return facts | {"profit": None, "blocks": None}
