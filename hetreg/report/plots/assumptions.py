"""Plots of what a likelihood assumes of the whitened errors: normal, and uncorrelated."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri

from hetreg.cautions import CautionCollector, warn
from hetreg.checks import check_choice, check_whole
from hetreg.data.rows import Rows
from hetreg.design.dependence import (
    Dependence,
)
from hetreg.errors import HetregError
from hetreg.formula.arguments import bind_argument, bind_grouping
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import Timeline, timeline
from hetreg.inference import describe, influence
from hetreg.report.plots.canvas import axes, footnote, guide, literal, points, residual_name
from hetreg.result import Fit, solution_with_residuals, unpack_fit

_BAND = {"color": "0.5", "alpha": 0.2, "linewidth": 0, "zorder": 0}


def plot_qq(m: Fit, kind: str = "standardized", ax: Any = None) -> Any:
    """Sorted residuals against normal quantiles, with a line through the quartiles.

    Parameters
    ----------
    kind
        As for `Fit.residuals`.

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
    solution, kind = (
        solution_with_residuals(m),
        check_choice(kind, "kind", influence.RESIDUAL_KINDS),
    )
    resid = influence.residuals(kind, solution.all_rows("A plot"))
    resid = np.sort(resid[np.isfinite(resid)])
    if (n := len(resid)) < 2:
        raise HetregError(f"There are too few {kind} residuals to plot. Use kind='whitened'.")
    ranks, offset = np.arange(1, n + 1), 3 / 8 if n <= 10 else 1 / 2  # as R's ppoints
    normal = ndtri((ranks - offset) / (n + 1 - 2 * offset))
    low, high = np.quantile(resid, [0.25, 0.75])
    centre, slope = (low + high) / 2, (high - low) / (2 * ndtri(0.75))
    some = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], 200)))
    ends = (ndtri(betaincinv(ranks[some], n + 1 - ranks[some], p)) for p in (0.025, 0.975))
    ax = axes(ax)
    points(ax, normal, resid, alpha=0.8)
    ax.plot(normal[[0, -1]], centre + slope * normal[[0, -1]], color="C3", linewidth=1)
    label = "95% pointwise, for normal errors"
    ax.fill_between(normal[some], *(centre + slope * end for end in ends), label=label, **_BAND)
    ax.set(xlabel="Normal quantile", ylabel=residual_name(solution, kind))
    ax.set_title(literal(describe.headline(solution)))
    ax.legend(frameon=False, loc="upper left")
    return ax


def plot_acf(
    m: Fit,
    lags: int | None = None,
    kind: str = "whitened",
    time: Any = None,
    groups: Any = None,
    ax: Any = None,
) -> Any:
    """The residuals' autocorrelation at each lag, from the pairs so far apart within a group.

    Parameters
    ----------
    lags
        The longest; by default 10·log₁₀ n, or what the longest series allows.
    kind
        As for `Fit.residuals`. ``"response"`` shows the correlation that whitening is to remove.
    time, groups
        By default, the fit's own; and without a time, the order of the data.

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
    solution, kind = (
        solution_with_residuals(m),
        check_choice(kind, "kind", influence.RESIDUAL_KINDS),
    )
    part = solution.all_rows("A plot")
    with CautionCollector() as listener:
        line, about = _timeline(unpack_fit(m)[1].dependence, part.design.rows, time, groups)
    if not (span := int(line.lengths.max())):
        raise HetregError("Every group has one row, so there are no lags. Check groups=.")
    last = (
        min(int(10 * np.log10(solution.ls.n)), span)
        if lags is None
        else check_whole(lags, "lags", 1)
    )
    if last > span:
        raise HetregError(f"lags must be at most {span:,}, the length of the longest series.")
    resid, steps = np.nan_to_num(influence.residuals(kind, part)), np.arange(1, last + 1)
    resid = resid / np.abs(resid).max()
    centred = resid - resid.mean()
    found, pairs = np.array([line.autocorrelation(centred, lag) for lag in steps.tolist()]).T
    limit = ndtri(0.975) / np.sqrt(np.where(pairs > 0, pairs, np.nan))
    ax = axes(ax)
    ax.vlines(steps, 0, found, color="C0")
    ax.plot(steps, found, "o", color="C0", markersize=4)
    guide(ax.axhline, 0)
    ax.bar(steps, 2 * limit, 1, -limit, label="95% pointwise, for no correlation", **_BAND)
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.set(
        xlabel=literal(about),
        ylabel=f"Autocorrelation of the {residual_name(solution, kind).lower()}s",
    )
    ax.set_title(literal(describe.headline(solution)))
    ax.use_sticky_edges = False
    ax.margins(y=0.2)
    ax.legend(frameon=False, loc="upper right")
    footnote(ax, [f"Caution: {caution}" for caution in listener.cautions])
    return ax


def _timeline(known: Dependence, rows: Rows, time: Any, groups: Any) -> tuple[Timeline, str]:
    """And a label for the axis of lags."""
    clock = known.time if time is None else bind_argument(time, "time", Scope(rows.table))
    clusters = (
        known.clusters[0] if len(known.clusters) == 1 and not known.has_kernel_in_time else None
    )
    series = known.series_groups or known.modelled_groups or clusters
    series = series if groups is None else bind_grouping(groups, "groups", Scope(rows.table))
    if known.effects:
        warn(
            "demeaned-residuals",
            "Absorbed effects make the residuals of a level negatively correlated.",
        )
    about = "Lag, in rows" if clock is None else f"Lag, in steps of {clock.label}"
    return timeline(rows, clock, series), about + (f", within {series.label}" if series else "")
