"""How large a fault must be to earn a caution, and how sure the evidence for it.

Every threshold of size follows from one choice: a 95% interval should cover at least 93%, and a 5%
test should reject a true null at most 7% of the time.
"""

from __future__ import annotations

from scipy.special import chdtrc, chdtri, ndtri

MIN_COVERAGE = 0.93
"""A 95% interval that is predicted to cover less than this gets a caution."""

NOMINAL_SIZE = 0.05
TOLERATED_SIZE = 1 - MIN_COVERAGE

TOLERATED_VARIANCE_RATIO = float((ndtri(NOMINAL_SIZE / 2) / ndtri(TOLERATED_SIZE / 2)) ** 2)
"""An interval covers 93% when the true variance is this many times the estimated one: 1.17."""

TOLERATED_BIAS = 0.4
"""An interval covers 93% when the estimate is biased by this many standard errors."""

FALSE_ALARM_RATE = 0.05
"""Where a fault is judged from the residuals, chance alone may show it in this share of fits."""


def size_of_chi2_test(df: int, inflation: float) -> float:
    """How often a 5% test rejects a true null, if its statistic is `inflation` times a χ²(df)."""
    return float(chdtrc(df, chdtri(df, NOMINAL_SIZE) / inflation))
