"""Plots of the residuals: their trend, their variance, their influence and their variogram.

e is a row's residual, and h is its leverage. The fit gives a row of weight w the variance s²/w,
if w is a precision. Counts and sampling weights instead size the points and weight the smoothers.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import CautionCollector
from hetreg.checks import check_choice, check_whole
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.parametric_omega import correlation_of
from hetreg.estimators.solution import Solution
from hetreg.fit_parts import solution_with_residuals
from hetreg.formula.variable import column_names
from hetreg.inference import influence
from hetreg.inference.influence import RESIDUAL_KINDS, ResidualKind
from hetreg.options import PerRow
from hetreg.report.plots import palette
from hetreg.report.plots.canvas import AxesArray, Canvas, finish_panels, get_canvas, get_panels
from hetreg.report.plots.key import add_key, clear_strip
from hetreg.report.plots.marks import (
    XValues,
    as_numbers,
    draw_horizontal_rule,
    draw_points,
    draw_second_trend,
    draw_trend,
    draw_upright,
    halo,
    is_categorical,
    is_rasterized,
)
from hetreg.report.plots.point_weights import PointWeights
from hetreg.report.plots.residual_values import (
    known_sd,
    precisions_of,
    residuals_to_plot,
    robustness_notes,
)
from hetreg.report.plots.row_names import name_points
from hetreg.report.plots.smoother import smooth, smooth_sd
from hetreg.report.plots.thinning import points_to_draw, thinning_remarks
from hetreg.report.plots.wording import check_labels, residual_label, title_of
from hetreg.report.plots.x_axis import XAxis, canvas_for, lay_out, x_axis_of
from hetreg.result import Fit
from hetreg.structures.correlation.spatial import BoundSpatial
from hetreg.tables.labels import Labels, LabelsLike
from hetreg.tables.layout import caution_line
from hetreg.tables.numbers import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The size of each panel of `plot_residual_kinds`.
_PANEL_WIDTH_INCHES = 2.9
_PANEL_HEIGHT_INCHES = 3.4

# Where no two rows share an x, any variance is a function of x. One that changes direction more
# often than this is taken to depend on something else.
_MAX_TURNS_OF_A_CURVE = 4

_MAX_VARIANCE_TICKS = 8

_KNOWN_SD_LABEL = "± 1 sd at the known scale"

# In square points: the area for a Cook's distance of 0, and what the greatest adds to it.
_LEAST_INFLUENCE_AREA = 8
_ADDED_INFLUENCE_AREA = 200

_N_VARIOGRAM_POINTS = 200  # enough for the fitted curve to look smooth


# Trend


def plot_residuals(
    m: Fit,
    against: PerRow | None = None,
    kind: ResidualKind = "whitened",
    ax: Axes | None = None,
    *,
    labels: LabelsLike | None = None,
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
    labels
        Text for the names of variables, levels, terms and effects, as in `Table.styled`.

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

    names = Labels.checked(labels)
    x_axis = x_axis_of(rows, against, names)
    check_labels(names, solution, x_axis.names)
    with CautionCollector() as collector:
        resid = residuals_to_plot(kind, rows)

    canvas = canvas_for(x_axis, ax)
    remarks = draw_residuals(canvas, rows, x_axis, resid, known_sd(solution, kind))

    canvas.set_title(title_of(solution, names))
    canvas.set_y_label(residual_label(solution, kind))
    canvas.add_notes([*robustness_notes(solution, [kind]), *map(caution_line, collector.cautions)])
    add_key(canvas, remarks)
    return canvas.ax


def draw_residuals(
    canvas: Canvas, rows: FittedRows, x_axis: XAxis, resid: Array, expected_sd: float | None
) -> list[str]:
    """The (n,) residuals with their smoothers. It returns the remarks on the points."""
    ax = canvas.ax
    x = lay_out(canvas, x_axis)
    weights = PointWeights.of_population(rows.design)

    drawn = draw_points(ax, x, resid, area=weights.areas)
    draw_horizontal_rule(ax)

    mean = smooth(x, resid, weights.values)
    draw_trend(canvas, mean.x, mean.y, "Mean")

    # The legend skips a label that starts with _.
    sd = smooth_sd(x, resid, weights.values)
    draw_second_trend(canvas, sd.x, sd.y, "± 1 sd")
    draw_second_trend(canvas, sd.x, -sd.y, "_lower")

    if expected_sd is not None:
        style = {"color": palette.ink(), "linestyle": ":", "path_effects": halo(ax)}
        ax.axhline(expected_sd, label=_KNOWN_SD_LABEL, **style)
        ax.axhline(-expected_sd, **style)
    return [*weights.remarks(), *thinning_remarks(len(drawn), len(resid))]


def plot_residual_kinds(
    m: Fit,
    against: PerRow | None = None,
    kinds: ResidualKind | Sequence[ResidualKind] = RESIDUAL_KINDS,
    ax: Axes | Sequence[Axes] | AxesArray | None = None,
    *,
    labels: LabelsLike | None = None,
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

    rows = solution.all_rows(needed_by="A plot")
    names = Labels.checked(labels)
    x_axis = x_axis_of(rows, against, names)
    check_labels(names, solution, x_axis.names)
    with CautionCollector() as collector:
        resids = [residuals_to_plot(kind, rows) for kind in kinds]

    inches = (x_axis.width_inches(_PANEL_WIDTH_INCHES, len(kinds)), _PANEL_HEIGHT_INCHES)
    panels = get_panels(ax, (1, len(kinds)), inches)

    notes = []
    for panel, kind, resid in zip(panels, kinds, resids, strict=True):
        notes += draw_residuals(panel, rows, x_axis, resid, known_sd(solution, kind))
        panel.set_title(kind)

    # The legend is the first panel's, which may lack lines that the others have.
    first_has_sd, *others_have_sd = (known_sd(solution, kind) is not None for kind in kinds)
    if any(others_have_sd) and not first_has_sd:
        notes.append(f"Dotted lines: {_KNOWN_SD_LABEL}")
    notes += [*robustness_notes(solution, kinds), *map(caution_line, collector.cautions)]

    panels[0].set_y_label("Residual")
    axes = finish_panels(panels, title_of(solution, names), notes)
    add_key(panels[0])
    for panel in panels[1:]:  # so that equal residuals look equal
        clear_strip(panel, panels[0].height_of_key)
    return axes


# Variance


def plot_variance(
    m: Fit,
    against: PerRow | None = None,
    ax: Axes | None = None,
    *,
    labels: LabelsLike | None = None,
) -> Axes:
    """The variance that the fit gives each row, s²/w, over the squared residuals.

    A fit with sampling weights gives the rows no variance. Its line is the weighted mean of the
    squares, Σw·e²/(n − k) for weights of mean 1.

    Parameters
    ----------
    against
        Any per-row argument; by default, the variance model's covariate if it has just one, and
        otherwise the fitted values.
    labels
        Text for the names of variables, levels, terms and effects, as in `Table.styled`.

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

    names = Labels.checked(labels)
    x_axis = x_axis_of(rows, against, names)
    check_labels(names, solution, x_axis.names)

    fitted_variance = solution.scale / precisions_of(solution)
    squared_resid = rows.resid**2
    weights = PointWeights.of_population(rows.design)

    canvas = canvas_for(x_axis, ax)
    x = lay_out(canvas, x_axis)
    areas = weights.areas
    drawn = points_to_draw(as_numbers(x), np.abs(rows.resid), areas)  # as the axis spaces them
    draw_points(canvas.ax, x, squared_resid, area=areas, label="Squared residual", drawn=drawn)

    sd = smooth_sd(x, rows.resid, weights.values)
    draw_second_trend(canvas, sd.x, sd.y**2, "Smoother")
    _draw_fitted_variance(canvas, x, fitted_variance, _variance_label(solution))
    _set_root_scale(canvas.ax, greatest=max(squared_resid.max(), fitted_variance.max()))

    canvas.set_title(title_of(solution, names))
    canvas.set_y_label("Variance (square-root scale)")
    add_key(canvas, [*weights.remarks(), *thinning_remarks(len(drawn), len(x))])
    return canvas.ax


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


