"""Whitening: multiplying data by the inverse of a square root of their covariance Ω.

Write Ω = D^½·C·D^½, where D is diagonal and holds 1/weights, and C = LL' is a correlation matrix.
The whitened data L⁻¹·D^−½·x have errors that are independent and of equal variance, so ordinary
least squares on them is generalised least squares.

Data are held transposed: p columns of n rows are a (p, n) array.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.caching import Caching
from hetreg.limits import check_copies, check_dense
from hetreg.linalg.blocks import RowBlocks
from hetreg.linalg.cholesky import (
    cholesky_in_place,
    cholesky_of_bands,
    logdet_from_pivots,
    solve_bands,
    solve_dense,
    times_bands,
    times_dense,
)

# Whitened values that agree to this share of the largest are taken to differ only by rounding.
_AGREEMENT_TOLERANCE = 1e-6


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
        """Apply L⁻¹ to p×n data. The rows go in and come back in the order of the data."""
        return self.in_data_order(self.apply, data)

    def in_data_order(self, product: Callable[[Array], Array], data: Array) -> Array:
        """A product that expects the rows in `order`, on data that are in their own order."""
        return self._to_data_order(product(self._from_data_order(data)))

    def _from_data_order(self, data: Array) -> Array:
        if self.order is None:
            return data
        return data.take(self.order, axis=1)

    def _to_data_order(self, data: Array) -> Array:
        if self.order is None:
            return data

        # Gathering by the inverse permutation is several times faster than scattering by `order`.
        inverse_order = np.empty_like(self.order)
        inverse_order[self.order] = np.arange(len(self.order))
        return np.asarray(data).take(inverse_order, axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Multipliable(Decorrelation):
    """A decorrelation with the two further products that `omega_products.py` needs.

    Like `apply`, each acts on the columns of (p, n) data whose rows are in `order`.
    """

    apply_transposed: Callable[[Array], Array]
    """L⁻ᵀx."""
    times_correlation: Callable[[Array], Array]
    """Cx."""


class SolvedWithGradient(NamedTuple):
    """What the gradient of a Gaussian likelihood needs of C, for (p, n) data S."""

    solved: Array
    """(p, n): SC⁻¹."""
    gradient: Array
    """The gradient of log |C| + tr(SC⁻¹S') in the parameters of C."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Differentiable(Multipliable):
    """A decorrelation whose likelihood has an analytic gradient."""

    differentiate: Callable[[Array], tuple[Array, Array]]
    """Gives the two parts of a `SolvedWithGradient`, for data whose rows are in `order`."""

    def solve_with_gradient(self, data: Array) -> SolvedWithGradient:
        """`differentiate`, for (p, n) data whose rows go in and come back in the data's order."""
        solved, gradient = self.differentiate(self._from_data_order(data))
        return SolvedWithGradient(self._to_data_order(solved), gradient)


@dataclass(frozen=True, eq=False)
class Whitening(Caching):
    """Multiplication by L⁻¹·D^−½. Either factor may be absent, and is then the identity."""

    weights: Array | None = None
    """(n,): the diagonal of D⁻¹."""
    decorrelation: Decorrelation | None = None

    @cached_property
    def root_weights(self) -> Array | None:
        return None if self.weights is None else np.sqrt(self.weights)

    @property
    def logdet(self) -> float:
        """log |Ω| = −Σ log w + log |C|."""
        logdet = 0.0
        if self.weights is not None:
            logdet -= float(np.log(self.weights).sum())
        if self.decorrelation is not None:
            logdet += self.decorrelation.logdet
        return logdet

    def whiten(self, values: Sequence[Array]) -> Array:
        """These p columns whitened just as they are, as a (p, n) array."""
        return self.centred_columns(values, intercept=False).dense()

    def centred_columns(self, values: Sequence[Array], intercept: bool) -> RowBlocks:
        """These columns whitened, after centring them if the first is an intercept."""
        return self._decorrelated(RowBlocks.of(values, intercept, self.root_weights))

    def shifted_columns(self, values: Sequence[Array], shift: Array) -> RowBlocks:
        """These columns whitened, after subtracting a given constant from each."""
        return self._decorrelated(RowBlocks(values, shift, self.root_weights))

    def _decorrelated(self, weighted: RowBlocks) -> RowBlocks:
        if self.decorrelation is None:
            return weighted

        check_copies(2, weighted.n, len(weighted.values), "Whitening by a correlation")
        return replace(weighted, matrix=self.decorrelation(weighted.dense()))


def dense_decorrelation(correlation: Array) -> Decorrelation:
    """By the Cholesky factor of C, which overwrites it.

    Raises LinAlgError unless C is positive definite.
    """
    lower = cholesky_in_place(correlation)
    return Decorrelation(
        apply=partial(solve_dense, lower),
        logdet=logdet_from_pivots(lower.diagonal()),
        undo=partial(times_dense, lower),
    )


def banded_decorrelation(bands: Array, order: Ints | None = None) -> Decorrelation:
    """By the Cholesky factor of a banded C, which is given as ``bands[d, j] = C[j + d, j]``.

    The rows of C are those of the data, taken in `order`. Raises LinAlgError unless C is positive
    definite.
    """
    lower = cholesky_of_bands(bands)
    return Decorrelation(
        apply=partial(solve_bands, lower),
        logdet=logdet_from_pivots(lower[0]),
        order=order,
        undo=partial(times_bands, lower),
    )


def colouring(decorrelation: Decorrelation, n: int) -> Callable[[Array], Array]:
    """The function that multiplies (p, n) data by L. It gives independent draws correlation C."""
    if decorrelation.undo is not None:
        return partial(decorrelation.in_data_order, decorrelation.undo)

    check_dense(n, 4, "Drawing errors with this correlation", "Study a part of the rows.")
    root_transposed = np.linalg.inv(decorrelation(np.eye(n)))
    return lambda data: np.asarray(data @ root_transposed)


def keeps_groups_apart(decorrelation: Decorrelation, codes: Ints) -> bool:
    """Whether no whitened row draws on a row of another group.

    Then, and almost only then, scaling each group by a random number gives the same result before
    whitening as after it. That is what is tested, with a fixed seed.
    """
    rng = np.random.default_rng(0)
    values = rng.uniform(1, 2, len(codes))
    scales = rng.uniform(1, 2, codes.max() + 1)[codes]

    whitened, scaled_before = decorrelation(np.array([values, values * scales]))
    scaled_after = whitened * scales
    difference = np.abs(scaled_after - scaled_before).max()
    return bool(difference <= _AGREEMENT_TOLERANCE * np.abs(scaled_before).max())
