"""Tests of whether neighbouring whitened residuals are correlated."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from hetreg.arrays import Array, Ints
from hetreg.cautions import warn
from hetreg.checks import check_choice, check_whole
from hetreg.diagnostics.ordering import series_order
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.inference.describe import fit_notes
from hetreg.inference.outcome import HypothesisTest, chi2_test, for_alternative
from hetreg.limits import check_columns
from hetreg.linalg.lstsq import regress
from hetreg.result import Fit, solution_with_residuals, unpack_fit
from hetreg.tables.table import cautioned


def _in_order(m: Fit, order_by: Any, what: str) -> tuple[FittedRows, Ints, Array]:
    """The order of the test, and in it the whitened residuals as a unit vector."""
    solution, covariance = unpack_fit(m)
    part, structure = solution.all_rows(what), solution.estimation
    if structure.correlation_label and structure.method:
        warn(
            "fitted-residuals",
            f"The correlation was fitted to these residuals, so the reference distribution of "
            f"{what} no longer holds. Read the statistic as a description, not the p-value.",
        )
    order = series_order(solution, covariance.dependence, order_by, what)
    return part, order, part.whitened_resid[order] / part.ls.resid_norm


@cautioned
def breusch_godfrey(m: Fit, order: int = 1, order_by: Any = None) -> HypothesisTest:
    """nR² of the whitened residuals on the whitened regressors and their own lags.

    Parameters
    ----------
    order
        The number of lags. Those before the first row count as 0.
    order_by
        A per-row argument to sort by; by default, the fit's time, or else the order of the data.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.breusch_godfrey(hr.fit("y ~ x", data=df), order=4).df
    4
    """
    solution, order = solution_with_residuals(m), check_whole(order, "order", 1)
    if order >= solution.ls.df_resid:
        raise HetregError(f"order must be below the residual df, {solution.ls.df_resid}.")
    check_columns(order, solution.ls.n, "The test", "Lower order.")
    part, rows, resid = _in_order(m, order_by, "breusch_godfrey")
    lags = np.zeros((order, len(rows)))
    for lag, values in enumerate(lags, 1):
        values[rows[lag:]] = resid[:-lag]
    columns = [*part.q_matrix(), *part.net_of_effects(lags)]
    found = regress(columns, part.whitened_resid / part.ls.resid_norm, intercept=False)
    notes = (f"Null: no autocorrelation up to lag {order}", *fit_notes(solution))
    return chi2_test("Breusch-Godfrey test", found.n * (found.qty @ found.qty), order, notes)


@cautioned
def durbin_watson(m: Fit, order_by: Any = None, alternative: str = "greater") -> HypothesisTest:
    """Σ(e_t − e_{t−1})² / Σe², of the whitened residuals.

    The p-value is exact for normal errors below 100 rows, and a normal approximation from there.

    Parameters
    ----------
    order_by
        As for `breusch_godfrey`.
    alternative
        ``"greater"`` (the autocorrelation is positive), ``"less"`` or ``"two-sided"``.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> 0 < hr.durbin_watson(hr.fit("y ~ x", data=df)).statistic < 4
    True
    """
    solution = solution_with_residuals(m)
    alternative = check_choice(alternative, "alternative", ["greater", "less", "two-sided"])
    if solution.ls.df_resid < 2:
        raise HetregError("durbin_watson needs at least 2 more rows than coefficients.")
    if solution.source.spec.lags_of_response:
        warn(
            "lagged-response",
            "With a lag of the response among the regressors, durbin_watson is drawn towards 2 and "
            "misses autocorrelation. Use breusch_godfrey.",
        )
    part, order, resid = _in_order(m, order_by, "durbin_watson")
    q = part.q_with_effects(None, "durbin_watson")[:, order]
    statistic = float(np.sum(np.diff(resid) ** 2))
    below, above = _exact_tails(q, statistic) if len(resid) < 100 else _normal_tails(q, statistic)
    notes = ("Null: no first-order autocorrelation", *fit_notes(solution))
    method = f"Durbin-Watson test ({alternative})"
    return for_alternative(
        HypothesisTest(method, statistic, below, None, None, "DW", notes), above, alternative
    )


def _normal_tails(q: Array, statistic: float) -> tuple[float, float]:
    """From Durbin and Watson's exact mean and variance."""
    k, n = q.shape
    steps = np.diff(q)
    inner, bends = steps @ steps.T, np.diff(steps, prepend=0, append=0)
    first = 2 * (n - 1) - np.trace(inner)
    second = 2 * (3 * n - 4) - 2 * np.sum(bends**2) + np.sum(inner**2)
    mean = first / (n - k)
    z = (statistic - mean) / math.sqrt(2 * (second - first * mean) / ((n - k) * (n - k + 2)))
    return float(ndtr(z)), float(ndtr(-z))


def _exact_tails(q: Array, statistic: float) -> tuple[float, float]:
    steps = np.diff(np.linalg.qr(q.T, mode="complete")[0][:, len(q) :].T)
    weights = np.linalg.eigvalsh(steps @ steps.T) - statistic
    sign = 1 if weights.sum() > 0 else -1
    smaller = _below_zero(sign * weights)
    return (smaller, 1 - smaller) if sign > 0 else (1 - smaller, smaller)


def _below_zero(weights: Array) -> float:
    """P(Σ w χ²₁ < 0), by inverting the Laplace transform through its saddle point.

    On that path the integrand does not cancel, so a far tail keeps its relative accuracy.
    """
    from scipy.integrate import quad
    from scipy.optimize import minimize_scalar

    if weights.min() > -1e-12:
        return 0.0

    def log_integrand(s: Any) -> Any:
        return -np.sum(np.log(1 + 2 * s * weights)) / 2 - np.log(s)

    pole = -0.5 / weights.min()
    saddle = minimize_scalar(
        log_integrand, bounds=(1e-9 * pole, (1 - 1e-9) * pole), method="bounded"
    ).x
    peak = log_integrand(saddle)
    area = quad(
        lambda t: np.exp(log_integrand(saddle * (1 + 1j * t)) - peak).real,
        0,
        np.inf,
        limit=200,
        full_output=True,
    )[0]
    return float(np.clip(area * saddle * math.exp(peak) / math.pi, 0, 1))
