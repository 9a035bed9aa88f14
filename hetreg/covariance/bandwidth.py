"""The bandwidth b of a HAC covariance, chosen from the data.

Bartlett's kernel takes the rule of Newey and West (1994), and the others that of Andrews (1991).
Both look at the scores x_t·e_t of the slopes, and give a wider b the more persistent those are.
"""

from __future__ import annotations

import math

import numpy as np

from hetreg.arrays import Array
from hetreg.covariance.kernels import KernelName
from hetreg.errors import HetregError
from hetreg.estimators.solution import Solution
from hetreg.formula.timeline import Timeline

# An AR(1) with an intercept fits two pairs of rows exactly, and leaves no noise to measure.
_MIN_PAIRS = 3


def automatic_bandwidth(
    solution: Solution, scores: Array, timeline: Timeline, kernel: KernelName, is_prewhitened: bool
) -> float:
    """b, for (k, n) scores in the orthonormal basis and in the order of the timeline."""
    if not scores.any():
        return 1.0

    to_slope_scores = _to_slope_scores(solution)
    with np.errstate(all="ignore"):  # a rule that fails gives NaN or infinity
        if kernel == "bartlett":
            summed_scores = to_slope_scores.sum(axis=0) @ scores
            bandwidth = newey_west_bandwidth(summed_scores, timeline, solution.ls.n, is_prewhitened)
        else:
            bandwidth = andrews_bandwidth(to_slope_scores @ scores, timeline, kernel)

    if not 0 < bandwidth < np.inf:
        raise HetregError(
            "HAC cannot choose a bandwidth: too few rows are one step apart. Give lags=."
        )
    return bandwidth


def _to_slope_scores(solution: Solution) -> Array:
    """The matrix that takes scores q·e to x·e, which is in the regressors' own units.

    It leaves out an intercept, unless that is the only term. Neither rule depends on a common
    scale, so the largest entry is made 1, which keeps powers of the scores in range.
    """
    to_x = solution.ls.coordinates.T
    if solution.intercept and solution.ls.k > 1:
        to_x = to_x[1:]
    return np.asarray(to_x / np.abs(to_x).max())


def newey_west_bandwidth(series: Array, timeline: Timeline, n: int, is_prewhitened: bool) -> float:
    """b = ⌊1.1447·(n·(s₁/s₀)²)^⅓⌋ + 1, for Bartlett's kernel (Newey and West 1994).

    With σ_j = Σ_t u_t·u_{t−j} for the one series u, s₀ = σ_0 + 2·Σ σ_j and s₁ = 2·Σ j·σ_j. The
    sums run to the lag ⌊4·(n/100)^(2/9)⌋, with 3 in place of 4 after prewhitening.
    """
    constant = 3 if is_prewhitened else 4
    max_lag = math.floor(constant * (n / 100) ** (2 / 9))
    lags = np.arange(1, max_lag + 1)

    # On a grid of every step, a missing time is 0. No gap need be longer than the lags can cross.
    times = np.cumsum(np.minimum(timeline.gaps, max_lag + 1))
    grid = np.zeros(times[-1] + 1)
    grid[times] = series
    autocovariances = np.array([grid[lag:] @ grid[:-lag] for lag in lags])

    s0 = series @ series + 2 * autocovariances.sum()
    s1 = 2 * (lags @ autocovariances)
    return float(np.floor(1.1447 * (n * (s1 / s0) ** 2) ** (1 / 3)) + 1)


def andrews_bandwidth(scores: Array, timeline: Timeline, kernel: KernelName) -> float:
    """b = c·(n·α(2))^⅕, from an AR(1) fitted to each row of the (p, n) scores (Andrews 1991).

    c is 2.6614 for Parzen's kernel and 1.3221 for the quadratic-spectral one. With ρ and σ² the
    slope and the noise variance of each AR(1),

        α(2) = Σ 4ρ²σ⁴/(1 − ρ)⁸ / Σ σ⁴/(1 − ρ)⁴

    The result is NaN if too few rows are one step apart.
    """
    earlier, later = timeline.pairs(1)
    if len(later) < _MIN_PAIRS:
        return math.nan

    previous = _demeaned(scores[:, earlier])
    current = _demeaned(scores[:, later])
    rho = np.nan_to_num(np.sum(previous * current, axis=1) / np.sum(previous * previous, axis=1))
    ssr = np.sum((current - rho[:, None] * previous) ** 2, axis=1)

    # Only the ratios of the σ² matter, and scaling them keeps σ⁴ in range.
    weights = (ssr / ssr.max()) ** 2 / (1 - rho) ** 4
    alpha = weights @ (4 * rho**2 / (1 - rho) ** 4) / weights.sum()

    constant = 2.6614 if kernel == "parzen" else 1.3221
    return float(constant * (scores.shape[1] * alpha) ** 0.2)


def _demeaned(rows: Array) -> Array:
    return np.asarray(rows - rows.mean(axis=1)[:, None])
