"""The plot of the data against one column x, with the fitted line and its band.

The line is the fit's prediction for new rows in which x runs over a grid, and every other column
is *held* at one typical value.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, get_args

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.cautions import CautionCollector
from hetreg.checks import check_alpha, check_choice, short_repr
from hetreg.design.design import Design
from hetreg.design.design_info import DesignInfo
from hetreg.errors import HetregError, listing
from hetreg.estimators.solution import Solution
from hetreg.fit_parts import unpack_fit
from hetreg.formula.lags import lags_in
from hetreg.formula.roles import MatrixRole
from hetreg.formula.variable import column_names
from hetreg.inference.columns import is_factor, kept_column, repeat_to_frame
from hetreg.inference.fitted_response import outcome_read_by
from hetreg.inference.influence import known_error_variances
from hetreg.inference.naming import response_name
from hetreg.inference.population import commonest_level_of, population_weights, weighted_mean_of
from hetreg.inference.prediction import needs_weights, prediction_inputs
from hetreg.inference.prediction_interval import IntervalKind
from hetreg.report.plots import palette
from hetreg.report.plots.key import add_key
from hetreg.report.plots.marks import (
    MIN_DENSE_POINTS,
    XValues,
    as_numbers,
    draw_error_bars,
    draw_points,
    halo,
    is_categorical,
)
from hetreg.report.plots.point_weights import PointWeights
from hetreg.report.plots.residual_values import precisions_of
from hetreg.report.plots.thinning import thinning_remarks, vertices_to_draw
from hetreg.report.plots.wording import check_labels, title_of
from hetreg.report.plots.x_axis import canvas_for, lay_out, x_axis_of
from hetreg.result import Fit, Vcov
from hetreg.tables.labels import Labels, LabelsLike
from hetreg.tables.layout import caution_line
from hetreg.tables.names import Name, Phrase, level_name
from hetreg.tables.numbers import value_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_GRID_POINTS = 200  # enough for a curve to look smooth

# Numbers that the model treats as a factor get a point and a bar each, unless there are more of
# them than this, when the bars would crowd together.
_MAX_SEPARATE_VALUES = 12


def plot_fit(
    m: Fit,
    x: str,
    band: IntervalKind | None = "confidence",
    alpha: float = 0.05,
    vcov: Vcov | None = None,
    ax: Axes | None = None,
    *,
    labels: LabelsLike | None = None,
) -> Axes:
    """The response against one column, with the fitted line and a pointwise band.

    Along the line, other numbers are held at their means and factors at their commonest level.
    Weights that are made from the response, as ``"1/y^2"`` is, take it from the line.

    Points are sized by their weights, of whatever kind. Where the variances are known, from
    ``scale=`` or an `AdditiveVariance`, each has a bar of one standard deviation to either side.

    Parameters
    ----------
    x
        A column that the fit uses, however the formula transforms it.
    band
        ``"confidence"`` for the mean, ``"prediction"`` for a new response, or None. A fit with
        sampling weights has no prediction band.
    labels
        Text for the names of variables, levels, terms and effects, as in `Table.styled`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df, variance="~ log(x)")
    >>> hr.plot_fit(m, "x", band="prediction").get_ylabel()
    'y'
    """
    solution, _ = unpack_fit(m)
    alpha = check_alpha(alpha)
    if band is not None:
        band = check_choice(band, "band", get_args(IntervalKind))
    rows = solution.all_rows(needed_by="A plot")
    m = m.with_vcov(vcov)
    _check_can_draw(solution, x, band)

    # Only a prediction interval depends on the weights and the variance model.
    with_variance = band == "prediction"
    design_infos = _design_infos(solution, with_variance)
    uses_row_weights = with_variance and needs_weights(solution)
    outcome = _outcome_in_variance(solution) if with_variance else None
    held_values = {
        name: _typical_value(rows.design, name, design_infos)
        for name in _input_columns(solution, with_variance)
        if name not in (x, outcome)
    }

    names = Labels.checked(labels)
    x_axis = x_axis_of(rows, x, names)
    settings = _settings(held_values, rows.design, design_infos)
    check_labels(names, solution, [*x_axis.names, *settings])

    x_is_factor = is_factor(rows.design, x, design_infos)
    if uses_row_weights:
        grid = _grid_of_every_row(rows.design, x, x_axis.values)
    else:
        grid = _grid_over_range(rows.design, x, x_axis.values, x_is_factor)

    new_rows = repeat_to_frame({x: grid.column, **held_values}, len(grid.positions))
    with CautionCollector() as collector:
        if band is None:
            predictions = m.predict(new_rows).to_frame()
        else:
            predictions = m.predict_interval(new_rows, band, alpha, grid.weights)

    canvas = canvas_for(x_axis, ax)
    places = lay_out(canvas, x_axis)
    remarks = _draw_rows(canvas.ax, solution, rows.design, places)

    has_few_levels = x_is_factor and len(np.unique(grid.positions)) <= _MAX_SEPARATE_VALUES
    is_discrete = is_categorical(places) or has_few_levels
    grid_places = grid.positions if grid.rows is None else places[grid.rows]
    band_label = _band_label(band, alpha, m.cov_type)
    _draw_predictions(
        canvas.ax,
        grid_places,
        predictions,
        is_discrete,
        band_label,
        _band_edge(band, solution.n_rows),
    )

    notes = []
    if settings:
        held_at = listing([names.rename(setting) for setting in settings], limit=12)
        notes.append(f"The fit is shown at {held_at}.")
    if outcome is not None:
        notes.append(
            f"The band's variance takes {names.rename(Name(outcome))} from the fitted value."
        )
    notes += [caution_line(caution) for caution in (*m.cautions, *collector.cautions)]

    canvas.set_title(title_of(solution, names))
    canvas.set_y_label(names.rename(response_name(solution)))
    canvas.add_notes(notes)
    add_key(canvas, remarks, alone=f"{'Diamonds' if is_discrete else 'Line'}: the fitted mean")
    return canvas.ax


def _check_can_draw(solution: Solution, x: object, band: IntervalKind | None) -> None:
    if band is not None and solution.effects:
        raise HetregError(
            "A band needs the variance of each absorbed effect, which is not estimated. Pass "
            "band=None, or enter the effects as factor()."
        )

    if band == "prediction":
        solution.weighting.require_variance_model(
            needed_by="A prediction band", way_out="Use band='confidence', for the mean."
        )

    if lags := list(lags_in(solution.source.spec.regressors.all_variables)):
        raise HetregError(
            f"The points of a line have no neighbours in time, which {lags[0].label} needs. Make "
            "the lag a column, and fit again."
        )

    allowed = _input_columns(solution, with_variance=True)
    if not isinstance(x, str) or x not in allowed:
        raise HetregError(
            f"x must name a column that the fit uses ({listing(allowed)}); got {short_repr(x)}."
        )


# The new rows


def _input_columns(solution: Solution, with_variance: bool) -> list[str]:
    """The columns of the data that the mean of a new row depends on, and perhaps its variance."""
    spec = solution.source.spec
    variables = prediction_inputs(solution.design_info)

    if with_variance and spec.variance_terms is not None:
        variables += spec.variance_terms.variables
    if with_variance and spec.precision_weights is not None:
        variables.append(spec.precision_weights)
    return column_names(variables)


def _outcome_in_variance(solution: Solution) -> str | None:
    """The response's column, if a new row's variance is made from it. It then follows the line."""
    spec = solution.source.spec
    variables = [] if spec.variance_terms is None else list(spec.variance_terms.variables)
    if spec.precision_weights is not None and not needs_weights(solution):
        variables.append(spec.precision_weights)
    return outcome_read_by(spec, variables)


def _design_infos(solution: Solution, with_variance: bool) -> list[DesignInfo]:
    """How the fit coded its regressors, and perhaps the terms of its variance model too."""
    design_infos = solution.source.design_infos
    if with_variance:
        return list(design_infos.values())
    return [design_infos[MatrixRole.REGRESSORS]]


def _typical_value(design: Design, name: str, design_infos: Sequence[DesignInfo]) -> pd.Series:
    """A column's mean, or for a factor its commonest level, as a Series of one value."""
    weights = population_weights(design)
    if is_factor(design, name, design_infos):
        return commonest_level_of(design, name, weights)
    return weighted_mean_of(design, name, weights)


