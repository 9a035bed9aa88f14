"""Where the levels of an event study, or of a table of margins, go along the x axis.

Numbers are at their values, dates are dates, and labels are evenly spaced in their order. A level
with no estimate may be only a code, such as −1000 for the units that are never treated. It has a
place only if it lies among the others.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints, Mask
from hetreg.cautions import warn_of
from hetreg.data.column import Column
from hetreg.data.labels import as_text
from hetreg.data.time_labels import alphabetical_order_cautions
from hetreg.design.indicator_terms import IndicatorTerm
from hetreg.report.plots.canvas import is_categorical, safe_labels, safe_text
from hetreg.report.plots.x_axis import XAxis, get_axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A level is far off if the gap to it is over this many times the widest one between the estimates.
# So a few periods may be missing next to a reference.
_MAX_GAP_RATIO = 5


class LevelAxis(NamedTuple):
    order: Ints
    """The positions of the levels that have a place, from left to right."""
    x_axis: XAxis
    """Its values are those places."""


def level_axis(term: IndicatorTerm, is_estimated: Mask) -> LevelAxis:
    """The places of a term's levels. Those with an estimate decide what kind of axis it is."""
    if by_value := axis_by_value(term.levels, term.factor, is_estimated):
        return by_value

    _warn_of_alphabetical_order(term)
    return axis_of_labels(term.levels, term.factor, np.arange(len(term.levels)))


def axis_by_value(levels: Sequence[Hashable], factor: str, is_estimated: Mask) -> LevelAxis | None:
    """The places of levels whose values give their order, or None if they are mere labels."""

    def on_scale(measure: Callable[[Hashable], float]) -> tuple[Ints, Array] | None:
        values = np.array([measure(level) for level in levels])
        if not np.isfinite(values[is_estimated]).all():
            return None
        order = _order_without_far_levels(values, is_estimated)
        return order, values[order]

    if placed := on_scale(_number):
        order, numbers = placed
        return LevelAxis(order, XAxis(numbers, safe_text(factor)))

    if placed := on_scale(_days):
        order, days = placed
        return LevelAxis(order, XAxis(days, f"{safe_text(factor)} (days)"))

    if placed := on_scale(_microseconds_since_1970):
        order, microseconds = placed
        dates = microseconds.astype(np.int64).astype("datetime64[us]")
        return LevelAxis(order, XAxis(dates, safe_text(factor)))

    # Sorted as text, "-1" would come before "-2", and "10" before "2".
    if placed := on_scale(_number_in_text):
        order, _ = placed
        return axis_of_labels(levels, factor, order)
    return None


def axis_of_labels(levels: Sequence[Hashable], factor: str, order: Ints) -> LevelAxis:
    """The levels at these positions, evenly spaced."""
    names = [as_text(levels[i]) for i in order.tolist()]
    texts = safe_labels(names)
    return LevelAxis(order, XAxis(np.array(texts), safe_text(factor), texts, names))


def _warn_of_alphabetical_order(term: IndicatorTerm) -> None:
    """The order decides which levels are tested, so "lag1" must not pass before "lead1"."""
    texts = [as_text(level) for level in term.levels]
    labels = pd.Series(pd.Categorical(texts, ordered=term.has_declared_order))
    column = Column(term.factor, labels)
    warn_of(alphabetical_order_cautions(column, term.levels, f"factor {term.factor}"))


def _order_without_far_levels(values: Array, is_estimated: Mask) -> Ints:
    """The positions of the finite values in rising order, less any far outside the estimates."""
    order = np.argsort(values)
    order = order[np.isfinite(values[order])]
    gaps = np.diff(values[order])
    first, last = np.flatnonzero(is_estimated[order])[[0, -1]]

    if first < last:
        widest_gap = gaps[first:last].max()
    else:  # one estimate has no spacing but that to its nearer neighbour
        widest_gap = gaps[max(first - 1, 0) : first + 1].min(initial=np.inf)

    stretches = np.cumsum([0, *(gaps > _MAX_GAP_RATIO * widest_gap)])
    return np.asarray(order[stretches == stretches[first]])


# Each of these measures one kind of level, and gives NaN for any other.


def _number(level: Hashable) -> float:
    if isinstance(level, int | float) and not isinstance(level, bool):
        return float(level)
    return np.nan


def _days(level: Hashable) -> float:
    if isinstance(level, dt.timedelta):
        return float(level / dt.timedelta(days=1))
    return np.nan


def _microseconds_since_1970(level: Hashable) -> float:
    """By the local clock. A period is at its start."""
    if isinstance(level, pd.Period):
        level = level.to_timestamp()
    if isinstance(level, dt.date):
        local_time = pd.Timestamp(level).tz_localize(None).to_datetime64()
        return float(local_time.astype("datetime64[us]").astype(np.int64))
    return np.nan


def _number_in_text(level: Hashable) -> float:
    try:
        return float(as_text(level))
    except ValueError:
        return np.nan


def lay_out_levels(ax: Axes, x_axis: XAxis) -> None:
    """Label the x axis, with ticks that suit its levels."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator

    values = x_axis.values
    ax.set_xlabel(x_axis.label)

    if is_categorical(values):
        get_axes_for(x_axis, ax)
    elif values.dtype.kind == "M":
        ax.xaxis.update_units(values)
        locator = AutoDateLocator(minticks=3)
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    elif (values.astype(float) % 1 == 0).all():
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
        ax.ticklabel_format(axis="x", style="plain", useOffset=False)
