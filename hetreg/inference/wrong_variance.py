"""The caution that classical errors follow a variance model which the residuals contradict.

A coefficient is w'y on the whitened rows, for a w of unit length. If the model is right, the
whitened residuals e have one variance, and the HC2 variance Σ w²e²/(1 − h) agrees with the
classical s². Their ratio is noisy, so it must both matter and be beyond chance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from hetreg.arrays import Array
from hetreg.cautions import mention
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.directions import names_rare_terms_first
from hetreg.covariance.row_sums import hc0_sums
from hetreg.errors import listing
from hetreg.estimators.fitted_rows import FittedRows, leverage
from hetreg.estimators.parametric_omega import ParametricOmega
from hetreg.estimators.solution import Solution
from hetreg.formula.combinations import spelled_as_cluster
from hetreg.inference.harm import FALSE_ALARM_RATE, TOLERATED_VARIANCE_RATIO

# The ratio has a longer upper tail than the χ² that judges it, so it is held to a lower rate.
_FALSE_ALARM_RATE = FALSE_ALARM_RATE / 3


def trusted_variance_model(solution: Solution, covariance: Covariance) -> ParametricOmega | None:
    """The fit's Ω, if it has a variance model and this covariance takes that model as right."""
    omega = solution.whitener
    if not isinstance(omega, ParametricOmega) or omega.variance_model is None:
        return None
    return omega if covariance.trusts_omega else None


def mention_wrong_variance(solution: Solution, covariance: Covariance) -> None:
    """Mention the terms whose classical errors are well below HC2's. Dask would need a pass."""
    rows = solution.in_memory
    if rows is None or trusted_variance_model(solution, covariance) is None:
        return

    directions = covariance.directions(None).directions
    if not _may_be_too_small(rows, directions):
        return

    ratios, null_dfs = _variance_ratios(rows, directions, solution.has_leverage)
    p_values = chdtrc(null_dfs, null_dfs * ratios)
    if covariance.is_classical and solution.known_scale is not None:
        # The evidence is from the residuals alone, but the harm is to errors that do not use s².
        ratios = ratios * rows.ls.ssr / rows.ls.df_resid / solution.known_scale

    is_beyond_chance = p_values < _FALSE_ALARM_RATE / len(directions)
    if not (is_beyond_chance & (ratios > TOLERATED_VARIANCE_RATIO)).any():
        return

    # Once the model is known to be wrong, the other terms need less evidence.
    is_too_small = (p_values < FALSE_ALARM_RATE) & (ratios > TOLERATED_VARIANCE_RATIO)
    terms = names_rare_terms_first(solution, is_too_small)
    mention(
        "wrong-variance-model",
        f"The variance model does not fit the residuals: for {listing(terms)}, a robust standard "
        f"error is up to {ratios[is_too_small].max() ** 0.5:.2f} times the classical one. Use "
        f"{robust_covariance_advice(solution, covariance)}, or another variance model.",
        terms,
    )


def _may_be_too_small(rows: FittedRows, directions: Array) -> bool:
    """A quick look by HC1, which needs no leverage. It is below HC2, so half the excess counts."""
    ls = rows.ls
    with np.errstate(invalid="ignore"):
        hc0_variances = np.einsum("ij,ij->i", directions @ hc0_sums(rows).meat, directions)
    ratios = hc0_variances / (ls.ssr / ls.n)
    return not (ratios <= TOLERATED_VARIANCE_RATIO**0.5).all()


class _Ratios(NamedTuple):
    ratios: Array
    """(k,): the HC2 variance of each coefficient over its classical one."""
    null_dfs: Array
    """(k,): if the model is right, each ratio is about χ²(df)/df."""


def _variance_ratios(rows: FittedRows, directions: Array, has_leverage: bool) -> _Ratios:
    """Σ w²u over mean(u), where u = e²/(1 − h), for the (k, k) unit `directions`.

    If the u are exchangeable, its variance is Var(u/mean(u))·(Σw⁴ − 1/n). That holds for errors of
    any kurtosis. A row of leverage 1 shows nothing of its variance, and is given the mean.
    """
    ls = rows.ls
    h = rows.leverage if has_leverage else _leverage_with_even_effects(rows)
    has_residual = h < 1 - ls.leverage_tolerance

    squares = (rows.whitened_resid[has_residual] / ls.resid_norm) ** 2 / (1 - h[has_residual])
    relative_squares = np.ones(ls.n)
    relative_squares[has_residual] = squares / squares.mean()

    ratios = np.zeros(ls.k)
    fourth_powers = np.zeros(ls.k)
    for span, q, _ in rows.blocks():
        shares = (directions @ q) ** 2
        ratios += shares @ relative_squares[span]
        fourth_powers += np.einsum("ij,ij->i", shares, shares)

    # Weights can make the residuals look more even than errors are. For normal errors it is 2.
    variance_of_squares = max(float(relative_squares.var()), 2.0)
    unevenness = np.maximum(fourth_powers - 1 / ls.n, np.finfo(float).eps)
    return _Ratios(ratios, null_dfs=2 / (variance_of_squares * unevenness))


def _leverage_with_even_effects(rows: FittedRows) -> Array:
    """(n,): h, with the mean leverage of the absorbed effects in place of each row's own."""
    ls = rows.ls
    of_slopes = np.concatenate([leverage(block.q) for block in rows.blocks()])
    return np.asarray(of_slopes + (ls.rank - ls.k) / ls.n)


def robust_covariance_advice(solution: Solution, covariance: Covariance) -> str:
    """The argument that gives standard errors which do not rest on the variance model."""
    groups = covariance.dependence.modelled_groups
    if groups is not None:
        return f"vcov={spelled_as_cluster(groups)}"
    if solution.effects:
        return 'vcov="HC2"' if solution.has_leverage else 'vcov="HC1"'
    if solution.in_memory is None:
        return 'vcov="HC3"'
    return 'vcov=SmallSample("HC3")'
