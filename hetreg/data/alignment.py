"""Line values from outside a table up with its rows."""

from __future__ import annotations

import re
from typing import Any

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


def by_position(values: Any, name: str) -> pd.Series | pd.DataFrame:
    try:
        if is_foreign_table(values):
            return as_frame(values)
        if isinstance(values, pd.MultiIndex):
            return pd.Series(values.to_flat_index())
        arrays = (np.ndarray, pd.Index, pd.api.extensions.ExtensionArray)
        if not (isinstance(values, arrays) or is_foreign_column(values)):
            if hasattr(values, "__array__") and hasattr(values, "__len__"):
                values = np.asarray(values)
            elif not isinstance(values, (list, tuple, range)):
                raise TypeError
            elif len(values) and isinstance(values[0], (list, np.ndarray)):
                values = np.array(values)
        if isinstance(values, np.ndarray) and values.ndim != 1:
            return pd.DataFrame(values)
        return as_series(values)
    except (TypeError, ValueError):
        raise HetregError(
            f"{name} must be a column name, an expression, a Series or an array with one value "
            f"for each row; got {short_repr(values)}."
        ) from None


def by_index(values: Any, name: str, table: Dataset) -> tuple[Any, Mask | None]:
    """The values in the order of the table, and the rows that have none."""
    found = match_labels(values.index, table.index, name)
    if found is None:
        return values, None
    unmatched = found < 0
    if unmatched.all():
        raise unmatched_error(name, "any row")
    if not (table.has_index or values.index.is_monotonic_increasing):
        warn(
            "unsorted-index",
            f"{name} is matched on its index, which is out of order, but data has no index and its "
            "rows count from 0. If the two are in the same order, pass .to_numpy().",
        )
    if isinstance(values, pd.Series):
        values = native_byte_order(values)
    # An unmatched row borrows a matched row's value. It is refused or dropped before any use.
    return values.take(np.where(unmatched, found.max(), found)), unmatched


def match_labels(labels: pd.Index, wanted: pd.Index, name: str) -> Ints | None:
    """Where each wanted label stands among `labels`, or −1. None if the two are the same."""
    labels, wanted = native_byte_order(labels), _levels_like(labels, wanted, name)
    if labels.equals(wanted):
        return None
    if not labels.is_unique:
        raise HetregError(
            f"{name} has repeated index labels and an index that differs from data's, so its rows "
            "cannot be matched. Give data a unique index, or pass an array to go by position."
        )
    comparable = labels.nlevels == wanted.nlevels and len(labels)
    return np.asarray(labels.get_indexer(wanted) if comparable else np.full(len(wanted), -1))


def _levels_like(labels: pd.Index, wanted: pd.Index, name: str) -> pd.Index:
    """The wanted index with the levels of `labels`. Levels go by name, as they do in pandas."""
    mine, theirs = list(labels.names), list(wanted.names)
    if wanted.nlevels == 1 or mine == theirs:
        return wanted
    if None not in mine and all(theirs.count(level) == 1 for level in mine):
        levels = [wanted.get_level_values(theirs.index(level)) for level in mine]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    moved = any(
        level in theirs and theirs[at : at + 1] != [level]
        for at, level in enumerate(mine)
        if level is not None
    )
    renamed = any(a != b and None not in (a, b) for a, b in zip(mine, theirs, strict=False))
    if moved or (renamed and not labels.equals(wanted)):
        raise HetregError(
            f"The index of {name} has the levels {listing([*map(repr, mine)])}, and data's has "
            f"{listing([*map(repr, theirs)])}. Give them the same names, or pass an array to go by "
            "position."
        )
    return wanted


def with_square_labels(matrix: Any) -> pd.DataFrame | None:
    """A square table with the labels that it has on either side put on both; None without any."""
    if is_foreign_table(matrix):
        matrix = as_frame(matrix)
        if all(re.fullmatch(r"(column_)?\d+", name) for name in matrix.columns):
            return None
    if not isinstance(matrix, pd.DataFrame):
        return None
    rows, columns = matrix.index, matrix.columns
    if len(rows) == len(columns):
        # A CSV file's headers are text, and its first column may not be.
        if is_default_index(columns) or [*map(str, rows)] == [*map(str, columns)]:
            return matrix if _is_permutation(rows, columns) else matrix.set_axis(rows, axis=1)
        if is_default_index(rows) and not _is_permutation(rows, columns):
            return matrix.set_axis(columns)
    return matrix


def is_default_index(index: pd.Index) -> bool:
    """Whether it only counts from 0, as pandas labels what was given no labels."""
    return bool(index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index))))


def _is_permutation(first: pd.Index, second: pd.Index) -> bool:
    return bool(first.nlevels == second.nlevels and first.isin(second).all())


def unmatched_error(name: str, rows: str) -> HetregError:
    return HetregError(
        f"{name} is a Series, so it is matched on the index, and it has no label for {rows} of "
        "data. Give it data's index, or pass .to_numpy() to go by position."
    )
