"""The triangular factor of ``[X | y]``: all that least squares needs from the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hetreg.arrays import Array
from hetreg.linalg.blocks import Columns

# Cholesky's error grows as the largest variance inflation factor and QR's as its square root.
# Up to this value the two are within a digit, and centring more than pays for that digit.
_CHOLESKY_VIF = 100.0
# Past this ratio of total to residual sum of squares, their difference loses digits.
_REFINE_RATIO = 1e3


@dataclass(frozen=True, eq=False)
class Triangle:
    """R with ``R'R = Z'Z``, for Z the `n` rows of ``[X | y]`` less `shift`."""

    r: Array
    shift: Array
    n: int

    def __add__(self, other: Triangle) -> Triangle:
        """The factor of both sets of rows together."""
        mine, theirs = self.r[0, 0], other.r[0, 0]
        share = (theirs / np.hypot(mine, theirs)) ** 2 if theirs else 0.0
        shift = self.shift + share * (other.shift - self.shift)
        stacked = np.vstack([self.about(shift), other.about(shift)])
        return Triangle(np.linalg.qr(stacked, mode="r"), shift, self.n + other.n)

    def about(self, shift: Array) -> Array:
        """The factor for another shift. Only the intercept's row changes."""
        r = self.r.copy()
        r[0] += r[0, 0] * (self.shift - shift)
        return r


def triangle(columns: Columns) -> Triangle:
    """Factor by Cholesky where the measured condition allows, and by Householder QR elsewhere."""
    with np.errstate(all="ignore"):
        r = _by_cholesky(columns)
        if r is None:
            r = _by_householder(columns)
    return Triangle(r, columns.shift, columns.n)


def _by_cholesky(columns: Columns) -> Array | None:
    k = len(columns.shift) - 1
    gram = np.zeros((k + 1, k + 1))
    for _, block in columns.blocks():
        gram += block @ block.T
    squares = gram.diagonal()
    if not (squares.min() > 1e-280 and squares.max() < 1e280):
        return None
    scale = np.sqrt(squares[:k])
    try:
        lower = np.linalg.cholesky(gram[:k, :k] / scale / scale[:, None])
        inverse = np.linalg.inv(lower.T).T
    except np.linalg.LinAlgError:
        return None
    if not np.einsum("ij,ij->j", inverse, inverse).max() <= _CHOLESKY_VIF:
        return None
    inverse = inverse / scale
    effects = inverse @ gram[:k, k]
    ssr = squares[k] - effects @ effects
    if ssr * _REFINE_RATIO < squares[k]:
        to_residual = np.append(-(effects @ inverse), 1.0)
        cross, ssr = np.zeros(k), 0.0
        for _, block in columns.blocks():
            residual = to_residual @ block
            cross += block[:k] @ residual
            ssr += residual @ residual
        step = inverse @ cross
        effects, ssr = effects + step, max(ssr - step @ step, 0.0)
    r = np.zeros((k + 1, k + 1))
    r[:k, :k] = lower.T * scale
    r[:k, k] = effects
    r[k, k] = np.sqrt(ssr)
    return r


def _by_householder(columns: Columns) -> Array:
    width = len(columns.shift)
    r = np.zeros((0, width))
    for _, block in columns.blocks(at_least=4 * width):
        r = np.linalg.qr(np.hstack([r.T, block]).T, mode="r")
    return np.vstack([r, np.zeros((width - len(r), width))])
