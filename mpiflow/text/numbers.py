"""Parsing numbers as people write them: with exponents, decimal commas, thousands separators or infinity.

A point or a comma may mark decimals or group thousands. A file's `Notation` says which is the decimal mark.
The other one is accepted between thousands only if that is certain, since a wrong guess would change a number
a thousandfold.
"""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d{1,4})?|inf|infinity|nan)", re.IGNORECASE | re.ASCII)
_FORTRAN_EXPONENT = re.compile(r"^([+-]?\d*[.,]\d*)[dD](?=[+-]?\d+$)", re.ASCII)  # as in 1.5D3
# Thousands that are grouped by spaces or apostrophes, as in 1 000 000 or 1'000.5.
_SPACED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([ '\u2019\u00a0\u202f]\d{3})+([.,]\d+)?", re.ASCII)
_LOOKS_NUMERIC = re.compile(rb"[+-]?[\d.,]*\d[\d.,]*(e[+-]?\d+)?", re.IGNORECASE)
_DECIMAL_OR_THOUSANDS = re.compile(rb"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # as in 1.500 or 12,345


class Notation(NamedTuple):
    """How a file writes its numbers."""

    mark: str = "."  # the decimal mark, which is a point or a comma
    certain: bool = False  # whether the mark is known for sure, so that the other one may group thousands


def _other_mark(mark: str) -> str:
    """Return a comma for a point, and a point for a comma."""
    return "," if mark == "." else "."


def _mark_shown_by(field: bytes) -> str | None:
    """Return the decimal mark that a number reveals, or None if it has no mark or could be read both ways."""
    marks = [chr(byte) for byte in field if byte in b".,"]
    if not marks or _DECIMAL_OR_THOUSANDS.fullmatch(field) or not _LOOKS_NUMERIC.fullmatch(field):
        return None
    # A mark that repeats, as in 1,000,000, can only group thousands.
    is_repeated = len(marks) > 1 and len(set(marks)) == 1
    return _other_mark(marks[0]) if is_repeated else marks[-1]


def notation_of(capacities: Iterable[bytes], delimiter: str | None, decimal: str | None) -> Notation:
    """Return the notation of a file, from the user's `decimal` mark or else from a sample of its capacities.

    If neither tells, guess a decimal comma where the delimiter is a semicolon, and otherwise a point.
    """
    if decimal:
        return Notation(decimal, certain=True)
    for field in capacities:
        if mark := _mark_shown_by(field):
            return Notation(mark, certain=True)
    return Notation("," if delimiter == ";" else ".")


def possible_thousands(capacities: list[bytes], notation: Notation) -> bytes | None:
    """Return a capacity like 1.500 whose point is read as a decimal mark but may group thousands, or None."""
    dotted = [field for field in capacities if b"." in field and _DECIMAL_OR_THOUSANDS.fullmatch(field)]
    whole = [field for field in capacities if field.isdigit()]
    # A file that groups thousands would have no bare number of four digits.
    if notation.certain or notation.mark != "." or not dotted or any(len(field) > 3 for field in whole):
        return None
    # Measurements to three decimals, by contrast, have the point everywhere and end in any digit.
    return dotted[0] if whole or all(field[-1] in b"05" for field in dotted) else None


def parse(field: bytes, notation: Notation) -> Decimal:
    """Return the exact value of a field, or raise a ValueError whose text, such as "is not a number", says
    what is wrong with it."""
    text = field.decode(errors="replace").strip().replace("\u2212", "-").replace("\u221e", "inf")
    text = _FORTRAN_EXPONENT.sub(r"\1e", text)
    if _SPACED_THOUSANDS.fullmatch(text):
        text = re.sub(r"[^\d.,+-]", "", text)
    mark, grouping = notation.mark, _other_mark(notation.mark)
    if grouping in text and _LOOKS_NUMERIC.fullmatch(text.encode()):
        in_groups_of_three = rf"[+-]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{mark}\d*)?"
        if not notation.certain or not re.fullmatch(in_groups_of_three, text):
            raise ValueError(
                f"is ambiguous: {grouping!r} could mark decimals or thousands here; name the decimal mark "
                "with --decimal . or --decimal ,"
            )
        text = text.replace(grouping, "")
    text = text.replace(mark, ".")
    if not _NUMBER.fullmatch(text):
        raise ValueError("is not a number")
    return Decimal(text)


def is_number(field: bytes) -> bool:
    """Return whether a field is a number, with either a point or a comma as its decimal mark."""
    for mark in ".,":
        try:
            parse(field, Notation(mark, certain=True))
        except ValueError:
            continue
        return True
    return False


def with_sign(field: bytes) -> bytes:
    """Return a loss that is written as accountants do, (800) or 800-, as -800. Leave other fields alone."""
    match = re.fullmatch(rb"\s*(?:\(\s*([\d.,][^()]*)\)|([\d.,]+)-)\s*", field)
    return b"-" + (match[1] or match[2]) if match else field


def is_amount(field: bytes) -> bool:
    """Return whether a field is a number, or a loss as accountants write it, such as (800)."""
    return is_number(with_sign(field))
