"""Upper triangular matrices.

Small ones go straight to LAPACK, which costs a fifth of numpy's checks. Large ones stay with numpy,
because scipy's copy of BLAS has threads of its own, which would compete with numpy's.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf, dtrtri

from hetreg.arrays import Array

_SMALL = range(1, 33)


def cholesky_factor(products: Array) -> Array | None:
    """R with R'R the matrix; None unless it is positive definite."""
    if len(products) in _SMALL:
        upper, failed = dpotrf(products)
        return None if failed else upper
    try:
        return np.linalg.cholesky(products).T
    except np.linalg.LinAlgError:
        return None


def upper_inverse(upper: Array) -> Array:
    """There must be no 0 on the diagonal."""
    inverse: Array = dtrtri(upper)[0] if len(upper) in _SMALL else np.linalg.inv(upper)
    return inverse


def back_substitute(upper: Array, vector: Array) -> Array:
    solved: Array = (dtrsv if len(upper) in _SMALL else np.linalg.solve)(upper, vector)
    return solved
