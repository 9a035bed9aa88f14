"""The HC0 meat Σ e_i² q_i q_i' of a long table, summed over blocks without finding the leverage.

Here the whitened regressors are X = QR, q_i is row i of Q, and e_i is its residual.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.covariance.meat import hc_meat
from hetreg.estimators.fitted_rows import FittedRows


class HC0Sums(NamedTuple):
    meat: Array
    """(k, k): Σ e_i² q_i q_i'."""
    unit_leverage_candidates: Ints
    """The rows whose residual is so near 0 that their leverage may be 1."""


def hc0_sums(rows: FittedRows, is_counted: Mask | None = None) -> HC0Sums:
    """Σ e_i² q_i q_i' over the rows that are counted, which by default are all of them.

    Since q_i = R⁻ᵀx_i, this is also R⁻ᵀ(Σ e_i² x_i x_i')R⁻¹. That form is faster, because it
    rotates one k×k matrix and not n rows, but it is accurate only if X is well conditioned.
    """
    ls = rows.ls

    # A matrix that was formed whole is read-only, and `hc_meat` overwrites each block below.
    rotates_last = ls.is_well_conditioned and rows.columns.formed is None
    blocks = _blocks_of_x(rows) if rotates_last else rows.blocks()

    meat = np.zeros((ls.k, ls.k))
    candidates = []
    for span, regressors, resid in blocks:
        candidates.append(span.start + rows.unit_leverage_candidates(resid))

        root_omega = 1.0 if is_counted is None else is_counted[span].astype(float)
        with np.errstate(over="ignore", invalid="ignore"):  # the caller sees any overflow
            meat += hc_meat(regressors, resid, root_omega, out=regressors)

    if rotates_last:
        meat = ls.r_inverse.T @ meat @ ls.r_inverse
    return HC0Sums(meat, np.concatenate(candidates))


def _blocks_of_x(rows: FittedRows) -> Iterator[tuple[slice, Array, Array]]:
    """As `FittedRows.blocks`, but with X' in place of Q'."""
    to_residual = rows.ls.to_residual
    for span, x_and_y in rows.columns.blocks():
        yield span, x_and_y[:-1], to_residual @ x_and_y
