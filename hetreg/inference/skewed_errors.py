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

from hetreg.arrays import Array, Ints, Mask
from hetreg.cautions import mention, muted
from hetreg.covariance.cluster_sums import cluster_codes
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.directions import names_rare_terms_first
from hetreg.errors import listing
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.inference.harm import FALSE_ALARM_RATE, TOLERATED_BIAS
from hetreg.linalg.groups import add_by_group

_ONE_SIDED_Z = float(-ndtri(FALSE_ALARM_RATE))
_TWO_SIDED_Z = float(-ndtri(FALSE_ALARM_RATE / 2))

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
        f"appears to move {listing(terms)}. If you want the mean, and the long tail is not bad "
        "data, leave out loss= and use a robust covariance.",
        terms,
    )


def _moved_terms(
    solution: Solution, covariance: Covariance, rows: FittedRows, resid: Array, discounted: Array
) -> Mask:
    """(k,): whether each coefficient is moved by more than chance, and by enough to matter."""
    ls = rows.ls
    with muted():  # the covariance has given any warning about them
        clusterings = [cluster_codes(rows, way) for way in covariance.dependence.clusters]
    tolerated = TOLERATED_BIAS * covariance.std_errors()

    gaps = _coefficients(rows, discounted, clusterings)
    critical_z = -ndtri(_FALSE_ALARM_RATE_OF_SLOPES / 2 / ls.k)
    is_moved: Mask = (np.abs(gaps.values) > tolerated) & gaps.exceed(critical_z)

    # The shift of the mean must be surely harmful, and not merely surely other than 0. The norm of
    # the residuals is the standard error of their sum.
    total = _total(discounted, clusterings)
    least_total = np.abs(total.values) - _ONE_SIDED_Z * total.std_errors
    if not (least_total > TOLERATED_BIAS * ls.resid_norm).all():
        return is_moved

    # A gap is as noisy as the long tail. Where each row's shift is in proportion to its spread,
    # the regression of the spread shows which terms move far more sharply.
    spread = np.abs(rows.whitened_resid)
    trends = _coefficients(rows, spread, clusterings, centre=float(spread.mean()))
    shifts = trends.values * discounted.mean() / np.abs(resid).mean()

    is_moved |= (np.abs(shifts) > tolerated) & trends.exceed(_TWO_SIDED_Z)
    if solution.intercept:
        is_moved[0] = True  # every prediction is shifted, however wide the intercept's interval
    return is_moved


def _total(values: Array, clusterings: list[Ints]) -> _Sums:
    """The sum of the (n,) values. Its variance is the largest by rows or by any clusters."""
    deviations = values - values.mean()
    sums = [deviations, *(np.bincount(codes, deviations) for codes in clusterings)]
    variance = max(each @ each for each in sums)
    return _Sums(np.array([values.sum()]), np.sqrt([variance]))


def _coefficients(
    rows: FittedRows, values: Array, clusterings: list[Ints], centre: float = 0.0
) -> _Sums:
    """The k coefficients of the regression of the (n,) values, which vary about `centre`."""
    ls = rows.ls
    to_weights = ls.basis @ ls.to_orthogonal[:-1]
    deviations = values - centre

    coefficients, variances = np.zeros(ls.k), np.zeros(ls.k)
    cluster_sums = [np.zeros((ls.k, int(codes.max()) + 1)) for codes in clusterings]
    n_clusters = max((sums.shape[1] for sums in cluster_sums), default=0)
    for span, columns in rows.columns.blocks(at_least=n_clusters):
        weights = to_weights @ columns
        coefficients += weights @ values[span]
        for sums, codes in zip(cluster_sums, clusterings, strict=True):
            add_by_group(sums, weights, codes[span], deviations[span])
        variances += np.square(weights, out=weights) @ deviations[span] ** 2

    for sums in cluster_sums:
        variances = np.maximum(variances, np.sum(sums**2, axis=1))
    return _Sums(coefficients, np.sqrt(variances))
