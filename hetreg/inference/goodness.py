"""Sums of squares, R² and information criteria, as R defines them."""

from __future__ import annotations

import math

from hetreg.covariance.hc import leave_one_out_squares
from hetreg.estimators.likelihood import log_likelihood
from hetreg.estimators.solution import Solution


def df_model(solution: Solution) -> int:
    return solution.ls.k - solution.intercept


def explained(solution: Solution) -> float:
    effects = solution.ls.effects[int(solution.intercept) :]
    return float(effects @ effects)


def _share_explained(solution: Solution, left: float) -> float:
    total = explained(solution) + solution.ls.ssr
    # A constant response leaves nothing to explain. The fit is perfect, and has warned.
    return 1 - left / total if math.sqrt(total) > solution.ls.noise else math.nan


def rsquared(solution: Solution) -> float:
    return _share_explained(solution, solution.ls.ssr)


def rsquared_adj(solution: Solution) -> float:
    ls = solution.ls
    return _share_explained(solution, ls.ssr * (ls.n - solution.intercept) / ls.df_resid)


def rsquared_loo(solution: Solution) -> float:
    return _share_explained(solution, leave_one_out_squares(solution))


def likelihood(solution: Solution) -> tuple[float, float, float]:
    """The log-likelihood, AIC and BIC. An M-estimator has none."""
    structure, ls = solution.structure, solution.ls
    if structure.name == "IRLS":
        return math.nan, math.nan, math.nan
    restricted = structure.method == "reml"
    value, size = log_likelihood(solution, restricted), ls.k + 1 + structure.n_params
    return value, 2 * size - 2 * value, size * math.log(ls.n - restricted * ls.k) - 2 * value
