"""The plot of a table of margins: its estimates and intervals along a visit or a number."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.cautions import CautionCollector, bearing_on
from hetreg.data.labels import canonical_label
from hetreg.errors import HetregError
from hetreg.report.plots.canvas import (
    add_footnotes,
    add_named_legend,
    draw_horizontal_reference,
    get_axes,
    is_categorical,
    safe_labels,
    safe_text,
)
from hetreg.report.plots.level_axis import lay_out_levels
from hetreg.report.plots.margin_lines import (
    Line,
    axis_of_column,
    column_along_x,
    level_texts,
    split_into_lines,
)
from hetreg.report.plots.x_axis import XAxis
from hetreg.tables.layout import caution_line
from hetreg.tables.numbers import value_texts
from hetreg.tables.table import ColumnRole, Drawing, EstimateTable, LabelColumn, Table, drawing_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# Okabe and Ito's colours, less their yellow, which is faint on white. The three lists have lengths
# with no common factor, so that lines which share a colour differ in grey as well.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9")
_MARKERS = ("o", "s", "^", "D", "v")
_LINE_STYLES = ("-", "--", ":", "-.")

# Along more numbers or dates than this, the intervals are a band and not bars.
_MAX_BARS = 12
_MARKERS_PER_CURVE = 6

# Lines are set apart by this share of the x axis, but together by no more than this share of the
# least gap between two levels, so that each bar plainly belongs to its level.
_DODGE_PER_LINE = 0.025
_MAX_DODGE_IN_GAP = 0.5

_LABEL_PADDING = 0.3  # beyond the first and the last label, which are 1 from their neighbours

# So many characters of tick labels, with the space between them, fit along the x axis.
_CHARACTERS_ALONG_X = 48

# An interval with no end is drawn past all the others, by this share of their range.
_OVERSHOOT = 0.1

# In inches. Many labels and the legend widen the figure. Notes or a long legend make it taller.
_MIN_WIDTH = 6.4
_MAX_WIDTH = 20.0
_WIDTH_PER_LABEL = 0.2
_WIDTH_OF_LEGEND_KEY = 0.6
_INCHES_PER_CHARACTER = 0.08
_MIN_HEIGHT = 4.2
_HEIGHT_PER_LINE_OF_LEGEND = 0.25
_HEIGHT_PER_CHARACTER_OF_NOTES = 0.002
_HEIGHT_OF_CROWDED_LABELS = 1.2  # which are wrapped, or set upright

# In characters.
_MAX_NAME_LENGTH = 80
_NAME_LINE_LENGTH = 40
_MAX_HEADING_LENGTH = 120
_Y_LABEL_LINE_LENGTH = 42
_TITLE_LINE_LENGTH = 60


def plot_margins(table: Table, *, ax: Axes | None = None) -> Axes:
    """A table of margins with its intervals, along a visit or a number.

    Means run along their variable, with a line for each `by` group and each combination of the
    other values in `at`. Contrasts and slopes run along the column of `by` or `at` that has the
    most values, with a line for each contrast and a rule at no effect. But contrasts with
    ``against="previous"`` run along their steps. The numbers are the table's own, and a row of NaN
    is a gap.

    Parameters
    ----------
    table
        What `marginal_means`, `marginal_contrasts` or `marginal_slopes` returned.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import hetreg as hr
    >>> m = hr.fit("y ~ x * g", data=hr.example_data())
    >>> ax = hr.plot_margins(hr.marginal_means(m, "x", at={"x": [2, 5, 8]}, by="g"))
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['a', 'b', 'c']
    """
    if not isinstance(table, EstimateTable):
        raise HetregError(
            "plot_margins takes one table from marginal_means, marginal_contrasts or "
            f"marginal_slopes, and this {type(table).__name__} is not one. Write "
            "plot_margins(marginal_means(m, 'visit', by='arm')), or for the coefficients of a "
            "fit, plot_coefficients(m)."
        )
    drawing = drawing_of(table)
    intervals = _Intervals.of(table)

    x_column = column_along_x(drawing.columns)
    others = [column for column in drawing.columns if column is not x_column]
    line_columns = [column for column in others if len(column.levels) > 1]
    with CautionCollector() as of_axis:
        x_order, x_axis = axis_of_column(x_column)
    lines = split_into_lines(x_column, x_order, line_columns)

    names = safe_labels([line.name for line in lines], _MAX_NAME_LENGTH)
    names = [textwrap.fill(name, _NAME_LINE_LENGTH) for name in names]
    legend_title = safe_text(", ".join(column.name for column in line_columns), _MAX_NAME_LENGTH)
    cautions = bearing_on(None, [*table.cautions, *of_axis.cautions])
    notes = [*_notes(drawing, intervals), *map(caution_line, cautions)]

    is_new_figure = ax is None
    ax = get_axes(ax, _figure_inches(x_axis, names, notes))
    places = _lay_out_x(ax, x_axis)
    is_band = not is_categorical(x_axis.values) and len(places) > _MAX_BARS
    is_joined = x_column.role is not ColumnRole.NAME

    drawable = intervals.with_ends(drawing.null_value)
    handles = _draw_lines(ax, places, lines, drawable, is_band, is_joined)
    if drawing.null_value is not None:
        draw_horizontal_reference(ax, drawing.null_value)

    _label(ax, drawing, [column for column in others if len(column.levels) == 1])
    if len(lines) > 1:
        # The user's own figure may have no room beside the axes.
        add_named_legend(
            ax, handles, names, is_outside=is_new_figure, title=legend_title, handlelength=3
        )
        if is_new_figure:
            _widen_for_legend(ax, [*names, legend_title])
    add_footnotes(ax, notes)
    return ax


class _Intervals(NamedTuple):
    """Each field has a value for some rows of the table."""

    estimate: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, table: Table) -> _Intervals:
        intervals = cls(*table.tidy()[["estimate", "conf_low", "conf_high"]].to_numpy().T)
        if np.isnan(intervals.estimate).all():
            raise HetregError(
                "Every estimate in the table is NaN, so there is nothing to draw. Print the table "
                "to see why."
            )
        return intervals

    def take(self, rows: Ints) -> _Intervals:
        return _Intervals(self.estimate[rows], self.low[rows], self.high[rows])

    def with_ends(self, null_value: float | None) -> _Intervals:
        """With a finite stand-in for each infinite end, which matplotlib would leave out."""
        values = np.array(self)
        finite = values[np.isfinite(values)]
        if null_value is not None:  # an open interval must not seem to stop short of it
            finite = np.append(finite, null_value)

        overshoot = _OVERSHOOT * (np.ptp(finite) or 1.0)
        return _Intervals(*np.clip(values, finite.min() - overshoot, finite.max() + overshoot))


# The text


def _notes(drawing: Drawing, intervals: _Intervals) -> list[str]:
    notes = [*drawing.simultaneous_notes, f"Covariance: {drawing.covariance_name}"]
    if np.isinf(intervals).any():
        notes.append("An interval that reaches past all the others has no end on that side")
    return notes


def _label(ax: Axes, drawing: Drawing, constant_columns: Sequence[LabelColumn]) -> None:
    """The y axis says what is drawn, and the title gives what all the rows share."""
    estimand = safe_text(drawing.estimand, _MAX_HEADING_LENGTH)
    estimand_lines = textwrap.fill(f"{estimand},", _Y_LABEL_LINE_LENGTH)
    ax.set_ylabel(f"{estimand_lines}\nwith {drawing.intervals_text}")

    shared = [f"{column.name}: {level_texts(column.levels)[0]}" for column in constant_columns]
    if shared:
        title = safe_text("; ".join(shared), _MAX_HEADING_LENGTH)
        ax.set_title(textwrap.fill(title, _TITLE_LINE_LENGTH), size="medium")


def _widen_for_legend(ax: Axes, texts: Sequence[str]) -> None:
    """This must follow the x labels, which are wrapped to the width of the axes as they stand."""
    figure = ax.figure.figure
    longest = max(map(len, "\n".join(texts).splitlines()))
    legend_width = _WIDTH_OF_LEGEND_KEY + _INCHES_PER_CHARACTER * longest
    figure.set_figwidth(figure.get_figwidth() + legend_width)


def _figure_inches(
    x_axis: XAxis, names: Sequence[str], notes: Sequence[str]
) -> tuple[float, float]:
    """The size of a new figure, with no room yet beside the axes for a legend."""
    width = float(np.clip(_WIDTH_PER_LABEL * len(x_axis.levels), _MIN_WIDTH, _MAX_WIDTH))

    n_lines_of_legend = 1 + sum(len(name.splitlines()) for name in names)
    height = max(_MIN_HEIGHT, _HEIGHT_PER_LINE_OF_LEGEND * n_lines_of_legend)
    if sum(map(len, x_axis.levels)) > _CHARACTERS_ALONG_X:
        height += _HEIGHT_OF_CROWDED_LABELS
    return width, height + _HEIGHT_PER_CHARACTER_OF_NOTES * sum(map(len, notes))


# The drawing


def _lay_out_x(ax: Axes, x_axis: XAxis) -> Array:
    """Set up the x axis, and return the place of each level in matplotlib's own numbers."""
    lay_out_levels(ax, x_axis)
    places = np.asarray(ax.convert_xunits(x_axis.values), dtype=float)

    # Every level keeps its place, even if it has no estimate.
    ax.update_datalim([(place, 0) for place in places], updatey=False)
    if is_categorical(x_axis.values):
        ax.update_datalim(
            [(places.min() - _LABEL_PADDING, 0), (places.max() + _LABEL_PADDING, 0)], updatey=False
        )
    elif x_axis.values.dtype.kind == "f" and len(places) <= _MAX_BARS:
        _tick_each_number(ax, places)
    return places


