"""A few sums that tell whether two passes read the same rows, in whatever order."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.data.column import Column
from hetreg.data.labels import codes_of
from hetreg.data.rows import Rows
from hetreg.design.model_spec import ModelSpec
from hetreg.formula.variable import column_names


def fingerprint(plan: ModelSpec, rows: Rows) -> Array:
    """For each column v of the plan: Σv, Σv·y and Σv². Those of partitions add up.

    Sums and not a hash, because a graph may round differently each time that it runs.
    """
    names = column_names(plan.variables)
    values = [rows.take(_as_numbers(rows.table.column(name))) for name in names]
    with np.errstate(all="ignore"):
        return np.array([[column.sum(), column @ values[0], column @ column] for column in values])


def differ(first: Array, second: Array, rows: int) -> bool:
    with np.errstate(all="ignore"):
        size = np.sqrt(first[:, 2])
        largest = np.column_stack([size * np.sqrt(rows), size * size[0], size**2])
        return bool((np.abs(first - second) > 1e-11 * largest).any())


def _as_numbers(column: Column) -> Array:
    if column.is_numeric:
        return column.numbers
    codes, labels = codes_of(column.series, column.name)
    hashes = pd.util.hash_array(np.array([*map(str, labels)], dtype=object), categorize=False)
    return np.asarray((hashes / 2.0**64)[codes])
