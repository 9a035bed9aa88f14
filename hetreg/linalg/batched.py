"""Many weighted regressions on the same columns at once, by their normal equations.

Each replicate has its own weights W and response y, and solves (Q'WQ)·b = Q'Wy. Normal equations
are accurate only while Q'WQ is near a multiple of the identity. So the caller gives columns Q that
are orthonormal under typical weights, and a replicate that strays too far is marked unreliable,
for the caller to refit by itself.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.caching import Caching
from hetreg.linalg.products import pair_count, pair_products, unpack_symmetric

# Normal equations lose about four digits when an eigenvalue falls to this share of the typical one.
_MIN_RELATIVE_EIGENVALUE = 1e-4
# The products of pairs of columns are stored if there are at most so many, which take 64 MiB.
_MOST_PRODUCTS = 2**23


class Grams(NamedTuple):
    matrices: Array
    """(n_reps, k, k): Q'WQ for each replicate, or the identity for one that is unreliable."""
    is_reliable: Mask
    """(n_reps,)."""


@dataclass(frozen=True, eq=False)
class Basis(Caching):
    """The columns Q that all the replicates share.

    Two methods are sums over q_i·q_i', for the rows q_i of Q. Where those products fit in memory
    they are stored, and one matrix product then serves all the replicates. That is only a
    faster form of the loop over replicates.
    """

    q: Array
    """(k, n): Q'."""

    def grams(self, weights: Array) -> Grams:
        """Q'WQ = Σ w_i·q_i·q_i' for each row of the (n_reps, n) weights."""
        k = len(self.q)
        if self._pair_products is None:
            grams = np.array([(self.q * w) @ self.q.T for w in weights])
        else:
            grams = unpack_symmetric(weights @ self._pair_products.T, k)

        mean_eigenvalues = np.einsum("rii->r", grams) / k
        is_reliable = replace_ill_conditioned(grams, mean_eigenvalues[:, None, None])
        return Grams(grams, is_reliable)

    def solve(self, grams: Array, weighted_response: Array) -> Array:
        """The (n_reps, k) coefficients (Q'WQ)⁻¹Q'Wy, from each Q'WQ and the (n_reps, n) Wy."""
        right_sides = weighted_response @ self.q.T
        return np.asarray(np.linalg.solve(grams, right_sides[:, :, None])[:, :, 0])

    def quadratic_forms(self, matrices: Array) -> Array:
        """The (n_reps, n) quadratic forms q_i'Aq_i, for (n_reps, k, k) symmetric matrices A."""
        if self._pair_products is None:
            return np.array([np.einsum("ij,ij->j", a @ self.q, self.q) for a in matrices])

        i, j = np.triu_indices(len(self.q))
        times_in_sum = np.where(i == j, 1, 2)
        return np.asarray((matrices[:, i, j] * times_in_sum) @ self._pair_products)

    @cached_property
    def _pair_products(self) -> Array | None:
        """(k(k + 1)/2, n): the upper triangle of each q_i·q_i', or None if they are too many."""
        k, n = self.q.shape
        if pair_count(k) * n > _MOST_PRODUCTS:
            return None
        return pair_products(self.q)


def replace_ill_conditioned(grams: Array, typical_eigenvalues: Array | float = 1.0) -> Mask:
    """Overwrite each ill-conditioned matrix with the identity, and give the mask of the others.

    Of the (n_reps, k, k) matrices, one is ill-conditioned if it is not finite, or has an eigenvalue
    far below its typical one. The identity lets a whole batch be solved without an error.
    """
    # The eigenvalues of A are all above c if and only if A − cI is positive definite.
    identity = np.eye(grams.shape[1])
    with np.errstate(all="ignore"):
        lowered = grams / np.abs(typical_eigenvalues) - _MIN_RELATIVE_EIGENVALUE * identity
    is_reliable = np.asarray(np.isfinite(lowered).all(axis=(1, 2)))
    lowered[~is_reliable] = identity

    # One call of Cholesky usually shows that they all are. If it fails, it does not say for which.
    try:
        np.linalg.cholesky(lowered)
    except np.linalg.LinAlgError:
        smallest_eigenvalues = np.linalg.eigvalsh(lowered)[:, 0]
        is_reliable &= smallest_eigenvalues > 0

    grams[~is_reliable] = identity
    return is_reliable


def row_dots(first: Array, second: Array) -> Array:
    """The dot product of each row of one matrix with the same row of the other."""
    return np.asarray(np.einsum("ij,ij->i", first, second))
