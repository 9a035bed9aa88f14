"""Holm's and Tukey's adjustments for the number of contrasts in a family.

A *family* is the contrasts among one set of means. Both adjustments aim to keep the chance of any
false rejection in a family within α. A contrast whose p-value is NaN is not counted.
"""

from __future__ import annotations

import math
import warnings

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.inference.coefficients import Estimates

# The studentized range's tail is a numerical integral that is good to some ten decimal places.
# Below this p-value it has hardly a digit left, while Bonferroni's bound is all but exact.
_SMALLEST_INTEGRATED_P = 1e-9

# Degrees of freedom that agree to this many decimals share a critical value, which is slow to find.
_DF_DECIMALS = 6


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
    to_adjust = ~np.isnan(contrasts.statistic) & (n_means > 2)
    g = n_means[to_adjust]
    df = contrasts.df[to_adjust]
    t = contrasts.statistic[to_adjust]

    p_values = contrasts.p_value.copy()
    p_values[to_adjust] = _tukey_p_values(t, g, df, unadjusted=contrasts.p_value[to_adjust])

    half_widths = _tukey_critical_t(alpha, g, df) * contrasts.std_error[to_adjust]
    low, high = contrasts.conf_low.copy(), contrasts.conf_high.copy()
    low[to_adjust] = contrasts.estimate[to_adjust] - half_widths
    high[to_adjust] = contrasts.estimate[to_adjust] + half_widths

    return contrasts._replace(p_value=p_values, conf_low=low, conf_high=high)


def _tukey_p_values(t: Array, g: Ints, df: Array, unadjusted: Array) -> Array:
    """P(Q > √2·|t|) for each contrast, where Q is the studentized range of g means.

    The true value lies between the unadjusted p-value and Bonferroni's bound, which is that times
    the g(g − 1)/2 pairs. The numerical integral is held within the two.
    """
    # Imported here because scipy.stats is slow to load.
    from scipy.integrate import IntegrationWarning
    from scipy.stats import studentized_range

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IntegrationWarning)  # far in the tail, which is clipped
        integrated = studentized_range.sf(np.abs(t) * math.sqrt(2), g, df)

    bonferroni = np.minimum(unadjusted * g * (g - 1) / 2, 1)
    clipped = np.clip(integrated, unadjusted, bonferroni)
    return np.asarray(np.where(bonferroni < _SMALLEST_INTEGRATED_P, bonferroni, clipped))


def _tukey_critical_t(alpha: float, g: Ints, df: Array) -> Array:
    """q/√2 for each contrast, where q is the 1 − α quantile of the studentized range of g means."""
    from scipy.integrate import IntegrationWarning
    from scipy.stats import studentized_range

    g_and_df = np.column_stack([g, df.round(_DF_DECIMALS)])
    distinct, positions = np.unique(g_and_df, axis=0, return_inverse=True)
    distinct_g, distinct_df = distinct.T

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IntegrationWarning)  # the search may stray into the tail
        quantiles = studentized_range.isf(alpha, distinct_g, distinct_df)
    return np.asarray(quantiles[positions.ravel()] / math.sqrt(2))
