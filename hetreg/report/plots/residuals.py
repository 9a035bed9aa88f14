"""Plots of the residuals: their trend, their variance, their influence and their variogram.

e is a row's residual, and h is its leverage. The fit gives a row of weight w the variance s²/w,
if w is a precision. Counts and sampling weights instead size the points and weight the smoothers.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import check_choice, check_whole
from hetreg.errors import HetregError
from hetreg.estimators.parametric_omega import correlation_of
from hetreg.estimators.solution import Solution
from hetreg.fit_parts import solution_with_residuals
from hetreg.formula.variable import column_names
from hetreg.inference import influence
from hetreg.inference.influence import RESIDUAL_KINDS, ResidualKind
from hetreg.options import PerRow
from hetreg.report.plots.canvas import (
    AxesArray,
    XValues,
    add_legend,
    draw_horizontal_zero,
    draw_points,
    draw_trend,
    get_axes,
    get_panels,
    is_categorical,
    residual_label,
    safe_labels,
    title_of,
)
from hetreg.report.plots.point_weights import PointWeights
from hetreg.report.plots.residual_values import known_sd, precisions_of, residuals_to_plot
from hetreg.report.plots.smoother import smooth, smooth_sd
from hetreg.report.plots.x_axis import get_axes_for, x_axis_of
from hetreg.result import Fit
from hetreg.structures.correlation.spatial import BoundSpatial
from hetreg.tables.numbers import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The size of each panel of `plot_residual_kinds`.
_PANEL_WIDTH_INCHES = 2.9
_PANEL_HEIGHT_INCHES = 3.4

# Where no two rows share an x, any variance is a function of x. One that changes direction more
# often than this is taken to depend on something else.
_MAX_TURNS_OF_A_CURVE = 4

_N_VARIOGRAM_POINTS = 200  # enough for the fitted curve to look smooth


# Trend


def plot_residuals(
    m: Fit, against: PerRow | None = None, kind: ResidualKind = "whitened", ax: Axes | None = None
) -> Axes:
    """Residuals with a smoother of their mean, and of one standard deviation to each side of 0.

    Counts and sampling weights size the points and weight the smoothers, and never scale the
    residuals. Under a known scale, dotted lines mark the standard deviation that it implies.

    Parameters
    ----------
    against
        Any per-row argument; by default, the fitted values.
    kind
        As for `Fit.residuals`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.plot_residuals(hr.fit("y ~ x", data=df), against="x").get_xlabel()
    'x'
    """
    solution = solution_with_residuals(m)
    kind = check_choice(kind, "kind", RESIDUAL_KINDS)
    rows = solution.all_rows(needed_by="A plot")

    x_axis = x_axis_of(rows, against)
    resid = residuals_to_plot(kind, rows)
    weights = PointWeights.of_population(rows.design)

    ax = get_axes_for(x_axis, ax)
    draw_points(ax, x_axis.values, resid, area=weights.areas)
    draw_horizontal_zero(ax)

    mean = smooth(x_axis.values, resid, weights.values)
    draw_trend(ax, mean.x, mean.y, "Mean", color="C3")

    # The legend skips a label that starts with _.
    sd = smooth_sd(x_axis.values, resid, weights.values)
    draw_trend(ax, sd.x, sd.y, "± 1 sd", color="C1", linestyle="--")
    draw_trend(ax, sd.x, -sd.y, "_lower", color="C1", linestyle="--")

    if (expected_sd := known_sd(solution, kind)) is not None:
        ax.axhline(expected_sd, label="± 1 sd at the known scale", color="0.2", linestyle=":")
        ax.axhline(-expected_sd, color="0.2", linestyle=":")

    ax.set(xlabel=x_axis.label, ylabel=residual_label(solution, kind), title=title_of(solution))
    add_legend(ax, weights.key(), markerscale=0.5)
    return ax


def plot_residual_kinds(
    m: Fit,
    against: PerRow | None = None,
    kinds: ResidualKind | Sequence[ResidualKind] = RESIDUAL_KINDS,
    ax: Axes | Sequence[Axes] | AxesArray | None = None,
) -> AxesArray:
    """`plot_residuals` for each kind, side by side. `ax` holds one Axes for each.

    Returns
    -------
    ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> len(hr.plot_residual_kinds(hr.fit("y ~ x", data=df, weights="1/x")))
    5
    """
    solution = solution_with_residuals(m)
    kinds = [check_choice(kind, "kinds", RESIDUAL_KINDS) for kind in np.atleast_1d(kinds).tolist()]
    if not kinds:
        raise HetregError("kinds is empty. Name at least one kind of residual.")

    inches = (_PANEL_WIDTH_INCHES * len(kinds), _PANEL_HEIGHT_INCHES)
    panels = get_panels(ax, len(kinds), inches)
    first_panel = panels[0]

    for panel, kind in zip(panels, kinds, strict=True):
        plot_residuals(m, against, kind, panel)
        panel.set(title=kind, ylabel="")
        _thin_numeric_ticks(panel)
        if panel is not first_panel:
            panel.get_legend().remove()

    first_panel.set_ylabel("Residual")
    if ax is None:  # a user's own figure keeps its title
        first_panel.figure.suptitle(title_of(solution))
    return panels


def _thin_numeric_ticks(panel: Axes) -> None:
    """Leave a narrow panel few enough x ticks to read, unless they are dates or levels."""
    from matplotlib.ticker import AutoLocator

    if type(panel.xaxis.get_major_locator()) is AutoLocator:
        panel.locator_params(axis="x", nbins=3)


# Variance


def plot_variance(m: Fit, against: PerRow | None = None, ax: Axes | None = None) -> Axes:
    """The variance that the fit gives each row, s²/w, over the squared residuals.

    A fit with sampling weights gives the rows no variance. Its line is the weighted mean of the
    squares, Σw·e²/(n − k) for weights of mean 1.

    Parameters
    ----------
    against
        Any per-row argument; by default, the variance model's covariate if it has just one, and
        otherwise the fitted values.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.plot_variance(hr.fit("y ~ x", data=df, variance="~ log(x)")).get_xlabel()
    'x'
    """
    solution = solution_with_residuals(m)
    rows = solution.all_rows(needed_by="A plot")
    if against is None:
        against = _only_variance_covariate(solution)
    x_axis = x_axis_of(rows, against)

    fitted_variance = solution.scale / precisions_of(solution)
    squared_resid = rows.resid**2
    weights = PointWeights.of_population(rows.design)

    ax = get_axes_for(x_axis, ax)
    draw_points(ax, x_axis.values, squared_resid, area=weights.areas, label="Squared residual")

    sd = smooth_sd(x_axis.values, rows.resid, weights.values)
    draw_trend(ax, sd.x, sd.y**2, "Smoother", color="C1", linestyle="--")
    _draw_fitted_variance(ax, x_axis.values, fitted_variance, _variance_label(solution))

    # On a square-root scale a few large squares do not flatten the rest.
    ax.set_yscale("function", functions=(_root_of_positive_part, np.square))
    ax.set_ylim(0, 1.1 * max(squared_resid.max(), fitted_variance.max()))
    ax.set(xlabel=x_axis.label, ylabel="Variance (square-root scale)", title=title_of(solution))
    add_legend(ax, weights.key(), markerscale=0.7)
    return ax


def _only_variance_covariate(solution: Solution) -> str | None:
    """The column that the variance model reads, or else the precisions, if there is just one."""
    spec = solution.source.spec
    if spec.variance_terms is not None:
        names = column_names(spec.variance_terms.variables)
    elif spec.precision_weights is not None:
        names = column_names([spec.precision_weights])
    else:
        names = []
    return names[0] if len(names) == 1 else None


def _variance_label(solution: Solution) -> str:
    if not solution.weighting.models_variance:
        return "Weighted mean square"
    if solution.known_scale is None or solution.estimator.estimates_weights:
        return "Fitted variance"
    return "Known variance"


def _draw_fitted_variance(ax: Axes, x: XValues, variance: Array, label: str) -> None:
    """A curve if the variance depends on x alone, and otherwise a cross for each row."""
    distinct_x, first_rows, codes = np.unique(x, return_index=True, return_inverse=True)
    variance_by_x = variance[first_rows]
    is_function_of_x = np.allclose(variance_by_x[codes], variance, atol=0)

    directions = np.sign(np.diff(variance_by_x))
    n_turns = np.count_nonzero(np.diff(directions))

    if is_function_of_x and (is_categorical(x) or n_turns <= _MAX_TURNS_OF_A_CURVE):
        draw_trend(ax, distinct_x, variance_by_x, label, color="C3")
    else:
        ax.scatter(x, variance, s=10, marker="x", linewidths=0.8, color="C3", label=label)


def _root_of_positive_part(values: Array) -> Array:
    """√max(v, 0). matplotlib applies a scale to margins and ticks too, which may be below 0."""
    return np.sqrt(np.maximum(values, 0))


# Influence


def plot_influence(m: Fit, label: int = 3, ax: Axes | None = None) -> Axes:
    """Standardized residuals against leverage, with area for Cook's distance.

    Counts and sampling weights shade the points. Under counts, each point is that of one copy.

    Parameters
    ----------
    label
        How many of the most influential rows to name.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> len(hr.plot_influence(hr.fit("y ~ x", data=df), label=2).texts)
    2
    """
    solution = solution_with_residuals(m)
    n_labelled = check_whole(label, "label")
    rows = solution.all_rows(needed_by="A plot")

    measures = influence.influence_measures(rows)
    leverage = measures["leverage"]
    std_resid = residuals_to_plot("standardized", rows)
    cooks_distance = np.nan_to_num(measures["cooks_distance"])  # it is NaN where h is 1
    max_distance = cooks_distance.max()
    weights = PointWeights.of_population(rows.design)

    ax = get_axes(ax)
    areas = 8 + 250 * cooks_distance / max_distance
    draw_points(ax, leverage, std_resid, area=areas, opacity=weights.opacities)
    draw_horizontal_zero(ax)
    ax.axvline(
        2 * rows.total(leverage) / solution.nobs,
        color="C1",
        linestyle="--",
        linewidth=1,
        label="Twice the mean leverage",
    )

    most_influential = np.argsort(-cooks_distance)[:n_labelled]
    row_labels = safe_labels(rows.design.rows.index[most_influential], max_length=24)
    for i, row_label in zip(most_influential, row_labels, strict=True):
        ax.annotate(
            row_label,
            xy=(leverage[i], std_resid[i]),
            xytext=(0, 9),
            textcoords="offset points",
            ha="center",
            size=8,
        )

    ax.margins(0.07)
    ax.set(xlabel="Leverage", ylabel="Standardized residual", title=title_of(solution))
    legend_title = f"Area: Cook's distance, up to {max_distance:.2g}"
    if shade_key := weights.key(shown_by="Shade"):
        legend_title += f"\n{shade_key}"
    add_legend(ax, legend_title)
    return ax


# Spatial correlation


def plot_variogram(m: Fit, ax: Axes | None = None) -> Axes:
    """The empirical semivariogram of a `Spatial` fit's residuals, and the fitted one.

    Each point is half the mean squared difference of e·√w, over the pairs of rows in one bin of
    distance. The curve is s²·(1 − ρ(d)), where ρ(d) is the fitted correlation at distance d.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df, correlation=hr.Spatial(["t"]))
    >>> hr.plot_variogram(m).get_xlabel()
    'Distance'
    """
    solution = solution_with_residuals(m)
    spatial = correlation_of(solution.whitener)
    if not isinstance(spatial, BoundSpatial):
        raise HetregError("plot_variogram needs a fit with correlation=Spatial(...).")
    rows = solution.all_rows(needed_by="A plot")

    weighted_resid = rows.resid * np.sqrt(influence.weights(rows))
    empirical = spatial.variogram(weighted_resid)

    params = m.correlation_params
    grid = np.linspace(0, 1.05 * empirical.distances.max(), _N_VARIOGRAM_POINTS)
    fitted_semivariances = m.scale * (1 - spatial.correlation(params.to_numpy(), grid))
    params_text = ", ".join(f"{name} {number(value, digits=3)}" for name, value in params.items())

    ax = get_axes(ax)
    areas = 12 + 70 * empirical.n_pairs / empirical.n_pairs.max()
    ax.scatter(
        empirical.distances, empirical.semivariances, s=areas, label="Residuals (area: pairs)"
    )
    ax.plot(grid, fitted_semivariances, color="C3", label=f"Fitted {spatial.model}: {params_text}")

    ax.set(xlabel="Distance", ylabel="Semivariance", title=title_of(solution))
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.legend(frameon=False, loc="lower right")
    return ax
