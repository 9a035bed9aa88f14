"""Holm's, Tukey's and the max-t adjustments for the number of contrasts in a family.

A *family* is the contrasts among one set of means. Each adjustment aims to keep the chance of any
false rejection in a family within α. A contrast whose p-value is NaN is not counted.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.covariance.covariance import Covariance
from hetreg.inference.coefficients import Estimates
from hetreg.inference.max_t import MaxT, contrast_correlations
from hetreg.margins.studentized_range import StudentizedRange

# Families whose correlations and df agree to so many decimals share one max-t distribution.
_SHARED_DECIMALS = 10


def holm(p_values: Array) -> Array:
    """Holm's step-down adjustment of the p-values of one family, in their original order.

    Sort the m p-values that are not NaN, so that p_1 ≤ … ≤ p_m. Then p_i becomes

        min(1, max over j ≤ i of (m − j + 1)·p_j)

    The running maximum keeps them in order. It is valid however the tests are correlated.
    """
    m = np.count_nonzero(~np.isnan(p_values))
    ascending = np.argsort(p_values)[:m]  # NaN sorts last
    multipliers = np.arange(m, 0, -1)
    running_max = np.maximum.accumulate(multipliers * p_values[ascending])

    adjusted = p_values.copy()
    adjusted[ascending] = np.minimum(running_max, 1)
    return adjusted


def tukey(contrasts: Estimates, n_means: Ints, alpha: float) -> Estimates:
    """The contrasts with Tukey's p-values and intervals, for all pairs among g means.

    Let Q be the studentized range of g means, on the contrast's own df, and q its 1 − α quantile.
    For a contrast with statistic t and standard error se,

        p = P(Q > √2·|t|)        interval = estimate ± se·q/√2

    The √2 is there because Q is in units of the standard error of one mean, and t in those of a
    difference. For g = 2 this is the t test itself, so such contrasts are left as they are.

    Parameters
    ----------
    contrasts
        m contrasts with their unadjusted tests. They may be of several families.
    n_means : (m,)
        g, for the family of each contrast.
    """
    p_values = contrasts.p_value.copy()
    low, high = contrasts.conf_low.copy(), contrasts.conf_high.copy()
    to_adjust = ~np.isnan(contrasts.statistic) & ~np.isnan(contrasts.df) & (n_means > 2)

    for g in np.unique(n_means[to_adjust]).tolist():
        studentized_range = StudentizedRange(g)
        rows = to_adjust & (n_means == g)
        df = contrasts.df[rows]

        # Rounding must not take p below the unadjusted one, or above Bonferroni's bound.
        unadjusted = contrasts.p_value[rows]
        bonferroni = np.minimum(unadjusted * studentized_range.n_pairs, 1)
        tail = studentized_range.tail(math.sqrt(2) * np.abs(contrasts.statistic[rows]), df)
        p_values[rows] = np.clip(tail, unadjusted, bonferroni)

        q = studentized_range.critical_value(alpha, df)
        half_widths = contrasts.std_error[rows] * q / math.sqrt(2)
        low[rows] = contrasts.estimate[rows] - half_widths
        high[rows] = contrasts.estimate[rows] + half_widths

    return contrasts._replace(p_value=p_values, conf_low=low, conf_high=high)


def max_t(
    contrasts: Estimates, l_matrix: Array, covariance: Covariance, family_size: int, alpha: float
) -> Estimates:
    """The contrasts with max-t p-values and intervals (Hothorn, Bretz and Westfall 2008).

    Let T be multivariate t, with the correlations of a family's contrasts, on the least of their
    df, and c the 1 − α quantile of max|T|. For a contrast with statistic t and standard error se,

        p = P(max|T| > |t|)        interval = estimate ± c·se

    Against a control this is Dunnett's (1955) test. Each contrast is given the df that was used.

    Parameters
    ----------
    contrasts
        m contrasts with their unadjusted tests. Each `family_size` of them in turn are a family.
    l_matrix : (m, k)
        Their rows of L.
    """
    p_values, df = contrasts.p_value.copy(), contrasts.df.copy()
    low, high = contrasts.conf_low.copy(), contrasts.conf_high.copy()

    for alike in _like_families(contrasts, l_matrix, covariance, family_size):
        distribution = MaxT(alike.correlation, alike.least_df)
        critical_value = distribution.critical_value(alpha)

        for rows in alike.rows:
            p_values[rows] = distribution.p_values(contrasts.statistic[rows])
            df[rows] = alike.least_df

            half_widths = critical_value * contrasts.std_error[rows]
            low[rows] = contrasts.estimate[rows] - half_widths
            high[rows] = contrasts.estimate[rows] + half_widths

    return contrasts._replace(p_value=p_values, conf_low=low, conf_high=high, df=df)


class _LikeFamilies(NamedTuple):
    """Families that have one distribution of max|T|, which is slow to work out."""

    correlation: Array
    least_df: float
    rows: list[Ints]
    """For each family, those of its contrasts that count."""


def _like_families(
    contrasts: Estimates, l_matrix: Array, covariance: Covariance, family_size: int
) -> list[_LikeFamilies]:
    """The families that have several contrasts to adjust, gathered by their distribution."""
    is_counted = ~np.isnan(contrasts.p_value) & (contrasts.std_error > 0)

    by_key: dict[bytes, _LikeFamilies] = {}
    for family in np.arange(len(is_counted)).reshape(-1, family_size):
        rows = family[is_counted[family]]
        if len(rows) < 2:
            continue

        correlation = contrast_correlations(covariance, l_matrix[rows])
        least_df = float(contrasts.df[rows].min())

        # Adding 0 turns −0 into 0, whose bytes differ.
        key = (np.append(correlation, least_df).round(_SHARED_DECIMALS) + 0.0).tobytes()
        by_key.setdefault(key, _LikeFamilies(correlation, least_df, [])).rows.append(rows)
    return list(by_key.values())
