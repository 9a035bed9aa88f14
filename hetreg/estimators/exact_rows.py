"""Rows whose estimated variance has run to 0, because the formula fits them exactly.

If a variance model can single out such rows, each step gives them more weight, and so a smaller
residual, and so more weight again.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Ints
from hetreg.data.rows import describe_rows
from hetreg.estimators.error_factors import ALL_ROWS, ErrorFactor
from hetreg.estimators.estimation import Whitener
from hetreg.estimators.fitted_rows import FittedRows, residuals
from hetreg.estimators.solution import Solution
from hetreg.linalg.lstsq import LeastSquares

# No rows are examined unless the greatest weight is this many times the least.
_VAST_WEIGHT_RATIO = 1e10

# An exact row's residual is below the first share of the typical residual of the first fit. It is
# also below the second share of its own response, or that response is 0. A row that is only on a
# far smaller scale than the others fails the second test.
_SHARE_OF_TYPICAL_RESID = 1e-11
_SHARE_OF_RESPONSE = 1e-6


class ExactRows(NamedTuple):
    where: str
    """For a message, their levels or their labels."""
    are_few: bool
    """Whether they are no more than the coefficients. So few rows can be fitted exactly whatever
    their response, so the fault is then in the variance model and not in the data."""

    @property
    def message(self) -> str:
        """The cause and the way out, with no full stop."""
        if self.are_few:
            return (
                f"The variance runs to 0 for {self.where}, because the formula can fit so few rows "
                "exactly. Use a simpler variance model, which cannot single them out"
            )
        return (
            f"The variance runs to 0 for {self.where}, where the formula fits the response "
            "exactly. Leave those rows out with subset="
        )


def find_exact_rows(
    first_fit: Solution, factors: Sequence[ErrorFactor], solution: Solution
) -> ExactRows | None:
    """The rows to which `solution` gives a vast weight and no residual. None if there are none.

    `first_fit` is OLS or WLS on the same rows.
    """
    least_weight, greatest_weight = solution.weight_range
    if greatest_weight / _VAST_WEIGHT_RATIO < least_weight:
        return None

    middle_weight = math.sqrt(least_weight) * math.sqrt(greatest_weight)
    count = partial(_count_exact_rows, factors, solution.ls, solution.whitener, middle_weight)
    counts = first_fit.reduce(count, _Counts.merge)
    if counts.n_exact == 0:
        return None
    return ExactRows(_describe(factors, counts), are_few=counts.n_exact <= first_fit.ls.rank)


class _Counts(NamedTuple):
    n_exact: int
    labels: list[Hashable]
    """Of the first exact rows."""
    by_level: list[Ints]
    """For each factor, (2, n_levels): the numbers of exact rows, and of the others."""

    def merge(self, other: _Counts) -> _Counts:
        by_level = [a + b for a, b in zip(self.by_level, other.by_level, strict=True)]
        return _Counts(self.n_exact + other.n_exact, self.labels or other.labels, by_level)


def _count_exact_rows(
    factors: Sequence[ErrorFactor],
    ls: LeastSquares,
    whitener: Whitener,
    middle_weight: float,
    first_rows: FittedRows,
) -> _Counts:
    """Rows of leverage 1 count neither way, because they are exact under any weights."""
    design, first_ls = first_rows.design, first_rows.ls
    weights = whitener(design).weights
    assert weights is not None

    abs_resid = np.abs(residuals(ls, design))
    root_weights = 1.0 if design.weights is None else np.sqrt(design.weights)
    negligible_norm = _SHARE_OF_TYPICAL_RESID * first_ls.resid_norm + first_ls.resid_rounding

    is_exact = weights >= middle_weight
    is_exact &= abs_resid * root_weights <= negligible_norm / math.sqrt(first_ls.n)
    is_exact &= (abs_resid <= _SHARE_OF_RESPONSE * np.abs(design.y)) | (design.y == 0)

    has_residual = ~first_rows.has_unit_leverage
    is_other = ~is_exact & has_residual
    is_exact &= has_residual

    by_level = []
    for factor in factors:
        codes, n_levels = factor.codes(design, ALL_ROWS), len(factor.levels)
        counts = [np.bincount(codes[mask], minlength=n_levels) for mask in (is_exact, is_other)]
        by_level.append(np.array(counts))
    return _Counts(int(is_exact.sum()), design.rows.labels(is_exact), by_level)


def _describe(factors: Sequence[ErrorFactor], counts: _Counts) -> str:
    """The exact rows by their levels, if they make up whole levels, and else by their labels."""
    for factor, (n_exact, n_others) in zip(factors, counts.by_level, strict=True):
        codes = np.flatnonzero(n_exact)
        if not n_others[codes].any():
            return factor.describe(codes)
    return describe_rows(counts.labels, counts.n_exact)