def _draw_fitted_variance(canvas: Canvas, x: XValues, variance: Array, label: str) -> None:
    """A curve if the variance depends on x alone, and otherwise a cross for each row."""
    distinct_x, first_rows, codes = np.unique(x, return_index=True, return_inverse=True)
    variance_by_x = variance[first_rows]
    is_function_of_x = np.allclose(variance_by_x[codes], variance, atol=0)

    directions = np.sign(np.diff(variance_by_x))
    n_turns = np.count_nonzero(np.diff(directions))

    if is_function_of_x and (is_categorical(x) or n_turns <= _MAX_TURNS_OF_A_CURVE):
        draw_trend(canvas, distinct_x, variance_by_x, label)
        return

    drawn = points_to_draw(as_numbers(x), np.sqrt(variance))
    canvas.ax.scatter(
        x[drawn],
        variance[drawn],
        s=10,
        marker="x",
        linewidths=0.8,
        color=palette.FITTED,
        label=label,
        rasterized=is_rasterized(len(drawn)),
    )


def _set_root_scale(ax: Axes, greatest: float) -> None:
    """On a square-root scale a few large squares do not flatten the rest."""
    from matplotlib.ticker import MaxNLocator

    top = 1.1 * greatest
    ax.set_yscale("function", functions=(_root_of_positive_part, np.square))

    # Even steps would crowd together at the top, so the ticks are the squares of round numbers.
    roots = MaxNLocator(_MAX_VARIANCE_TICKS, steps=[1, 2, 5, 10]).tick_values(0, np.sqrt(top))
    ax.set_yticks(roots**2)
    ax.set_ylim(0, top)


def _root_of_positive_part(values: Array) -> Array:
    """√max(v, 0). matplotlib applies a scale to margins and ticks too, which may be below 0."""
    return np.sqrt(np.maximum(values, 0))


# Influence


