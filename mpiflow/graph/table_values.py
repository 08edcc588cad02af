"""Converting one column of a pandas, Polars or Arrow table to a numpy array of ids, numbers or text.

`values_of` first gives an array in which no value has changed. `ids_in`, `numbers_in` and `words_of` then
interpret that array. None of these libraries is imported: their columns are recognised by their attributes.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, narrowed
from mpiflow.errors import InputError
from mpiflow.graph.checks import float_if_fractional, number_in, whole_numbers
from mpiflow.graph.ids import id_text, plain_id

# A float keeps this many decimal digits.
_FLOAT_DIGITS = 15
# `words_of` cuts longer texts off, since the longest one sets the width of the whole array.
_MAX_WORD_LENGTH = 256


class RowError(InputError):
    """A fault in one row of a table. The row is counted from 0 among the rows that were being converted."""

    def __init__(self, row: Any, message: str) -> None:
        super().__init__(int(row), message)

    def with_location(self, place: str, first_row: int) -> InputError:
        """Return an InputError that starts with the text `place`, and counts the rows from `first_row`."""
        row, message = self.args
        return InputError(f"{place}row {first_row + row}: {message}")


def _from_arrow(column: Any) -> Any:
    """Return an Arrow column in a form that numpy converts without changing its values.

    Left to itself, numpy would take a null in a dictionary column for another entry, and would turn integers
    into floats if a null is among them.
    """
    if hasattr(column.type, "index_type"):  # a dictionary column
        column = column.cast(column.type.value_type)
    if hasattr(column.type, "precision"):  # a decimal column, whose values may all be whole
        with suppress(ValueError):
            column = column.cast("int64")
    if hasattr(column.type, "precision") and column.type.precision <= _FLOAT_DIGITS:
        column = column.cast("string").cast("float64")
    return column.to_pylist() if column.null_count or hasattr(column.type, "extension_name") else column


def _safe_for_numpy(column: Any) -> Any:
    """Return a column of any library as it is, or as a list if numpy would change some of its values."""
    if hasattr(column, "null_count") and hasattr(column, "type"):  # Arrow
        return _from_arrow(column)
    if hasattr(column, "has_nulls") and (column.has_nulls() or str(column.dtype).endswith("Int128")):
        return column.to_list()  # Polars
    if getattr(column, "hasnans", False):  # pandas
        return column if column.dtype.kind == "f" else column.astype(object).tolist()
    if np.ma.is_masked(column):
        return column.tolist()
    return column


def values_of(column: Any, name: Any) -> Array:
    """Return a table's column as a one-dimensional array. `name` names the column in errors.

    If values are missing, the array holds Python objects, or floats with NaN for those values.
    """
    try:
        column = _safe_for_numpy(column)
        if isinstance(column, list | tuple):
            # `np.asarray` would turn large integers into floats, and numbers among strings into text.
            values = np.fromiter(column, object, len(column))
        else:
            values = np.asarray(column)
    except (TypeError, ValueError, IndexError, NotImplementedError) as error:
        raise InputError(f"column {name!r} is not a column of values: {error}") from None
    if values.ndim != 1:
        raise InputError(f"column {name!r} must be one-dimensional")
    return values


def is_missing(value: Any) -> bool:
    """Return whether a value is None, NaN, or pandas' NA or NaT."""
    if isinstance(value, list | dict | np.ndarray):
        return False
    return value is None or type(value).__name__ in ("NAType", "NaTType") or bool(value != value)


def words_of(values: Array) -> Array:
    """Return a column's values as the strings that a text file would have. A missing value becomes empty."""
    if values.dtype.kind in "biuU":
        return values.astype(str)
    words = ["" if is_missing(value) else id_text(value)[:_MAX_WORD_LENGTH] for value in values.tolist()]
    return np.array(words, str)


def _id_or_none(value: Any) -> Any:
    """Return None for a missing value, a float as it is, and `plain_id` of anything else."""
    if is_missing(value):
        return None
    return value if isinstance(value, float) else plain_id(value)


def _as_names(ids: list[Any], name: Any) -> Array:
    """Return strings, bytes and integers as an array of bytes. Raise a RowError for an empty or null one."""
    names = np.array(
        [value if isinstance(value, bytes) else str(value).encode(errors="replace") for value in ids], "S"
    )
    is_empty = np.isin(np.strings.strip(names), [b"", b"\\N"])
    if is_empty.any():
        raise RowError(np.argmax(is_empty), f"column {name!r} is empty, or stands for a missing value")
    return names


def ids_in(values: Array, name: Any) -> Array:
    """Return a column's vertex ids as integers if all fit int64, and otherwise as names in bytes.

    Floats must be whole. A missing id raises a RowError, in which `name` names the column.
    """
    if values.dtype.kind == "u" and values.max(initial=0) >= 2**63:
        return values.astype("S20")  # a uint64 has at most 20 digits
    if values.dtype.kind in "UTS":
        values = values.astype(object)
    if values.dtype == object:
        ids = values.tolist()
        if set(map(type, ids)) - {str, int}:
            ids = list(map(_id_or_none, ids))
        if None in ids:
            raise RowError(ids.index(None), f"column {name!r} has no value")
        kinds = set(map(type, ids))
        are_integers = all(issubclass(kind, int | np.integer) for kind in kinds)
        if are_integers and max(map(abs, ids), default=0) < 2**63:
            return narrowed(np.array(ids, np.int64))
        if all(issubclass(kind, str | bytes | int | np.integer) for kind in kinds):
            return _as_names(ids, name)
        if all(issubclass(kind, int | np.integer | float) for kind in kinds):
            values = np.array(ids)
    is_float = values.dtype.kind == "f"
    if is_float and np.isnan(values).any():
        raise RowError(np.argmax(np.isnan(values)), f"column {name!r} has no value")
    if values.dtype.kind not in "iuf" or (is_float and np.any(np.abs(values) > 2**53)):
        raise InputError(f"column {name!r} must hold strings or integers, and floats only up to 2^53")
    return narrowed(whole_numbers(values, f"column {name!r}"))


def numbers_in(values: Array, name: Any, optional: bool, missing: int = -1) -> Array:
    """Return a column's values with each text replaced by the number that it spells.

    If the column is `optional`, a missing value becomes `missing`. Otherwise it raises a RowError, except
    that an array of floats keeps its NaNs. Text that is no number always raises one.
    """
    if values.dtype.kind == "f" and optional:
        return np.where(np.isnan(values), missing, values)
    if values.dtype.kind not in "OUTS":
        return values
    numbers = list(map(float_if_fractional, values.tolist()))
    for row, value in enumerate(numbers):
        is_text = isinstance(value, str | bytes)
        if is_missing(value) or (is_text and not value.strip()):
            if not optional:
                raise RowError(row, f"column {name!r} has no value")
            numbers[row] = missing
        elif is_text:
            numbers[row] = number_in(value)
            if numbers[row] is None:
                raise RowError(row, f"column {name!r} must hold numbers, not text such as {value[:60]!r}")
    return np.fromiter(numbers, object, len(numbers))
