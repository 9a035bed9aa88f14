"""A few sums that tell whether two passes over the data read the same rows, in whatever order.

A fit on Dask reads its data several times. If the files change in between, or the graph samples
at random, then the coefficients and their covariance would come from different data.

They are sums and not a hash, because a graph may round differently each time that it runs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.data.column import Column
from hetreg.data.labels import codes_of
from hetreg.data.rows import Rows
from hetreg.design.model_spec import ModelSpec
from hetreg.formula.variable import column_names

# The share of its bound by which a sum may move. That is some 45,000 roundings, which leaves room
# for adding a great many rows in another order.
_RELATIVE_TOLERANCE = 1e-11

# pandas' hashes are unsigned integers of 64 bits.
_HASH_RANGE = 2.0**64


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """Three sums over the kept rows for each column v that a fit reads. Those of partitions add.

    y is the first of those columns, which is normally the response.
    """

    sums: Array
    """Σv."""
    cross_products: Array
    """Σv·y, which changes if the values of a column move to other rows."""
    sums_of_squares: Array
    """Σv²."""

    def __add__(self, other: Fingerprint) -> Fingerprint:
        with np.errstate(all="ignore"):
            return Fingerprint(
                self.sums + other.sums,
                self.cross_products + other.cross_products,
                self.sums_of_squares + other.sums_of_squares,
            )

    def differs_from(self, other: Fingerprint, n_rows: int) -> bool:
        """Whether any sum differs by more than rounding could explain.

        A sum may cancel to nearly 0, so its change is set against the most that it could be. By
        the Cauchy–Schwarz inequality that is ‖v‖·√n for Σv, and ‖v‖·‖y‖ for Σv·y. A sum that
        overflowed has an infinite bound, and never differs.
        """
        with np.errstate(all="ignore"):
            norms = np.sqrt(self.sums_of_squares)
            return (
                _any_exceeds(self.sums - other.sums, norms * np.sqrt(n_rows))
                or _any_exceeds(self.cross_products - other.cross_products, norms * norms[0])
                or _any_exceeds(self.sums_of_squares - other.sums_of_squares, norms**2)
            )


def fingerprint_of(spec: ModelSpec, rows: Rows) -> Fingerprint:
    names = column_names(spec.variables)
    columns = [rows.take(_as_numbers(rows.table.column(name))) for name in names]

    with np.errstate(all="ignore"):
        return Fingerprint(
            sums=np.array([v.sum() for v in columns]),
            cross_products=np.array([v @ columns[0] for v in columns]),
            sums_of_squares=np.array([v @ v for v in columns]),
        )


def _any_exceeds(changes: Array, bounds: Array) -> bool:
    return bool((np.abs(changes) > _RELATIVE_TOLERANCE * bounds).any())


def _as_numbers(column: Column) -> Array:
    """Numbers as they are. Any other label gets one from 0 to 1, the same in every partition."""
    if column.is_numeric:
        return column.numbers

    codes, labels = codes_of(column.series, column.name)
    texts = np.array([str(label) for label in labels], dtype=object)
    number_of_label = pd.util.hash_array(texts, categorize=False) / _HASH_RANGE
    return np.asarray(number_of_label[codes])