class _Grid(NamedTuple):
    """The values of x at which the line is predicted."""

    positions: XValues
    """As matplotlib is to draw them, sorted."""
    column: pd.Series
    """The same values as the formula is to read them, in the type of the data's column."""
    rows: Ints | None = None
    """A row of the data that has each value, unless they are even steps."""
    weights: Array | None = None
    """The weight of each new row, if it does not follow from the columns."""


def _grid_over_range(design: Design, x: str, observed: XValues, x_is_factor: bool) -> _Grid:
    """Even steps from the least x to the greatest. For a factor or dates, each distinct value."""
    if observed.dtype.kind == "f" and not x_is_factor:
        even_steps = np.linspace(observed.min(), observed.max(), _N_GRID_POINTS)
        return _Grid(even_steps, pd.Series(even_steps))

    distinct, first_rows = np.unique(observed, return_index=True)
    return _Grid(distinct, kept_column(design, x).series.iloc[first_rows], first_rows)


def _grid_of_every_row(design: Design, x: str, observed: XValues) -> _Grid:
    """Each row's x with its weight. Weights from outside the data are known for no other x."""
    order = np.argsort(observed)
    weights = np.ones(len(order)) if design.weights is None else design.weights[order]
    return _Grid(observed[order], kept_column(design, x).series.iloc[order], order, weights)


