"""Line values from outside a table up with its rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hetreg.arrays import Mask
from hetreg.checks import shown
from hetreg.data.dataset import Dataset
from hetreg.errors import HetregError


def by_position(values: Any, name: str) -> pd.Series | pd.DataFrame:
    try:
        if isinstance(values, pd.MultiIndex):
            return pd.Series(values.to_flat_index())
        if not isinstance(values, (np.ndarray, pd.Index, pd.api.extensions.ExtensionArray)):
            if hasattr(values, "__array__"):
                values = np.asarray(values)
            elif not isinstance(values, (list, tuple, range)):
                raise TypeError
            elif len(values) and isinstance(values[0], (list, np.ndarray)):
                values = np.array(values)
        if isinstance(values, np.ndarray) and values.ndim != 1:
            return pd.DataFrame(values)
        return pd.Series(values)
    except (TypeError, ValueError):
        raise HetregError(
            f"{name} must be a column name, an expression, a Series or an array with one value "
            f"for each row; got {shown(values)}."
        ) from None


def by_index(values: Any, name: str, table: Dataset) -> tuple[Any, Mask | None]:
    index = table.frame.index
    if values.index.equals(index):
        return values, None
    if not values.index.is_unique:
        raise HetregError(
            f"{name} has repeated index labels and an index that differs from data's, so its rows "
            "cannot be matched. Give data a unique index, or pass an array to go by position."
        )
    comparable = values.index.nlevels == index.nlevels and len(values)
    found = values.index.get_indexer(index) if comparable else np.full(len(index), -1)
    unmatched = found < 0
    if unmatched.all():
        raise unmatched_error(name, "any row")
    # An unmatched row borrows a matched row's value. It is refused or dropped before any use.
    return values.take(np.where(unmatched, found.max(), found)), unmatched


def unmatched_error(name: str, rows: str) -> HetregError:
    return HetregError(
        f"{name} is a Series, so it is matched on the index, and it has no label for {rows} of "
        "data. Give it data's index, or pass .to_numpy() to go by position."
    )
