"""Parsers for the values of flags. Each takes the text that the user typed."""

import argparse
import math
import re

_UNITS = {"ms": 0.001, "s": 1, "": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def duration(text: str) -> float:
    """Seconds, from `0.5s`, `10m`, `2h`, `30:00`, `1:30:00`, or with days `2-12` up to `2-12:00:00`."""
    if match := re.fullmatch(r"(\d+\.?\d*|\.\d+) *(ms|s|m|min|h|d|)", text.strip().lower()):
        return float(match[1]) * _UNITS[match[2]]
    with_days, without = r"(\d+)-(\d+)(?::(\d+)(?::(\d+\.?\d*))?)?", r"()(?:(\d+):)?(\d+):(\d+\.?\d*)"
    if match := re.fullmatch(with_days, text.strip()) or re.fullmatch(without, text.strip()):
        return sum(
            float(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True)
        )
    raise argparse.ArgumentTypeError(f"{text!r} is not a duration such as 0.5s, 10m or 1:30:00")


def count(text: str) -> int:
    """A whole number, zero or more; `1e8` will do."""
    try:
        number = int(text) if text.isdecimal() else float(text)
    except ValueError:
        number = math.nan
    if not (0 <= number < 2**128 and number == int(number)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, zero or more")
    return int(number)


def positive(text: str) -> int:
    if count(text) == 0:
        raise argparse.ArgumentTypeError("it must be 1 or more")
    return count(text)


def comma_list(text: str) -> list[str]:
    return text.split(",")