# Drawing


def _draw_rows(ax: Axes, solution: Solution, design: Design, x: XValues) -> list[str]:
    """The responses, with any known standard deviations. It returns the remarks on the points."""
    y = design.response
    weights = _point_weights(solution, design)
    drawn = draw_points(ax, x, y, area=weights.areas)

    if solution.known_scale is not None:
        sds = np.sqrt(known_error_variances(solution, needed_by="A plot"))
        draw_error_bars(ax, x[drawn], y[drawn], sds[drawn], label="± 1 known sd")
    return [*weights.remarks(), *thinning_remarks(len(drawn), len(y))]


def _point_weights(solution: Solution, design: Design) -> PointWeights:
    if solution.weighting.are_precisions:
        return PointWeights(precisions_of(solution), solution.weighting.kind)
    return PointWeights.of_population(design)


def _draw_predictions(
    ax: Axes,
    x: XValues,
    predictions: pd.DataFrame,
    is_discrete: bool,
    band_label: str | None,
    band_edge: str,
) -> None:
    """A line in a band, or for a discrete x a diamond on a bar at each. No label means no band."""
    from matplotlib.colors import to_rgba

    columns = ["fit"] if band_label is None else ["fit", "lower", "upper"]
    curves = predictions[columns].to_numpy().T
    drawn = vertices_to_draw(as_numbers(x), *curves)
    x, (mean, *limits) = x[drawn], curves[:, drawn]

    style = {"color": palette.FITTED, "label": "Fitted mean", "path_effects": halo(ax)}
    (line,) = ax.plot(x, mean, "D" if is_discrete else "-", markersize=5, **style)
    if band_label is None:
        return

    # It lies over the line, whose edge would otherwise hide a narrow band.
    style = {"label": band_label, "zorder": line.get_zorder() + 0.1}
    if is_discrete:
        ax.vlines(x, *limits, color=palette.FITTED, alpha=0.3, linewidth=12, **style)
    else:
        fill = to_rgba(palette.FITTED, 0.18)
        ax.fill_between(x, *limits, facecolor=fill, edgecolor=band_edge, linewidth=0.6, **style)


def _band_edge(band: IntervalKind | None, n_rows: int) -> str:
    """Its colour. In grey, only the darkest edge shows a wide band among dense points."""
    if band == "prediction" and n_rows >= MIN_DENSE_POINTS:
        return palette.ink()
    return palette.FITTED


def _band_label(band: IntervalKind | None, alpha: float, covariance_name: str) -> str | None:
    if band is None:
        return None

    label = f"{100 - 100 * alpha:g}% {band} interval"
    if band == "confidence":
        label += f" ({covariance_name})"
    return label


def _settings(
    held_values: Mapping[str, pd.Series], design: Design, design_infos: Sequence[DesignInfo]
) -> list[Phrase]:
    """Where each of the other columns is held, as in "g = b"."""
    settings = []
    for name, held in held_values.items():
        value = held.iloc[0]
        text = value_text(value)
        if is_factor(design, name, design_infos):
            text = level_name(value, text, name)
        settings.append(Phrase.of(Name(name), " = ", text))
    return settings
