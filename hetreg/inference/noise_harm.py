"""Whether the noise in an estimated Ω makes a classical interval too short to pass in silence."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import stdtr

from hetreg.arrays import Array, Mask
from hetreg.covariance.covariance import Covariance
from hetreg.estimators.solution import Solution
from hetreg.inference.coefficients import critical_t
from hetreg.inference.harm import NOMINAL_SIZE, TOLERATED_SIZE, TOLERATED_VARIANCE_RATIO


def too_short_for_noise(
    solution: Solution, covariance: Covariance, variance_ratios: Array, true_dfs: Array
) -> Mask:
    """(k,): for each coefficient, whether its 5% test rejects too often.

    If its true variance is r times the one in use, on K df, then a test with the critical value t
    has the size 2·F_K(−t/√r). `variance_ratios` holds each r, and `true_dfs` each K.
    """
    critical_values = critical_t(covariance.dfs(), NOMINAL_SIZE)
    sizes = 2 * stdtr(true_dfs, -critical_values / np.sqrt(variance_ratios))
    is_too_short: Mask = sizes > TOLERATED_SIZE

    is_by_likelihood = solution.estimation.method in ("ml", "reml")
    if is_by_likelihood and covariance.is_classical and solution.uncertainty is not None:
        # Where the fault is mostly too many df, the predicted coverage says so.
        is_too_short &= variance_ratios > math.sqrt(TOLERATED_VARIANCE_RATIO)
    return is_too_short
