"""From the triangular factor to coefficients, with a rank test free of units and offsets."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hetreg.arrays import Array, Ints, Mask, all_finite
from hetreg.errors import HetregError
from hetreg.linalg.absorb.absorber import Absorbed
from hetreg.linalg.blocks import RowBlocks, norms
from hetreg.linalg.coarse import largest_errors, stored_error
from hetreg.linalg.triangle import Triangle, triangle
from hetreg.linalg.triangular import substitute, upper_inverse

EPS = float(np.finfo(float).eps)
# A column is collinear when what is left of it, after the columns before it, could be rounding
# alone: of the values as stored (15 digits in a CSV file), or of the factorisation.
_STORED_ERROR = 4e-15
_COMPUTED_ERROR = 1e-13


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A solved regression. Apart from any absorbed effects, everything here is k×k or smaller."""

    factor: Triangle
    kept: Ints
    """The columns of X that are not collinear with earlier ones."""
    r: Array
    inverse: Array
    effects: Array
    """Q'y, where ``Q = X[:, kept] @ inverse`` is orthonormal."""
    centred: Array
    """Coefficients of the shifted columns, with zeros for the collinear ones."""
    root_ssr: float
    noise: float
    """The residual norm that rounding alone could produce."""
    coarse_noise: float
    """The same, for the rounding of inputs that are stored in single precision."""
    amplification: Array
    """By how much each kept column magnifies rounding error."""

    @property
    def n(self) -> int:
        return self.factor.n

    @property
    def k(self) -> int:
        return len(self.kept)

    @property
    def width(self) -> int:
        return len(self.centred)

    @property
    def absorbed(self) -> Absorbed | None:
        return self.factor.absorbed

    @property
    def rank(self) -> int:
        """The number of parameters, with those of the absorbed effects."""
        absorbed = self.factor.absorbed
        return len(self.kept) + (absorbed.absorber.effects.rank if absorbed else 0)

    @property
    def df_resid(self) -> int:
        return self.n - self.rank

    @property
    def ssr(self) -> float:
        return self.root_ssr * self.root_ssr

    @property
    def perfect(self) -> bool:
        return self.root_ssr <= self.noise + self.coarse_noise

    @property
    def params(self) -> Array:
        """Coefficients of the kept columns, as the user gave them."""
        shift, params = self.factor.shift, self.centred[self.kept]
        params[:1] += shift[-1] - shift[:-1] @ self.centred
        return params

    @cached_property
    def basis(self) -> Array:
        """B with ``params = B @ Q'y``, so that ``B @ B.T`` is the inverse of X'X."""
        basis = self.inverse.copy()
        basis[:1] -= self.factor.shift[self.kept] @ self.inverse
        return basis

    @property
    def coordinates(self) -> Array:
        """The inverse of `basis`: the columns of X in terms of Q."""
        coordinates = self.r.copy()
        coordinates[:1] += self.r[:1, :1] * self.factor.shift[self.kept]
        return coordinates

    @property
    def to_residual(self) -> Array:
        """The vector that takes a row of ``[X | y]`` to its residual."""
        return np.concatenate([-self.centred, [1.0]])

    @property
    def to_orthogonal(self) -> Array:
        """The matrix that takes a row of ``[X | y]`` to its row of Q and then its residual."""
        matrix = np.zeros((self.k + 1, self.width + 1))
        matrix[:-1, slice(self.k) if self.k == self.width else self.kept] = self.inverse.T
        matrix[-1, :-1] = -self.centred
        matrix[-1, -1] = 1.0
        return matrix

    @cached_property
    def rounding(self) -> float:
        """The relative error of the least accurate coefficient."""
        return EPS * float(self.amplification.max(initial=1))

    @property
    def is_tame(self) -> bool:
        """Whether products of the columns can be summed first, and turned to the basis Q after.

        That squares the amplification, and takes fourth powers of the data.
        """
        sizes = self.factor.sizes
        in_range = 1e-60 < sizes.min() <= sizes.max() < 1e60
        return bool(self.k == self.width and in_range and self.rounding <= 4 * EPS)

    @property
    def unit_tolerance(self) -> float:
        """How close to 1 a leverage must be to count as 1."""
        return min(max(1e-8 if self.absorbed else 1e-10, 50 * self.rounding), 1e-4)

    def expand(self, values: Array) -> Array:
        """Lay per-coefficient values over all the columns, with NaN for the collinear ones."""
        if self.k == self.width:
            return values.copy()
        full = np.full((*values.shape[:-1], self.width), np.nan)
        full[..., self.kept] = values
        return full

    def distance(self, other: LeastSquares) -> float:
        """The norm of the difference in fitted values, under this fit's weights."""
        moved = self.factor.shift - other.factor.shift
        change = other.centred - self.centred
        change[:1] += moved[:-1] @ other.centred - moved[-1]
        within = float(norms(self.factor.r[:, :-1] @ change))
        if self.absorbed is None or other.absorbed is None:
            return within
        # The effects move with the weights too, even where the slopes do not.
        between = self.absorbed.fitted(other.to_residual) - other.absorbed.fitted(other.to_residual)
        root = self.absorbed.absorber.root
        return math.hypot(within, np.linalg.norm(between if root is None else between * root))

    def null_space(self) -> Array:
        """One column for each collinear column of X: the combination of columns that is zero."""
        r, shift = self.factor.r[:, :-1], self.factor.shift[:-1]
        dropped = np.setdiff1d(np.arange(self.width), self.kept)
        null = np.zeros((self.width, len(dropped)))
        null[dropped, np.arange(len(dropped))] = 1.0
        null[self.kept] = -self.inverse @ ((r[:, self.kept] @ self.inverse).T @ r[:, dropped])
        size = np.abs(null) * self.factor.sizes[:-1, None]
        null[self.kept] *= (size > 1e-7 * size.sum(axis=0))[self.kept]
        gross = np.abs(null[0]) + np.abs(shift) @ np.abs(null)
        null[0] -= shift @ null
        null[0] *= np.abs(null[0]) > 1e-9 * gross
        if self.factor.coarse:  # a part that single precision could explain is no part
            raw = self.factor.raw_sizes
            errors = largest_errors(self.factor.coarse, raw)[:-1] @ np.abs(null)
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
        if self.k == self.width:
            return np.ones(self.width, dtype=bool)
        return np.asarray(~self.null_space().any(axis=1))


