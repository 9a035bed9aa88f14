"""The leverage of whole clusters, through matrices no larger than k×k.

Absorbed effects that cross clusters add their own columns to Q, after those of the slopes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.estimators.fitted_rows import FittedRows


@dataclass(frozen=True, eq=False)
class ClusterLeverage:
    """Each cluster's rows, rotated so that they are orthogonal and at most k remain.

    A function of ``I − H_gg`` then acts on each rotated row alone, as it does in HC2 and HC3.
    """

    blocks: list[tuple[Array, Array]]
    """G×r×k rotated rows of Q, and G×r values of 1 − leverage (NaN for a leverage of 1)."""
    resid: list[Array]
    codes: Ints
    """The cluster of each row."""
    clusters: Ints
    """The clusters in the order of the blocks."""
    slopes: int

    def scores(self, power: float) -> Array:
        """``Q_g' (I − H_gg)^−power e_g`` for each cluster, with the pseudo-inverse."""
        return np.concatenate(
            [
                np.einsum(
                    "gr,grk->gk", np.nan_to_num(resid / left**power), rows[..., : self.slopes]
                )
                for (rows, left), resid in zip(self.blocks, self.resid, strict=True)
            ]
        )

    def cr2_moves(self) -> Array:
        """By cluster, the c for which ``(I − H_gg)^−½ e_g = e_g + Q_g c``."""
        found = []
        for (rows, left), resid in zip(self.blocks, self.resid, strict=True):
            # This is ((1 − h)^−½ − 1) / h, in a form that stays exact as h goes to 0.
            factor = np.nan_to_num(1 / (np.sqrt(left) + left))
            found.append(np.einsum("gr,grk->gk", factor * resid, rows))
        return np.asarray(np.concatenate(found)[np.argsort(self.clusters)])

    def unit_directions(self) -> Array | None:
        """As columns, the directions that only one cluster has information on."""
        found = np.concatenate([rows[np.isnan(left)] for rows, left in self.blocks])
        return among_slopes(found[:, : self.slopes].T)


def among_slopes(directions: Array) -> Array | None:
    """A basis for what the slopes have of some orthonormal directions, if they have any of them."""
    if not directions.size:
        return None
    vectors, lengths, _ = np.linalg.svd(directions, full_matrices=False)
    return vectors[:, lengths > 1e-6] if lengths[0] > 1e-6 else None


def cluster_leverage(part: FittedRows, codes: Ints, what: str = "CR2") -> ClusterLeverage:
    q, e = part.q_with_effects(codes, what).T, part.whitened_resid
    k = q.shape[1]
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    blocks, resids, grams, sums = [], [], [], []
    for size in np.unique(sizes):
        members = order[starts[sizes == size][:, None] + np.arange(size)]
        rows, resid = q[members], e[members][:, None]
        if size < k:
            values, vectors = np.linalg.eigh(rows @ rows.transpose(0, 2, 1))
            blocks.append((vectors.transpose(0, 2, 1) @ rows, values))
            resids.append((resid @ vectors)[:, 0])
        else:
            grams.append(rows.transpose(0, 2, 1) @ rows)
            sums.append(resid @ rows)
    if grams:
        values, vectors = np.linalg.eigh(np.concatenate(grams))
        roots = np.sqrt(np.maximum(values, 1e-30))
        blocks.append((vectors.transpose(0, 2, 1) * roots[:, :, None], values))
        resids.append((np.concatenate(sums) @ vectors)[:, 0] / roots)
    limit = 1 - part.ls.leverage_tolerance
    blocks = [(rows, np.where(h > limit, np.nan, 1 - h)) for rows, h in blocks]
    return ClusterLeverage(blocks, resids, codes, np.argsort(sizes, kind="stable"), part.ls.k)
