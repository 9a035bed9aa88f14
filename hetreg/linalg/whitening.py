"""Whitening: multiplication by the inverse of a square root of Ω."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.caching import Caching
from hetreg.limits import check_dense
from hetreg.linalg.blocks import RowBlocks


@dataclass(frozen=True, eq=False)
class Decorrelation:
    """The inverse of a root L of a correlation matrix C = LL', such as its Cholesky factor.

    Parameters
    ----------
    apply
        Takes a p×n array, which holds p columns of data, to ``(L⁻¹ @ data.T).T``.
    logdet
        log |C|.
    order
        The rows in the order that `apply` expects; by default, the order of the data.
    undo
        The inverse of `apply`, for `coverage_study`. Without it, L is formed as a dense matrix.

    Examples
    --------
    >>> import numpy as np
    >>> import hetreg as hr
    >>> independent = hr.Decorrelation(lambda data: data, logdet=0.0)
    >>> independent(np.ones((1, 3)))
    array([[1., 1., 1.]])
    """

    apply: Callable[[Array], Array]
    logdet: float
    order: Ints | None = None
    undo: Callable[[Array], Array] | None = None

    def __call__(self, data: Array) -> Array:
        return self._restored(self.apply(self._ordered(data)))

    def _ordered(self, data: Array) -> Array:
        return data if self.order is None else data.take(self.order, axis=1)

    def _restored(self, data: Array) -> Array:
        if self.order is None:
            return data
        # Gathering is several times faster than scattering, so the way back is a gather too.
        back = np.empty_like(self.order)
        back[self.order] = np.arange(len(back))
        return np.asarray(data).take(back, axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Differentiable(Decorrelation):
    """One whose likelihood has an analytic gradient."""

    differentiate: Callable[[Array], tuple[Array, Array]]
    """`slopes`, for rows that are in `order`."""

    def solve_with_gradient(self, data: Array) -> tuple[Array, Array]:
        """For p×n data S: SC⁻¹, and the gradient of log |C| + tr(SC⁻¹S') in C's parameters."""
        solved, gradient = self.differentiate(self._ordered(data))
        return self._restored(solved), gradient


@dataclass(frozen=True, eq=False)
class Whitening(Caching):
    """The whitening for ``Ω = D^½ C D^½``, where D is ``1 / weights``."""

    weights: Array | None = None
    decorrelation: Decorrelation | None = None

    @cached_property
    def root_weights(self) -> Array | None:
        return None if self.weights is None else np.sqrt(self.weights)

    @property
    def logdet(self) -> float:
        diagonal = 0.0 if self.weights is None else -float(np.log(self.weights).sum())
        return diagonal + (0.0 if self.decorrelation is None else self.decorrelation.logdet)

    def columns(self, values: Sequence[Array], centre: Array | bool) -> RowBlocks:
        """The whitened columns. `centre` is a shift, or says whether to find one."""
        if isinstance(centre, bool):
            columns = RowBlocks.of(values, centre, self.root_weights)
        else:
            columns = RowBlocks(values, centre, self.root_weights)
        if self.decorrelation is None:
            return columns
        return replace(columns, formed=self.decorrelation(columns.dense()))


def colouring(decorrelation: Decorrelation, n: int) -> Callable[[Array], Array]:
    """Multiplication by L, which gives independent draws the correlation C."""
    if decorrelation.undo is not None:
        return Decorrelation(decorrelation.undo, -decorrelation.logdet, decorrelation.order)
    check_dense(n, 4, "Drawing errors with this correlation", "Study a part of the rows.")
    root = np.linalg.inv(decorrelation(np.eye(n)))
    return lambda data: np.asarray(data @ root)


def keeps_groups_apart(decorrelation: Decorrelation, codes: Ints) -> bool:
    """Whether no whitened row draws on a row of another group.

    Then, and almost only then, it is the same to scale the groups before whitening or after.
    """
    rng = np.random.default_rng(0)
    values, scales = rng.uniform(1, 2, len(codes)), rng.uniform(1, 2, codes.max() + 1)[codes]
    plain, scaled = decorrelation(np.array([values, values * scales]))
    return bool(np.abs(plain * scales - scaled).max() <= 1e-6 * np.abs(scaled).max())


def from_dense(correlation: Array) -> Decorrelation:
    """Factor C in place. Raises LinAlgError unless it is positive definite."""
    lower = cholesky_in_place(correlation)
    undo = partial(_times_dense, lower)
    return Decorrelation(partial(solve_dense, lower), log_pivots(lower.diagonal()), undo=undo)


def cholesky_in_place(matrix: Array) -> Array:
    from scipy.linalg import cholesky

    # The matrix is symmetric, and its transpose is in the order that LAPACK can overwrite.
    return np.asarray(cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False))


def from_bands(bands: Array, order: Ints | None = None) -> Decorrelation:
    """Factor a banded C, given as ``bands[d, j] = C[j + d, j]``."""
    from scipy.linalg import cholesky_banded

    lower = cholesky_banded(bands, lower=True, check_finite=False)
    undo = partial(_times_bands, lower)
    return Decorrelation(partial(solve_bands, lower), log_pivots(lower[0]), order, undo)


def solve_bands(lower: Array, data: Array) -> Array:
    from scipy.linalg.lapack import dtbtrs

    return np.asarray(dtbtrs(lower, data.T, uplo="L")[0].T)


def solve_dense(lower: Array, data: Array, transposed: bool = False) -> Array:
    from scipy.linalg import solve_triangular

    return np.asarray(solve_triangular(lower, data.T, int(transposed), True, check_finite=False).T)


def _times_dense(lower: Array, data: Array) -> Array:
    return np.asarray(data @ lower.T)


def _times_bands(lower: Array, data: Array) -> Array:
    out: Array = data * lower[0]
    for lag, band in enumerate(lower[1:], 1):
        out[:, lag:] += data[:, :-lag] * band[:-lag]
    return out


def log_pivots(pivots: Array) -> float:
    """log |C|, from the diagonal of its Cholesky factor."""
    # Rounding lets a singular matrix through Cholesky with a pivot near √eps.
    if not pivots.min() > 1e-7:
        raise np.linalg.LinAlgError("singular to working precision")
    return 2 * float(np.log(pivots).sum())
