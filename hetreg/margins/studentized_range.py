"""The distribution of the studentized range, for many values and degrees of freedom at once.

W is the range of g independent standard normals, and ν·S² is an independent χ² on ν df. The
studentized range is Q = W/S, so its tail is a double integral:

    P(Q > q) = E[T(q·S)]        T(w) = P(W > w)

scipy works out both integrals afresh for each q and ν. But T depends on g alone, so here it is
tabulated once. All the work is on tails and in logarithms, so a tiny p-value keeps its digits.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import log_ndtr, logsumexp

from hetreg.arrays import Array
from hetreg.inference.coefficients import critical_t
from hetreg.inference.sd_ratio import MAX_DF, nodes_of_s
from hetreg.linalg.blocks import slices

# The values of w at which T is tabulated, for a spline of this degree. T(52) is about 1e-295.
_TABULATED_RANGES = np.linspace(0, 52, 2601)
_SPLINE_DEGREE = 5

# The nodes of the inner integral, around w/2. The normal density is 1e-22 of its peak at the ends.
_INNER_NODES = np.linspace(-10, 10, 251)

_INTEGRALS_PER_BLOCK = 500  # so that their nodes stay in the processor's cache

# The search for a quantile ends at a step of this size in log q. It takes some five steps.
_QUANTILE_TOLERANCE = 1e-11
_FIRST_QUANTILE_STEP = 0.01
_MAX_QUANTILE_STEPS = 100


class StudentizedRange:
    """The studentized range Q of g means. It is accurate to about ten digits."""

    def __init__(self, g: int) -> None:
        from scipy.interpolate import PPoly, splrep  # slow to load

        self.n_pairs = g * (g - 1) / 2

        # h(w) = log T(w) + w²/4 changes slowly, as T falls about as fast as exp(−w²/4).
        w = _TABULATED_RANGES
        h = _log_range_tail(w, g) + w**2 / 4
        self._h = PPoly.from_spline(splrep(w, h, k=_SPLINE_DEGREE, s=0))

    def tail(self, q: Array, df: Array) -> Array:
        """(m,): P(Q > q), for m values q ≥ 0 with their degrees of freedom."""
        with np.errstate(divide="ignore"):
            log_q = np.log(np.minimum(q, np.finfo(float).max))
        return np.asarray(np.exp(self._log_tail(log_q, df)))

    def critical_value(self, alpha: float, df: Array) -> Array:
        """(m,): the q with P(Q > q) = α, on each of m degrees of freedom.

        The secant method solves for log q. It starts from Bonferroni's bound, which is too large.
        As log P is concave in log q, it then comes down to the root without passing it.
        """
        distinct_df, positions = np.unique(df, return_inverse=True)

        def excess(log_q: Array, df: Array) -> Array:
            return self._log_tail(log_q, df) - math.log(alpha)

        log_q = np.log(math.sqrt(2) * critical_t(distinct_df, alpha / self.n_pairs))
        step = np.full(len(log_q), -_FIRST_QUANTILE_STEP)
        pending = np.flatnonzero(np.isfinite(log_q))
        previous = excess(log_q[pending] - step[pending], distinct_df[pending])

        for _ in range(_MAX_QUANTILE_STEPS):
            current = excess(log_q[pending], distinct_df[pending])
            change = np.where(current == previous, np.inf, current - previous)
            step[pending] *= -current / change
            log_q[pending] += step[pending]

            is_moving = np.abs(step[pending]) > _QUANTILE_TOLERANCE
            pending, previous = pending[is_moving], current[is_moving]
            if len(pending) == 0:
                break
        return np.asarray(np.exp(log_q)[positions])

    def _log_tail(self, log_q: Array, df: Array) -> Array:
        """(m,): log P(Q > q).

        For a large q, all of E[T(q·S)] comes from a sliver of small S. But exp(−q²S²/4) times the
        density of S is that density again, rescaled. So, exactly,

            P(Q > q) = c^(−ν/2)·E[exp h(q·S/√c)]        c = 1 + q²/2ν

        and this expectation has its weight where S has, whatever q is.
        """
        df = np.minimum(df, MAX_DF)
        log_c = np.logaddexp(0, 2 * log_q - np.log(2 * df))
        rescaled_q = np.exp(log_q - log_c / 2)

        expectations = np.empty(len(df))
        for block in slices(len(df), _INTEGRALS_PER_BLOCK):
            s, weights = nodes_of_s(df[block])
            w = np.minimum(rescaled_q[block, None] * s, _TABULATED_RANGES[-1])
            expectations[block] = np.sum(weights * np.exp(self._h(w)), axis=1)
        return np.asarray(np.log(expectations) - df / 2 * log_c)


def _log_range_tail(w: Array, g: int) -> Array:
    """(m,): log P(W > w), for the range W of g standard normals, by the trapezoid rule.

    If the largest is z, each other one is below z − w with the chance r = Φ(z − w)/Φ(z). So

        P(W > w) = g·∫ φ(z)·Φ(z)^(g − 1)·[1 − (1 − r)^(g − 1)] dz
    """
    z = w[:, None] / 2 + _INNER_NODES
    log_cdf = log_ndtr(z)
    log_density_of_largest = math.log(g / math.sqrt(2 * math.pi)) - z**2 / 2 + (g - 1) * log_cdf

    r = np.exp(np.minimum(log_ndtr(z - w[:, None]) - log_cdf, 0))
    with np.errstate(divide="ignore"):  # r is 1 where w is 0
        log_any_below = np.log(-np.expm1((g - 1) * np.log1p(-r)))

    spacing = _INNER_NODES[1] - _INNER_NODES[0]
    log_sum = logsumexp(log_density_of_largest + log_any_below, axis=1)
    return np.asarray(log_sum + math.log(spacing))
