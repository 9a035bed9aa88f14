"""The triangular factor of ``[X | y]``: all that least squares needs from the rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import iadd

import numpy as np

from hetreg.arrays import Array
from hetreg.linalg.absorb.absorber import Absorbed
from hetreg.linalg.blocks import RowBlocks, gram, norms
from hetreg.linalg.low_precision import LowPrecision
from hetreg.linalg.triangular import cholesky_factor, upper_inverse

# Cholesky's error grows as the largest variance inflation factor, and Householder's as its root.
_ONE_PASS_VIF = 3.0
# Up to here the factor is still good, and one step of refinement mends the coefficients.
_REFINE_VIF = 10.0
# Up to here a second Cholesky, of the nearly orthonormal columns, makes up the difference.
_TWO_PASS_VIF = 1e6
# Past this ratio of total to residual sum of squares, their difference loses digits.
_REFINE_RATIO = 1e3


@dataclass(frozen=True, eq=False)
class RFactor:
    """R with ``R'R = Z'Z``, for Z the `n` rows of ``[X | y]`` less `shift`."""

    r: Array
    shift: Array
    n: int
    low_precision: Sequence[LowPrecision] = ()
    """For each column, if any of them comes from single precision."""
    absorbed: Absorbed | None = None
    """What effects took out of the columns first."""

    @property
    def column_norms(self) -> Array:
        """The norms of the columns about their centres, with any effects still in them."""
        return self.absorbed.column_norms if self.absorbed else norms(self.r)

    @property
    def raw_column_norms(self) -> Array:
        """Their norms as they were given."""
        if self.absorbed:
            return self.absorbed.raw_column_norms
        return norms(self.about(0.0))

    @property
    def centre(self) -> Array:
        return self.absorbed.centre if self.absorbed else self.shift

    def __add__(self, other: RFactor) -> RFactor:
        """The factor of both sets of rows together."""
        mine, theirs = self.r[0, 0], other.r[0, 0]
        share = (theirs / np.hypot(mine, theirs)) ** 2 if theirs else 0.0
        shift = self.shift + share * (other.shift - self.shift)
        stacked = np.vstack([self.about(shift), other.about(shift)])
        return RFactor(
            upper_factor(stacked),
            shift,
            self.n + other.n,
            self.low_precision or other.low_precision,
        )

    def about(self, shift: Array | float) -> Array:
        """The factor for another shift. Only the intercept's row changes."""
        r = self.r.copy()
        r[0] += r[0, 0] * (self.shift - shift)
        return r


def r_factor_of(
    columns: RowBlocks, coarse: Sequence[LowPrecision] = (), absorbed: Absorbed | None = None
) -> RFactor:
    """Factor by Cholesky where the measured condition allows, and by Householder QR elsewhere."""
    with np.errstate(all="ignore"):
        r = _by_cholesky(columns)
        if r is None:
            r = _by_householder(columns)
    return RFactor(r, columns.shift, columns.n, coarse if any(coarse) else (), absorbed)


def _by_cholesky(columns: RowBlocks) -> Array | None:
    k = len(columns.shift) - 1
    products = reduce(iadd, (gram(block) for _, block in columns.blocks()))
    squares = products.diagonal()
    if not all(1e-280 < square < 1e280 for square in squares.tolist()):
        return None
    scale = np.sqrt(squares[:k])
    if (upper := cholesky_factor(products[:k, :k] / scale / scale[:, None])) is None:
        return None
    inverse = upper_inverse(upper)
    vif = np.maximum.reduce(norms(inverse, 1), initial=1) ** 2
    if not vif <= _TWO_PASS_VIF:
        return None
    upper, inverse = upper * scale, inverse / scale[:, None]
    effects = products[:k, k] @ inverse
    ssr = squares[k] - effects @ effects
    if vif > _ONE_PASS_VIF or ssr * _REFINE_RATIO < squares[k]:
        second, step, ssr = _second_pass(columns, inverse, effects, vif > _REFINE_VIF)
        upper, effects = second @ upper, second @ effects + step
    r = np.zeros((k + 1, k + 1))
    r[:k, :k], r[:k, k], r[k, k] = upper, effects, math.sqrt(ssr)
    return r


def _second_pass(
    columns: RowBlocks, inverse: Array, effects: Array, orthogonalise: bool
) -> tuple[Array, Array, float]:
    """Regress the residuals on Q = X @ inverse: Q's own factor, the effects, and the SSR."""
    k = len(effects)
    to_residual = np.append(-(inverse @ effects), 1.0)
    products, cross, ssr = np.zeros((k, k)), np.zeros(k), 0.0
    for _, block in columns.blocks():
        residual = to_residual @ block
        cross += block[:k] @ residual
        ssr += residual @ residual
        if orthogonalise:
            products += gram(inverse.T @ block[:k])
    second: Array = np.linalg.cholesky(products).T if orthogonalise else np.eye(k)
    step: Array = np.linalg.solve(second.T, cross @ inverse)
    return second, step, max(float(ssr - step @ step), 0.0)


def upper_factor(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _by_householder(columns: RowBlocks) -> Array:
    width = len(columns.shift)
    r = np.zeros((0, width))
    for _, block in columns.blocks(at_least=4 * width):
        r = upper_factor(np.hstack([r.T, block]).T)
    return np.vstack([r, np.zeros((width - len(r), width))])
