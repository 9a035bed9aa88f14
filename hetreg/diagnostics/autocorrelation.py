"""Tests of whether neighbouring whitened residuals are correlated, along one series.

Here e holds the n whitened residuals, in the order of the series. Q is an orthonormal basis of the
whitened regressors and any absorbed effects, with k columns, and M = I − QQ' makes residuals.
"""

from __future__ import annotations

import math
from typing import NamedTuple, get_args

import numpy as np
from scipy.special import ndtr

from hetreg.arrays import Array, Ints
from hetreg.cautions import warn
from hetreg.checks import check_choice, check_whole
from hetreg.diagnostics.ordering import UNWEIGHTED_ADVICE, series_order
from hetreg.errors import HetregError
from hetreg.estimators.parametric_omega import correlation_of
from hetreg.fit_parts import solution_to_diagnose, unpack_fit
from hetreg.inference.describe import fit_notes
from hetreg.inference.naming import with_names_of
from hetreg.inference.outcome import HypothesisTest, chi2_test, for_alternative
from hetreg.limits import check_columns
from hetreg.linalg.lstsq import regress
from hetreg.options import Alternative, PerRow
from hetreg.result import Fit
from hetreg.tables.table import cautioned

# The exact p-value needs the eigenvalues of a matrix with n − k rows. From this n it gives way to a
# normal approximation, as it does in R's `dwtest`.
_MIN_ROWS_FOR_NORMAL = 100

# The eigenvalues behind Durbin–Watson lie between 0 and 4, so a weight this near 0 is rounding.
_WEIGHT_TOLERANCE = 1e-12

# The integrand has a pole at each end of the range in which its saddle point lies. The search for
# that point stays this share of the range away from them.
_POLE_MARGIN = 1e-9

# The integrand oscillates, so the quadrature may use more than scipy's default of 50 subintervals.
_MAX_SUBINTERVALS = 200


@cautioned
def breusch_godfrey(m: Fit, order: int = 1, order_by: PerRow | None = None) -> HypothesisTest:
    """nR² of the whitened residuals on the whitened regressors and their own lags.

    It is referred to χ² with `order` df (Breusch 1978; Godfrey 1978).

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
    solution = solution_to_diagnose(m, "breusch_godfrey", sampling_way_out=UNWEIGHTED_ADVICE)
    n_lags = check_whole(order, "order", 1)
    if n_lags >= solution.ls.df_resid:
        raise HetregError(f"order must be below the residual df, {solution.ls.df_resid}.")
    check_columns(n_lags, solution.ls.n, "The test", "Lower order.")

    rows = solution.all_rows(needed_by="breusch_godfrey")
    row_order = _checked_order(m, order_by, "breusch_godfrey")
    resid = rows.whitened_resid / rows.ls.resid_norm

    # Each lag is taken along the series, and put back in the order of the rows.
    lagged_resid = np.zeros((n_lags, len(resid)))
    for lag in range(1, n_lags + 1):
        lagged_resid[lag - 1, row_order[lag:]] = resid[row_order[:-lag]]

    # The residuals have unit length, so the sum of squares that is explained is the uncentred R².
    regressors = [*rows.q_matrix(), *rows.net_of_effects(lagged_resid)]
    auxiliary = regress(regressors, resid, intercept=False)
    r_squared = auxiliary.qty @ auxiliary.qty

    notes = (f"Null: no autocorrelation up to lag {n_lags}", *fit_notes(solution))
    test = chi2_test("Breusch-Godfrey test", auxiliary.n * r_squared, n_lags, notes)
    return with_names_of(test, solution)


@cautioned
def durbin_watson(
    m: Fit, order_by: PerRow | None = None, alternative: Alternative = "greater"
) -> HypothesisTest:
    """Σ(e_t − e_{t−1})² / Σe², of the whitened residuals (Durbin and Watson 1950).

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
    solution = solution_to_diagnose(m, "durbin_watson", sampling_way_out=UNWEIGHTED_ADVICE)
    alternative = check_choice(alternative, "alternative", get_args(Alternative))
    if solution.ls.df_resid < 2:
        raise HetregError("durbin_watson needs at least 2 more rows than coefficients.")
    if solution.source.spec.lags_of_response:
        warn(
            "lagged-response",
            "With a lag of the response among the regressors, durbin_watson is drawn towards 2 and "
            "misses autocorrelation. Use breusch_godfrey.",
        )

    rows = solution.all_rows(needed_by="durbin_watson")
    row_order = _checked_order(m, order_by, "durbin_watson")
    resid = rows.whitened_resid[row_order] / rows.ls.resid_norm
    statistic = float(np.sum(np.diff(resid) ** 2))

    q = rows.q_with_effects(None, "durbin_watson")[:, row_order]
    if len(resid) < _MIN_ROWS_FOR_NORMAL:
        tails = _exact_tails(q, statistic)
    else:
        tails = _normal_tails(q, statistic)

    # Positive autocorrelation makes the statistic small, so "greater" takes the lower tail.
    against_greater = HypothesisTest(
        f"Durbin-Watson test ({alternative})",
        statistic,
        p_value=tails.lower,
        statistic_name="DW",
        notes=("Null: no first-order autocorrelation", *fit_notes(solution)),
    )
    return with_names_of(for_alternative(against_greater, tails.upper, alternative), solution)


