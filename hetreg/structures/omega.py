"""A known Ω: dense, sparse or diagonal."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hetreg.arrays import Array, Ints
from hetreg.checks import real_array
from hetreg.data.alignment import is_default_index, match_labels, with_square_labels
from hetreg.data.convert import as_frame
from hetreg.data.rows import Rows
from hetreg.errors import HetregError, did_you_mean
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.limits import MAX_DENSE_ROWS, check_dense, check_memory
from hetreg.linalg.whitening import Whitening, from_bands, from_dense


def bind_diagonal(omega: Any, scope: Scope) -> Variable | None:
    """A vector is a per-row argument. For a matrix, check the shape and return None."""
    shape = getattr(omega, "shape", ())
    if (
        isinstance(omega, (list, tuple))
        and omega
        and isinstance(omega[0], (list, tuple, np.ndarray))
    ):
        shape = (len(omega), len(omega[0]))
    if not sparse.issparse(omega) and (len(shape) < 2 or shape[1:] == (1,)):
        return bind_argument(omega, "omega", scope)
    frame = with_square_labels(omega)
    if shape != (scope.table.n, scope.table.n) and (frame is None or is_default_index(frame.index)):
        raise HetregError(
            f"omega has shape {shape}, but data has {scope.table.n:,} rows. Give a square matrix or a "
            "vector of that size, dropped rows included."
        )
    if not sparse.issparse(omega):
        check_dense(scope.table.n, 1, "omega", "Pass a scipy sparse matrix, or use correlation=.")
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


def _check(entries: Array, asymmetry: Any, allowed: float = 0.0) -> None:
    if not np.isfinite(entries).all():
        raise HetregError("omega has missing or infinite entries. Fill them in.")
    if asymmetry > allowed:
        raise HetregError("omega is not symmetric. Pass the covariance itself, not a factor of it.")


def _dense(omega: Any, rows: Rows) -> Whitening:
    if (frame := with_square_labels(omega)) is not None:
        omega = frame.to_numpy()[np.ix_(*_places(frame, rows))]
    elif hasattr(omega, "columns"):
        omega = as_frame(omega).to_numpy()
    matrix, allowed = real_array(omega, "omega"), _asymmetry_allowed(omega)
    if frame is None and rows.positions is not None:
        matrix = matrix[np.ix_(rows.positions, rows.positions)]
    _check(matrix, 0)
    weights = _precisions(matrix.diagonal(), rows)
    matrix *= np.sqrt(weights)
    matrix *= np.sqrt(weights)[:, None]
    strips = (slice(at, at + 256) for at in range(0, rows.n, 256))
    _check(
        weights, max(np.abs(matrix[strip] - matrix[:, strip].T).max() for strip in strips), allowed
    )
    if np.count_nonzero(matrix) == rows.n:
        return Whitening(weights)
    return Whitening(weights, from_dense(matrix))


def _asymmetry_allowed(omega: Any) -> float:
    return 1e-5 if getattr(omega, "dtype", None) == np.float32 else 1e-9


def _places(frame: pd.DataFrame, rows: Rows) -> list[Ints]:
    """The row and the column of omega for each kept row."""
    index, places = rows.table.index, []
    for labels in (frame.index, frame.columns):
        found = match_labels(labels, index, "omega")
        unlabelled = is_default_index(labels) and len(labels) == len(index)
        if found is None or (unlabelled and found.min() < 0):
            found = np.arange(len(index))
        if (lost := rows.take(found) < 0).any():
            raise HetregError(
                f"omega has labels, so it is matched on data's index, and it has none for "
                f"{rows.name(lost)}.{did_you_mean(str(rows.labels(lost)[0]), map(str, labels))} "
                "Give data that index, or pass .to_numpy() to go by position."
            )
        places.append(rows.take(found))
    return places


def _sparse(omega: Any, rows: Rows) -> Whitening:
    from scipy.sparse.csgraph import connected_components

    matrix = sparse.csr_matrix(omega)[rows.indices][:, rows.indices]
    matrix.data = real_array(matrix.data, "omega")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    _check(matrix.data, 0)
    weights = _precisions(matrix.diagonal(), rows)
    if matrix.nnz == rows.n:
        return Whitening(weights)
    root = sparse.diags(np.sqrt(weights))
    matrix = root @ matrix @ root
    _check(weights, abs(matrix - matrix.T).max(), _asymmetry_allowed(omega))
    # Gathering each block's rows narrows the band, and leaves the Cholesky factor as it is.
    order = np.argsort(connected_components(matrix, directed=False)[1], kind="stable")
    lower = sparse.tril(matrix[order][:, order], format="coo")
    width = int((lower.row - lower.col).max()) + 1
    if width * rows.n > MAX_DENSE_ROWS**2:
        raise HetregError(
            f"omega is sparse, but its band is {width:,} rows wide, which is too large to factor. "
            "Sort the data so that correlated rows are near each other."
        )
    check_memory(2 * width * rows.n, "The band of omega", "Sort correlated rows together.")
    bands = np.zeros((width, rows.n))
    bands[lower.row - lower.col, lower.col] = lower.data
    return Whitening(weights, from_bands(bands, order))
