"""From the triangular factor to coefficients, with a rank test free of units and offsets."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hetreg.arrays import Array, Ints, Mask, all_finite
from hetreg.caching import Caching
from hetreg.errors import HetregError
from hetreg.linalg.absorb.absorber import Absorbed
from hetreg.linalg.blocks import RowBlocks, norms
from hetreg.linalg.low_precision import largest_errors, stored_error
from hetreg.linalg.r_factor import RFactor, r_factor_of
from hetreg.linalg.triangular import solve_upper, upper_inverse

EPS = float(np.finfo(float).eps)
# A column is collinear when what is left of it, after the columns before it, could be rounding
# alone: of the values as stored (15 digits in a CSV file), or of the factorisation.
_STORED_ERROR = 4e-15
_COMPUTED_ERROR = 1e-13


@dataclass(frozen=True, eq=False)
class LeastSquares(Caching):
    """A solved regression. Apart from any absorbed effects, everything here is k×k or smaller."""

    r_factor: RFactor
    kept: Ints
    """The columns of X that are not collinear with earlier ones."""
    r: Array
    r_inverse: Array
    qty: Array
    """Q'y, where ``Q = X[:, kept] @ inverse`` is orthonormal."""
    centred_params: Array
    """Coefficients of the shifted columns, with zeros for the collinear ones."""
    resid_norm: float
    resid_rounding: float
    """The residual norm that rounding alone could produce."""
    low_precision_rounding: float
    """The same, for the rounding of inputs that are stored in single precision."""
    amplification: Array
    """By how much each kept column magnifies rounding error."""

    @property
    def n(self) -> int:
        return self.r_factor.n

    @property
    def k(self) -> int:
        return len(self.kept)

    @property
    def n_columns(self) -> int:
        return len(self.centred_params)

    @property
    def absorbed(self) -> Absorbed | None:
        return self.r_factor.absorbed

    @property
    def rank(self) -> int:
        """The number of parameters, with those of the absorbed effects."""
        absorbed = self.r_factor.absorbed
        return len(self.kept) + (absorbed.absorber.effects.rank if absorbed else 0)

    @property
    def df_resid(self) -> int:
        return self.n - self.rank

    @property
    def ssr(self) -> float:
        return self.resid_norm * self.resid_norm

    @property
    def is_perfect(self) -> bool:
        return self.resid_norm <= self.resid_rounding + self.low_precision_rounding

    @property
    def params(self) -> Array:
        """Coefficients of the kept columns, as the user gave them."""
        shift, params = self.r_factor.shift, self.centred_params[self.kept]
        params[:1] += shift[-1] - shift[:-1] @ self.centred_params
        return params

    @cached_property
    def basis(self) -> Array:
        """B with ``params = B @ Q'y``, so that ``B @ B.T`` is the inverse of X'X."""
        basis = self.r_inverse.copy()
        basis[:1] -= self.r_factor.shift[self.kept] @ self.r_inverse
        return basis

    @property
    def coordinates(self) -> Array:
        """The inverse of `basis`: the columns of X in terms of Q."""
        coordinates = self.r.copy()
        coordinates[:1] += self.r[:1, :1] * self.r_factor.shift[self.kept]
        return coordinates

    @property
    def to_residual(self) -> Array:
        """The vector that takes a row of ``[X | y]`` to its residual."""
        return np.concatenate([-self.centred_params, [1.0]])

    @property
    def to_orthogonal(self) -> Array:
        """The matrix that takes a row of ``[X | y]`` to its row of Q and then its residual."""
        matrix = np.zeros((self.k + 1, self.n_columns + 1))
        matrix[:-1, slice(self.k) if self.k == self.n_columns else self.kept] = self.r_inverse.T
        matrix[-1, :-1] = -self.centred_params
        matrix[-1, -1] = 1.0
        return matrix

    @cached_property
    def relative_error(self) -> float:
        """The relative error of the least accurate coefficient."""
        return EPS * float(self.amplification.max(initial=1))

    @property
    def is_well_conditioned(self) -> bool:
        """Whether products of the columns can be summed first, and turned to the basis Q after.

        That squares the amplification, and takes fourth powers of the data.
        """
        sizes = self.r_factor.column_norms
        in_range = 1e-60 < sizes.min() <= sizes.max() < 1e60
        return bool(self.k == self.n_columns and in_range and self.relative_error <= 4 * EPS)

    @property
    def leverage_tolerance(self) -> float:
        """How close to 1 a leverage must be to count as 1."""
        return min(max(1e-8 if self.absorbed else 1e-10, 50 * self.relative_error), 1e-4)

    def expand(self, values: Array) -> Array:
        """Lay per-coefficient values over all the columns, with NaN for the collinear ones."""
        if self.k == self.n_columns:
            return values.copy()
        full = np.full((*values.shape[:-1], self.n_columns), np.nan)
        full[..., self.kept] = values
        return full

    def distance(self, other: LeastSquares) -> float:
        """The norm of the difference in fitted values, under this fit's weights."""
        moved = self.r_factor.shift - other.r_factor.shift
        change = other.centred_params - self.centred_params
        change[:1] += moved[:-1] @ other.centred_params - moved[-1]
        within = float(norms(self.r_factor.r[:, :-1] @ change))
        if self.absorbed is None or other.absorbed is None:
            return within
        # The effects move with the weights too, even where the slopes do not.
        between = self.absorbed.fitted(other.to_residual) - other.absorbed.fitted(other.to_residual)
        root = self.absorbed.absorber.root_weights
        return math.hypot(within, np.linalg.norm(between if root is None else between * root))

    def null_space(self) -> Array:
        """One column for each collinear column of X: the combination of columns that is zero."""
        r, shift = self.r_factor.r[:, :-1], self.r_factor.shift[:-1]
        dropped = np.setdiff1d(np.arange(self.n_columns), self.kept)
        null = np.zeros((self.n_columns, len(dropped)))
        null[dropped, np.arange(len(dropped))] = 1.0
        null[self.kept] = -self.r_inverse @ ((r[:, self.kept] @ self.r_inverse).T @ r[:, dropped])
        size = np.abs(null) * self.r_factor.column_norms[:-1, None]
        null[self.kept] *= (size > 1e-7 * size.sum(axis=0))[self.kept]
        gross = np.abs(null[0]) + np.abs(shift) @ np.abs(null)
        null[0] -= shift @ null
        null[0] *= np.abs(null[0]) > 1e-9 * gross
        if self.r_factor.low_precision:  # a part that single precision could explain is no part
            raw = self.r_factor.raw_column_norms
            errors = largest_errors(self.r_factor.low_precision, raw)[:-1] @ np.abs(null)
            null[self.kept] *= (np.abs(null) * raw[:-1, None] > errors)[self.kept]
        return null

    def breaks_collinearity(self, rows: Array, gross: Array) -> Mask:
        """Which of these rows of X give a value that depends on which column was dropped.

        `gross` holds the sizes of what went into each entry, and so bounds its rounding.
        """
        null = self.null_space()
        return np.asarray((np.abs(rows @ null) > 1e-6 * (gross @ np.abs(null))).any(axis=1))

    def estimable(self) -> Mask:
        """Which coefficients would be the same whichever collinear columns were dropped."""
        if self.k == self.n_columns:
            return np.ones(self.n_columns, dtype=bool)
        return np.asarray(~self.null_space().any(axis=1))


