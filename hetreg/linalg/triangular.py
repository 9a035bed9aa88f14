"""Upper triangular matrices.

Small ones go straight to LAPACK, which costs a fifth of numpy's checks. Large ones stay with numpy,
because scipy's copy of BLAS has threads of its own, which would compete with numpy's.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf, dtrtri

from hetreg.arrays import Array

_SMALL = range(1, 33)


def cholesky_factor(products: Array) -> Array | None:
    """R with R'R the matrix; None unless it is positive definite."""
    if len(products) in _SMALL:
        upper, failed = dpotrf(products)
    else:
        try:
            upper, failed = np.linalg.cholesky(products).T, False
        except np.linalg.LinAlgError:
            return None
    # Not every LAPACK stops at a NaN, which runs on to the corner.
    return None if failed or (upper.size and math.isnan(upper[-1, -1])) else upper


def upper_inverse(upper: Array) -> Array:
    """There must be no 0 on the diagonal."""
    inverse: Array = dtrtri(upper)[0] if len(upper) in _SMALL else np.linalg.inv(upper)
    return inverse


def solve_upper(upper: Array, vector: Array, transposed: bool = False) -> Array:
    """R⁻¹v, or with R' for R. This routine uses no threads."""
    solved: Array = dtrsv(upper, vector, trans=transposed) if len(upper) else vector.copy()
    return solved
