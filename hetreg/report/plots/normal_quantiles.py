"""Where a Q-Q plot puts sorted residuals, and where normal errors would put them.

Among n observations, the one of rank i is drawn at Φ⁻¹((i − a)/(n + 1 − 2a)), with a as in R's
``ppoints``. Φ is the standard normal distribution function, and scipy's `ndtri` is Φ⁻¹.

A row of weight w takes up w ranks, and is drawn at the middle one. So nothing here grows with the
counts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri

from hetreg.arrays import Array

# The band is smooth, so its cost need not grow with the number of rows.
_MAX_BAND_POINTS = 200


class Ranks(NamedTuple):
    """The ranks that each of m sorted rows takes up, from `first` to `last`."""

    first: Array
    last: Array

    @classmethod
    def of(cls, weights: Array) -> Ranks:
        """For (m,) counts, or for sampling weights whose mean is 1."""
        last = np.cumsum(weights)
        return cls(last - weights + 1, last)

    @property
    def middle(self) -> Array:
        return np.asarray(self.first + (self.last - self.first) / 2)

    @property
    def n(self) -> float:
        return float(self.last[-1])


def normal_quantiles(ranks: Array, n: float) -> Array:
    """Φ⁻¹((i − a)/(n + 1 − 2a)) for each rank i."""
    a = _rank_offset(n)

    # Each is taken from its nearer end, since a probability close to 1 has few digits.
    mirrored = n - ranks + 1
    in_lower_tail = ndtri((np.minimum(ranks, mirrored) - a) / (n + 1 - 2 * a))
    return np.asarray(np.where(ranks > mirrored, -in_lower_tail, in_lower_tail))


def _rank_offset(n: float) -> float:
    return 3 / 8 if round(n) <= 10 else 1 / 2


class Line(NamedTuple):
    intercept: float
    slope: float

    def at(self, quantiles: Array) -> Array:
        return self.intercept + self.slope * quantiles


def quartile_line(sorted_resid: Array, ranks: Ranks, *, are_copies: bool) -> Line:
    """The line through the residuals' quartiles, at those of the standard normal, ±Φ⁻¹(¾).

    The quantile p is interpolated at the rank 1 + (n − 1)·p, as numpy's is. If the ranks of a row
    `are_copies` of it, its residual holds at each of them, and otherwise at the middle one.
    """
    if are_copies:
        knots, values = np.column_stack(ranks).ravel(), np.repeat(sorted_resid, 2)
    else:
        knots, values = ranks.middle, sorted_resid

    lower, upper = np.interp(1 + (ranks.n - 1) * np.array([0.25, 0.75]), knots, values)
    return Line(intercept=(lower + upper) / 2, slope=(upper - lower) / (2 * ndtri(0.75)))


class Band(NamedTuple):
    quantiles: Array
    lower: Array
    upper: Array


def order_statistic_band(n: float) -> Band:
    """Central 95% intervals for the sorted values of n independent standard normals.

    The i-th smallest of n uniforms is Beta(i, n + 1 − i), so the limits are Φ⁻¹ of that
    distribution's 2.5% and 97.5% points. They are found for some ranks i up to the middle, whose
    quantiles are evenly spaced. The upper half is their mirror image.
    """
    a = _rank_offset(n)
    (least_quantile,) = normal_quantiles(np.ones(1), n)
    even_grid = np.linspace(least_quantile, 0, _MAX_BAND_POINTS // 2)
    i = np.unique(np.clip(np.rint(ndtr(even_grid) * (n + 1 - 2 * a) + a), 1, (n + 1) // 2))

    quantiles = normal_quantiles(i, n)
    lower = ndtri(betaincinv(i, n + 1 - i, 0.025))
    upper = ndtri(betaincinv(i, n + 1 - i, 0.975))

    mirror = np.flatnonzero(i < n + 1 - i)[::-1]  # the very middle is its own image
    return Band(
        np.concatenate([quantiles, -quantiles[mirror]]),
        np.concatenate([lower, -upper[mirror]]),
        np.concatenate([upper, -lower[mirror]]),
    )
