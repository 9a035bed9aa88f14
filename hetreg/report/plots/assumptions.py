"""Plots of what a likelihood assumes of the whitened errors: that they are normal and uncorrelated.

Φ is the standard normal distribution function, and scipy's `ndtri` is its inverse, Φ⁻¹.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtri

from hetreg.arrays import Array, Ints
from hetreg.cautions import CautionCollector, warn
from hetreg.checks import check_choice, check_whole
from hetreg.data.rows import Rows
from hetreg.design.dependence import Clustered, Dependence, Serial
from hetreg.design.lag_checks import check_lags_beside
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.fit_parts import solution_with_residuals, unpack_fit
from hetreg.formula.arguments import bind_argument, bind_grouping
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import Timeline, timeline
from hetreg.formula.variable import Variable
from hetreg.inference.influence import RESIDUAL_KINDS, ResidualKind
from hetreg.inference.naming import variable_name
from hetreg.options import PerRow
from hetreg.report.plots import palette
from hetreg.report.plots.canvas import Canvas, get_canvas
from hetreg.report.plots.key import add_key
from hetreg.report.plots.marks import MAX_OPACITY, draw_horizontal_rule, draw_points, draw_spans
from hetreg.report.plots.normal_quantiles import (
    Line,
    Ranks,
    normal_quantiles,
    order_statistic_band,
    quartile_line,
)
from hetreg.report.plots.point_weights import PointWeights
from hetreg.report.plots.residual_values import known_sd, residuals_to_plot, robustness_notes
from hetreg.report.plots.thinning import thinning_remarks
from hetreg.report.plots.wording import check_labels, residual_label, title_of
from hetreg.result import Fit
from hetreg.tables.labels import Labels, LabelsLike
from hetreg.tables.layout import caution_line
from hetreg.tables.names import Phrase

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND_STYLE = {"color": palette.GUIDE, "alpha": 0.2, "linewidth": 0, "zorder": 0}
_ACF_BAND_LABEL = "95% pointwise, for no correlation"

QQ_LINE_ALONE = "Line: through the quartiles"
"""The key under sampling weights, where there is no band and no known scale."""


# Normality


def plot_qq(
    m: Fit,
    kind: ResidualKind = "standardized",
    ax: Axes | None = None,
    *,
    labels: LabelsLike | None = None,
) -> Axes:
    """Sorted residuals against normal quantiles, with a line through the quartiles.

    Under a known scale, the line has that scale and goes through 0. Under counts, a row's point is
    on a bar that spans its copies. Under sampling weights, the quantiles are weighted, and there is
    no band.

    Parameters
    ----------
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
    >>> hr.plot_qq(hr.fit("y ~ x", data=df, weights="1/x")).get_xlabel()
    'Normal quantile'
    """
    solution = solution_with_residuals(m)
    kind = check_choice(kind, "kind", RESIDUAL_KINDS)
    rows = solution.all_rows(needed_by="A plot")

    names = Labels.checked(labels)
    check_labels(names, solution)
    with CautionCollector() as collector:
        resid = residuals_to_plot(kind, rows)
    if np.isfinite(resid).sum() < 2:
        raise HetregError(f"There are too few {kind} residuals to plot. Use kind='whitened'.")

    canvas = get_canvas(ax)
    expected_sd = known_sd(solution, kind)
    remarks = draw_qq(canvas, rows, resid, expected_sd)

    canvas.set_title(title_of(solution, names))
    canvas.set_y_label(residual_label(solution, kind))
    canvas.add_notes([*robustness_notes(solution, [kind]), *map(caution_line, collector.cautions)])
    add_key(canvas, remarks, alone=QQ_LINE_ALONE)
    return canvas.ax


def draw_qq(canvas: Canvas, rows: FittedRows, resid: Array, expected_sd: float | None) -> list[str]:
    """The (n,) residuals with the line and its band. It returns the remarks on the points."""
    weighting = rows.design.spec.weighting
    finite = np.flatnonzero(np.isfinite(resid))
    order = finite[np.argsort(resid[finite])]
    sorted_resid = resid[order]
    weights = PointWeights.of_population(rows.design).take(order)
    ranks = Ranks.of(np.ones(len(order)) if weights.values is None else weights.values)
    quantiles = normal_quantiles(ranks.middle, ranks.n)

    if expected_sd is not None:
        line, line_label = Line(intercept=0, slope=expected_sd), "The known scale"
    else:
        line = quartile_line(sorted_resid, ranks, are_copies=weighting.counts_rows)
        line_label = "Through the quartiles"

    # Lone points in the tails matter, so none is made faint.
    ax = canvas.ax
    drawn = draw_points(ax, quantiles, sorted_resid, area=weights.areas, opacity=MAX_OPACITY)

    line_ends = quantiles[[0, -1]]
    if weighting.counts_rows:
        first, last = (normal_quantiles(end, ranks.n) for end in ranks)
        draw_spans(ax, sorted_resid[drawn], first[drawn], last[drawn])
        line_ends = np.array([first[0], last[-1]])
    ax.plot(line_ends, line.at(line_ends), color=palette.FITTED, linewidth=1.2, label=line_label)

    # The band is for observations that are drawn alike, which those of a survey are not.
    if weighting.models_variance:
        band = order_statistic_band(ranks.n)
        ax.fill_between(
            band.quantiles,
            line.at(band.lower),
            line.at(band.upper),
            label="95% pointwise, for normal errors",
            **_BAND_STYLE,
        )

    canvas.set_x_label("Normal quantile")
    return [*weights.remarks(), *thinning_remarks(len(drawn), len(order))]


# Autocorrelation


def plot_acf(
    m: Fit,
    lags: int | None = None,
    kind: ResidualKind = "whitened",
    time: PerRow | None = None,
    groups: PerRow | None = None,
    ax: Axes | None = None,
    *,
    labels: LabelsLike | None = None,
) -> Axes:
    """The residuals' autocorrelation at each lag, from the pairs so far apart within a group.

    The band is ±1.96 over the root of the number of pairs at that lag.

    Parameters
    ----------
    lags
        The longest; by default 10·log₁₀ n, or what the longest series allows.
    kind
        As for `Fit.residuals`. ``"response"`` shows the correlation that whitening is to remove.
    time, groups
        By default, the fit's own; and without a time, the order of the data.
    labels
        Text for the names of variables, levels, terms and effects, as in `Table.styled`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.plot_acf(hr.fit("y ~ x", data=df, correlation=hr.AR1(time="t"))).get_xlabel()
    'Lag, in steps of t'
    """
    solution = solution_with_residuals(m)
    kind = check_choice(kind, "kind", RESIDUAL_KINDS)
    fitted_rows = solution.all_rows(needed_by="A plot")
    solution, covariance = unpack_fit(m)
    solution.weighting.require_single_rows(needed_by="plot_acf")

    with CautionCollector() as collector:
        series = _series_to_plot(covariance.dependence, fitted_rows.design.rows, time, groups)
        if series.groups is not None:
            cautions = solution.cautions + covariance.cautions
            check_lags_beside(fitted_rows.design, series.groups, cautions)
        if covariance.dependence.effects:
            warn(
                "demeaned-residuals",
                "Absorbed effects make the residuals of a level negatively correlated.",
            )
        rows_in_time = timeline(fitted_rows.design.rows, series.time, series.groups)
        resid = residuals_to_plot(kind, fitted_rows)

    names = Labels.checked(labels)
    lag_label = _lag_label(series)
    check_labels(names, solution, [lag_label])

    each_lag = np.arange(1, _last_lag(lags, solution.ls.n, rows_in_time) + 1)
    canvas = get_canvas(ax)
    _draw_correlogram(canvas.ax, each_lag, _correlogram(resid, rows_in_time, each_lag))

    canvas.set_title(title_of(solution, names))
    canvas.set_x_label(names.rename(lag_label))
    canvas.set_y_label(f"Autocorrelation of the {residual_label(solution, kind).lower()}s")
    canvas.add_notes([*robustness_notes(solution, [kind]), *map(caution_line, collector.cautions)])
    add_key(canvas, alone=f"Band: {_ACF_BAND_LABEL}")
    return canvas.ax


def _draw_correlogram(ax: Axes, each_lag: Ints, acf: _Correlogram) -> None:
    ax.vlines(each_lag, 0, acf.estimates, color=palette.DATA)
    ax.plot(each_lag, acf.estimates, "o", color=palette.DATA, markersize=4)
    draw_horizontal_rule(ax)
    ax.bar(
        each_lag,
        height=2 * acf.limits,
        width=1,
        bottom=-acf.limits,
        label=_ACF_BAND_LABEL,
        **_BAND_STYLE,
    )

    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.use_sticky_edges = False  # or else no margin would be left under the bars
    ax.margins(y=0.1)


class _Correlogram(NamedTuple):
    """One value for each lag. Both are NaN at a lag that has no pairs."""

    estimates: Array
    limits: Array
    """Without correlation, an estimate lies within ± its limit about 95% of the time."""


def _correlogram(resid: Array, rows_in_time: Timeline, each_lag: Ints) -> _Correlogram:
    """The autocorrelations of the centred (n,) residuals e, with the limits Φ⁻¹(0.975)/√pairs.

    For one series with no gaps, each is Σ e_t·e_{t+lag} / Σe². `Timeline.autocorrelation` says how
    that is scaled for gaps and panels. A NaN residual, as on a row of leverage 1, counts as 0.
    """
    resid = np.nan_to_num(resid)
    resid = resid / np.abs(resid).max()  # so that no square overflows or underflows
    centred = resid - resid.mean()

    by_lag = [rows_in_time.autocorrelation(centred, lag) for lag in each_lag.tolist()]
    estimates, n_pairs = np.array(by_lag).T

    limits = ndtri(0.975) / np.sqrt(np.where(n_pairs > 0, n_pairs, np.nan))
    return _Correlogram(estimates, limits)


def _series_to_plot(
    dependence: Dependence, rows: Rows, time: PerRow | None, groups: PerRow | None
) -> Serial:
    """The time and groups that the user gave, or else those of the fit."""
    if time is None:
        time_variable = dependence.time
    else:
        time_variable = bind_argument(time, "time", Scope(rows.table))

    if groups is None:
        groups_variable = _groups_of_fit(dependence)
    else:
        groups_variable = bind_grouping(groups, "groups", Scope(rows.table))

    return Serial(time_variable, groups_variable)


def _groups_of_fit(dependence: Dependence) -> Variable | None:
    """The groups of the fit's series, or else of its correlation, or else its one-way clusters."""
    if dependence.series_groups is not None:
        return dependence.series_groups
    if dependence.modelled_groups is not None:
        return dependence.modelled_groups

    allowed = dependence.allowed
    if isinstance(allowed, Clustered) and len(allowed.ways) == 1:
        return allowed.ways[0]
    return None


def _last_lag(lags: int | None, n: int, rows_in_time: Timeline) -> int:
    """The user's `lags`, checked, or else its default."""
    longest_possible = int(rows_in_time.group_spans.max())
    if longest_possible == 0:
        raise HetregError("Every group has one row, so there are no lags. Check groups=.")

    if lags is None:
        return min(int(10 * np.log10(n)), longest_possible)

    lags = check_whole(lags, "lags", least=1)
    if lags > longest_possible:
        raise HetregError(
            f"lags must be at most {longest_possible:,}, the length of the longest series."
        )
    return lags


def _lag_label(series: Serial) -> Phrase:
    if series.time is None:
        parts = ["Lag, in rows"]
    else:
        parts = ["Lag, in steps of ", variable_name(series.time)]

    if series.groups is not None:
        parts += [", within ", variable_name(series.groups)]
    return Phrase.of(*parts)
