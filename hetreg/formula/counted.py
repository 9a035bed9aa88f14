"""Summaries of a column whose value x_i occurs c_i times, without repeating it.

Under frequency weights, what a formula learns from the rows must be what the repeated table would
teach it. Each function here equals its numpy namesake on ``np.repeat(x, counts)``, which has
N = Σc values.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hetreg.arrays import Array


def total(x: Array, counts: Array) -> float:
    """Σ c·x."""
    return float(counts @ x)


def mean(x: Array, counts: Array) -> float:
    """Σ c·x / N."""
    return float(np.average(x, weights=counts))


def root_mean_square(x: Array, counts: Array, ddof: int) -> float:
    """√(Σ c·x² / (N − ddof))."""
    return float(np.sqrt(counts @ x**2 / (counts.sum() - ddof)))


def sd(x: Array, counts: Array) -> float:
    """√(Σ c·(x − mean)² / (N − 1))."""
    return root_mean_square(x - mean(x, counts), counts, ddof=1)


def quantiles(x: Array, counts: Array, probabilities: Array) -> Array:
    """For each p, the value at place p·(N − 1) among the sorted N, which is R's default type."""
    order = np.argsort(x)
    last_places = np.cumsum(counts[order]) - 1

    places = probabilities * last_places[-1]
    below = x[order[np.searchsorted(last_places, np.floor(places))]]
    above = x[order[np.searchsorted(last_places, np.ceil(places))]]
    return np.asarray(below + (places - np.floor(places)) * (above - below))


def median(x: Array, counts: Array) -> float:
    return float(quantiles(x, counts, np.array([0.5]))[0])


SUMMARIES: dict[str, Callable[[Array, Array], float]] = {
    "mean": mean,
    "median": median,
    "sd": sd,
    "sum": total,
    "min": lambda x, counts: float(x.min()),
    "max": lambda x, counts: float(x.max()),
}
"""By the name that a formula calls it, each summary that can take counts."""
