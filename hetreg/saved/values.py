"""Levels, constants such as knots, and what transforms learnt, as JSON.

None, truth values, finite numbers, texts and lists stand for themselves. Anything else is an object
with one field, whose name is its type: ``{"date": "2024-01-31"}``. Only the types here are written
or read.
"""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Callable, Hashable, Iterable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from hetreg.checks import short_repr
from hetreg.errors import HetregError, describe_error
from hetreg.saved import dates
from hetreg.saved.fields import NON_FINITE, Fields, write_number

# By numpy's letter for a family of types, the name and the type with which its arrays come back.
_ARRAY_NAMES = {"f": "floats", "i": "integers", "u": "integers", "b": "booleans"}


# Writing


def write_value(value: object) -> Any:
    """It is an error if the value has a type that the format lacks."""
    if isinstance(value, np.number | np.bool_) and not isinstance(value, np.timedelta64):
        value = value.item()

    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, int):
        return int(value)
    if isinstance(value, str):
        return str.__str__(value)  # str() would give the name of an enumeration's member
    if isinstance(value, float):
        return value if math.isfinite(value) else {"number": write_number(value)}
    if isinstance(value, list | range):
        return write_values(value)

    name, content = _with_type_name(value)
    return {name: content}


def write_values(values: Iterable[object]) -> list[Any]:
    return [write_value(value) for value in values]


def _with_type_name(value: object) -> tuple[str, Any]:
    if isinstance(value, tuple):
        return "tuple", write_values(value)
    if isinstance(value, set | frozenset):
        return "set", write_values(sorted(value, key=repr))
    if isinstance(value, dict):
        return "dict", [write_values(pair) for pair in value.items()]
    if isinstance(value, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray):
        return _write_array(np.asarray(value))
    if isinstance(value, bytes):
        return "bytes", value.hex()
    if isinstance(value, Decimal):
        return "decimal", str(value)
    if isinstance(value, UUID):
        return "uuid", str(value)
    if isinstance(value, pd.Interval):
        return "interval", write_values([value.left, value.right, value.closed])

    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "number", "NaN"
    if isinstance(value, dt.datetime | np.datetime64):
        return "timestamp", dates.write_timestamp(value)
    if isinstance(value, dt.date):
        return "date", value.isoformat()
    if isinstance(value, dt.time):
        return "time", value.isoformat()
    if isinstance(value, dt.timedelta | np.timedelta64):
        return "duration", dates.write_duration(value)
    if isinstance(value, pd.Period):
        return "period", dates.write_period(value)

    raise HetregError(
        f"it needs {short_repr(value)}, a value of the type {type(value).__name__}, and a file "
        "holds only numbers, texts, dates and lists of them. Convert it, or compute its term as a "
        "column, and fit again"
    )


def _write_array(array: np.ndarray[Any, Any]) -> tuple[str, Any]:
    if array.dtype.kind in _ARRAY_NAMES:
        return _ARRAY_NAMES[array.dtype.kind], write_value(array.tolist())
    if array.dtype.kind in "mM":  # tolist would give nanoseconds as whole numbers
        array = pd.Series(array.ravel()).to_numpy(dtype=object).reshape(array.shape)
    return "objects", write_value(array.tolist())


# Reading


def read_value(fields: Fields, name: str) -> Any:
    written = fields.take(name)
    try:
        return _read(written)
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise fields.error(
            name, f"has a value that is not valid: {describe_error(error)}"
        ) from None


def read_list(fields: Fields, name: str) -> list[Any]:
    values = read_value(fields, name)
    if not isinstance(values, list):
        raise fields.error(name, "must be a list")
    return values


def read_labels(fields: Fields, name: str) -> list[Hashable]:
    """The levels of a factor, or the names of a basis's columns. There is at least one."""
    labels = read_list(fields, name)
    try:
        n_distinct = len(set(labels))
    except TypeError:
        raise fields.error(name, "has a label that is no single value") from None

    # Only NaN differs from itself.
    has_missing = any(label is None or label != label for label in labels)
    if not labels or has_missing or n_distinct < len(labels):
        raise fields.error(name, "must have one or more labels, each once, and none missing")
    return labels


def _read(written: Any) -> Any:
    if isinstance(written, list):
        return [_read(item) for item in written]
    if not isinstance(written, dict):
        return written

    ((type_name, content),) = written.items()
    return _READERS[type_name](_read(content))


_READERS: dict[str, Callable[[Any], Any]] = {
    "number": lambda text: NON_FINITE[text],
    "tuple": tuple,
    "set": set,
    "dict": dict,
    "floats": lambda values: np.array(values, dtype=float),
    "integers": lambda values: np.array(values, dtype=np.int64),
    "booleans": lambda values: np.array(values, dtype=bool),
    "objects": lambda values: np.array(values, dtype=object),
    "bytes": bytes.fromhex,
    "decimal": Decimal,
    "uuid": lambda text: UUID(str(text)),
    "interval": lambda parts: pd.Interval(*parts),
    "timestamp": lambda parts: dates.read_timestamp(*parts),
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "duration": lambda parts: dates.read_duration(*parts),
    "period": lambda parts: dates.read_period(*parts),
}
