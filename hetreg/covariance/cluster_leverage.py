"""The leverage of whole clusters, through matrices no larger than k×k.

With the whitened regressors X = QR, let Q_g and e_g be the n_g rows of Q and the residuals of
cluster g. CR2 and CR3 need powers of I − H_gg, where H_gg = Q_g Q_g' is n_g×n_g.

Write H_gg = U·diag(h)·U', where U has r = min(n_g, k) orthonormal columns. The cluster's *rotated
rows* are F = U'Q_g, with residuals U'e_g. They are orthogonal, and their leverages are h. So a
power of I − H_gg acts on each rotated row alone, as a power of 1 − h does in HC2 and HC3.

Absorbed effects that cross clusters add their own columns to Q, after those of the slopes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.covariance.directions import column_space
from hetreg.estimators.fitted_rows import FittedRows

# Rounding can make a leverage of 0 negative, and its root is a divisor. This is 0 to any sum.
_MIN_LEVERAGE = 1e-30


class RotatedRows(NamedTuple):
    """G clusters that have r rotated rows each."""

    q: Array
    """(G, r, k): the rows F, which are orthogonal and have F'F = Q_g'Q_g."""
    one_minus_leverage: Array
    """(G, r): 1 − h, and NaN for a leverage of 1."""
    counts: Array | None = None
    """(G,): where a single row stands for several, each a cluster of its own, how many they are."""

    def take(self, clusters: slice) -> RotatedRows:
        counts = None if self.counts is None else self.counts[clusters]
        return RotatedRows(self.q[clusters], self.one_minus_leverage[clusters], counts)


@dataclass(frozen=True, eq=False)
class ClusterLeverage:
    """The rotated rows of every cluster, in blocks of clusters that have equally many."""

    blocks: list[RotatedRows]
    resid: list[Array]
    """For each block, the (G, r) rotated residuals."""
    codes: Ints
    """(n,): the cluster of each row."""
    cluster_order: Ints
    """The codes of the clusters, in the order in which the blocks hold them."""
    n_slopes: int
    """How many columns of Q belong to the slopes, and not to absorbed effects."""

    def scores(self, power: float) -> Array:
        """(G, n_slopes): Q_g'(I − H_gg)^−power·e_g for each cluster, in `cluster_order`.

        The inverse is the pseudo-inverse, so a rotated row of leverage 1 adds nothing.
        """
        scores = []
        for block, resid in zip(self.blocks, self.resid, strict=True):
            adjusted_resid = np.nan_to_num(resid / block.one_minus_leverage**power)
            q_of_slopes = block.q[..., : self.n_slopes]
            scores.append(np.einsum("gr,grk->gk", adjusted_resid, q_of_slopes))
        return np.concatenate(scores)

    def cr2_corrections(self) -> Array:
        """(G, k): for each cluster, by its code, the c with (I − H_gg)^−½·e_g = e_g + Q_g·c."""
        corrections = []
        for block, resid in zip(self.blocks, self.resid, strict=True):
            # This is ((1 − h)^−½ − 1) / h, in a form that stays exact as h goes to 0.
            one_minus_h = block.one_minus_leverage
            factor = np.nan_to_num(1 / (np.sqrt(one_minus_h) + one_minus_h))
            corrections.append(np.einsum("gr,grk->gk", factor * resid, block.q))
        return np.asarray(np.concatenate(corrections)[np.argsort(self.cluster_order)])

    def lone_directions(self) -> Array | None:
        """(n_slopes, m): a basis of the directions that one cluster alone identifies, or None.

        They are the rotated rows of leverage 1.
        """
        unit_rows = [block.q[np.isnan(block.one_minus_leverage)] for block in self.blocks]
        return column_space(np.concatenate(unit_rows)[:, : self.n_slopes].T)


def cluster_leverage(rows: FittedRows, codes: Ints, what: str = "CR2") -> ClusterLeverage:
    """Rotate the rows of each cluster. If the effects are too many, the error names `what`.

    Clusters of one size are stacked, so that numpy decomposes them all in one call.
    """
    q = rows.q_with_effects(codes, what).T
    k = q.shape[1]

    rows_by_cluster = np.argsort(codes, kind="stable")
    cluster_sizes = np.bincount(codes)
    cluster_starts = np.cumsum(cluster_sizes) - cluster_sizes

    rotations = []
    grams = []
    scores = []
    for cluster_size in np.unique(cluster_sizes):
        starts = cluster_starts[cluster_sizes == cluster_size]
        members = rows_by_cluster[starts[:, None] + np.arange(cluster_size)]
        q_g = q[members]
        e_g = rows.whitened_resid[members][:, None]

        if cluster_size < k:
            rotations.append(_rotate_small_clusters(q_g, e_g))
        else:
            grams.append(q_g.transpose(0, 2, 1) @ q_g)
            scores.append(e_g @ q_g)

    # Every large cluster has k rotated rows, so they all make one block.
    if grams:
        rotations.append(_rotate_large_clusters(np.concatenate(grams), np.concatenate(scores)))

    unit_threshold = 1 - rows.ls.leverage_tolerance
    blocks = [
        RotatedRows(rotation.q, np.where(rotation.h > unit_threshold, np.nan, 1 - rotation.h))
        for rotation in rotations
    ]
    return ClusterLeverage(
        blocks=blocks,
        resid=[rotation.resid for rotation in rotations],
        codes=codes,
        cluster_order=np.argsort(cluster_sizes, kind="stable"),
        n_slopes=rows.ls.k,
    )


class _Rotation(NamedTuple):
    q: Array
    """(G, r, k): U'Q_g."""
    resid: Array
    """(G, r): U'e_g."""
    h: Array
    """(G, r): the eigenvalues of H_gg."""


def _rotate_small_clusters(q_g: Array, e_g: Array) -> _Rotation:
    """For clusters of r < k rows, decompose H_gg itself. q_g is (G, r, k) and e_g is (G, 1, r)."""
    h, u = np.linalg.eigh(q_g @ q_g.transpose(0, 2, 1))
    return _Rotation(q=u.transpose(0, 2, 1) @ q_g, resid=(e_g @ u)[:, 0], h=h)


def _rotate_large_clusters(grams: Array, scores: Array) -> _Rotation:
    """For clusters of k rows or more, work from Q_g'Q_g (G, k, k) and e_g'Q_g (G, 1, k).

    If Q_g'Q_g = V·diag(h)·V', then U'Q_g = diag(√h)·V' and U'e_g = diag(1/√h)·V'Q_g'e_g.
    """
    h, v = np.linalg.eigh(grams)
    root_h = np.sqrt(np.maximum(h, _MIN_LEVERAGE))

    q = v.transpose(0, 2, 1) * root_h[:, :, None]
    return _Rotation(q=q, resid=(scores @ v)[:, 0] / root_h, h=h)