def plot_influence(
    m: Fit, label: int = 3, ax: Axes | None = None, *, labels: LabelsLike | None = None
) -> Axes:
    """Standardized residuals against leverage, with area for Cook's distance.

    Counts and sampling weights shade the points. Under counts, each point is that of one copy.

    Parameters
    ----------
    label
        How many of the most influential rows to name.
    labels
        Text for the names of variables, levels, terms and effects, as in `Table.styled`.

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

    names = Labels.checked(labels)
    check_labels(names, solution)
    with CautionCollector() as collector:
        points = Influence.of(rows)

    canvas = get_canvas(ax)
    remarks = draw_influence(canvas, rows, points)

    canvas.set_title(title_of(solution, names))
    notes = robustness_notes(solution, ["standardized"])
    canvas.add_notes([*notes, *map(caution_line, collector.cautions)])
    add_key(canvas, remarks)
    name_most_influential(canvas, rows, points, n_labelled)
    return canvas.ax


class Influence(NamedTuple):
    """Each is (n,). The last two are NaN where h is 1."""

    leverage: Array
    std_resid: Array
    cooks_distance: Array

    @classmethod
    def of(cls, rows: FittedRows) -> Influence:
        measures = influence.influence_measures(rows)
        std_resid = residuals_to_plot("standardized", rows)
        return cls(measures["leverage"], std_resid, measures["cooks_distance"])

    @property
    def greatest_distance(self) -> float:
        return float(np.nan_to_num(self.cooks_distance).max())

    @property
    def areas(self) -> Array:
        shares = np.nan_to_num(self.cooks_distance) / (self.greatest_distance or 1.0)
        return np.asarray(_LEAST_INFLUENCE_AREA + _ADDED_INFLUENCE_AREA * shares)

    def most_influential(self, n_rows: int) -> Ints:
        """The positions of so many rows, from the greatest Cook's distance down."""
        has_distance = np.flatnonzero(np.isfinite(self.cooks_distance))
        return np.asarray(has_distance[np.argsort(-self.cooks_distance[has_distance])[:n_rows]])


def draw_influence(canvas: Canvas, rows: FittedRows, points: Influence) -> list[str]:
    """The points and the labels of both axes. It returns the remarks on the points."""
    ax = canvas.ax
    weights = PointWeights.of_population(rows.design)
    drawn = draw_points(
        ax,
        points.leverage,
        points.std_resid,
        area=points.areas,
        opacity=weights.opacities,
        label=f"Area: Cook's distance, up to {points.greatest_distance:.2g}",
    )
    draw_horizontal_rule(ax)

    mean_leverage = np.average(points.leverage, weights=rows.design.counts)
    style = {"color": palette.ink(), "linestyle": "--", "linewidth": 1}
    draw_upright(canvas, float(2 * mean_leverage), label="Twice the mean leverage", **style)

    ax.margins(0.07)
    canvas.space_x_ticks()
    canvas.set_x_label("Leverage")
    canvas.set_y_label("Standardized residual")
    return [*weights.remarks("Shade"), *thinning_remarks(len(drawn), len(points.leverage))]


def name_most_influential(canvas: Canvas, rows: FittedRows, points: Influence, n_rows: int) -> None:
    """This must follow the key, which changes where the points lie."""
    named = points.most_influential(n_rows)
    x, y = points.leverage[named], points.std_resid[named]
    name_points(canvas, rows.design.rows.index[named], x, y, points.areas[named])


# Spatial correlation


def plot_variogram(m: Fit, ax: Axes | None = None, *, labels: LabelsLike | None = None) -> Axes:
    """The empirical semivariogram of a `Spatial` fit's residuals, and the fitted one.

    Each point is half the mean squared difference of e·√w, over the pairs of rows in one bin of
    distance. The curve is s²·(1 − ρ(d)), where ρ(d) is the fitted correlation at distance d.

    Parameters
    ----------
    labels
        Text for the names of variables, levels, terms and effects, as in `Table.styled`.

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

    names = Labels.checked(labels)
    check_labels(names, solution)

    weighted_resid = rows.resid * np.sqrt(influence.weights(rows))
    empirical = spatial.variogram(weighted_resid)

    params = m.correlation_params
    grid = np.linspace(0, 1.05 * empirical.distances.max(), _N_VARIOGRAM_POINTS)
    fitted_semivariances = m.scale * (1 - spatial.correlation(params.to_numpy(), grid))
    params_text = ", ".join(f"{name} {number(value, digits=3)}" for name, value in params.items())

    canvas = get_canvas(ax)
    canvas.ax.scatter(
        empirical.distances,
        empirical.semivariances,
        s=12 + 70 * empirical.n_pairs / empirical.n_pairs.max(),
        color=palette.DATA,
        label="Residuals (area: pairs)",
    )
    draw_trend(canvas, grid, fitted_semivariances, f"Fitted {spatial.model}: {params_text}")

    canvas.ax.set(xlim=(0, None), ylim=(0, None))
    canvas.space_x_ticks()
    canvas.set_title(title_of(solution, names))
    canvas.set_x_label("Distance")
    canvas.set_y_label("Semivariance")
    add_key(canvas)
    return canvas.ax
