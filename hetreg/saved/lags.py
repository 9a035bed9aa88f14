"""What a saved lag() or diff() keeps of the fit's times.

New dates alone may suggest another step than the fit had, as two of them a week apart do. A fit
counts them beside all its own times. A saved fit keeps the start of its longest series for that.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetreg.cautions import muted
from hetreg.data.column import Column
from hetreg.data.times import plain_values, whole_steps
from hetreg.errors import HetregError, shorten
from hetreg.formula.lags import FittedTimes, LaggedInput
from hetreg.saved.fields import Document, Fields
from hetreg.saved.values import read_labels, write_values

# So many show a calendar's rule: they are two months of days, or five years of months.
_MAX_TIMES = 60

# No count of steps is larger, since each fits a float exactly.
_MAX_STEPS = 2**54


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedLag(LaggedInput):
    """A lag whose fitted table is gone. Its `table` has no rows."""

    was_row_wise: bool
    saved_times: FittedTimes | None

    def is_row_wise(self) -> bool:
        return self.was_row_wise

    def fitted_times(self) -> FittedTimes:
        if self.saved_times is None:
            raise HetregError(
                f"The saved fit does not know the step of the time in {shorten(self.lag.label)}, "
                "which only all its rows together showed. Give the time as whole numbers, and fit "
                "and save again."
            )
        return self.saved_times


def write_fitted_times(source: LaggedInput) -> Document | None:
    """None if the lag has no time, or if one series alone would be counted in other steps."""
    if source.lag.time is None:
        return None

    with muted():  # the fit has warned of anything odd in its times
        column, codes, steps = source.fitted_times()

    in_longest = np.flatnonzero(codes == np.bincount(codes).argmax())
    first_rows = in_longest[np.argsort(steps[in_longest])][:_MAX_TIMES]
    times = Column(column.name, column.series.iloc[first_rows])
    elapsed = steps[first_rows] - steps[first_rows[0]]
    if not _count_alone_as(times, elapsed.tolist()):
        return None

    has_order = column.kind == "category" and column.series.cat.ordered
    return {
        "times": write_values(plain_values(times).series),
        "steps": elapsed.tolist(),
        "categories": write_values(column.series.cat.categories) if has_order else None,
    }


def _count_alone_as(times: Column, elapsed: list[int]) -> bool:
    try:
        with muted():
            steps = whole_steps(times, np.zeros(len(elapsed), dtype=np.intp), "time").counts
    except HetregError:
        return False
    return bool((steps - steps[0]).tolist() == elapsed)


def read_fitted_times(fields: Fields) -> FittedTimes:
    times = read_labels(fields, "times")
    steps = fields.positions("steps", _MAX_STEPS, length=len(times))

    series = pd.Series(times)
    categories = fields.optional("categories", lambda name: read_labels(fields, name))
    if categories is not None:
        if not set(times) <= set(categories):
            raise fields.error("categories", "must list each of the times")
        series = pd.Series(pd.Categorical(times, categories, ordered=True))

    return FittedTimes(Column("time", series), np.zeros(len(times), dtype=np.intp), steps)
