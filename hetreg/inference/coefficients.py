"""Estimates with their standard errors, tests and intervals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from hetreg.arrays import Array
from hetreg.checks import check_alpha
from hetreg.covariance.core import Covariance
from hetreg.estimators.solution import Solution


class Estimates(NamedTuple):
    """The numeric columns of a tidy table."""

    estimate: Array
    std_error: Array
    statistic: Array
    p_value: Array
    conf_low: Array
    conf_high: Array
    df: Array


def critical_t(df: Array, alpha: float) -> Array:
    distinct, where = np.unique(df, return_inverse=True)
    return np.asarray(-stdtrit(distinct, alpha / 2))[where]


def estimates(
    covariance: Covariance,
    values: Array,
    contrasts: Array | None,
    alpha: float,
    draws: Array | None = None,
    slopes: Array | None = None,
    offsets: Array | None = None,
) -> Estimates:
    """Inference on `values`, whose gradients are `contrasts` (None for the coefficients).

    `draws` holds their bootstrap replicates, where they are not linear in the coefficients, and
    `slopes` their gradients at the estimate and then at each replicate, for studentizing.
    `offsets` are the parts of `values` that no coefficient moves.
    """
    alpha = check_alpha(alpha)
    with np.errstate(all="ignore"):  # a perfect fit has errors of 0
        errors, df = covariance.std_errors(contrasts), covariance.dfs(contrasts)
        t, margin = values / errors, critical_t(df, alpha) * errors
        p, low, high = 2 * stdtr(df, -np.abs(t)), values - margin, values + margin
    replicates = covariance.replicates
    if replicates is not None and replicates.inference != "t":
        gradients = np.eye(len(values)) if contrasts is None else contrasts
        for at in np.flatnonzero(~np.isnan(errors)):
            sample = replicates.along(gradients[at]) if draws is None else draws[at]
            sample = sample if offsets is None else sample + offsets[at]
            gradient = gradients[at] if slopes is None else slopes[at]
            p[at], low[at], high[at] = replicates.infer(values[at], sample, gradient, alpha)
    return Estimates(values, errors, t, p, low, high, df)


def coefficients(solution: Solution, covariance: Covariance, alpha: float = 0.05) -> Estimates:
    """For every term, with NaN for the collinear ones."""
    found = estimates(covariance, solution.ls.params, None, alpha)
    return Estimates(*solution.ls.expand(np.array(found)))


def tidy_frame(terms: tuple[str, ...], found: Estimates) -> pd.DataFrame:
    return pd.DataFrame({"term": terms, **found._asdict()})
