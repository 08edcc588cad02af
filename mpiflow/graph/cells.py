"""One column of a pandas, Polars or Arrow table as a numpy array: of ids, of numbers or of words."""

from contextlib import suppress
from typing import Any

import numpy as np

from mpiflow.compiled.arrays import Array, narrowed
from mpiflow.errors import InputError
from mpiflow.graph.checks import as_written, number_in, whole_numbers
from mpiflow.graph.ids import id_text, plain_id


class RowError(InputError):
    """A fault in a row, counted from 0 within the rows at hand."""

    def __init__(self, row: Any, message: str) -> None:
        super().__init__(int(row), message)

    def placed(self, place: str, first_row: int) -> InputError:
        return InputError(f"{place}row {first_row + self.args[0]}: {self.args[1]}")


def _from_arrow(column: Any) -> Any:
    """numpy would take a null in a dictionary for another entry, and make floats of integers beside one."""
    if hasattr(column.type, "index_type"):
        column = column.cast(column.type.value_type)
    if hasattr(column.type, "precision"):
        with suppress(ValueError):
            column = column.cast("int64")
    if hasattr(column.type, "precision") and column.type.precision <= 15:  # a float keeps so many digits
        column = column.cast("string").cast("float64")
    return column.to_pylist() if column.null_count or hasattr(column.type, "extension_name") else column


def values_of(column: Any, name: Any) -> Array:
    """An array of objects where any is missing."""
    try:
        if hasattr(column, "null_count") and hasattr(column, "type"):
            column = _from_arrow(column)
        elif hasattr(column, "has_nulls") and (
            column.has_nulls() or str(column.dtype).endswith("Int128")
        ):  # Polars
            column = column.to_list()
        elif getattr(column, "hasnans", False):  # pandas
            column = column.astype(object).tolist() if column.dtype.kind != "f" else column
        elif np.ma.is_masked(column):
            column = column.tolist()
        # numpy would turn a list's large integers into floats, and its numbers among strings into text.
        values = (
            np.fromiter(column, object, len(column))
            if isinstance(column, list | tuple)
            else np.asarray(column)
        )
    except (TypeError, ValueError, IndexError, NotImplementedError) as error:
        raise InputError(f"column {name!r} is not a column of values: {error}") from None
    if values.ndim != 1:
        raise InputError(f"column {name!r} must be one-dimensional")
    return values


def is_missing(value: Any) -> bool:
    if isinstance(value, list | dict | np.ndarray):
        return False
    return value is None or type(value).__name__ in ("NAType", "NaTType") or bool(value != value)


def words_of(values: Array) -> Array:
    """As a text file would have them."""
    if values.dtype.kind in "biuU":
        return values.astype(str)
    return np.array(["" if is_missing(one) else id_text(one)[:256] for one in values.tolist()], str)


def ids_in(values: Array, name: Any) -> Array:
    """Integers, or names if any is no integer of 64 bits with a sign."""
    if values.dtype.kind == "u" and values.max(initial=0) >= 2**63:
        return values.astype("S20")
    if values.dtype.kind in "UTS":
        values = values.astype(object)
    if values.dtype == object:
        ids = values.tolist()
        if set(map(type, ids)) - {str, int}:
            ids = [
                None if is_missing(one) else one if isinstance(one, float) else plain_id(one) for one in ids
            ]
        if None in ids:
            raise RowError(ids.index(None), f"column {name!r} has no value")
        kinds = set(map(type, ids))
        is_whole = [issubclass(kind, int | np.integer) for kind in kinds]
        if all(is_whole) and max(map(abs, ids), default=0) < 2**63:
            return narrowed(np.array(ids, np.int64))
        if all(issubclass(kind, str | bytes | int | np.integer) for kind in kinds):
            names = np.array(
                [one if isinstance(one, bytes) else str(one).encode(errors="replace") for one in ids], "S"
            )
            if np.any(is_empty := np.isin(np.strings.strip(names), [b"", b"\\N"])):
                raise RowError(
                    np.argmax(is_empty), f"column {name!r} is empty, or stands for a missing value"
                )
            return names
        if all(issubclass(kind, int | np.integer | float) for kind in kinds):
            values = np.array(ids)
    if values.dtype.kind == "f" and np.any(missing := np.isnan(values)):
        raise RowError(np.argmax(missing), f"column {name!r} has no value")
    if values.dtype.kind not in "iuf" or values.dtype.kind == "f" and np.any(np.abs(values) > 2**53):
        raise InputError(f"column {name!r} must hold strings or integers, and floats only up to 2^53")
    return narrowed(whole_numbers(values, f"column {name!r}"))


def numbers_in(values: Array, name: Any, optional: bool) -> Array:
    """With numbers in place of their texts, and where `optional`, -1 in place of a missing one."""
    if values.dtype.kind == "f" and optional:
        return np.where(np.isnan(values), -1, values)
    if values.dtype.kind not in "OUTS":
        return values
    numbers = list(map(as_written, values.tolist()))
    for row, one in enumerate(numbers):
        if is_missing(one) or isinstance(one, str | bytes) and not one.strip():
            if not optional:
                raise RowError(row, f"column {name!r} has no value")
            numbers[row] = -1
        elif isinstance(one, str | bytes):
            numbers[row] = number_in(one)
            if numbers[row] is None:
                raise RowError(row, f"column {name!r} must hold numbers, not text such as {one[:60]!r}")
    return np.fromiter(numbers, object, len(numbers))
