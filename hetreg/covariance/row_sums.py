"""HC meats of a long table, summed over blocks of rows so that Q is never formed whole.

Here the whitened regressors are X = QR, q_i is row i of Q, and e_i is its residual. The
formula itself, Σ ω_i e_i² q_i q_i', is `hc_meat`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.covariance.meat import hc_meat
from hetreg.estimators.fitted_rows import FittedRows

# BLAS multiplies rows in groups of this many, so a product of 12 rows is faster than one of 11.
_BLAS_ROW_GROUP = 4


class HC0Sums(NamedTuple):
    meat: Array
    """(k, k): Σ ω_i e_i² q_i q_i'."""
    unit_leverage_candidates: Ints
    """The rows whose residual is so near 0 that their leverage may be 1."""


def hc0_sums(rows: FittedRows, root_omegas: Array | Mask | None = None) -> HC0Sums:
    """Σ ω_i e_i² q_i q_i', for the (n,) √ω. By default ω is 1, and a mask picks the rows to sum.

    Since q_i = R⁻ᵀx_i, this is also R⁻ᵀ(Σ ω_i e_i² x_i x_i')R⁻¹. That form is faster, because it
    rotates one k×k matrix and not n rows, but it is accurate only if X is well conditioned.
    """
    ls = rows.ls

    # A matrix that was formed whole is read-only, and each block is overwritten below.
    rotates_last = ls.is_well_conditioned and rows.columns.matrix is None
    blocks = rows.columns.blocks() if rotates_last else rows.stacked_blocks()
    to_residual = ls.to_residual

    meat = np.zeros((ls.k, ls.k))
    candidates = []
    for span, block in blocks:
        # The block is the transpose of [X | y], or else of [Q | e].
        resid = to_residual @ block if rotates_last else block[-1]
        candidates.append(span.start + rows.unit_leverage_candidates(resid))

        root_omega = 1.0 if root_omegas is None else root_omegas[span].astype(float)
        with np.errstate(over="ignore", invalid="ignore"):  # the caller sees any overflow
            meat += meat_of_block(block, resid, root_omega)

    if rotates_last:
        meat = ls.r_inverse.T @ meat @ ls.r_inverse
    return HC0Sums(meat, np.concatenate(candidates))


def meat_of_block(block: Array, resid: Array, root_omega: Array | float) -> Array:
    """(k, k): `hc_meat` of the first k rows of a (k + 1, m) block, which it overwrites."""
    k = len(block) - 1

    # Where the last row completes a group for BLAS, it is faster to take it along and drop it.
    regressors = block if len(block) % _BLAS_ROW_GROUP == 0 else block[:k]
    return hc_meat(regressors, resid, root_omega, out=regressors)[:k, :k]
