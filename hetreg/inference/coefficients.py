"""Estimates with their standard errors, t tests and confidence intervals.

An estimate θ is a coefficient, or a function of the k estimated coefficients β whose gradient is
the contrast c. With V the covariance of β, its standard error is se = √(c'Vc). The covariance also
gives the degrees of freedom, which may differ from one contrast to another.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from hetreg.arrays import Array
from hetreg.checks import check_alpha
from hetreg.covariance.covariance import Covariance
from hetreg.estimators.fitted_model import FittedModel


class Estimates(NamedTuple):
    """The numeric columns of a tidy table. Each has one value for each estimate."""

    estimate: Array
    std_error: Array
    statistic: Array
    p_value: Array
    conf_low: Array
    conf_high: Array
    df: Array


def coefficient_estimates(
    model: FittedModel, covariance: Covariance, alpha: float = 0.05
) -> Estimates:
    """The test and interval of every column of X, with NaN for the collinear ones."""
    of_kept_columns = estimates_with_intervals(covariance, model.ls.params, None, alpha)
    return Estimates(*model.ls.expand(np.array(of_kept_columns)))


def estimates_with_intervals(
    covariance: Covariance,
    values: Array,
    contrasts: Array | None,
    alpha: float,
    draws: Array | None = None,
    replicate_gradients: Array | None = None,
    offsets: Array | None = None,
) -> Estimates:
    """The two-sided test of θ = 0, and the interval of level 1 − α, for each of m estimates.

    The statistic is t = θ/se, its p-value is 2·P(T > |t|), and the interval is θ ± t*·se, for
    Student's T and its 1 − α/2 quantile t*. Under a bootstrap with percentile, BCa or studentized
    inference, the p-value and the interval come from the replicates instead.

    Parameters
    ----------
    values : (m,)
        The estimates θ.
    contrasts : (m, k) or None
        The gradient of each in β. None means that they are the coefficients themselves.
    draws : (m, n_reps) or None
        Their values in each bootstrap replicate. None means that they are linear in β.
    replicate_gradients : (m, 1 + n_reps, k) or None
        For a studentized bootstrap of estimates that are not linear: their gradients at β, and then
        at each replicate.
    offsets : (m,) or None
        The part of each estimate that does not depend on β, such as a formula's ``offset()``.
    """
    alpha = check_alpha(alpha)
    with np.errstate(all="ignore"):  # a perfect fit has standard errors of 0
        std_errors = covariance.std_errors(contrasts)
        df = covariance.dfs(contrasts)

        t = values / std_errors
        p_values = 2 * stdtr(df, -np.abs(t))

        margins = critical_t(df, alpha) * std_errors
        low, high = values - margins, values + margins

    replicates = covariance.replicates
    if replicates is not None and replicates.uses_quantiles:
        if contrasts is None:
            contrasts = np.eye(len(values))

        for j in np.flatnonzero(~np.isnan(std_errors)):
            replicated = replicates.contrast_draws(contrasts[j]) if draws is None else draws[j]
            if offsets is not None:
                replicated = replicated + offsets[j]
            gradient = contrasts[j] if replicate_gradients is None else replicate_gradients[j]
            p_values[j], low[j], high[j] = replicates.p_value_and_interval(
                values[j], replicated, gradient, alpha
            )

    return Estimates(values, std_errors, t, p_values, low, high, df)


def critical_t(df: Array, alpha: float) -> Array:
    """The 1 − α/2 quantile of Student's t, on each of these degrees of freedom."""
    # The quantile is slow, and most estimates share their df.
    distinct_df, positions = np.unique(df, return_inverse=True)
    quantiles = np.asarray(-stdtrit(distinct_df, alpha / 2))
    return quantiles[positions]


def tidy_frame(terms: tuple[str, ...], columns: Estimates) -> pd.DataFrame:
    """One row for each estimate, with its name in the column ``term``."""
    return pd.DataFrame({"term": terms, **columns._asdict()})
