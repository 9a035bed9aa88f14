"""A known Ω: dense, sparse or diagonal."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from hetreg.arrays import Array
from hetreg.checks import real_array
from hetreg.data.dataset import Dataset
from hetreg.data.rows import Rows
from hetreg.errors import HetregError
from hetreg.formula import evaluation
from hetreg.formula.binding import Variable, bind_argument
from hetreg.limits import MAX_DENSE_ROWS, check_dense
from hetreg.linalg.whitening import Whitening, from_bands, from_dense


def bind_diagonal(omega: Any, table: Dataset) -> Variable | None:
    """A vector is a per-row argument. For a matrix, check the shape and return None."""
    shape = getattr(omega, "shape", ())
    if (
        isinstance(omega, (list, tuple))
        and omega
        and isinstance(omega[0], (list, tuple, np.ndarray))
    ):
        shape = (len(omega), len(omega[0]))
    if not sparse.issparse(omega) and (len(shape) < 2 or shape[1:] == (1,)):
        return bind_argument(omega, "omega", table)
    if shape != (table.n, table.n):
        raise HetregError(
            f"omega has shape {shape}, but data has {table.n:,} rows. Give a square matrix or a "
            "vector of that size, dropped rows included."
        )
    if not sparse.issparse(omega):
        check_dense(table.n, "omega", "Pass a scipy sparse matrix, or use correlation=.")
    return None


def known_whitening(omega: Any, diagonal: Variable | None, rows: Rows) -> Whitening:
    if diagonal is not None:
        return Whitening(_precisions(evaluation.numbers(diagonal, rows), rows))
    try:
        return _sparse(omega, rows) if sparse.issparse(omega) else _dense(omega, rows)
    except np.linalg.LinAlgError:
        raise HetregError(
            "omega is not positive definite: some combination of the errors would have a variance "
            "of zero or less. Check it for repeated rows and for correlations of 1 or more."
        ) from None


def _precisions(variances: Array, rows: Rows) -> Array:
    if not (variances > 0).all():
        raise HetregError(
            f"omega is not positive definite: the variance of {rows.name(~(variances > 0))} is not "
            "above zero."
        )
    return 1 / variances


def _check(entries: Array, asymmetry: Any) -> None:
    if not np.isfinite(entries).all():
        raise HetregError("omega has missing or infinite entries. Fill them in.")
    if asymmetry > 1e-9:
        raise HetregError("omega is not symmetric. Pass the covariance itself, not a factor of it.")


def _dense(omega: Any, rows: Rows) -> Whitening:
    index = rows.table.frame.index
    labelled = hasattr(omega, "columns") and omega.index.equals(omega.columns)
    if labelled and index.is_unique and omega.index.is_unique and index.isin(omega.index).all():
        omega = omega.loc[index, index]
    matrix = real_array(omega, "omega")
    if rows.positions is not None:
        matrix = matrix[np.ix_(rows.positions, rows.positions)]
    _check(matrix, 0)
    weights = _precisions(matrix.diagonal(), rows)
    matrix *= np.sqrt(weights)
    matrix *= np.sqrt(weights)[:, None]
    strips = (slice(at, at + 256) for at in range(0, rows.n, 256))
    _check(weights, max(np.abs(matrix[strip] - matrix[:, strip].T).max() for strip in strips))
    if np.count_nonzero(matrix) == rows.n:
        return Whitening(weights)
    return Whitening(weights, from_dense(matrix))


def _sparse(omega: Any, rows: Rows) -> Whitening:
    from scipy.sparse.csgraph import connected_components

    matrix = sparse.csr_matrix(omega)[rows.where][:, rows.where]
    matrix.data = real_array(matrix.data, "omega")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    _check(matrix.data, 0)
    weights = _precisions(matrix.diagonal(), rows)
    if matrix.nnz == rows.n:
        return Whitening(weights)
    root = sparse.diags(np.sqrt(weights))
    matrix = root @ matrix @ root
    _check(weights, abs(matrix - matrix.T).max())
    # Gathering each block's rows narrows the band, and leaves the Cholesky factor as it is.
    order = np.argsort(connected_components(matrix, directed=False)[1], kind="stable")
    lower = sparse.tril(matrix[order][:, order], format="coo")
    width = int((lower.row - lower.col).max()) + 1
    if width * rows.n > MAX_DENSE_ROWS**2:
        raise HetregError(
            f"omega is sparse, but its band is {width:,} rows wide, which is too large to factor. "
            "Sort the data so that correlated rows are near each other."
        )
    bands = np.zeros((width, rows.n))
    bands[lower.row - lower.col, lower.col] = lower.data
    return Whitening(weights, from_bands(bands, order))
