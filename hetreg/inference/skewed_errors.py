"""The caution that a robust loss has met skewed errors, and so does not estimate the mean.

A loss finds a centre between the median and the mean. If the errors are skewed alike on every row,
that shifts only the intercept. If their spread or their skew changes with a regressor, so does the
shift, and it moves that slope too.

A coefficient of least squares is w'y. It differs from the robust one by w'd, where d is the part of
each residual that the loss discounts: e − s·ψ(e/s)/mean(ψ'). Symmetric errors give d a mean of 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hetreg.arrays import Array, Mask
from hetreg.cautions import mention, muted
from hetreg.covariance.cluster_sums import cluster_codes
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.directions import names_rare_terms_first
from hetreg.design.dependence import Dependence
from hetreg.errors import listing
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.inference.harm import FALSE_ALARM_RATE, TOLERATED_BIAS
from hetreg.linalg.groups import group_sums

_CRITICAL_Z = float(-ndtri(FALSE_ALARM_RATE / 2))

# Skews of opposite sign can cancel in the mean of d, and still move a slope. That is rare, so the
# search for it through every term is given a small part of the false alarms.
_FALSE_ALARM_RATE_OF_SLOPES = FALSE_ALARM_RATE / 10


class _Sums(NamedTuple):
    """Some weighted sums of the rows, each with its standard error."""

    values: Array
    std_errors: Array

    def exceed(self, z: float) -> Mask:
        return np.asarray(np.abs(self.values) > z * self.std_errors)


def mention_skewed_errors(solution: Solution, covariance: Covariance) -> None:
    """Mention the terms that skewed errors move away from those of the mean."""
    if solution.m_estimate is None or solution.linearized.ls.is_perfect:
        return

    # These rows have the user's weights alone, and their residuals are s·ψ/mean(ψ').
    rows = solution.linearized.all_rows(needed_by="loss=")
    resid = solution.all_rows(needed_by="loss=").resid
    if rows.whitening.root_weights is not None:
        resid = resid * rows.whitening.root_weights
    discounted = resid - rows.whitened_resid

    is_moved = _moved_terms(solution, covariance, rows, resid, discounted)
    if not is_moved.any():
        return

    terms = names_rare_terms_first(solution, is_moved)
    mention(
        "skewed-errors",
        "The residuals are skewed, so the loss does not estimate the mean of the response. That "
        f"appears to move {listing(terms)}. If you want the mean, and the long tail is not bad data, leave "
        "out loss= and use a robust covariance.",
        terms,
    )


def _moved_terms(
    solution: Solution, covariance: Covariance, rows: FittedRows, resid: Array, discounted: Array
) -> Mask:
    """(k,): whether each coefficient is moved by more than chance, and by enough to matter."""
    ls = rows.ls
    dependence = covariance.dependence
    tolerated = TOLERATED_BIAS * covariance.std_errors()

    gaps = _coefficients(rows, discounted, dependence)
    critical_z = -ndtri(_FALSE_ALARM_RATE_OF_SLOPES / 2 / ls.k)
    is_moved: Mask = (np.abs(gaps.values) > tolerated) & gaps.exceed(critical_z)

    # The norm of the residuals is the standard error of their sum.
    total = _total(rows, discounted, dependence)
    total_matters = np.abs(total.values) > TOLERATED_BIAS * ls.resid_norm
    if not (total_matters & total.exceed(_CRITICAL_Z)).all():
        return is_moved

    # A gap is as noisy as the long tail. Where each row's shift is in proportion to its spread,
    # the regression of the spread shows which terms move far more sharply.
    spread = np.abs(rows.whitened_resid)
    trends = _coefficients(rows, spread, dependence, centre=float(spread.mean()))
    shifts = trends.values * discounted.mean() / np.abs(resid).mean()

    is_moved |= (np.abs(shifts) > tolerated) & trends.exceed(_CRITICAL_Z)
    if solution.intercept:
        is_moved[0] = True  # every prediction is shifted, however wide the intercept's interval
    return is_moved


def _total(rows: FittedRows, values: Array, dependence: Dependence) -> _Sums:
    """The sum of the (n,) values."""
    deviations = (values - values.mean())[None]
    return _Sums(np.array([values.sum()]), _std_errors(rows, deviations, dependence))


def _coefficients(
    rows: FittedRows, values: Array, dependence: Dependence, centre: float = 0.0
) -> _Sums:
    """The k coefficients of the regression of the (n,) values, which vary about `centre`."""
    weights = rows.ls.basis @ rows.q_matrix()
    coefficients = weights @ values
    weights *= values - centre
    return _Sums(coefficients, _std_errors(rows, weights, dependence))


def _std_errors(rows: FittedRows, scores: Array, dependence: Dependence) -> Array:
    """For the sum of each row of the (p, n) scores: the largest by rows or by any clusters."""
    variances = np.einsum("ij,ij->i", scores, scores)
    for way in dependence.clusters:
        with muted():  # the covariance has given any warning about them
            codes = cluster_codes(rows, way)
        sums = group_sums(scores.T, codes, int(codes.max()) + 1)
        variances = np.maximum(variances, np.sum(sums**2, axis=0))
    return np.asarray(np.sqrt(variances))
