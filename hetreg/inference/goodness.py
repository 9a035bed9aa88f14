"""Sums of squares, R² and information criteria, as R defines them."""

from __future__ import annotations

import math

import numpy as np

from hetreg.covariance.core import Covariance
from hetreg.covariance.hc import leave_one_out_squares
from hetreg.estimators.profile_likelihood import log_likelihood
from hetreg.estimators.solution import Estimator, Solution


def df_model(solution: Solution) -> int:
    return solution.ls.k - solution.intercept


def explained(solution: Solution) -> float:
    return explained_by_effects(solution) + explained_by_slopes(solution)


def explained_by_slopes(solution: Solution) -> float:
    effects = solution.ls.qty[int(solution.intercept) :]
    return float(effects @ effects)


def explained_by_effects(solution: Solution) -> float:
    """What the absorbed effects alone explain of y, about its mean."""
    if (absorbed := solution.ls.absorbed) is None:
        return 0.0
    fitted = absorbed.fitted(np.eye(solution.ls.n_columns + 1)[-1])
    weights = solution.all_rows("Absorbing").whitening.weights
    squares = (fitted - np.average(fitted, weights=weights)) ** 2
    return float(squares.sum() if weights is None else squares @ weights)


def _share_explained(solution: Solution, left: float, within: bool = False) -> float:
    total = (explained_by_slopes if within else explained)(solution) + solution.ls.ssr
    # A constant response leaves nothing to explain. The fit is perfect, and has warned.
    return 1 - left / total if math.sqrt(total) > solution.ls.resid_rounding else math.nan


def rsquared(solution: Solution) -> float:
    return _share_explained(solution, solution.ls.ssr)


def rsquared_within(solution: Solution) -> float:
    return _share_explained(solution, solution.ls.ssr, True) if solution.effects else math.nan


def rsquared_adj(solution: Solution) -> float:
    ls = solution.ls
    return _share_explained(solution, ls.ssr * (ls.n - solution.has_constant) / ls.df_resid)


def rsquared_loo(solution: Solution, covariance: Covariance) -> float:
    return _share_explained(solution, leave_one_out_squares(solution, covariance))


def likelihood(solution: Solution) -> tuple[float, float, float]:
    """The log-likelihood, AIC and BIC. An M-estimator has none."""
    structure, ls = solution.estimation, solution.ls
    if solution.estimator is Estimator.IRLS:
        return math.nan, math.nan, math.nan
    restricted = structure.method == "reml"
    value, size = log_likelihood(ls, solution.logdet, restricted), solution.n_params
    return value, 2 * size - 2 * value, size * math.log(ls.n - restricted * ls.rank) - 2 * value
