"""The flags of `segment` and `pit`, which `submit` takes too."""

import argparse
import math
import os
import re
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from mpiflow.cli import arguments

_PATHS = ("target", "seeds", "precedence")
_LISTS: dict[str, Callable[[str], Any]] = {"block_size": float, "shape": int, "columns": str, "factors": str}


def _three(number: Callable[[str], float]) -> Callable[[str], str]:
    """Checks and tidies the text, which `submit` passes on."""

    def numbers(text: str) -> str:
        values = list(map(number, text.lower().replace("x", ",").split(",")))
        if len(values) != 3 or not all(0 < one < math.inf for one in values):
            raise argparse.ArgumentTypeError(f"{text!r} is not three positive numbers, as in 20,20,15")
        return ",".join(map(repr, values))

    return numbers


def _factors(text: str) -> str:
    """Checks the text, and sorts it."""
    words = [word.strip() for word in text.split(",")]
    if not all(
        re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d\d?)?", word, re.ASCII) and float(word) for word in words
    ):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of positive numbers, as in 0.5,0.75,1")
    if len(set(map(Fraction, words))) < len(words):
        raise argparse.ArgumentTypeError(f"{text!r} has a factor twice (the decimal mark is a point)")
    return ",".join(sorted(words, key=Fraction))


def add_segmenting(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    add = parser.add_argument_group("segmenting").add_argument
    return [
        add(
            "--threshold",
            type=float,
            metavar="T",
            help="brighter cells lean to the object, darker ones to the rest",
        ),
        add("--seeds", metavar="LABELS", help="an image in which 1 marks the object and 2 the rest"),
        add(
            "--smoothness",
            type=float,
            metavar="W",
            help="the cost of parting two neighbours (default: a tenth of the grey range; 1 without a "
            "threshold)",
        ),
        add(
            "--contrast", type=float, metavar="SIGMA", help="make it cheap to part cells that differ by more"
        ),
        add(
            "--neighbours",
            type=arguments.positive,
            metavar="N",
            help="4 or 8; in 3D 6, 18 or 26 (default: the fewest)",
        ),
        add("--dataset", metavar="NAME", help="where the file holds several images"),
        add("--seeds-dataset", metavar="NAME", help="likewise, for the seeds"),
        add("--channel", type=arguments.count, metavar="K", help="of a colour image, from 0"),
        add("--frame", type=arguments.count, metavar="K", help="of a time series, from 0"),
    ]


def add_mining(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    add = parser.add_argument_group("planning a pit").add_argument
    return [
        add("--slope", metavar="DEGREES", help="or AZIMUTH:DEGREES,..., clockwise from north (default: 45)"),
        add(
            "--benches", type=arguments.positive, metavar="N", help="how far up the cone reaches (default: 8)"
        ),
        add(
            "--block-size",
            type=_three(float),
            metavar="X,Y,Z",
            help="default: found from the centres, or cubes",
        ),
        add(
            "--shape",
            type=_three(arguments.count),
            metavar="NX,NY,NZ",
            help="of bare values: x runs fastest, then y, then z from the lowest bench",
        ),
        add("--precedence", metavar="FILE", help="MineLib's .prec, in place of a slope"),
        add(
            "--nested",
            action="store_true",
            default=None,
            help="add the factor on the positive values beyond which each block is mined",
        ),
        add(
            "--factors",
            type=_factors,
            metavar="F,F,...",
            help="also number the pits at these factors, and write a table and a plot of them",
        ),
    ]


def settings_of(verb: str, args: argparse.Namespace) -> Any:
    """With paths that stay right from another folder."""
    from mpiflow.models.origins import module_of

    kind = module_of(verb).Settings
    given = {name: value for name in kind._fields if (value := getattr(args, name)) is not None}
    given |= {name: os.path.abspath(given[name]) for name in _PATHS if name in given}
    given |= {
        name: list(map(entry, given[name].split(","))) for name, entry in _LISTS.items() if name in given
    }
    return kind(**given)