def _tick_each_number(ax: Axes, places: Array) -> None:
    """A tick at each of a few numbers, such as the weeks of the visits, if their labels fit."""
    texts = value_texts([canonical_label(place) for place in places])
    share_per_label = (max(map(len, texts)) + 1) / _CHARACTERS_ALONG_X
    if (np.diff(places) >= share_per_label * np.ptp(places)).all():
        ax.set_xticks(places, [text.replace("-", "\N{MINUS SIGN}") for text in texts])


def _draw_lines(
    ax: Axes,
    places: Array,
    lines: Sequence[Line],
    intervals: _Intervals,
    is_band: bool,
    is_joined: bool,
) -> list[Line2D]:
    """Draw each line with its intervals, and return them for the legend."""
    shifts = np.zeros(len(lines)) if is_band else _dodges(places, len(lines))

    handles = []
    for i, line in enumerate(lines):
        x, of_line = places[line.places] + shifts[i], intervals.take(line.rows)
        colour = _COLOURS[i % len(_COLOURS)]
        marker = _MARKERS[i % len(_MARKERS)]
        line_style = _LINE_STYLES[i % len(_LINE_STYLES)] if is_joined else ""

        has_bar = np.ones(len(x), dtype=bool)
        has_marker = has_bar
        if is_band:
            ax.fill_between(x, of_line.low, of_line.high, color=colour, alpha=0.18, linewidth=0)
            has_bar = _stands_alone(of_line.low)
            has_marker = _stands_alone(of_line.estimate)
            if len(lines) > len(_LINE_STYLES):
                has_marker[:: max(len(x) // _MARKERS_PER_CURVE, 1)] = True

        if has_bar.any():
            ax.vlines(x[has_bar], of_line.low[has_bar], of_line.high[has_bar], color=colour)
        handles += ax.plot(
            x,
            of_line.estimate,
            color=colour,
            linestyle=line_style,
            marker=marker if has_marker.any() else "",
            markevery=has_marker.tolist(),
            markersize=5,
        )
    return handles


def _dodges(places: Array, n_lines: int) -> Array:
    """(n_lines,): how far each line is moved along x, so that no bar hides another."""
    spacing = _DODGE_PER_LINE * np.ptp(places)
    if len(places) > 1:
        spacing = min(spacing, _MAX_DODGE_IN_GAP * np.diff(np.sort(places)).min() / n_lines)
    return np.asarray(spacing * (np.arange(n_lines) - (n_lines - 1) / 2))


def _stands_alone(values: Array) -> Mask:
    """Which values have a gap on both sides, so that a line or a band would not show them."""
    is_present = np.pad(~np.isnan(values), 1)
    return np.asarray(is_present[1:-1] & ~is_present[:-2] & ~is_present[2:])
