"""What a plot has along its x axis, and how that is laid out: numbers, dates, or levels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.covariance.choose import unused_name
from hetreg.data.time_types import as_times
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument
from hetreg.formula.regressor import level_codes
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.inference import influence
from hetreg.inference.columns import is_factor
from hetreg.inference.naming import variable_name
from hetreg.options import PerRow
from hetreg.report.plots.canvas import FIGURE_INCHES, Canvas, get_canvas
from hetreg.report.plots.marks import XValues, is_categorical
from hetreg.report.plots.text import (
    FontSize,
    font_points,
    safe_labels,
    short_labels,
    text_height,
    text_width,
    without_mathematics,
    wrapped,
)
from hetreg.tables.escape import plain
from hetreg.tables.labels import Labels
from hetreg.tables.names import Name, Phrase, level_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Many levels widen a new figure, so that each can be named. In inches.
_WIDTH_PER_LEVEL = 0.2
_WIDTH_OF_Y_AXIS = 1.1
_MAX_WIDTH = 20.0

# A label may fill this share of its level's part of the axis. The rest parts it from the next.
_SHARE_FOR_LABEL = 0.85

# Labels are wrapped if a line is this many sizes of the font wide. If not, they are set upright.
_MIN_WIDTH_TO_WRAP = 5.5
_MAX_UPRIGHT_LENGTH = 30

_LEVEL_PADDING = 0.3  # beyond the first and the last level, which are 1 from their neighbours


class XAxis(NamedTuple):
    values: XValues
    """Numbers, dates, or for a factor the position of each row's level in `levels`."""
    label: str
    levels: Sequence[str] = ()
    """What a factor's levels are called, in order. Numbers and dates have none."""
    names: Sequence[str] = ()
    """The variable and its levels as they were before any labels, to check those against."""

    @classmethod
    def of_values(cls, values: XValues, name: str, labels: Labels) -> XAxis:
        return cls(values, labels.rename(name), names=[name])

    @classmethod
    def of_levels(cls, codes: Ints, name: str, levels: Sequence[str], labels: Labels) -> XAxis:
        # matplotlib gives all that has one text one place, so each level needs its own.
        texts: dict[str, None] = {}
        for level in levels:
            texts[unused_name(plain(labels.rename(level)), texts)] = None
        return cls(codes.astype(np.intp), labels.rename(name), list(texts), [name, *levels])

    def width_inches(self, least: float, n_panels: int = 1) -> float:
        """How wide each of so many new panels should be."""
        wanted = _WIDTH_OF_Y_AXIS + _WIDTH_PER_LEVEL * len(self.levels)
        return max(least, min(wanted, _MAX_WIDTH / n_panels))


# The axis of a plot of the rows


def x_axis_of(rows: FittedRows, against: PerRow | None, labels: Labels) -> XAxis:
    """The user's `against` on the rows of the fit. None means the fitted values."""
    if against is None:
        return XAxis(influence.fitted(rows), "Fitted value")

    variable = bind_argument(against, "against", Scope(rows.design.table))
    column = evaluation.column(variable, rows.design.rows)

    if isinstance(against, str):
        name = variable_name(variable)
    else:
        name = Name(str(getattr(against, "name", None) or ""))  # a Series may have a name

    is_by_value = column.is_numeric or column.kind == "date"
    if not is_by_value or (labels and _is_factor_of_fit(rows, variable)):
        codes, values = level_codes(column, variable.label)
        levels = [level_name(value, str(value), str(name)) for value in values]
        if not is_by_value or has_labels(levels, labels):
            return XAxis.of_levels(codes, name, levels, labels)

    if column.is_numeric:
        return XAxis.of_values(evaluation.numbers(variable, rows.design.rows), name, labels)

    times = as_times(column.series, variable.title)
    if isinstance(times, pd.TimedeltaIndex):
        return axis_of_days(np.asarray(times / pd.Timedelta(days=1)), name, labels)

    local_times = np.asarray(times.tz_localize(None), dtype="datetime64[us]")
    return XAxis.of_values(local_times, name, labels)


def axis_of_days(days: Array, name: str, labels: Labels) -> XAxis:
    return XAxis.of_values(days, Phrase.of(name, " (days)"), labels)


def has_labels(levels: Sequence[str], labels: Labels) -> bool:
    """Whether any has a label. Levels that are numbers or dates are then drawn as labels are."""
    return any(labels.label_of(level) is not None for level in levels)


def _is_factor_of_fit(rows: FittedRows, variable: Variable) -> bool:
    if not variable.is_bare:
        return False

    design_infos = rows.design.design_infos.values()
    return any(is_factor(rows.design, name, design_infos) for name in variable.column_names)


# Laying it out


def canvas_for(x_axis: XAxis, ax: Axes | None) -> Canvas:
    """The user's Axes, or new ones that are wide enough for this axis."""
    width, height = FIGURE_INCHES
    return get_canvas(ax, (x_axis.width_inches(least=width), height))


def lay_out(canvas: Canvas, x_axis: XAxis) -> XValues:
    """Give the axis its label and its ticks, and return where each of its values is drawn."""
    canvas.set_x_label(x_axis.label)

    if is_categorical(x_axis.values):
        return _lay_out_levels(canvas, x_axis.levels)[x_axis.values.astype(np.intp)]

    if x_axis.values.dtype.kind == "M":
        _lay_out_dates(canvas, x_axis.values)
    else:
        canvas.space_x_ticks()
    return x_axis.values


def _lay_out_dates(canvas: Canvas, dates: XValues) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    # With a narrower choice than 3 to 7 ticks, some spans of time suit none of the steps.
    locator = AutoDateLocator(minticks=3, maxticks=max(canvas.max_x_ticks() + 1, 7))
    canvas.ax.xaxis.update_units(dates[:1])
    canvas.ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def _lay_out_levels(canvas: Canvas, levels: Sequence[str]) -> Ints:
    """The place of each level. Every one keeps its place, even if nothing is drawn there."""
    ax = canvas.ax
    texts = safe_labels(levels)
    ax.xaxis.update_units(texts)
    places = np.asarray(ax.xaxis.convert_units(texts), dtype=np.intp)

    ends = [(places.min() - _LEVEL_PADDING, 0), (places.max() + _LEVEL_PADDING, 0)]
    ax.update_datalim(ends, updatey=False)
    _keep_from_overlapping(canvas, places, levels)
    return places


def _keep_from_overlapping(canvas: Canvas, places: Ints, levels: Sequence[str]) -> None:
    """Wrap labels that are wider than their part of the axis, or set them upright.

    If even then they would overlap, only every so many levels are named.
    """
    from matplotlib import rcParams

    size: FontSize = rcParams["xtick.labelsize"]
    room = _SHARE_FOR_LABEL * canvas.width / len(levels)
    one_line = text_height(".", size)

    texts = short_labels(levels)
    if all(text_width(text, size) <= room for text in texts):
        return

    if room >= _MIN_WIDTH_TO_WRAP * font_points(size):
        texts = [wrapped(text, room, size) for text in texts]
        depth = max(text_height(text, size) for text in texts)
    else:
        step = math.ceil(font_points(size) / room)
        places, texts = places[::step], short_labels(levels[::step], _MAX_UPRIGHT_LENGTH)
        depth = max(text_width(text, size) for text in texts)
        canvas.ax.tick_params(axis="x", labelrotation=90)

    canvas.ax.set_xticks(places, [without_mathematics(text) for text in texts])
    canvas.make_room(beneath=max(depth - one_line, 0))
