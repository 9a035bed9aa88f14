"""Least squares, from the triangular factor of ``[X | y]`` to the coefficients.

X and y are already whitened, and net of any absorbed effects. X has p columns, of which k are
*kept*; each of the others is collinear with those before it. The kept columns are QR, where Q is
orthonormal and R is upper triangular. Their coefficients solve Rb = Q'y.

R and b belong to the *shifted* columns, from which a constant was subtracted if there is an
intercept. coefficients.py says how the user's coefficients β follow from b.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hetreg.arrays import Array, all_finite
from hetreg.errors import HetregError
from hetreg.linalg.absorb.absorber import Absorbed
from hetreg.linalg.blocks import RowBlocks
from hetreg.linalg.coefficients import FittedCoefficients
from hetreg.linalg.collinearity import RoundingErrors, independent_columns
from hetreg.linalg.low_precision import ERROR_IN_EPSILONS, largest_errors
from hetreg.linalg.norms import norms
from hetreg.linalg.r_factor import RFactor, r_factor_of
from hetreg.linalg.triangular import solve_upper

EPS = float(np.finfo(float).eps)

# Sums of products of the columns square the amplification of rounding error. Up to here that
# costs about one digit.
_WELL_CONDITIONED_AMPLIFICATION = 4
# Between these norms, fourth powers of the data neither underflow nor overflow.
_MIN_WELL_SCALED_NORM = 1e-60
_MAX_WELL_SCALED_NORM = 1e60

# A leverage counts as 1 within a margin over the error of the fit. The least tolerance is wider
# for absorbed effects, whose leverage comes from normal equations. The cap keeps a badly
# conditioned fit from counting leverages that are plainly below 1.
_LEVERAGE_ERROR_MARGIN = 50
_MIN_LEVERAGE_TOLERANCE = 1e-10
_MIN_ABSORBED_LEVERAGE_TOLERANCE = 1e-8
_MAX_LEVERAGE_TOLERANCE = 1e-4

# In a combination of columns that is 0, a term below this share of all the terms is rounding.
_NEGLIGIBLE_TERM = 1e-7
# So is an intercept below this share of the terms that cancelled to give it.
_NEGLIGIBLE_INTERCEPT = 1e-9


def regress(x: Sequence[Array], y: Array, intercept: bool) -> LeastSquares:
    """Least squares of y on the columns x, of which the first is the intercept if there is one."""
    return solve_least_squares(r_factor_of(RowBlocks.of([*x, y], intercept)))


def solve_least_squares(factor: RFactor) -> LeastSquares:
    """Solve Rb = Q'y, after dropping each column that is collinear with those before it."""
    if not all_finite(factor.r):
        raise HetregError("The weighted data overflow floating point. Rescale them or the weights.")

    n_columns = len(factor.r) - 1
    errors = RoundingErrors(factor)
    with np.errstate(all="ignore"):
        kept, r, r_inverse = independent_columns(factor, errors)
        if n_columns > 0 and len(kept) == 0 and not factor.absorbed:
            raise HetregError(
                "Every regressor is zero on the rows used, so there is nothing to fit."
            )

        # Back substitution keeps the residuals small, where a product with R⁻¹ would not.
        r_x, qty = r[:-1, :-1], r[:-1, -1]
        b = np.zeros(n_columns)
        b[kept] = solve_upper(r_x, qty)

        # The residual y − Xb carries the rounding of y and of each term of Xb.
        column_errors = errors.in_double_precision
        resid_rounding = column_errors[-1] + column_errors[:-1] @ np.abs(b)

        # The test for collinearity allows low-precision inputs a margin. The residual is wanted
        # for itself, so it is allowed only the half epsilon of a single rounding.
        with_margin = errors.from_low_precision(n_columns, list(kept), b[kept])
        low_precision_rounding = with_margin / (2 * ERROR_IN_EPSILONS)

    return LeastSquares(
        r_factor=factor,
        kept=kept,
        r=r_x,
        r_inverse=r_inverse,
        qty=qty,
        centred_params=b,
        resid_norm=abs(float(r[-1, -1])),
        resid_rounding=float(resid_rounding),
        low_precision_rounding=low_precision_rounding,
        amplification=errors.column_norms[kept] @ np.abs(r_inverse),
    )


