"""The job of `mpiflow pit`."""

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
from mpiflow.jobs.kind import A_CUT, THE_LEVELS, Request, Size
from mpiflow.jobs.kinds.levels import size_for_levels
from mpiflow.jobs.model_kind import ModelKind
from mpiflow.jobs.registry import register
from mpiflow.jobs.reports import Tell
from mpiflow.jobs.values import comma_list, count, positive
from mpiflow.storage import Output

if TYPE_CHECKING:
    from mpiflow.graph.record import GraphRecord
    from mpiflow.models.blocks import Settings
    from mpiflow.parallel.team import Team
    from mpiflow.run.job import Job, Work
    from mpiflow.run.result import Result


def _three(number: Callable[[str], float]) -> Callable[[str], list[float]]:
    """Return a parser of three positive numbers, one for each axis."""

    def numbers(text: str) -> list[float]:
        values = list(map(number, text.lower().replace("x", ",").split(",")))
        if len(values) != 3 or not all(0 < one < math.inf for one in values):
            raise argparse.ArgumentTypeError(f"{text!r} is not three positive numbers, as in 20,20,15")
        return values

    return numbers


def _factors(text: str) -> list[str]:
    """Return the factors in rising order. They stay text, so that they stay exact."""
    words = [word.strip() for word in text.split(",")]
    if not all(
        re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d\d?)?", word, re.ASCII) and float(word) for word in words
    ):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of positive numbers, as in 0.5,0.75,1")
    if len(set(map(Fraction, words))) < len(words):
        raise argparse.ArgumentTypeError(f"{text!r} has a factor twice (the decimal mark is a point)")
    return sorted(words, key=Fraction)


def _settings(request: Request) -> Settings:
    from mpiflow.models.blocks import Settings

    return Settings(**request.settings)


@register
class Pit(ModelKind):
    """Find the most profitable open pit of a block model.

    Reads a table of centres and values (CSV, Parquet, GSLIB), bare values, or MineLib's files. Writes the
    same rows with one more column, which is 1 for the blocks to mine. With --factors, it is the number of
    the first of the nested pits that has the block.

    example:
      mpiflow pit blocks.csv -o pit.csv --slope 45
    """

    name = "pit"
    input_name, input_role = "BLOCKS", "the block model"
    advice = "if it is a block model, `mpiflow pit` takes it"
    problem_flags = (
        Flag("--slope", metavar="DEGREES", help="or AZIMUTH:DEGREES,..., clockwise from north (default: 45)"),
        Flag("--benches", type=positive, metavar="N", help="how far up the cone reaches (default: 8)"),
        Flag(
            "--block-size",
            type=_three(float),
            metavar="X,Y,Z",
            help="default: found from the centres, or cubes",
        ),
        Flag(
            "--shape",
            type=_three(count),
            metavar="NX,NY,NZ",
            help="of bare values: x runs fastest, then y, then z from the lowest bench",
        ),
        Flag(
            "--precedence",
            reads="the precedences",
            needed_again=True,
            metavar="FILE",
            help="MineLib's .prec, in place of a slope",
        ),
        Flag(
            "--columns",
            type=comma_list,
            metavar="X,Y,Z,VALUE",
            help="by name or position from 1; or the value alone",
        ),
        Flag("--delimiter", metavar="CHAR", help="a character, tab or space"),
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
        ),
        Flag(
            "--nested",
            action="store_true",
            help="add the factor on the positive values beyond which each block is mined",
        ),
        Flag(
            "--factors",
            type=_factors,
            metavar="F,F,...",
            help="also number the pits at these factors, and write a table and a plot of them",
        ),
    )

    def goal(self, settings: Mapping[str, Any]) -> str:
        return THE_LEVELS if "nested" in settings or "factors" in settings else A_CUT

    def outputs(self, settings: Mapping[str, Any]) -> list[Output]:
        from mpiflow.models.nesting import by_pit_stem

        outputs, stem = super().outputs(settings), by_pit_stem(settings["target"])
        if "factors" in settings:
            outputs += [Output("the table by pit", f"{stem}.csv"), Output("the plot by pit", f"{stem}.png")]
        return outputs

    def check(self, request: Request) -> None:
        if request.goal == THE_LEVELS:
            request.options.check_for_levels()

    def check_inputs(self, team: Team, request: Request) -> None:
        from mpiflow.models import pits

        assert request.path
        pits.check_target(team, request.path, _settings(request))

    def recognises(self, path: str) -> bool:
        from mpiflow.models import pits

        return pits.looks_like_blocks(path)

    def size(self, request: Request, ranks: int) -> Size:
        from mpiflow.models import pits

        assert request.path
        cells, offsets = pits.size_of(request.path, _settings(request), ranks)
        size = Size(cells, offsets=offsets)
        return size_for_levels(size) if request.goal == THE_LEVELS else size

    def load(self, team: Team, request: Request) -> GraphRecord:
        from mpiflow.models import pits

        assert request.path
        return pits.build(team, request.path, _settings(request))

    def begin(self, job: Job, request: Request, tell: Tell) -> Work:
        from mpiflow.parametric.work import LevelsWork

        if request.goal == A_CUT:
            return super().begin(job, request, tell)
        return LevelsWork(job, job.graph.model.weights if job.graph.model else None)

    def deliver(self, job: Job, request: Request, result: Result) -> None:
        from mpiflow.parametric.result import Levels
        from mpiflow.run.outcome import on_slab

        graph = job.graph
        if not isinstance(result, Levels):
            super().deliver(job, request, result)
        elif graph.model:
            fractions = (result.numerator, result.denominator)
            graph.model.deliver_levels(
                *(on_slab(graph, one) if graph.grid_shape else one for one in fractions)
            )

    def draw(self, team: Team, request: Request) -> None:
        if "factors" not in request.settings or team.rank != 0:
            return
        from mpiflow.inspection.model_pictures import plot_any
        from mpiflow.models.nesting import by_pit_stem

        stem = by_pit_stem(request.settings["target"])
        try:
            plot_any(f"{stem}.csv", None, f"{stem}.png")
        except InputError as error:  # the pits are written already, so this fails nothing
            warn(team, f"{error}; `mpiflow plot` can draw {stem}.csv later")

    def facts_when_stopped(self, facts: dict[str, Any]) -> dict[str, Any]:
        return facts | {"profit": None, "blocks": None}
