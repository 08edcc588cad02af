"""Numbers as people write them: exponents, decimal commas, thousands separators and infinity."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d{1,4})?|inf|infinity|nan)", re.IGNORECASE | re.ASCII)
_FORTRAN = re.compile(r"^([+-]?\d*[.,]\d*)[dD](?=[+-]?\d+$)", re.ASCII)
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ '\u2019\u00a0\u202f]\d{3})+([.,]\d+)?", re.ASCII)
_LOOKS_NUMERIC = re.compile(rb"[+-]?[\d.,]*\d[\d.,]*(e[+-]?\d+)?", re.IGNORECASE)
_EITHER = re.compile(rb"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a decimal, or thousands


class Notation(NamedTuple):
    mark: str = "."  # the decimal mark
    certain: bool = False  # whether the other of point and comma may group thousands


def _mark_shown_by(field: bytes) -> str | None:
    marks = [chr(byte) for byte in field if byte in b".,"]
    if not marks or _EITHER.fullmatch(field) or not _LOOKS_NUMERIC.fullmatch(field):
        return None
    repeated = len(marks) > 1 and len(set(marks)) == 1
    return other_mark(marks[0]) if repeated else marks[-1]


def other_mark(mark: str) -> str:
    return "," if mark == "." else "."


def notation_of(capacities: Iterable[bytes], delimiter: str | None, decimal: str | None) -> Notation:
    """The mark that the user names, else the first that a sample shows, else the delimiter's usual one."""
    mark = decimal or next(filter(None, map(_mark_shown_by, capacities)), None)
    return Notation(mark, True) if mark else Notation("," if delimiter == ";" else ".")


def possible_thousands(capacities: list[bytes], notation: Notation) -> bytes | None:
    """A number like 1.500, if nothing shows that its point marks decimals."""
    dotted = [field for field in capacities if b"." in field and _EITHER.fullmatch(field)]
    whole = [field for field in capacities if field.isdigit()]
    if notation.certain or notation.mark != "." or not dotted or any(len(field) > 3 for field in whole):
        return None
    # Measurements to three decimals have the point everywhere, and any last digit.
    return dotted[0] if whole or all(field[-1] in b"05" for field in dotted) else None


def parse(field: bytes, notation: Notation) -> Decimal:
    """The exact value, or a ValueError that says what is wrong with it."""
    text = field.decode(errors="replace").strip().replace("\u2212", "-").replace("\u221e", "inf")
    text = _FORTRAN.sub(r"\1e", text)
    if _SPACED.fullmatch(text):
        text = re.sub(r"[^\d.,+-]", "", text)
    mark, grouping = notation.mark, other_mark(notation.mark)
    if grouping in text and _LOOKS_NUMERIC.fullmatch(text.encode()):
        if not (
            notation.certain and re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{mark}\d*)?", text)
        ):
            raise ValueError(
                f"is ambiguous: {grouping!r} could mark decimals or thousands here; name the decimal mark "
                "with --decimal . or --decimal ,"
            )
        text = text.replace(grouping, "")
    if not _NUMBER.fullmatch(text := text.replace(mark, ".")):
        raise ValueError("is not a number")
    return Decimal(text)


def is_number(field: bytes) -> bool:
    """Whether the field is a number in any notation."""
    for mark in ".,":
        try:
            parse(field, Notation(mark, True))
        except ValueError:
            continue
        return True
    return False


def with_sign(field: bytes) -> bytes:
    """Return a loss that is written as accountants do, (800) or 800-, as -800. Others stay as they are."""
    match = re.fullmatch(rb"\s*(?:\(\s*([\d.,][^()]*)\)|([\d.,]+)-)\s*", field)
    return b"-" + (match[1] or match[2]) if match else field


def is_amount(field: bytes) -> bool:
    """Return whether the field is a number, or a loss as accountants write it."""
    return is_number(with_sign(field))
