"""The plot of a table of margins: its estimates and intervals along a visit or a number."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.cautions import CautionCollector, bearing_on
from hetreg.data.labels import canonical_label
from hetreg.errors import HetregError
from hetreg.report.plots.canvas import Canvas
from hetreg.report.plots.key import add_series_legend
from hetreg.report.plots.level_axis import lay_out_levels
from hetreg.report.plots.margin_lines import (
    Line,
    axis_of_column,
    column_along_x,
    level_names,
    split_into_lines,
)
from hetreg.report.plots.marks import draw_horizontal_rule, is_categorical
from hetreg.report.plots.palette import LINE_STYLES, look_of_series
from hetreg.report.plots.text import text_width
from hetreg.report.plots.wording import cautions_of_table
from hetreg.report.plots.x_axis import XAxis, canvas_for
from hetreg.tables.labels import Labels, LabelsLike
from hetreg.tables.layout import caution_line
from hetreg.tables.numbers import value_texts
from hetreg.tables.table import (
    ColumnRole,
    Drawing,
    EstimateTable,
    LabelColumn,
    Table,
    drawing_of,
    labels_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# Along more numbers or dates than this, the intervals are a band and not bars.
_MAX_BARS = 12
_MARKERS_PER_CURVE = 6

# Lines are set apart by this share of the x axis, but together by no more than this share of the
# least gap between two levels, so that each bar plainly belongs to its level.
_DODGE_PER_LINE = 0.025
_MAX_DODGE_IN_GAP = 0.5

# Numbers get a tick each if their labels fill no more than this share of the gaps between them.
_SHARE_FOR_TICK_LABEL = 0.75

# An interval with no end is drawn past all the others, by this share of their range.
_OVERSHOOT = 0.1


def plot_margins(table: Table, *, ax: Axes | None = None, labels: LabelsLike | None = None) -> Axes:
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
    labels
        As in `Table.styled`. They are added to any that the table was styled with.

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
    names = labels_of(table.styled(labels=labels))

    x_column = column_along_x(drawing.columns)
    others = [column for column in drawing.columns if column is not x_column]
    line_columns = [column for column in others if len(column.levels) > 1]
    with CautionCollector() as of_axis:
        x_order, x_axis = axis_of_column(x_column, names)
    lines = split_into_lines(x_column, x_order, line_columns, names)

    canvas = canvas_for(x_axis, ax)
    places = _lay_out_x(canvas, x_axis)
    is_band = not is_categorical(x_axis.values) and len(places) > _MAX_BARS
    is_joined = x_column.role is not ColumnRole.NAME

    drawable = intervals.with_ends(drawing.null_value)
    handles = _draw_lines(canvas.ax, places, lines, drawable, is_band, is_joined)
    if drawing.null_value is not None:
        draw_horizontal_rule(canvas.ax, drawing.null_value)

    _label(canvas, drawing, [column for column in others if len(column.levels) == 1], names)
    cautions = bearing_on(None, [*cautions_of_table(table), *of_axis.cautions])
    canvas.add_notes([*_notes(drawing, intervals), *map(caution_line, cautions)])

    legend_title = ", ".join(names.rename(column.name) for column in line_columns)
    add_series_legend(canvas, handles, [line.name for line in lines], legend_title)
    return canvas.ax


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


def _label(
    canvas: Canvas, drawing: Drawing, constant_columns: Sequence[LabelColumn], labels: Labels
) -> None:
    """The y axis says what is drawn, and the title gives what all the rows share."""
    canvas.set_y_label(f"{labels.rename(drawing.estimand)},", f"with {drawing.intervals_text}")

    shared = [
        f"{labels.rename(column.name)}: {labels.rename(level_names(column)[0])}"
        for column in constant_columns
    ]
    if shared:
        canvas.set_title("; ".join(shared))


# The drawing


def _lay_out_x(canvas: Canvas, x_axis: XAxis) -> Array:
    """Set up the x axis, and return the place of each level in matplotlib's own numbers."""
    ax = canvas.ax
    places = np.asarray(ax.convert_xunits(lay_out_levels(canvas, x_axis)), dtype=float)

    # Every level keeps its place, even if it has no estimate.
    ax.update_datalim([(place, 0) for place in places], updatey=False)
    if x_axis.values.dtype.kind == "f" and len(places) <= _MAX_BARS:
        _tick_each_number(canvas, places)
    return places


def _tick_each_number(canvas: Canvas, places: Array) -> None:
    """A tick at each of a few numbers, such as the weeks of the visits, if their labels fit."""
    texts = value_texts([canonical_label(place) for place in places])
    texts = [text.replace("-", "\N{MINUS SIGN}") for text in texts]

    share_per_label = text_width("\n".join(texts), "medium") / canvas.width
    if (_SHARE_FOR_TICK_LABEL * np.diff(places) >= share_per_label * np.ptp(places)).all():
        canvas.ax.set_xticks(places, texts)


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
        colour, marker, line_style = look_of_series(i)

        has_bar = np.ones(len(x), dtype=bool)
        has_marker = has_bar
        if is_band:
            ax.fill_between(x, of_line.low, of_line.high, color=colour, alpha=0.18, linewidth=0)
            has_bar = _stands_alone(of_line.low)
            has_marker = _stands_alone(of_line.estimate)
            if len(lines) > len(LINE_STYLES):
                has_marker[:: max(len(x) // _MARKERS_PER_CURVE, 1)] = True

        if has_bar.any():
            ax.vlines(x[has_bar], of_line.low[has_bar], of_line.high[has_bar], color=colour)
        handles += ax.plot(
            x,
            of_line.estimate,
            color=colour,
            linestyle=line_style if is_joined else "",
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
