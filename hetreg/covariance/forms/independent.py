"""The traces of a sandwich that sums over independent rows or clusters, where C = I.

The variance is v = Σ s_g², over G units. The score of unit g is s_g = b_g'·Me, where b_g holds the
contrast's weights on the rows of g, with any factor and adjustment for leverage, and 0 elsewhere.

Write M = I − UU', where U is an orthonormal basis of the regressors and any absorbed effects. The
*loadings* of unit g are t_g = U'b_g. The scores then have

    Var(s_g) = b_g'b_g − t_g't_g,    and for g ≠ h    Cov(s_g, s_h) = −t_g't_h

    tr(B) = Σ Var(s_g),    tr(BB) = Σ Var(s_g)² + Σ_{g≠h} (t_g't_h)²

No G×G matrix is needed, since Σ (t_g't_h)² over all g and h is the sum of squares of T'T.

Under frequency weights a row may be c identical units. It then holds c times the variance of one,
and √c times its loadings. Only the terms within the row change, and `UnitScores` has those.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, DenseOrSparse, Mask, SparseMatrix
from hetreg.covariance.forms.form import Moments
from hetreg.linalg.absorb.direct import as_dense

HUGE_LOADING = 100.0
"""A leverage near 1 makes t_g *huge*. If t_g't_g is this many times Var(s_g), then adding its
square to a total and taking it off again could cost four digits. Such units are kept apart."""


class Loadings(NamedTuple):
    """T, with a row t_g for each unit. Its columns are in two parts."""

    dense: Array
    """(G, r)."""
    sparse: SparseMatrix | None = None
    """(G, n_levels): the columns of the absorbed effect that has the most levels."""

    def squared_norms(self) -> Array:
        """(G,): t_g't_g."""
        squares = np.einsum("gr,gr->g", self.dense, self.dense)
        if self.sparse is not None:
            squares += np.ravel(self.sparse.power(2).sum(axis=1))
        return np.asarray(squares)

    def of_units(self, is_chosen: Mask) -> Loadings:
        sparse = None if self.sparse is None else self.sparse[is_chosen]
        return Loadings(self.dense[is_chosen], sparse)

    def products(self, other: Loadings) -> Array:
        """t_g't_h, for each unit g of these and each unit h of the other."""
        products = self.dense @ other.dense.T
        if self.sparse is not None and other.sparse is not None:
            products += as_dense(self.sparse @ other.sparse.T)
        return np.asarray(products)


class UnitScores(NamedTuple):
    """The covariance of one contrast's G scores."""

    variances: Array
    """(G,): Var(s_g)."""
    loadings: Loadings
    counts: Array | None = None
    """(G,): how many identical units each is. None means one."""

    def squares_within(self) -> float:
        """The part of tr(BB) that is not between different g: Σ Var(s_g)².

        For c copies it is Var(s_g)²/c, plus (1 − 1/c)·(t_g't_g)² from the pairs of copies.
        """
        if self.counts is None:
            return float(self.variances @ self.variances)

        share = 1 / self.counts
        between_copies = self.loadings.squared_norms() ** 2
        return float(share @ self.variances**2 + (1 - share) @ between_copies)


def moments_of_independent(contrasts: Iterable[UnitScores]) -> Moments:
    """a and K for each contrast."""
    traces = []
    traces_of_square = []
    for scores in contrasts:
        traces.append(scores.variances.sum())
        traces_of_square.append(scores.squares_within() + _squared_covariances(scores))
    return Moments.from_traces(np.array(traces), np.array(traces_of_square))


def cost_of_independent(n_units: int, n_columns: int) -> float:
    """The steps of `moments_of_independent` for one contrast, with so many dense loadings."""
    return float(n_units) * n_columns * min(n_units, n_columns)


class MergeableScores(NamedTuple):
    """What the traces need of some units with dense loadings, in a size that does not grow with G.

    It gives the same as `moments_of_independent` where the units cannot all be held at once.
    """

    sums: Array
    """(3,): Σ Var(s_g), Σ Var(s_g)², and Σ (t_g't_g)² over the units that are not huge."""
    gram: Array
    """(r, r): T'T over the units that are not huge."""
    huge: Array
    """(m, r): the loadings of the others."""

    @classmethod
    def of(cls, scores: UnitScores, is_huge: Mask) -> MergeableScores:
        loadings = scores.loadings.dense
        huge = loadings[is_huge]
        if len(huge) > 0:
            loadings = loadings[~is_huge]

        squared_norms = Loadings(loadings).squared_norms()
        sums = np.array(
            [scores.variances.sum(), scores.squares_within(), squared_norms @ squared_norms]
        )
        return cls(sums, loadings.T @ loadings, huge)

    def merge(self, other: MergeableScores) -> MergeableScores:
        huge = np.vstack([self.huge, other.huge])
        return MergeableScores(self.sums + other.sums, self.gram + other.gram, huge)

    def traces(self) -> tuple[float, float]:
        """tr(B) and tr(BB)."""
        trace, squared_variances, with_itself = self.sums
        among_others = max(_sum_of_squares(self.gram) - with_itself, 0.0)
        between = float(np.sum(self.huge @ self.gram * self.huge))
        among_huge = _sum_by_pairs(Loadings(self.huge))
        return trace, squared_variances + among_others + 2 * between + among_huge


def _squared_covariances(scores: UnitScores) -> float:
    """Σ_{g≠h} (t_g't_h)²."""
    n_units, n_columns = scores.loadings.dense.shape
    if n_units <= n_columns:
        return _sum_by_pairs(scores.loadings)

    squared_norms = scores.loadings.squared_norms()
    is_huge = squared_norms > HUGE_LOADING * scores.variances.max()
    if not is_huge.any() or not scores.variances.max() > 0:
        return _sum_by_columns(scores.loadings, squared_norms)

    huge, others = scores.loadings.of_units(is_huge), scores.loadings.of_units(~is_huge)
    between = _sum_of_squares(huge.products(others))
    return _sum_by_pairs(huge) + 2 * between + _sum_by_columns(others, squared_norms[~is_huge])


def _sum_by_pairs(loadings: Loadings) -> float:
    """Σ_{g≠h} (t_g't_h)², as it is written."""
    products = loadings.products(loadings)
    np.fill_diagonal(products, 0.0)
    return _sum_of_squares(products)


def _sum_by_columns(loadings: Loadings, squared_norms: Array) -> float:
    """The same, in time that is linear in G: the squares of T'T, less the pairs with g = h."""
    dense, sparse = loadings
    total = _sum_of_squares(dense.T @ dense)

    if sparse is not None:
        # S'S and SS' have the same sum of squares, so the smaller serves.
        n_units, n_levels = sparse.shape
        total += _sum_of_squares(sparse.T @ sparse if n_levels <= n_units else sparse @ sparse.T)
        total += 2 * _sum_of_squares(sparse.T @ dense)
    return max(total - float(squared_norms @ squared_norms), 0.0)


def _sum_of_squares(matrix: DenseOrSparse) -> float:
    entries = matrix.ravel() if isinstance(matrix, np.ndarray) else matrix.data
    return float(entries @ entries)
