"""Plots of the rows: residuals, their variance, and their influence."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hetreg.checks import check_choice, check_whole
from hetreg.errors import HetregError
from hetreg.estimators.parametric_omega import correlation_of
from hetreg.formula.variable import column_names
from hetreg.inference import describe, influence
from hetreg.report.plots.canvas import (
    abscissa,
    axes,
    axes_along,
    guide,
    literal,
    points,
    residual_name,
    smooth,
    trend,
)
from hetreg.result import Fit, solution_with_residuals
from hetreg.structures.correlation.spatial import SpatialProcess
from hetreg.tables.numbers import number


def plot_residuals(m: Fit, against: Any = None, kind: str = "whitened", ax: Any = None) -> Any:
    """Residuals with a smoother of their mean, and of one standard deviation to each side.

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
    solution, kind = (
        solution_with_residuals(m),
        check_choice(kind, "kind", influence.RESIDUAL_KINDS),
    )
    part = solution.all_rows("A plot")
    (x, name, levels), resid = abscissa(part, against), influence.residuals(kind, part)
    ax = axes_along(ax, levels)
    points(ax, x, resid)
    guide(ax.axhline, 0)
    grid, mean = smooth(x, resid)
    # Smoothing |e| resists outliers; for normal errors its mean is sd·√(2/π).
    spread = np.maximum(smooth(x, np.abs(resid))[1], 0) * np.sqrt(np.pi / 2)
    trend(ax, grid, mean, "Mean", color="C3")
    for side, label in ((1, "± 1 sd"), (-1, "_lower")):
        trend(ax, grid, side * spread, label, color="C1", linestyle="--")
    what = residual_name(solution, kind)
    ax.set(xlabel=name, ylabel=what, title=literal(describe.headline(solution)))
    ax.legend(frameon=False, markerscale=0.5)
    return ax


def plot_residual_kinds(
    m: Fit,
    against: Any = None,
    kinds: Sequence[str] = influence.RESIDUAL_KINDS,
    ax: Any = None,
) -> Any:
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
    title = literal(describe.headline(solution_with_residuals(m)))
    kinds = [
        check_choice(kind, "kinds", influence.RESIDUAL_KINDS)
        for kind in np.atleast_1d(kinds).tolist()
    ]
    if not kinds:
        raise HetregError("kinds is empty. Name at least one kind of residual.")
    panels = np.atleast_1d(axes(ax, (2.9 * len(kinds), 3.4), len(kinds)))
    for panel, kind in zip(panels, kinds, strict=True):
        plot_residuals(m, against, kind, panel).set(title=kind, ylabel="")
        if type(panel.xaxis.get_major_locator()).__name__ == "AutoLocator":  # not dates or levels
            panel.locator_params(axis="x", nbins=3)
        if panel is not panels[0]:
            panel.get_legend().remove()
    panels[0].set_ylabel("Residual")
    if ax is None:
        panels[0].figure.suptitle(title)
    return panels


def plot_variance(m: Fit, against: Any = None, ax: Any = None) -> Any:
    """The variance that the fit gives each row, s²/w, over the squared residuals.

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
    part, plan = solution.all_rows("A plot"), solution.source.spec
    variables = (
        plan.variance_terms.variables if plan.variance_terms else filter(None, [plan.weights])
    )
    names = column_names(variables)
    against = names.pop() if against is None and len(names) == 1 else against
    x, name, levels = abscissa(part, against)
    squares = part.resid**2
    variance = solution.scale / influence.weights(solution.linearized.all_rows("A plot"))
    ax = axes_along(ax, levels)
    points(ax, x, squares, label="Squared residual")
    grid, size = smooth(x, np.abs(part.resid))
    trend(ax, grid, np.maximum(size, 0) ** 2 * np.pi / 2, "Smoother", color="C1", linestyle="--")
    distinct, first, codes = np.unique(x, return_index=True, return_inverse=True)
    level = variance[first]
    turns = np.sum(np.diff(np.sign(np.diff(level))) != 0)
    if np.allclose(level[codes], variance, atol=0) and (turns <= 4 or x.dtype.kind == "U"):
        trend(ax, distinct, level, "Fitted variance", color="C3")
    else:  # the variance depends on more than this axis shows
        ax.scatter(
            x, variance, s=10, marker="x", linewidths=0.8, color="C3", label="Fitted variance"
        )
    # On a square-root scale a few large squares do not flatten the rest.
    ax.set_yscale("function", functions=(lambda v: np.sqrt(np.maximum(v, 0)), np.square))
    ax.set_ylim(0, 1.1 * max(squares.max(), variance.max()))
    ax.set(
        xlabel=name,
        ylabel="Variance (square-root scale)",
        title=literal(describe.headline(solution)),
    )
    ax.legend(frameon=False, markerscale=0.7)
    return ax


def plot_influence(m: Fit, label: int = 3, ax: Any = None) -> Any:
    """Standardized residuals against leverage, with area for Cook's distance.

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
    solution, label = solution_with_residuals(m), check_whole(label, "label")
    part = solution.all_rows("A plot")
    found, index = influence.measures(part), part.design.rows.index
    h, resid, cook = found["leverage"], found["std_resid"], np.nan_to_num(found["cooks_distance"])
    ax = axes(ax)
    points(ax, h, resid, s=8 + 250 * cook / cook.max())
    guide(ax.axhline, 0)
    ax.axvline(
        2 * h.mean(), color="C1", linestyle="--", linewidth=1, label="Twice the mean leverage"
    )
    for at in np.argsort(-cook)[:label]:
        ax.annotate(
            literal(index[at], 24),
            (h[at], resid[at]),
            (0, 9),
            textcoords="offset points",
            ha="center",
            size=8,
        )
    ax.margins(0.07)
    ax.set(
        xlabel="Leverage",
        ylabel="Standardized residual",
        title=literal(describe.headline(solution)),
    )
    ax.legend(
        frameon=False, title=f"Area: Cook's distance, up to {cook.max():.2g}", alignment="left"
    )
    return ax


def plot_variogram(m: Fit, ax: Any = None) -> Any:
    """The empirical semivariogram of a `Spatial` fit's residuals, and the fitted one.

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
    process = correlation_of(solution.whitener)
    if not isinstance(process, SpatialProcess):
        raise HetregError("plot_variogram needs a fit with correlation=Spatial(...).")
    part = solution.all_rows("A plot")
    distance, half, counts = process.variogram(part.resid * np.sqrt(influence.weights(part)))
    grid, params = np.linspace(0, 1.05 * distance.max(), 200), m.correlation_params
    ax = axes(ax)
    ax.scatter(distance, half, s=12 + 70 * counts / counts.max(), label="Residuals (area: pairs)")
    fitted = ", ".join(f"{name} {number(value, 3)}" for name, value in params.items())
    curve = m.scale * (1 - process.correlation(params.to_numpy(), grid))
    ax.plot(grid, curve, color="C3", label=f"Fitted {process.model}: {fitted}")
    ax.set(xlabel="Distance", ylabel="Semivariance", title=literal(describe.headline(solution)))
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.legend(frameon=False, loc="lower right")
    return ax
