"""Parsers for the values of flags, to pass as argparse's `type`. Each takes the text that the user typed."""

import argparse
import math
import re

_SECONDS_PER_UNIT = {"ms": 0.001, "s": 1, "": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_NUMBER_WITH_UNIT = r"(\d+\.?\d*|\.\d+) *(ms|s|m|min|h|d|)"
# SLURM's forms DAYS-HOURS[:MINUTES[:SECONDS]] and [HOURS:]MINUTES:SECONDS. Both patterns have four groups,
# for days, hours, minutes and seconds, so the second starts with an empty group.
_CLOCK_WITH_DAYS = r"(\d+)-(\d+)(?::(\d+)(?::(\d+\.?\d*))?)?"
_CLOCK_WITHOUT_DAYS = r"()(?:(\d+):)?(\d+):(\d+\.?\d*)"
_SECONDS_PER_CLOCK_FIELD = (86400, 3600, 60, 1)
_COUNT_LIMIT = 2**128  # counts must be below this, which also rules out infinity


def duration(text: str) -> float:
    """Parse a duration, and return it in seconds.

    The forms are `0.5s`, `10m`, `2h`, `30:00` (minutes and seconds), `1:30:00`, and with days `2-12` up to
    `2-12:00:00`. A bare number is seconds.
    """
    stripped = text.strip()
    if match := re.fullmatch(_NUMBER_WITH_UNIT, stripped.lower()):
        return float(match[1]) * _SECONDS_PER_UNIT[match[2]]
    match = re.fullmatch(_CLOCK_WITH_DAYS, stripped) or re.fullmatch(_CLOCK_WITHOUT_DAYS, stripped)
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a duration such as 0.5s, 10m or 1:30:00")
    fields = zip(match.groups(), _SECONDS_PER_CLOCK_FIELD, strict=True)
    return sum(float(field or 0) * seconds for field, seconds in fields)


def count(text: str) -> int:
    """Parse a whole number that is zero or more. It may have an exponent, as in `1e8`."""
    try:
        number = int(text) if text.isdecimal() else float(text)
    except ValueError:
        number = math.nan
    if not (0 <= number < _COUNT_LIMIT and number == int(number)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, zero or more")
    return int(number)


def positive(text: str) -> int:
    """Parse a whole number that is 1 or more. It may have an exponent, as in `1e8`."""
    number = count(text)
    if number == 0:
        raise argparse.ArgumentTypeError("it must be 1 or more")
    return number


def comma_list(text: str) -> list[str]:
    """Split a flag's value at its commas."""
    return text.split(",")


def finite_numbers(text: str) -> list[float]:
    """Parse finite numbers that are separated by commas."""
    try:
        numbers = list(map(float, comma_list(text)))
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of finite numbers, such as 0,85.5,170")
    return numbers


def memory_size(text: str) -> int:
    """Parse an amount of memory with its unit, such as `256G`, `1.5TiB` or `64000MB`, into bytes.

    As in SLURM, the units are powers of 1024.
    """
    match = re.fullmatch(r"(\d+\.?\d*) *([KMGT])(I?B)?", text.strip().upper())
    if not match or not 0 < float(match[1]) < _COUNT_LIMIT:
        raise argparse.ArgumentTypeError(f"{text!r} is not an amount of memory with a unit, such as 256G")
    return math.ceil(float(match[1]) * 1024 ** (1 + "KMGT".index(match[2])))
