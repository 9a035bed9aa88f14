"""Many weighted regressions on the same columns at once, by their normal equations.

That is accurate only while each Gram matrix is near a multiple of the identity. So the columns are
orthonormal under typical weights, and a regression that strays from that is marked as unsound.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.caching import Caching
from hetreg.linalg.products import pair_count, pair_products, symmetric

_FRAIL = 1e-4
_MOST_PRODUCTS = 2**23


@dataclass(frozen=True, eq=False)
class Basis(Caching):
    """Weights and responses are reps×n, with a row for each regression."""

    q: Array
    """k×n."""

    @cached_property
    def _pairs(self) -> Array | None:
        k, n = self.q.shape
        return pair_products(self.q) if pair_count(k) * n <= _MOST_PRODUCTS else None

    def grams(self, weights: Array) -> tuple[Array, Mask]:
        """Each Q'WQ, and which are sound. The others are replaced by the identity."""
        if self._pairs is None:
            grams = np.array([(self.q * row) @ self.q.T for row in weights])
        else:
            grams = symmetric(weights @ self._pairs.T, len(self.q))
        sizes = np.einsum("rii->r", grams) / len(self.q)
        return grams, replace_frail(grams, sizes[:, None, None])

    def solve(self, grams: Array, weighted: Array) -> Array:
        """The coefficients, from each response times its weights."""
        return np.asarray(np.linalg.solve(grams, (weighted @ self.q.T)[:, :, None])[:, :, 0])

    def forms(self, matrices: Array) -> Array:
        """q'Aq, for each symmetric matrix A and each row q."""
        if self._pairs is None:
            return np.array([np.einsum("ij,ij->j", a @ self.q, self.q) for a in matrices])
        i, j = np.triu_indices(len(self.q))
        return np.asarray((matrices[:, i, j] * (1 + (i < j))) @ self._pairs)


def replace_frail(grams: Array, sizes: Array | float = 1.0) -> Mask:
    """Put the identity in place of each matrix with an eigenvalue far below its size.

    Gives the mask of the others. One Cholesky usually shows that they are all sound.
    """
    identity = np.eye(grams.shape[1])
    with np.errstate(all="ignore"):
        margins = grams / np.abs(sizes) - _FRAIL * identity
    sound = np.asarray(np.isfinite(margins).all(axis=(1, 2)))
    margins[~sound] = identity
    try:
        np.linalg.cholesky(margins)
    except np.linalg.LinAlgError:
        sound &= np.linalg.eigvalsh(margins)[:, 0] > 0
    grams[~sound] = identity
    return sound


def row_dots(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", first, second))
