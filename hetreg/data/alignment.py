"""Line values from outside a table up with its rows.

A pandas Series or DataFrame is matched on its index, and anything else goes by position. Labels
are never set aside for position: labels that do not match are an error.
"""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetreg.arrays import Ints, Mask
from hetreg.cautions import warn
from hetreg.checks import short_repr
from hetreg.data.convert import (
    as_frame,
    as_series,
    is_foreign_column,
    is_foreign_table,
    native_byte_order,
)
from hetreg.data.dataset import Dataset
from hetreg.errors import HetregError, listing

# The headers that polars and Arrow get when a table is made from a bare matrix.
_DEFAULT_HEADER = re.compile(r"(column_)?\d+")


# By position


def by_position(values: object, name: str) -> pd.Series | pd.DataFrame:
    """An array, a list, or a polars or Arrow object as pandas, with its rows in the same order.

    `name` is what messages call the values.
    """
    try:
        return _as_pandas(values)
    except (TypeError, ValueError):
        raise HetregError(
            f"{name} must be a column name, an expression, a Series or an array with one value "
            f"for each row; got {short_repr(values)}."
        ) from None


def _as_pandas(values: Any) -> pd.Series | pd.DataFrame:
    if is_foreign_table(values):
        return as_frame(values)
    if isinstance(values, pd.MultiIndex):
        return pd.Series(values.to_flat_index())

    values = _as_array_or_list(values)
    if isinstance(values, np.ndarray) and values.ndim != 1:
        return pd.DataFrame(values)
    return as_series(values)


def _as_array_or_list(values: Any) -> Any:
    """Values in a container that pandas can read. Raises TypeError if they are not a sequence."""
    if isinstance(values, (np.ndarray, pd.Index, pd.api.extensions.ExtensionArray)):
        return values
    if is_foreign_column(values):
        return values
    if hasattr(values, "__array__") and hasattr(values, "__len__"):  # another library's array
        return np.asarray(values)
    if not isinstance(values, list | tuple | range):
        raise TypeError

    is_list_of_rows = len(values) > 0 and isinstance(values[0], list | np.ndarray)
    return np.array(values) if is_list_of_rows else values


# By index


class Aligned(NamedTuple):
    """Values from outside a table, in the order of its rows."""

    values: pd.Series | pd.DataFrame
    unmatched: Mask | None
    """The rows that the values have no label for. None if the two indexes were the same."""


def by_index(values: pd.Series | pd.DataFrame, name: str, table: Dataset) -> Aligned:
    """Match a Series or a DataFrame to the rows of the table by their labels."""
    positions = match_labels(values.index, table.index, name)
    if positions is None:
        return Aligned(values, None)

    unmatched = positions < 0
    if unmatched.all():
        raise unmatched_error(name, "any row")
    if not table.has_index and not values.index.is_monotonic_increasing:
        warn(
            "unsorted-index",
            f"{name} is matched on its index, which is out of order, but data has no index and its "
            "rows count from 0. If the two are in the same order, pass .to_numpy().",
        )

    if isinstance(values, pd.Series):
        values = native_byte_order(values)

    # An unmatched row borrows a matched row's value. It is refused or dropped before any use.
    positions = np.where(unmatched, positions.max(), positions)
    return Aligned(values.take(positions), unmatched)


def match_labels(labels: pd.Index, wanted: pd.Index, name: str) -> Ints | None:
    """Where each wanted label stands among `labels`, or −1. None if the two are the same."""
    wanted = _with_matching_levels(labels, wanted, name)
    labels = native_byte_order(labels)

    if labels.equals(wanted):
        return None
    if not labels.is_unique:
        raise HetregError(
            f"{name} has repeated index labels and an index that differs from data's, so its rows "
            "cannot be matched. Give data a unique index, or pass an array to go by position."
        )

    if labels.nlevels != wanted.nlevels or len(labels) == 0:
        return np.full(len(wanted), -1)
    return np.asarray(labels.get_indexer(wanted))


def unmatched_error(name: str, rows: str) -> HetregError:
    """The error for a Series that lacks labels. `rows` says which, as in "rows 3, 8"."""
    return HetregError(
        f"{name} is a Series, so it is matched on the index, and it has no label for {rows} of "
        "data. Give it data's index, or pass .to_numpy() to go by position."
    )


def _with_matching_levels(labels: pd.Index, wanted: pd.Index, name: str) -> pd.Index:
    """The wanted index, with only the levels that `labels` has and in their order.

    The levels of a MultiIndex go by name, as they do in pandas. So a Series by firm serves a table
    by firm and year.
    """
    level_names = list(labels.names)
    wanted_names = list(wanted.names)
    if wanted.nlevels == 1 or level_names == wanted_names:
        return wanted

    if all(level is not None and wanted_names.count(level) == 1 for level in level_names):
        levels = [wanted.get_level_values(wanted_names.index(level)) for level in level_names]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)

    # The levels can only go by position now, which their names must not contradict.
    if _level_names_conflict(labels, wanted):
        shown_names = listing([repr(level) for level in level_names])
        shown_wanted_names = listing([repr(level) for level in wanted_names])
        raise HetregError(
            f"The index of {name} has the levels {shown_names}, and data's has "
            f"{shown_wanted_names}. Give them the same names, or pass an array to go by position."
        )
    return wanted


def _level_names_conflict(labels: pd.Index, wanted: pd.Index) -> bool:
    """Whether a level stands elsewhere in the other index, or has another name there.

    Another name does no harm if the two indexes hold the very same labels.
    """
    wanted_name_at = dict(enumerate(wanted.names))
    for position, level in enumerate(labels.names):
        wanted_level = wanted_name_at.get(position)
        if level is None or level == wanted_level:
            continue

        if level in wanted_name_at.values():
            return True
        if wanted_level is not None and not labels.equals(wanted):
            return True
    return False


# Square matrices


def with_square_labels(matrix: object) -> pd.DataFrame | None:
    """A matrix as a DataFrame, with the labels that it has on one side put on both.

    Returns None for what is not a table, and for a polars or Arrow table with default headers. A
    table that is not square, or has labels of its own on both sides, comes back as it is. But
    headers that only spell the rows' labels as text are replaced by those labels.
    """
    if is_foreign_table(matrix):
        frame = as_frame(matrix)
        if all(_DEFAULT_HEADER.fullmatch(header) for header in frame.columns):
            return None
    elif isinstance(matrix, pd.DataFrame):
        frame = matrix
    else:
        return None

    rows, columns = frame.index, frame.columns
    if len(rows) != len(columns):
        return frame

    # A CSV file's headers are text, and its first column may not be.
    takes_row_labels = is_default_index(columns) or _as_text(rows) == _as_text(columns)
    if takes_row_labels and not _is_permutation(rows, columns):
        return frame.set_axis(rows, axis=1)
    if is_default_index(rows) and not _is_permutation(rows, columns):
        return frame.set_axis(columns, axis=0)
    return frame


def is_default_index(index: pd.Index) -> bool:
    """Whether it only counts from 0, as pandas labels what was given no labels."""
    return bool(index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index))))


def _as_text(index: pd.Index) -> list[str]:
    return [str(label) for label in index]


def _is_permutation(first: pd.Index, second: pd.Index) -> bool:
    return bool(first.nlevels == second.nlevels and first.isin(second).all())
