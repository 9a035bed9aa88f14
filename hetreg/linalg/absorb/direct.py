"""Solve S·x = b for a positive definite S by factoring it, where that is cheap enough.

S has a row for each level of some factors, and is nonzero where two levels are linked. Graphs of
links that are slow to iterate on, such as chains and rings, can be ordered to have a narrow band,
and then a sparse factorisation is fast. Any other S is factored only if it is fairly small.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from hetreg.arrays import Array, DenseOrSparse, SparseMatrix

DirectSolver = Callable[[Array], Array]
"""Takes (m, p) right sides b to the solutions x."""

# Dense Cholesky takes m³/3 operations, which is a fraction of a second up to so many levels.
_MAX_DENSE_LEVELS = 2_000

# A sparse factorisation may take at most so many operations. Each is much slower than a dense one,
# so they must also be fewer than m³ by this factor.
_MAX_SPARSE_OPERATIONS = 5e10
_MIN_SAVING_OVER_CUBE = 50

# A level is a hub if it is linked to more than this many times √m others, as a year may be.
_HUB_LINKS_PER_ROOT = 10


def factorise(matrix: DenseOrSparse) -> DirectSolver | None:
    """A solver for this S, or None if factoring would cost too much or rounding prevents it."""
    if matrix.shape[0] == 0:
        return np.asarray  # b has no rows, and nor has x

    if sparse.issparse(matrix):
        solver = _sparse_lu(sparse.csr_matrix(matrix))
        if solver is not None:
            return solver
    return _dense_cholesky(matrix)


def _dense_cholesky(matrix: DenseOrSparse) -> DirectSolver | None:
    from scipy.linalg import cho_factor, cho_solve

    if matrix.shape[0] > _MAX_DENSE_LEVELS:
        return None
    try:
        factor = cho_factor(as_dense(matrix), check_finite=False)
    except np.linalg.LinAlgError:
        return None
    return partial(cho_solve, factor, check_finite=False)


def _sparse_lu(matrix: SparseMatrix) -> DirectSolver | None:
    from scipy.sparse.linalg import splu

    if not (matrix.diagonal() > 0).all():
        return None
    m = matrix.shape[0]
    if _banded_operations(matrix) > min(_MAX_SPARSE_OPERATIONS, m**3 / _MIN_SAVING_OVER_CUBE):
        return None

    try:
        # A positive definite matrix needs no pivoting off its diagonal.
        lu = splu(
            matrix.tocsc(),
            permc_spec="COLAMD",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # a pivot of 0
        return None
    solver: DirectSolver = lu.solve
    return solver


def _banded_operations(matrix: SparseMatrix) -> float:
    """About how many operations it takes to factor S in the reverse Cuthill–McKee order.

    That is Σ width², where a row's width runs from its first entry to the diagonal. SuperLU cannot
    foretell its work, so this stands in for it, though its own order does better still.

    Hubs would make every row wide. Ordered last they add only a border, which widens each row by
    their number. If most levels are hubs there is no band, and the answer is infinite.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    m = matrix.shape[0]
    is_hub = np.diff(matrix.indptr) > _HUB_LINKS_PER_ROOT * np.sqrt(m)
    ordinary = np.flatnonzero(~is_hub)
    if len(ordinary) < m / 2:
        return np.inf

    order = ordinary[reverse_cuthill_mckee(matrix[ordinary][:, ordinary], symmetric_mode=True)]
    banded = matrix[order][:, order]
    first_columns = np.minimum.reduceat(banded.indices, banded.indptr[:-1])
    widths = np.arange(len(order)) - first_columns + float(is_hub.sum())
    return float(np.sum(widths**2))


def as_dense(matrix: DenseOrSparse) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)
