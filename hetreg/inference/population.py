"""The rows of a fit as a picture of what they stand for.

Under frequency weights a row stands for its copies, and under sampling weights for its share of a
population. So a mean, a commonest level or a smoother of the rows uses those weights. A precision
says only how noisy a row is, and each row then stands for itself.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.data.time_types import as_times
from hetreg.design.design import Design
from hetreg.inference.columns import column_levels, kept_column, mean_of


def population_weights(design: Design) -> Array | None:
    """(n,): how many each row stands for. None means that all stand for one."""
    return None if design.spec.weighting.are_precisions else design.weights


def weighted_mean_of(design: Design, name: str, weights: Array | None) -> pd.Series:
    """Σw·x/Σw for a column x of numbers or dates, as a Series of one value."""
    if weights is None:
        return mean_of(design, name)

    column = kept_column(design, name)
    shares = weights / weights.sum()
    if column.kind == "date":
        times = as_times(column.series, name)
        earliest = times.min()
        seconds = np.asarray((times - earliest).total_seconds())
        return pd.Series([earliest + pd.Timedelta(seconds=seconds @ shares)])

    # Taken about one of its own values, the mean of a constant column is exactly that constant.
    origin = column.numbers[np.argmax(shares)]
    return pd.Series([origin + (column.numbers - origin) @ shares])


def commonest_level_of(design: Design, name: str, weights: Array | None) -> pd.Series:
    """The level of a column that has the most weight, as a Series of one value."""
    levels = column_levels(design, name)
    commonest = int(np.bincount(levels.codes, weights).argmax())
    return levels.values.iloc[[commonest]]
