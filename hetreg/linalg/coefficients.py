"""The coefficients of a regression, with all that predictions and tests need to know of them.

X has p columns, of which k are *kept*; each of the others is collinear with those before it.

If the first column is an intercept, a constant was subtracted from each of the others and from y
before the regression was solved. Those constants are the *shift*, s for X and s_y for y. The
*centred* coefficients b belong to the shifted columns. The user's coefficients β are the same but
for the intercept, which is β₀ = b₀ + s_y − s'b. With no intercept, the shift is 0.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.caching import Caching

# A new row obeys a dependency among the columns if it comes to under this share of its terms. That
# is wider than what `null_space` takes for rounding, so those terms do not count against the row.
_NEW_ROW_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class FittedCoefficients(Caching, ABC):
    """What is left of least squares in a saved fit. `LeastSquares` adds the factors behind it."""

    kept: Ints
    """(k,): the positions of the kept columns."""
    centred_params: Array
    """(p,): b, with 0 for each collinear column."""

    @property
    @abstractmethod
    def shift(self) -> Array:
        """(p + 1,): s and then s_y."""

    @property
    @abstractmethod
    def column_norms(self) -> Array:
        """(p,): the norms of the whitened columns of X about their centres."""

    @abstractmethod
    def null_space(self) -> Array:
        """(p, p − k): N with XN = 0 for the unshifted X, net of any absorbed effects."""

    @property
    def k(self) -> int:
        return len(self.kept)

    @property
    def n_columns(self) -> int:
        """p, which counts the collinear columns too."""
        return len(self.centred_params)

    @property
    def params(self) -> Array:
        """(k,): β, the coefficients of the kept columns as the user gave them."""
        x_shift, y_shift = self.shift[:-1], self.shift[-1]
        params = self.centred_params[self.kept]

        # The slice is empty if there are only absorbed effects.
        params[:1] += y_shift - x_shift @ self.centred_params
        return params

    @property
    def to_residual(self) -> Array:
        """(p + 1,): (−b, 1), which takes a shifted row of ``[X | y]`` to its residual."""
        return np.concatenate([-self.centred_params, [1.0]])

    def expand(self, values: Array) -> Array:
        """From (..., k) values for the kept columns to (..., p), with NaN for the others."""
        if self.k == self.n_columns:
            return values.copy()

        expanded = np.full((*values.shape[:-1], self.n_columns), np.nan)
        expanded[..., self.kept] = values
        return expanded

    # What collinear columns leave undetermined

    @cached_property
    def dependencies(self) -> Array:
        """The `null_space`, worked out once, and only if some column is collinear."""
        if self.k == self.n_columns:
            return np.zeros((self.n_columns, 0))
        return self.null_space()

    def estimable(self) -> Mask:
        """(p,): which coefficients would be the same whichever collinear columns were dropped."""
        return np.asarray(~self.dependencies.any(axis=1))

    def breaks_collinearity(
        self, rows: Array, magnitudes: Array, by_effects: Array | float = 0.0
    ) -> Mask:
        """(m,): for which new rows x the value of x'β depends on which columns were dropped.

        Those are the rows on which x'N, for N the `null_space`, is not what it was in the fit.

        Parameters
        ----------
        rows : (m, p)
            The new rows of X.
        magnitudes : (m, p)
            The absolute size of what went into each entry, which bounds its rounding.
        by_effects : (m, p − k)
            What x'N was in the fit: 0, or under absorbed effects a value for the row's levels.
        """
        tolerance = _NEW_ROW_TOLERANCE * (magnitudes @ np.abs(self.dependencies))
        departures = rows @ self.dependencies - by_effects
        return np.asarray((np.abs(departures) > tolerance).any(axis=1))
