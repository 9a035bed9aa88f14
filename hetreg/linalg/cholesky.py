"""The lower Cholesky factor L of a correlation matrix C = LL', dense or banded, applied to data.

Data are held transposed, so that p columns of n rows are a (p, n) array. L or L⁻¹ acts on each of
the p columns. A banded L is held as LAPACK holds it, with ``bands[d, j] = L[j + d, j]``.
"""

from __future__ import annotations

import numpy as np

from hetreg.arrays import Array

# Rounding can let a singular matrix through Cholesky, with a pivot near √eps = 1.5e-8.
_MIN_PIVOT = 1e-7


def cholesky_in_place(matrix: Array) -> Array:
    """L, in the memory of C. Raises LinAlgError unless C is positive definite."""
    from scipy.linalg import cholesky

    # C is symmetric, and its transpose is in the column-major order that LAPACK can overwrite.
    return np.asarray(cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False))


def cholesky_of_bands(bands: Array) -> Array:
    """The bands of L, from ``bands[d, j] = C[j + d, j]``. Raises LinAlgError if there is no L."""
    from scipy.linalg import cholesky_banded

    return np.asarray(cholesky_banded(bands, lower=True, check_finite=False))


def logdet_from_pivots(pivots: Array) -> float:
    """log |C| = 2·Σ log L_ii, from the diagonal of L. Raises LinAlgError if C is singular."""
    if not pivots.min() > _MIN_PIVOT:  # or one is NaN
        raise np.linalg.LinAlgError("singular to working precision")
    return 2 * float(np.log(pivots).sum())


def solve_dense(lower: Array, data: Array, transposed: bool = False) -> Array:
    """L⁻¹x for each column x of the data, or L⁻ᵀx if `transposed`."""
    from scipy.linalg import solve_triangular

    trans = "T" if transposed else "N"
    solved = solve_triangular(lower, data.T, trans=trans, lower=True, check_finite=False)
    return np.asarray(solved.T)


def times_dense(lower: Array, data: Array) -> Array:
    """Lx for each column x of the data."""
    return np.asarray(data @ lower.T)


def solve_bands(bands: Array, data: Array, transposed: bool = False) -> Array:
    """L⁻¹x for each column x of the data, for any banded lower triangular L.

    If `transposed`, it solves with the transpose of that factor.
    """
    from scipy.linalg.lapack import dtbtrs

    solved, _ = dtbtrs(bands, data.T, uplo="L", trans="T" if transposed else "N")
    return np.asarray(solved.T)


def times_bands(bands: Array, data: Array) -> Array:
    """Lx for each column x of the data, for a banded L."""
    product: Array = data * bands[0]
    for lag in range(1, len(bands)):
        product[:, lag:] += data[:, :-lag] * bands[lag, :-lag]
    return product