def regress(x: Sequence[Array], y: Array, intercept: bool) -> LeastSquares:
    """Least squares of y on the columns x, of which the first is the intercept if there is one."""
    return solve(triangle(RowBlocks.of([*x, y], intercept)))


def solve(factor: Triangle) -> LeastSquares:
    """Solve, dropping from the right each column that is collinear with those before it."""
    r, width = factor.r, len(factor.r) - 1
    if not all_finite(r):
        raise HetregError("The weighted data overflow floating point. Rescale them or the weights.")
    sizes, raw_sizes = factor.sizes, factor.raw_sizes
    error = _COMPUTED_ERROR * sizes + _STORED_ERROR * raw_sizes
    if factor.absorbed:
        error += factor.absorbed.error
    kept = np.arange(width)
    most = error + largest_errors(factor.coarse, raw_sizes) if factor.coarse else error
    stored = partial(stored_error, factor.coarse, r, raw_sizes) if factor.coarse else None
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
        centred[kept] = substitute(r[:-1, :-1], r[:-1, -1])
        noise = error[-1] + error[:-1] @ np.abs(centred)
        # A residual is wanted for itself, so it gets no margin beyond one half step.
        coarse_noise = stored([*kept, width], np.append(centred[kept], -1)) / 4 if stored else 0.0
    return LeastSquares(
        factor=factor,
        kept=kept,
        r=r[:-1, :-1],
        inverse=inverse,
        effects=r[:-1, -1],
        centred=centred,
        root_ssr=abs(float(r[-1, -1])),
        noise=float(noise),
        coarse_noise=coarse_noise,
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