def _checked_order(m: Fit, order_by: PerRow | None, test_name: str) -> Ints:
    """The rows in the order of the series, with a warning wherever the test does not suit them."""
    solution, covariance = unpack_fit(m)
    has_correlation = correlation_of(solution.whitener) is not None
    if has_correlation and solution.estimation.method is not None:
        warn(
            "fitted-residuals",
            "The correlation was fitted to these residuals, so the reference distribution of "
            f"{test_name} no longer holds. Read the statistic as a description, not the p-value.",
        )
    return series_order(solution, covariance.dependence, order_by, test_name)


# The distribution of Durbin–Watson under the null. With D the (n − 1)×n matrix that takes first
# differences and A = D'D, the statistic is e'Ae/e'e.


class _Tails(NamedTuple):
    """The chances under the null of a statistic below the observed one, and above it."""

    lower: float
    upper: float


def _normal_tails(q: Array, statistic: float) -> _Tails:
    """The tails of a normal with the statistic's exact mean and variance. `q` is Q', (k, n).

    mean = tr(MA)/(n − k)
    variance = 2·[tr(MAMA) − mean·tr(MA)] / [(n − k)(n − k + 2)]
    """
    k, n = q.shape
    dq = np.diff(q)
    qaq = dq @ dq.T
    aq = -np.diff(dq, prepend=0, append=0)

    # tr(A) is 2(n − 1), and tr(A²) is 2(3n − 4).
    trace_ma = 2 * (n - 1) - np.trace(qaq)
    trace_mama = 2 * (3 * n - 4) - 2 * np.sum(aq**2) + np.sum(qaq**2)

    mean = trace_ma / (n - k)
    variance = 2 * (trace_mama - trace_ma * mean) / ((n - k) * (n - k + 2))
    z = (statistic - mean) / math.sqrt(variance)
    return _Tails(lower=float(ndtr(z)), upper=float(ndtr(-z)))


def _exact_tails(q: Array, statistic: float) -> _Tails:
    """The tails under normal errors. `q` is Q', (k, n).

    Let λ_j be the n − k eigenvalues of A on the space of residuals. The statistic is below d just
    when Σ(λ_j − d)·χ²_j < 0, for independent χ² variables of 1 df.
    """
    k = len(q)
    complete_basis, _ = np.linalg.qr(q.T, mode="complete")
    residual_basis = complete_basis[:, k:].T
    differenced = np.diff(residual_basis)
    weights = np.linalg.eigvalsh(differenced @ differenced.T) - statistic

    # The tail that does not hold the mean is worked out directly, so that a small one is accurate.
    if weights.sum() > 0:
        lower = _probability_negative(weights)
        return _Tails(lower, 1 - lower)
    upper = _probability_negative(-weights)
    return _Tails(1 - upper, upper)


def _probability_negative(weights: Array) -> float:
    """P(Σ w_j·χ²_j < 0), for independent χ² variables of 1 df.

    The sum has the Laplace transform L(s) = Π(1 + 2s·w_j)^−½. With f(s) = L(s)/s, and any c
    between 0 and the first pole of L, its inversion gives

        P = (c/π)·∫ Re f(c·(1 + it)) dt,  over t from 0 to ∞.

    c is the saddle point, where f is least along the real axis. On that path the integrand does not
    cancel, so a far tail keeps its relative accuracy.
    """
    # These are slow to import, and seldom needed.
    from scipy.integrate import quad
    from scipy.optimize import minimize_scalar

    if weights.min() > -_WEIGHT_TOLERANCE:
        return 0.0

    def log_f(s: complex) -> Array:
        return np.asarray(-np.sum(np.log(1 + 2 * s * weights)) / 2 - np.log(s))

    first_pole = -0.5 / weights.min()
    bounds = (_POLE_MARGIN * first_pole, (1 - _POLE_MARGIN) * first_pole)
    saddle = minimize_scalar(log_f, bounds=bounds, method="bounded").x
    log_f_at_saddle = float(log_f(saddle))

    def scaled_integrand(t: float) -> float:
        return float(np.exp(log_f(saddle * (1 + 1j * t)) - log_f_at_saddle).real)

    # With `full_output`, scipy returns any doubt about its accuracy and issues no warning.
    integral, *_ = quad(scaled_integrand, 0, np.inf, limit=_MAX_SUBINTERVALS, full_output=True)
    probability = integral * saddle * math.exp(log_f_at_saddle) / math.pi
    return float(np.clip(probability, 0, 1))
