"""The data, with the fitted line and its band."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.cautions import CautionCollector
from hetreg.checks import check_alpha, check_choice, short_repr
from hetreg.design.design import Design
from hetreg.errors import HetregError, listing
from hetreg.estimators.solution import Solution
from hetreg.formula.lags import lags_in
from hetreg.formula.roles import MatrixRole
from hetreg.formula.variable import column_names
from hetreg.inference import describe
from hetreg.inference.columns import column_levels, is_factor, kept_column, mean_of, repeat_to_frame
from hetreg.inference.prediction import needs_weights, prediction_inputs
from hetreg.report.plots.canvas import abscissa, axes_along, footnote, literal, points
from hetreg.result import Fit, unpack_fit
from hetreg.tables.numbers import value_text

_GRID, _FEW_VALUES = 200, 12


def plot_fit(
    m: Fit,
    x: str,
    band: str | None = "confidence",
    alpha: float = 0.05,
    vcov: Any = None,
    ax: Any = None,
) -> Any:
    """The response against one column, with the fitted line and a pointwise band.

    Along the line, other numbers are held at their means and factors at their commonest level.

    Parameters
    ----------
    x
        A column that the fit uses, however the formula transforms it.
    band
        ``"confidence"`` for the mean, ``"prediction"`` for a new response, or None.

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
    solution, alpha = unpack_fit(m)[0], check_alpha(alpha)
    band = None if band is None else check_choice(band, "band", ["confidence", "prediction"])
    part, m = solution.all_rows("A plot"), m.with_vcov(vcov)
    _check(solution, x, band)
    design, recipes = part.design, solution.source.design_infos
    others = [name for name in _columns(solution, band == "prediction") if name != x]
    read = [*recipes.values()] if band == "prediction" else [recipes[MatrixRole.REGRESSORS]]
    held = {name: _typical(design, name, is_factor(design, name, read)) for name in others}
    (observed, name, levels), discrete = abscissa(part, x), is_factor(design, x, read)
    # Weights from outside the data are known for its own rows alone.
    own_weights = band == "prediction" and needs_weights(solution)
    picked = np.argsort(observed) if own_weights else np.unique(observed, return_index=True)[1]
    grid, line = observed[picked], kept_column(design, x).series.iloc[picked]
    if observed.dtype.kind == "f" and not (own_weights or discrete):
        line = pd.Series(grid := np.linspace(grid[0], grid[-1], _GRID))
    new = repeat_to_frame({x: line, **held}, len(grid))
    with CautionCollector() as listener:
        if band is None:
            found = m.predict(new).to_frame()
        else:
            weights = _at(design.weights, picked) if own_weights else None
            found = m.predict_interval(new, band, alpha, weights)
    ax = axes_along(ax, levels)
    points(ax, observed, design.response)
    separate = bool(levels) or (discrete and len(np.unique(grid)) <= _FEW_VALUES)
    ax.plot(grid, found["fit"], "o" if separate else "-", color="C3", label="Fitted mean")
    if band:
        about = f" ({m.cov_type})" * (band == "confidence")
        style = {"color": "C3", "label": literal(f"{100 - 100 * alpha:g}% {band} interval{about}")}
        if separate:
            ax.vlines(grid, found["lower"], found["upper"], alpha=0.3, linewidth=12, **style)
        else:
            ax.fill_between(grid, found["lower"], found["upper"], alpha=0.15, linewidth=0, **style)
    ax.margins(x=0.5 / len(grid) if levels and not own_weights else 0.05)
    ax.set(xlabel=name, ylabel=literal(m.endog_names), title=literal(describe.headline(solution)))
    ax.legend(frameon=False)
    at = listing([f"{column} = {value_text(value.iloc[0])}" for column, value in held.items()], 12)
    doubts = [*m.cautions, *(caution for caution in listener.cautions)]
    footnote(
        ax, [f"The fit is shown at {at}."] * bool(held) + [f"Caution: {text}" for text in doubts]
    )
    return ax


def _check(solution: Solution, x: object, band: str | None) -> None:
    if band and solution.effects:
        raise HetregError(
            "A band needs the variance of each absorbed effect, which is not estimated. Pass "
            "band=None, or enter the effects as factor()."
        )
    for lag in lags_in(solution.source.spec.regressors.all_variables):
        raise HetregError(
            f"The points of a line have no neighbours in time, which {lag.label} needs. Make the "
            "lag a column, and fit again."
        )
    allowed = _columns(solution, True)
    if not isinstance(x, str) or x not in allowed:
        raise HetregError(
            f"x must name a column that the fit uses ({listing(allowed)}); got {short_repr(x)}."
        )


def _columns(solution: Solution, for_variance: bool) -> list[str]:
    """Those that a prediction reads."""
    plan, variables = (
        solution.source.spec,
        prediction_inputs(solution.design_info),
    )
    if for_variance:
        variables += [
            *(plan.variance_terms.variables if plan.variance_terms else ()),
            *filter(None, [plan.weights]),
        ]
    return column_names(variables)


def _typical(design: Design, name: str, as_factor: bool) -> pd.Series:
    if not as_factor:
        return mean_of(design, name)
    found = column_levels(design, name)
    return found.values.iloc[[int(np.bincount(found.codes).argmax())]]


def _at(weights: Array | None, rows: Ints) -> Array:
    return np.ones(len(rows)) if weights is None else weights[rows]
