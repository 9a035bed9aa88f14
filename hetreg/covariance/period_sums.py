"""Sums over the rows of each period of a panel, in order of time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints, Mask
from hetreg.covariance.cluster_sums import ClusterSums, require_two_clusters
from hetreg.data.column import Column
from hetreg.data.labels import codes_of
from hetreg.data.rows import Rows
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.timeline import periods_of
from hetreg.formula.variable import Variable
from hetreg.linalg.groups import group_sums


@dataclass(frozen=True, eq=False)
class PeriodSums:
    """The sums of the T periods that have rows, in order of time."""

    time: Variable
    sums: Array
    """(T, p)."""
    gaps: Ints
    """(T,): the steps from the period before to each period, and 0 for the first."""
    codes: Ints | None
    """(n,): the period of each row. None on Dask."""
    is_dated: bool
    """Whether the time is dates, whose step had to be worked out."""

    @property
    def count(self) -> int:
        return len(self.gaps)

    @property
    def span(self) -> int:
        """The steps from the first period to the last."""
        return int(self.gaps.sum())


def sums_by_period(
    solution: Solution, time: Variable, sum_within: Callable[[FittedRows, Ints], Array]
) -> PeriodSums:
    """Any sums within periods, whether the rows are in memory or on Dask. One period is too few.

    ``sum_within(rows, codes)`` gives the sums of some rows that are in memory, for each code.
    """
    by_value = solution.reduce(partial(_sum_by_value, time, sum_within), _ValueSums.merge, time)
    values = by_value.values(time)

    codes, rows_with = None, None
    if solution.in_memory is not None and by_value.codes is not None:
        codes = by_value.codes
        rows_with = partial(_describe_rows, solution.in_memory.design.rows, by_value.codes)

    period_of_value, gaps = periods_of(values, by_value.n_rows, time, rows_with)
    n_periods = len(gaps)
    require_two_clusters(n_periods, time, units="periods")

    sums = group_sums(by_value.sums, period_of_value, n_periods)
    period_of_row = None if codes is None else period_of_value[codes]
    return PeriodSums(time, sums, gaps, period_of_row, is_dated=values.kind == "date")


class _ValueSums(NamedTuple):
    """Sums over the rows of each distinct value of the time."""

    sums_and_counts: ClusterSums
    category_types: frozenset[pd.CategoricalDtype]
    """Those of the time, if they are ordered. Each partition on Dask may have its own."""
    codes: Ints | None
    """(n,): the value of each row. None once partitions are merged."""

    @property
    def sums(self) -> Array:
        return self.sums_and_counts.sums[:, :-1]

    @property
    def n_rows(self) -> Ints:
        return self.sums_and_counts.sums[:, -1].astype(np.int64)

    def values(self, time: Variable) -> Column:
        """The distinct values, among any ordered categories that the time has."""
        values = pd.Series(self.sums_and_counts.labels).infer_objects()
        if len(self.category_types) == 1:
            (category_type,) = self.category_types
            values = values.astype(category_type)
        return Column(time.title, values)

    def merge(self, other: _ValueSums) -> _ValueSums:
        sums = self.sums_and_counts.merge(other.sums_and_counts)
        return _ValueSums(sums, self.category_types | other.category_types, codes=None)


def _sum_by_value(
    time: Variable, sum_within: Callable[[FittedRows, Ints], Array], rows: FittedRows
) -> _ValueSums:
    column = evaluation.column(time, rows.design.rows)
    codes, labels = codes_of(column.series, f"The {time.title}")
    sums = np.column_stack([sum_within(rows, codes), np.bincount(codes)])

    is_ordered = column.kind == "category" and column.series.cat.ordered
    category_types = frozenset([column.series.dtype] if is_ordered else [])
    return _ValueSums(ClusterSums(labels, sums), category_types, codes)


def _describe_rows(rows: Rows, codes: Ints, is_picked_value: Mask) -> str:
    return rows.describe(is_picked_value[codes])
