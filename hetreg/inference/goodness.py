"""Goodness of fit: sums of squares, R², estimates of σ², and information criteria.

Sums of squares are those of the whitened regression, which has n rows, residuals ẽ and leverages
h. k counts its parameters, any absorbed effects among them.

- SSR = Σẽ² is the residual sum of squares.
- SST is the SSR of the intercept alone under the same Ω. With no intercept and no absorbed effects
  it is Σỹ², the sum of squares of the whitened response.
- ESS = SST − SSR is the explained sum of squares.

R² and the likelihoods are those of R's ``lm`` and ``nlme::gls``.
"""

from __future__ import annotations

import math
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from hetreg.checks import check_choice
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.hc import leave_one_out_squares
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.profile_likelihood import likelihood_df, log_likelihood
from hetreg.estimators.solution import Solution
from hetreg.inference.influence import one_minus_leverage

Sigma2Kind: TypeAlias = Literal["unbiased", "moments", "standardized"]


# Sums of squares


def explained_sum_of_squares(solution: Solution) -> float:
    """ESS = SST − SSR. It is a sum of squares here, so no digits are lost in a subtraction."""
    return explained_by_effects(solution) + explained_by_slopes(solution)


def explained_by_slopes(solution: Solution) -> float:
    """The sum of squares that the slopes explain, beyond the intercept or the absorbed effects.

    With X̃ = QR, each entry of Q'ỹ, squared, is what its column explains beyond the columns before
    it. The intercept comes first.
    """
    qty = solution.ls.qty
    if solution.intercept:
        qty = qty[1:]
    return float(qty @ qty)


def explained_by_effects(solution: Solution) -> float:
    """Σw·(f − f̄)², for f the fit of y on the absorbed effects alone, and f̄ its weighted mean."""
    absorbed = solution.ls.absorbed
    if absorbed is None:
        return 0.0

    picks_y = np.zeros(solution.ls.n_columns + 1)  # from the columns of [X | y]
    picks_y[-1] = 1.0
    fitted = absorbed.fitted(picks_y)

    weights = solution.all_rows(needed_by="Absorbing").whitening.weights
    squares = (fitted - np.average(fitted, weights=weights)) ** 2
    if weights is None:
        return float(squares.sum())
    return float(squares @ weights)


def _total_sum_of_squares(solution: Solution) -> float:
    return explained_sum_of_squares(solution) + solution.ls.ssr


# R²


def rsquared(solution: Solution) -> float:
    """1 − SSR/SST."""
    return _share_explained(solution, solution.ls.ssr, _total_sum_of_squares(solution))


def rsquared_adj(solution: Solution) -> float:
    """1 − (SSR/(n − k))/(SST/(n − 1)), with n for n − 1 if nothing in the model fits the mean."""
    ls = solution.ls
    if ls.df_resid == 0:  # which a known scale allows
        return math.nan

    df_total = ls.nobs - 1 if solution.has_constant else ls.nobs
    adjusted_ssr = ls.ssr * df_total / ls.df_resid
    return _share_explained(solution, adjusted_ssr, _total_sum_of_squares(solution))


def rsquared_loo(solution: Solution, covariance: Covariance) -> float:
    """1 − Σ(ẽ/(1 − h))²/SST. An HC `covariance` may hold that sum already, which saves a pass."""
    press = leave_one_out_squares(solution, covariance)
    return _share_explained(solution, press, _total_sum_of_squares(solution))


def rsquared_within(solution: Solution) -> float:
    """1 − SSR/(the SSR of the absorbed effects alone). It is NaN without absorbed effects."""
    if not solution.effects:
        return math.nan

    ssr_of_effects_alone = explained_by_slopes(solution) + solution.ls.ssr
    return _share_explained(solution, solution.ls.ssr, ssr_of_effects_alone)


def _share_explained(solution: Solution, unexplained: float, total: float) -> float:
    """1 − unexplained/total, or NaN if the total is only rounding error."""
    if math.sqrt(total) > solution.ls.resid_rounding:
        return 1 - unexplained / total

    # A constant response leaves nothing to explain. The fit is perfect, and has warned.
    return math.nan


# The error variance


def root_mse(solution: Solution) -> float:
    """√(SSR/(n − k)), or NaN if there are no residual df."""
    if solution.df_resid == 0:
        return math.nan
    return math.sqrt(error_variance(solution, "unbiased"))


def error_variance(solution: Solution, kind: Sigma2Kind) -> float:
    """An estimate of σ².

    - ``"unbiased"``: SSR/(n − k).
    - ``"moments"``: SSR/n.
    - ``"standardized"``: the mean of ẽ²/(1 − h), over the rows whose leverage is below 1.
    """
    kind = check_choice(kind, "kind", get_args(Sigma2Kind))
    ls = solution.ls
    if ls.df_resid == 0:
        raise HetregError(
            "The fit has no residual df, so its residuals say nothing of σ². The known value is "
            "m.scale."
        )

    if kind == "unbiased":
        return ls.ssr / ls.df_resid
    if kind == "moments":
        return ls.ssr / ls.nobs

    squares = solution.reduce(_standardized_squares, _SumOfRows.merge)
    return squares.total / squares.n_rows


class _SumOfRows(NamedTuple):
    total: float
    n_rows: float

    def merge(self, other: _SumOfRows) -> _SumOfRows:
        return _SumOfRows(self.total + other.total, self.n_rows + other.n_rows)


def _standardized_squares(rows: FittedRows) -> _SumOfRows:
    """Σẽ²/(1 − h) over the rows whose leverage is below 1."""
    squares = rows.copy_resid**2 / one_minus_leverage(rows)
    return _SumOfRows(rows.total(np.nan_to_num(squares)), rows.total(np.isfinite(squares) * 1.0))


# The likelihood


class InformationCriteria(NamedTuple):
    log_likelihood: float
    aic: float
    bic: float


def information_criteria(solution: Solution) -> InformationCriteria:
    """The Gaussian log-likelihood ℓ, with AIC = 2p − 2ℓ and BIC = p·log(n) − 2ℓ.

    p counts the k parameters of the mean, σ², and the estimated parameters of Ω. After REML, ℓ is
    the restricted likelihood, and BIC has n − k for n. A known σ² is not counted. An
    M-estimator has no likelihood, and nor has a fit with sampling weights, so all three are NaN.
    """
    if not solution.has_likelihood:
        return InformationCriteria(math.nan, math.nan, math.nan)

    ls = solution.ls
    is_reml = solution.estimation.method == "reml"
    loglik = log_likelihood(ls, solution.logdet, is_reml, solution.known_scale)
    n = likelihood_df(ls, is_reml)
    p = solution.n_params
    return InformationCriteria(loglik, aic=2 * p - 2 * loglik, bic=p * math.log(n) - 2 * loglik)
