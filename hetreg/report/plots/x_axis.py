"""What a plot of the rows has along its x axis: the fitted values, or any per-row argument."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from hetreg.data.times import as_times
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument
from hetreg.formula.regressor import factor_of
from hetreg.formula.scope import Scope
from hetreg.inference import influence
from hetreg.options import PerRow
from hetreg.report.plots.canvas import XValues, get_axes, safe_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class XAxis(NamedTuple):
    values: XValues
    """(n,): one for each row of the fit."""
    label: str
    levels: Sequence[str] = ()
    """A factor's levels, in order. Numbers and dates have none."""


def x_axis_of(rows: FittedRows, against: PerRow | None) -> XAxis:
    """The user's `against` on the rows of the fit, in a form that matplotlib can draw."""
    if against is None:
        return XAxis(influence.fitted(rows), "Fitted value")

    variable = bind_argument(against, "against", Scope(rows.design.table))
    column = evaluation.column(variable, rows.design.rows)

    if isinstance(against, str):
        label = safe_text(variable.label)
    else:
        label = safe_text(getattr(against, "name", None) or "")  # a Series may have a name

    if column.is_numeric:
        return XAxis(evaluation.numbers(variable, rows.design.rows), label)

    if column.kind == "date":
        times = as_times(column.series, variable.title)
        if isinstance(times, pd.TimedeltaIndex):
            return XAxis(np.asarray(times / pd.Timedelta(days=1)), f"{label} (days)")

        local_times = times.tz_localize(None)
        return XAxis(np.asarray(local_times, dtype="datetime64[us]"), label)

    factor = factor_of(column)
    ordered_levels = [safe_text(level) for level in factor.info.levels(variable.label)]
    text_by_code = np.array([safe_text(level) for level in factor.info.labels])
    return XAxis(text_by_code[factor.data], label, ordered_levels)


def get_axes_for(x_axis: XAxis, ax: Axes | None) -> Axes:
    """The user's Axes or new ones, with any levels of a factor laid out in their order."""
    ax = get_axes(ax)
    if x_axis.levels:
        # Left alone, matplotlib would order the levels as it meets them in the rows.
        ax.xaxis.update_units(x_axis.levels)
    return ax
