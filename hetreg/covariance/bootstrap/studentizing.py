"""The robust covariance within each replicate, which a studentized bootstrap divides by.

It is the sandwich with no small-sample factor: HC0 for rows, or CR0 for clusters. It is held as a
root F with F'F the covariance, so that the standard error of any contrast c is ‖Fc‖.

Q is the (n, k) orthonormal basis of the whitened regressors, and is stored as its transpose `q`.
A *unit* is a row, or a cluster if there are `codes` that give the cluster of each row.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.covariance.meat import cluster_meat, hc_meat
from hetreg.covariance.sandwich import bread
from hetreg.estimators.solution import Solution
from hetreg.linalg.blocks import slices

# The scores of several replicates, (n_reps, k, n), are formed at once up to this many numbers.
_MAX_SCORE_CELLS = 2**20


def covariance_root(
    solution: Solution, codes: Ints | None, unit_weights: Array | float = 1.0
) -> Array:
    """(k, k) F, with F'F the HC0 or CR0 covariance of this fit's coefficients.

    `unit_weights` multiply each unit's term in the meat.
    """
    rows = solution.all_rows(needed_by="A bootstrap")
    meat = _meat(rows.q_matrix(), rows.whitened_resid, codes, unit_weights)
    bread_matrix, _ = bread(solution)
    return np.asarray(_matrix_root(meat) @ bread_matrix @ rows.ls.basis.T)


def meat_roots(
    q: Array,
    resid_of: Callable[[slice], Array],
    n_reps: int,
    codes: Ints | None,
    counts: Array | None,
) -> Array:
    """(n_reps, k, k): for each replicate, F with F'F its HC0 or CR0 meat.

    Parameters
    ----------
    q : (k, n)
    resid_of
        Gives the residuals of a slice of the replicates, so that all need not be held at once.
    counts : (n_reps, n_units)
        How often each replicate holds each unit. None means once.
    """
    k = len(q)
    roots = np.empty((n_reps, k, k))
    for batch in slices(n_reps, max(_MAX_SCORE_CELLS // q.size, 1)):
        unit_weights = 1.0 if counts is None else counts[batch].astype(float)
        roots[batch] = _matrix_root(_meat(q, resid_of(batch), codes, unit_weights))
    return roots


def _meat(q: Array, resid: Array, codes: Ints | None, unit_weights: Array | float) -> Array:
    if codes is None:
        return hc_meat(q, resid, np.sqrt(unit_weights))
    return cluster_meat(q, resid, codes, np.sqrt(unit_weights))


def _matrix_root(meat: Array) -> Array:
    """F = √Λ·U', for meat = UΛU'. Unlike a Cholesky factor, it exists if the meat is singular."""
    eigenvalues, eigenvectors = np.linalg.eigh(meat)
    root_eigenvalues = np.sqrt(np.maximum(eigenvalues, 0))
    return np.asarray(root_eigenvalues[..., None] * eigenvectors.swapaxes(-1, -2))