def regress(x: Sequence[Array], y: Array, intercept: bool) -> LeastSquares:
    """Least squares of y on the columns x, of which the first is the intercept if there is one."""
    return solve(r_factor_of(RowBlocks.of([*x, y], intercept)))


def solve(factor: RFactor) -> LeastSquares:
    """Solve, dropping from the right each column that is collinear with those before it."""
    r, width = factor.r, len(factor.r) - 1
    if not all_finite(r):
        raise HetregError("The weighted data overflow floating point. Rescale them or the weights.")
    sizes, raw_sizes = factor.column_norms, factor.raw_column_norms
    error = _COMPUTED_ERROR * sizes + _STORED_ERROR * raw_sizes
    if factor.absorbed:
        error += factor.absorbed.error
    kept = np.arange(width)
    most = (
        error + largest_errors(factor.low_precision, raw_sizes) if factor.low_precision else error
    )
    stored = (
        partial(stored_error, factor.low_precision, r, raw_sizes) if factor.low_precision else None
    )
    with np.errstate(all="ignore"):
        inverse = upper_inverse(r[:-1, :-1]) if all(r.diagonal()[:-1].tolist()) else None
        if inverse is None or not all((most[:-1] @ np.abs(inverse) < 1).tolist()):
            kept, r = _independent(r, error, stored)
            if not (len(kept) or factor.absorbed):
                raise HetregError(
                    "Every regressor is zero on the rows used, so there is nothing to fit."
                )
            inverse = upper_inverse(r[:-1, :-1])
        centred = np.zeros(width)
        # Back substitution keeps the residuals small where a product with the inverse would not.
        centred[kept] = solve_upper(r[:-1, :-1], r[:-1, -1])
        noise = error[-1] + error[:-1] @ np.abs(centred)
        # A residual is wanted for itself, so it gets no margin beyond one half step.
        coarse_noise = stored([*kept, width], np.append(centred[kept], -1)) / 4 if stored else 0.0
    return LeastSquares(
        r_factor=factor,
        kept=kept,
        r=r[:-1, :-1],
        r_inverse=inverse,
        qty=r[:-1, -1],
        centred_params=centred,
        resid_norm=abs(float(r[-1, -1])),
        resid_rounding=float(noise),
        low_precision_rounding=coarse_noise,
        amplification=sizes[kept] @ np.abs(inverse),
    )


def _independent(
    r: Array, error: Array, stored: Callable[[list[int], Array], float] | None
) -> tuple[Ints, Array]:
    """The independent columns, and the factor of those columns and y."""
    from scipy.linalg import solve_triangular

    work, last = r.copy(), len(r) - 1
    reduced = np.zeros_like(r)
    kept: list[int] = []
    for j in range(last + 1):
        rank = len(kept)
        tail = work[rank : j + 1, j:]
        left = float(norms(tail[:, 0]))
        if j < last:
            weights = solve_triangular(reduced[:rank, :rank], work[:rank, j]) if rank else []
            coarse = stored([*kept, j], np.append(weights, -1)) if stored else 0.0
            if left <= error[j] + error[kept] @ np.abs(weights) + coarse:
                continue
            kept.append(j)
            mirror = tail[:, 0] / left
            mirror[0] += np.copysign(1.0, mirror[0])
            tail -= np.outer(mirror, mirror @ tail / abs(mirror[0]))
            left = tail[0, 0]
        reduced[:rank, rank], reduced[rank, rank] = work[:rank, j], left
    return np.array(kept, dtype=int), reduced[: len(kept) + 1, : len(kept) + 1]
