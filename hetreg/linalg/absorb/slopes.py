"""An orthogonal basis for the intercept and the slopes of each level of a factor.

``firm[year]`` spans 1 and year within each firm. Years near 2020 are almost collinear with 1, so
the solver is given another basis of the same span. Within each level, by Gram–Schmidt,

    u_0 = 1,    u_j = (x_j less its weighted regression on u_0, …, u_{j−1}) / its root mean square

So with one variable, u_1 is x standardised within the level. Where nothing is left of x_j, as when
it is constant within a level, that slope cannot be estimated, and u_j is 0 there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.linalg.groups import example_rows

# What is left of a variable within a level is only rounding if it is below this share of its size
# there, as with 0.1 + 0.2 and 0.3. That is some tens of roundings.
_ROUNDING_OF_VALUES = 1e-14
# Taking out earlier variables brings in their rounding too, so of the variation that a level had,
# more than this share must be left.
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

    Where u_j is 0, that column gives what is left of x_j, which is 0 on the level's own rows.
    """

    def coefficients(self, on_basis: Array) -> Array:
        """From (s + 1, L, p) coefficients on the u_j, those on [1 | x − origins]."""
        if not self.values:
            return on_basis
        return np.asarray(np.einsum("lij,jlp->ilp", self.combinations, on_basis))

    def log_scales(self) -> Array:
        """(s + 1, L): the log of what each column was divided by, to make its u_j."""
        return np.asarray(-np.log(self.combinations.diagonal(axis1=1, axis2=2).T))


def slope_basis(
    codes: Ints,
    n_levels: int,
    variables: Sequence[Array],
    weights: Array | None = None,
    is_estimable: Mask | None = None,
) -> SlopeBasis:
    """The basis for these (n,) codes, variables and weights.

    Which slopes can be estimated does not depend on the weights. So a call with weights should be
    given the `is_estimable` of one without.
    """
    n_slopes = len(variables)
    combinations = np.zeros((n_levels, n_slopes + 1, n_slopes + 1))
    combinations[:, 0, 0] = 1.0
    origins = np.empty((n_slopes, n_levels))
    has_variation = np.empty((n_slopes, n_levels), dtype=bool)
    values: list[Array] = []
    if n_slopes == 0:
        return SlopeBasis(values, has_variation, origins, combinations)

    totals = np.bincount(codes, weights)
    row_of_level = example_rows(codes)

    def level_means(per_row: Array) -> Array:
        weighted = per_row if weights is None else per_row * weights
        return np.asarray(np.bincount(codes, weighted) / totals)

    for j, x in enumerate(variables):
        # Subtracting one of the level's own values leaves an exact 0 where x is constant.
        origins[j] = x[row_of_level]
        left = x - origins[j][codes]

        unit = float(np.abs(left).max()) or 1.0  # keeps the squares in range
        left /= unit
        combination = combinations[:, :, j + 1]  # a view
        combination[:, j + 1] = 1 / unit
        rms_before = np.sqrt(level_means(left**2))

        # A second round takes out what rounding left in the first.
        for _ in range(2):
            for i, earlier in enumerate([1.0, *values]):
                slopes = level_means(left * earlier)
                left -= slopes[codes] * earlier
                combination -= slopes[:, None] * combinations[:, :, i]
        rms = np.sqrt(level_means(left**2))

        if is_estimable is None:
            rounding = _ROUNDING_OF_VALUES * np.abs(origins[j]) / unit
            has_variation[j] = rms > rounding + _ROUNDING_OF_VARIATION * rms_before
        else:
            has_variation[j] = is_estimable[j] & (rms > 0)

        scales = np.where(has_variation[j], rms, 1.0)
        combination /= scales[:, None]
        values.append(left * (has_variation[j] / scales)[codes])
    return SlopeBasis(values, has_variation, origins, combinations)
