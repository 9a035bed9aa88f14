"""The meat of a sandwich covariance, for independent rows and for independent clusters.

Write the whitened regressors as X = QR with Q orthonormal, q_i for row i of Q, and e_i for its
whitened residual. The score of row i is q_i·e_i, and the meat estimates the covariance of the sum
of the scores. Since (X'X)⁻¹X' = R⁻¹Q', the covariance of the coefficients is R⁻¹·meat·R⁻ᵀ.

Both functions take one vector of residuals, or a batch with a vector for each replicate.
"""

from __future__ import annotations

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.linalg.groups import group_sums
from hetreg.linalg.products import gram


def hc_meat(
    q: Array, resid: Array, root_omega: Array | float = 1.0, *, out: Array | None = None
) -> Array:
    """Σ ω_i e_i² q_i q_i' over the rows of Q (White 1980; MacKinnon and White 1985).

    Parameters
    ----------
    q : (k, n)
        Q', with a column for each row of the data.
    resid : (n,) or (n_reps, n)
        The whitened residuals e.
    root_omega : scalar, or the shape of `resid`
        √ω, which multiplies each residual. The default gives HC0.
    out : (k, n), optional
        Space for the scores, which saves allocating it. It may be `q`, which is then overwritten.

    Returns
    -------
    (k, k) or (n_reps, k, k)
    """
    adjusted_resid = resid * root_omega
    scores = np.multiply(q, adjusted_resid[..., None, :], out=out)
    return _sum_of_outer_products(scores)


def cluster_meat(q: Array, resid: Array, codes: Ints, root_omega: Array | float = 1.0) -> Array:
    """Σ ω_g s_g s_g' over the clusters, where s_g = Σ q_i e_i over the rows of cluster g.

    Parameters
    ----------
    q : (k, n)
        Q', with a column for each row of the data.
    resid : (n,) or (n_reps, n)
        The whitened residuals e.
    codes : (n,)
        The cluster of each row, from 0 to G − 1.
    root_omega : scalar, (G,) or (n_reps, G)
        √ω, which multiplies each cluster's score. The default gives CR0.

    Returns
    -------
    (k, k) or (n_reps, k, k)
    """
    n_clusters = int(codes.max()) + 1
    scores = q * resid[..., None, :]

    sums = group_sums(scores.reshape(-1, len(codes)).T, codes, n_clusters)
    cluster_scores = sums.T.reshape(*scores.shape[:-1], n_clusters)

    cluster_scores *= np.atleast_1d(root_omega)[..., None, :]
    return _sum_of_outer_products(cluster_scores)


def _sum_of_outer_products(scores: Array) -> Array:
    """Σ s s' over the columns s of a (k, m) matrix, or of each matrix in a batch."""
    if scores.ndim == 2:
        return gram(scores)
    return np.asarray(scores @ scores.swapaxes(-1, -2))
