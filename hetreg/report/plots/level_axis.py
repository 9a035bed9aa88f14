"""Where the levels of an event study, or of a table of margins, go along the x axis.

Numbers are at their values, dates are dates, and labels are evenly spaced in their order. So are
any levels that the user gave labels to. A level with no estimate may be only a code, such as −1000
for the units that are never treated. It has a place only if it lies among the others.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints, Mask
from hetreg.cautions import warn_of
from hetreg.data.column import Column
from hetreg.data.labels import as_text
from hetreg.data.time_labels import alphabetical_order_cautions
from hetreg.design.indicator_terms import IndicatorTerm
from hetreg.report.plots.canvas import Canvas
from hetreg.report.plots.marks import XValues
from hetreg.report.plots.x_axis import XAxis, axis_of_days, has_labels, lay_out
from hetreg.tables.labels import Labels

# A level is far off if the gap to it is over this many times the widest one between the estimates.
# So a few periods may be missing next to a reference.
_MAX_GAP_RATIO = 5


class LevelAxis(NamedTuple):
    order: Ints
    """The positions of the levels that have a place, from left to right."""
    x_axis: XAxis
    """Its values are those places."""


class Levels(NamedTuple):
    factor: str
    values: Sequence[Hashable]
    names: Sequence[str]
    """One for each value. These and the factor's name are what the user's labels rename."""


def level_axis(
    term: IndicatorTerm, levels: Levels, is_estimated: Mask, labels: Labels
) -> LevelAxis:
    """The places of a term's levels. Those with an estimate decide what kind of axis it is."""
    if by_value := axis_by_value(levels, is_estimated, labels):
        return by_value

    _warn_of_alphabetical_order(term)
    return evenly_spaced(levels, np.arange(len(term.levels)), labels)


def axis_by_value(levels: Levels, is_estimated: Mask, labels: Labels) -> LevelAxis | None:
    """The places of levels whose values give their order, or None if they are mere labels."""
    for measure in (_number, _days, _microseconds_since_1970, _number_in_text):
        values = np.array([measure(level) for level in levels.values])
        if np.isfinite(values[is_estimated]).all():
            break
    else:
        return None

    order = _order_without_far_levels(values, is_estimated)
    places = values[order]

    # Numbers in text are only put in order. Sorted as text, "10" would come before "2".
    if measure is _number_in_text or has_labels(levels.names, labels):
        return evenly_spaced(levels, order, labels)
    if measure is _days:
        return LevelAxis(order, axis_of_days(places, levels.factor, labels))
    if measure is _microseconds_since_1970:
        places = places.astype(np.int64).astype("datetime64[us]")
    return LevelAxis(order, XAxis.of_values(places, levels.factor, labels))


def evenly_spaced(levels: Levels, order: Ints, labels: Labels) -> LevelAxis:
    """The levels at these positions, one after another."""
    names = [levels.names[i] for i in order.tolist()]
    return LevelAxis(order, XAxis.of_levels(np.arange(len(order)), levels.factor, names, labels))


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


def lay_out_levels(canvas: Canvas, x_axis: XAxis) -> XValues:
    """`lay_out`, with no ticks between levels that are whole numbers."""
    from matplotlib.ticker import MaxNLocator

    places = lay_out(canvas, x_axis)
    if places.dtype.kind == "f" and (places.astype(float) % 1 == 0).all():
        # Its steps are coarser than the usual ones, so it may take more of them.
        n_steps = canvas.max_x_ticks() + 2
        canvas.ax.xaxis.set_major_locator(MaxNLocator(n_steps, steps=[1, 2, 5, 10], integer=True))
        canvas.ax.ticklabel_format(axis="x", style="plain", useOffset=False)
    return places
