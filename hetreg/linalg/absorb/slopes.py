"""An orthogonal basis for the intercept and the slopes of each level of a factor.

The formula's ``| firm[year]`` gives each firm a line in year. Years near 2020 are almost collinear
with 1, so the solver is given another basis of the same span. Within each level, by Gram–Schmidt,

    u_0 = 1,    r_j = x_j less its regression on u_0, …, u_{j−1},    u_j = r_j / √mean(r_j²)

Regressions and means are weighted. So with one variable, u_1 is x standardised within the level.
Where r_j is 0, as when x_j is constant within a level, that slope cannot be estimated, and u_j = 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.linalg.groups import example_rows

# The remainder r_j is a combination of the variables, and so carries their rounding, as 0.1 + 0.2
# less 0.3 does. It counts as 0 below this share of the terms' sizes, which is 45 machine epsilons.
_ROUNDING_OF_VALUES = 1e-14
# It does too below this share of x_j's own spread in the level. That is the share at which a
# regressor counts as absorbed by the effects.
_ROUNDING_OF_VARIATION = 1e-9


@dataclass(frozen=True, eq=False)
class SlopeBasis:
    """The u_j of one factor, which has L levels and s variables. s may be 0."""

    values: Sequence[Array]
    """u_1 to u_s, each (n,)."""
    is_estimable: Mask
    """(s, L): whether each slope can be estimated in each level."""
    origins: Array
    """(s, L): a value that each variable takes in each level."""
    combinations: Array
    """(L, s + 1, s + 1), upper triangular: column j makes u_j from [1 | x − origins].

    Where u_j is 0, that column makes a multiple of r_j. A new row on which that is not 0 would need
    the slope that the level lacks.
    """

    def coefficients(self, on_basis: Array) -> Array:
        """From (s + 1, L, p) coefficients of p columns on the u_j, those on [1 | x − origins]."""
        if not self.values:
            return on_basis
        return np.asarray(np.einsum("lij,jlp->ilp", self.combinations, on_basis))

    def log_scales(self) -> Array:
        """(s + 1, L): log √mean(r_j²), for a determinant. It means nothing where u_j is 0."""
        return np.asarray(-np.log(self.combinations.diagonal(axis1=1, axis2=2).T))


def slope_basis(
    codes: Ints,
    n_levels: int,
    variables: Sequence[Array],
    weights: Array | None = None,
    is_estimable: Mask | None = None,
) -> SlopeBasis:
    """The basis for these (n,) codes, variables and positive weights. Every level must occur.

    Which slopes can be estimated does not depend on the weights. So a call with weights should be
    given the `is_estimable` of one without.
    """
    n_slopes = len(variables)
    combinations = np.zeros((n_levels, n_slopes + 1, n_slopes + 1))
    combinations[:, 0, 0] = 1.0
    origins = np.empty((n_slopes, n_levels))
    has_slope = np.empty((n_slopes, n_levels), dtype=bool)
    values: list[Array] = []
    if n_slopes == 0:
        return SlopeBasis(values, has_slope, origins, combinations)

    totals = np.bincount(codes, weights)
    row_of_level = example_rows(codes)

    def level_means(per_row: Array) -> Array:
        return np.asarray(np.bincount(codes, _times(per_row, weights)) / totals)

    for j, x in enumerate(variables):
        # Subtracting one of the level's own values leaves an exact 0 where x is constant.
        origins[j] = x[row_of_level]
        remainder = x - origins[j][codes]

        unit = float(np.abs(remainder).max()) or 1.0  # keeps the squares in range
        remainder /= unit
        combination = combinations[:, :, j + 1]  # a view
        combination[:, j + 1] = 1 / unit
        rms_before = np.sqrt(level_means(remainder**2))

        # Where most of x may cancel, a second round takes out what rounding left in the first.
        n_rounds = 1 if j == 0 and weights is None else 2
        for _ in range(n_rounds):
            for i, earlier in enumerate([None, *values]):
                coefficients = level_means(_times(remainder, earlier))
                remainder -= _times(coefficients[codes], earlier)
                combination -= coefficients[:, None] * combinations[:, :, i]
        rms = np.sqrt(level_means(remainder**2))

        if is_estimable is None:
            sizes = np.abs(combination[:, 1 : j + 2] * origins[: j + 1].T).sum(axis=1)
            rounding = _ROUNDING_OF_VALUES * sizes
            has_slope[j] = rms > rounding + _ROUNDING_OF_VARIATION * rms_before
        else:
            has_slope[j] = is_estimable[j] & (rms > 0)

        scales = np.where(has_slope[j], rms, 1.0)
        combination /= scales[:, None]
        remainder *= (has_slope[j] / scales)[codes]
        values.append(remainder)
    return SlopeBasis(values, has_slope, origins, combinations)


def _times(values: Array, factors: Array | None) -> Array:
    """None stands for ones."""
    return values if factors is None else values * factors
