"""Upper triangular matrices: the Cholesky factor, the inverse, and back substitution.

The first two use numpy, although scipy has routines made for triangles. scipy's copy of BLAS has
threads of its own, which would compete with numpy's.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dtrsv

from hetreg.arrays import Array


def cholesky_factor(matrix: Array) -> Array | None:
    """The upper triangular R with R'R = `matrix`, or None unless that is positive definite."""
    try:
        upper: Array = np.linalg.cholesky(matrix).T
    except np.linalg.LinAlgError:
        return None

    # Not every LAPACK stops at a NaN. One that does not carries it on to the last corner.
    if upper.size > 0 and np.isnan(upper[-1, -1]):
        return None
    return upper


def upper_inverse(upper: Array) -> Array:
    """R⁻¹, for an upper triangular R with no 0 on its diagonal."""
    return np.asarray(np.linalg.inv(upper))


def solve_upper(upper: Array, vector: Array, transposed: bool = False) -> Array:
    """The x with Rx = `vector`, or with R'x = `vector` if `transposed`, by substitution."""
    if len(upper) == 0:
        return vector.copy()

    # This routine of scipy's uses no threads.
    return np.asarray(dtrsv(upper, vector, trans=transposed))