@dataclass(frozen=True, eq=False)
class LeastSquares(FittedCoefficients):
    """A solved regression. Apart from any absorbed effects, nothing in it grows with the rows."""

    r_factor: RFactor
    """The factor of all p columns and y, with their shift."""
    r: Array
    """(k, k): R."""
    r_inverse: Array
    """(k, k): R⁻¹, so that Q = X[:, kept]·R⁻¹ for the shifted X."""
    qty: Array
    """(k,): Q'y."""
    resid_norm: float
    """‖y − Xb‖."""
    resid_rounding: float
    """The residual norm that rounding in double precision could produce by itself."""
    low_precision_rounding: float
    """The same, for the rounding of inputs that are stored in single precision."""
    amplification: Array
    """(k,): Σ_i ‖x_i‖·|R⁻¹_ij|, by which column j of Q magnifies relative errors in X."""

    # Counts and sums

    @property
    def n(self) -> int:
        """The number of rows, which is the length of an array. A formula's n is `nobs`."""
        return self.r_factor.n

    @property
    def nobs(self) -> int:
        """The number of observations: the rows, or under frequency weights their total count."""
        return self.r_factor.n + self.r_factor.repeats

    @property
    def absorbed(self) -> Absorbed | None:
        return self.r_factor.absorbed

    @property
    def rank(self) -> int:
        """The number of parameters, with those of the absorbed effects."""
        if self.absorbed is None:
            return self.k
        return self.k + self.absorbed.absorber.effects.rank

    @property
    def df_resid(self) -> int:
        return self.nobs - self.rank

    @property
    def ssr(self) -> float:
        # A product overflows to infinity, where a power would raise an error.
        return self.resid_norm * self.resid_norm

    @property
    def shift(self) -> Array:
        return self.r_factor.shift

    @property
    def column_norms(self) -> Array:
        return self.r_factor.column_norms[:-1]

    # Maps between X and Q. Their slices [:1] are the intercept's row, and are empty if there are
    # only absorbed effects.

    @cached_property
    def basis(self) -> Array:
        """(k, k): the B with Q = XB for the unshifted X. So β = B·Q'y, and (X'X)⁻¹ = BB'."""
        basis = self.r_inverse.copy()
        basis[:1] -= self.r_factor.shift[self.kept] @ self.r_inverse
        return basis

    @property
    def coordinates(self) -> Array:
        """(k, k): B⁻¹ = Q'X, the coordinates in Q of the unshifted columns."""
        coordinates = self.r.copy()
        coordinates[:1] += self.r[:1, :1] * self.r_factor.shift[self.kept]
        return coordinates

    @property
    def to_orthogonal(self) -> Array:
        """(k + 1, p + 1): takes a shifted row of ``[X | y]`` to its row of ``[Q | residual]``."""
        matrix = np.zeros((self.k + 1, self.n_columns + 1))
        matrix[:-1, self.kept] = self.r_inverse.T
        matrix[-1] = self.to_residual
        return matrix

    def fitted_distance(self, other: LeastSquares) -> float:
        """‖ŷ_other − ŷ‖ under this fit's weights, for two fits of the same X and y."""
        # Express the other fit's coefficients at this fit's shift. Then ‖X·Δb‖ = ‖R·Δb‖.
        shift_change = self.r_factor.shift - other.r_factor.shift
        params_change = other.centred_params - self.centred_params
        params_change[:1] += shift_change[:-1] @ other.centred_params - shift_change[-1]
        from_slopes = float(norms(self.r_factor.r[:, :-1] @ params_change))
        if self.absorbed is None or other.absorbed is None:
            return from_slopes

        # The effects move with the weights too, even where the slopes do not. Their change is
        # orthogonal to the one above, which is net of the effects.
        to_residual = other.to_residual
        effects_change = self.absorbed.fitted(to_residual) - other.absorbed.fitted(to_residual)
        root_weights = self.absorbed.absorber.root_weights
        if root_weights is not None:
            effects_change = effects_change * root_weights
        return math.hypot(from_slopes, np.linalg.norm(effects_change))

    # Accuracy

    @property
    def is_perfect(self) -> bool:
        """Whether the residuals could be rounding alone."""
        return self.resid_norm <= self.resid_rounding + self.low_precision_rounding

    @cached_property
    def relative_error(self) -> float:
        """The relative error of the least accurate coefficient."""
        return EPS * float(self.amplification.max(initial=1))

    @property
    def is_well_conditioned(self) -> bool:
        """Whether a sum such as Σe²xx' can be formed from X, and turned to the basis Q afterwards.

        That squares the amplification of rounding error, and takes fourth powers of the data.
        """
        column_norms = self.r_factor.column_norms
        return bool(
            self.k == self.n_columns
            and column_norms.min() > _MIN_WELL_SCALED_NORM
            and column_norms.max() < _MAX_WELL_SCALED_NORM
            and self.relative_error <= _WELL_CONDITIONED_AMPLIFICATION * EPS
        )

    @property
    def leverage_tolerance(self) -> float:
        """How close to 1 a leverage must be to count as 1."""
        least = _MIN_ABSORBED_LEVERAGE_TOLERANCE if self.absorbed else _MIN_LEVERAGE_TOLERANCE
        tolerance = max(least, _LEVERAGE_ERROR_MARGIN * self.relative_error)
        return min(tolerance, _MAX_LEVERAGE_TOLERANCE)

    # What collinear columns leave undetermined

    def null_space(self) -> Array:
        """(p, p − k): N with XN = 0 for the unshifted X. Entries that are only rounding are 0.

        Each collinear column of X gives a column of N. That has 1 in the column's own place, and
        minus the coefficients of its regression on the kept columns in theirs.
        """
        factor = self.r_factor
        r_x, x_shift = factor.r[:, :-1], factor.shift[:-1]
        dropped = np.setdiff1d(np.arange(self.n_columns), self.kept)

        # The columns of the full factor stand in for those of X, whose inner products they share.
        q = r_x[:, self.kept] @ self.r_inverse
        null = np.zeros((self.n_columns, len(dropped)))
        null[dropped, np.arange(len(dropped))] = 1.0
        null[self.kept] = -self.r_inverse @ (q.T @ r_x[:, dropped])

        term_norms = np.abs(null) * factor.column_norms[:-1, None]
        is_real = term_norms > _NEGLIGIBLE_TERM * term_norms.sum(axis=0)
        null[self.kept] = np.where(is_real, null, 0.0)[self.kept]

        # Undo the shift, which changes only the intercept's entries.
        intercept_terms = np.abs(null[0]) + np.abs(x_shift) @ np.abs(null)
        null[0] -= x_shift @ null
        is_real = np.abs(null[0]) > _NEGLIGIBLE_INTERCEPT * intercept_terms
        null[0] = np.where(is_real, null[0], 0.0)

        # A term that the rounding of single-precision inputs could explain is not real either.
        if factor.low_precision:
            raw_norms = factor.raw_column_norms
            errors = largest_errors(factor.low_precision, raw_norms)[:-1] @ np.abs(null)
            is_real = np.abs(null) * raw_norms[:-1, None] > errors
            null[self.kept] = np.where(is_real, null, 0.0)[self.kept]
        return null
