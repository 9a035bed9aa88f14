"""The whitening for a known Ω, which the user gives as a vector, a dense matrix or a sparse one.

Ω is split as D^½ C D^½, where D is its diagonal and C is a correlation matrix. Whitening multiplies
each row by the root of its precision 1/D_ii, and then all the rows by L⁻¹, for the Cholesky factor
C = LL'. The user's Ω covers the whole table, so the rows that the fit drops are taken out first.
"""

from __future__ import annotations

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
from hetreg.linalg.whitening import (
    Decorrelation,
    Whitening,
    banded_decorrelation,
    dense_decorrelation,
)

# The largest |C_ij − C_ji| that is put down to rounding, in double and in single precision.
_ASYMMETRY_TOLERANCE = 1e-9
_FLOAT32_ASYMMETRY_TOLERANCE = 1e-5

# C is compared with its transpose this many rows at a time, so that no second n×n array is made.
_ROWS_PER_STRIP = 256


def bind_diagonal(omega: object, scope: Scope) -> Variable | None:
    """The per-row argument that holds the variances, if `omega` is a vector, and otherwise None.

    A matrix has its size checked here, before any row is dropped.
    """
    shape = _shape_of(omega)
    is_vector = len(shape) < 2 or shape[1:] == (1,)
    if is_vector and not sparse.issparse(omega):
        return bind_argument(omega, "omega", scope)

    # A matrix with labels is matched on the data's index, so it may have any size.
    n_rows = scope.table.n
    frame = with_square_labels(omega)
    if shape != (n_rows, n_rows) and (frame is None or is_default_index(frame.index)):
        raise HetregError(
            f"omega has shape {shape}, but data has {n_rows:,} rows. Give a square matrix or a "
            "vector of that size, dropped rows included."
        )

    if not sparse.issparse(omega):
        check_dense(n_rows, 1, "omega", "Pass a scipy sparse matrix, or use correlation=.")
    return None


def known_whitening(omega: object, diagonal: Variable | None, rows: Rows) -> Whitening:
    """The whitening of the kept rows. `diagonal` is what `bind_diagonal` gave for this `omega`."""
    if diagonal is not None:
        variances = evaluation.numbers(diagonal, rows)
        return Whitening(_precisions(variances, rows))

    try:
        if sparse.issparse(omega):
            return _sparse_whitening(omega, rows)
        return _dense_whitening(omega, rows)
    except np.linalg.LinAlgError:
        raise HetregError(
            "omega is not positive definite: some combination of the errors would have a variance "
            "of zero or less. Check it for repeated rows and for correlations of 1 or more."
        ) from None


def _shape_of(omega: object) -> tuple[int, ...]:
    """The shape of an array, a table or a list of rows. Anything else has the shape ()."""
    if isinstance(omega, list | tuple) and omega:
        first_row = omega[0]
        if isinstance(first_row, list | tuple | np.ndarray):
            return len(omega), len(first_row)
    return getattr(omega, "shape", ())


# A dense Ω


def _dense_whitening(omega: object, rows: Rows) -> Whitening:
    """One n×n copy of Ω is made, which is turned into C and then into L in place."""
    matrix, tolerance = _dense_on_kept_rows(omega, rows)
    _check_finite(matrix)

    precisions = _precisions(matrix.diagonal(), rows)
    root_precisions = np.sqrt(precisions)
    matrix *= root_precisions
    matrix *= root_precisions[:, None]

    asymmetry = _largest_asymmetry(matrix)
    _check_finite(precisions)  # 1 over a tiny variance may overflow
    _check_symmetric(asymmetry, tolerance)

    is_diagonal = np.count_nonzero(matrix) == rows.n
    if is_diagonal:
        return Whitening(precisions)
    return Whitening(precisions, dense_decorrelation(matrix))


def _dense_on_kept_rows(omega: object, rows: Rows) -> tuple[Array, float]:
    """A float64 copy of Ω on the kept rows, and the asymmetry that its own precision excuses."""
    frame = with_square_labels(omega)
    if frame is not None:
        row_positions = _positions_among(frame.index, rows)
        column_positions = _positions_among(frame.columns, rows)
        matched = frame.to_numpy()[np.ix_(row_positions, column_positions)]
        return real_array(matched, "omega"), _asymmetry_tolerance(matched)

    if hasattr(omega, "columns"):
        omega = as_frame(omega).to_numpy()
    matrix = real_array(omega, "omega")
    if rows.positions is not None:
        matrix = matrix[np.ix_(rows.positions, rows.positions)]
    return matrix, _asymmetry_tolerance(omega)


def _positions_among(labels: pd.Index, rows: Rows) -> Ints:
    """Where each kept row of the data stands among the labels of one side of Ω."""
    index = rows.table.index
    positions = match_labels(labels, index, "omega")

    # Labels 0, 1, … that the data's index does not use are no labels, so they go by position.
    may_be_unlabelled = is_default_index(labels) and len(labels) == len(index)
    if positions is None or (may_be_unlabelled and positions.min() < 0):
        positions = np.arange(len(index))

    kept_positions: Ints = rows.take(positions)
    is_unmatched = kept_positions < 0
    if is_unmatched.any():
        first_unmatched = str(rows.labels(is_unmatched)[0])
        suggestion = did_you_mean(first_unmatched, [str(label) for label in labels])
        raise HetregError(
            "omega has labels, so it is matched on data's index, and it has none for "
            f"{rows.describe(is_unmatched)}.{suggestion} "
            "Give data that index, or pass .to_numpy() to go by position."
        )
    return kept_positions


def _largest_asymmetry(matrix: Array) -> float:
    """The largest |C_ij − C_ji|."""
    by_strip = []
    for start in range(0, len(matrix), _ROWS_PER_STRIP):
        strip = slice(start, start + _ROWS_PER_STRIP)
        by_strip.append(np.abs(matrix[strip] - matrix[:, strip].T).max())
    return float(max(by_strip))


# A sparse Ω


def _sparse_whitening(omega: sparse.spmatrix, rows: Rows) -> Whitening:
    matrix = sparse.csr_matrix(omega)[rows.indices][:, rows.indices]
    matrix.data = real_array(matrix.data, "omega")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    _check_finite(matrix.data)

    precisions = _precisions(matrix.diagonal(), rows)
    is_diagonal = matrix.nnz == rows.n
    if is_diagonal:
        return Whitening(precisions)

    root_precisions = sparse.diags(np.sqrt(precisions))
    matrix = root_precisions @ matrix @ root_precisions

    asymmetry = abs(matrix - matrix.T).max()
    _check_finite(precisions)  # 1 over a tiny variance may overflow
    _check_symmetric(asymmetry, _asymmetry_tolerance(omega))
    return Whitening(precisions, _banded_decorrelation(matrix))


def _banded_decorrelation(correlation: sparse.spmatrix) -> Decorrelation:
    """L⁻¹ for a sparse C, which is factored as a band matrix.

    A block is a set of rows that are correlated with no others. Gathering the rows of each block,
    in their own order, narrows the band and leaves the Cholesky factor as it is.
    """
    from scipy.sparse.csgraph import connected_components

    _, block_codes = connected_components(correlation, directed=False)
    order = np.argsort(block_codes, kind="stable")
    lower = sparse.tril(correlation[order][:, order], format="coo")

    n_rows = len(order)
    band_of_entry = lower.row - lower.col
    n_bands = int(band_of_entry.max()) + 1
    if n_bands * n_rows > MAX_DENSE_ROWS**2:
        raise HetregError(
            f"omega is sparse, but its band is {n_bands:,} rows wide, which is too large to "
            "factor. Sort the data so that correlated rows are near each other."
        )
    # The bands and their factor are held at once.
    check_memory(2 * n_bands * n_rows, "The band of omega", "Sort correlated rows together.")

    bands = np.zeros((n_bands, n_rows))
    bands[band_of_entry, lower.col] = lower.data
    return banded_decorrelation(bands, order)


# What every form of Ω must satisfy


def _precisions(variances: Array, rows: Rows) -> Array:
    """1/D_ii for each kept row. A variance that is not above 0 is refused."""
    is_positive = variances > 0
    if not is_positive.all():
        raise HetregError(
            f"omega is not positive definite: the variance of {rows.describe(~is_positive)} is not "
            "above zero."
        )
    return 1 / variances


def _check_finite(entries: Array) -> None:
    if not np.isfinite(entries).all():
        raise HetregError("omega has missing or infinite entries. Fill them in.")


def _check_symmetric(largest_asymmetry: float, tolerance: float) -> None:
    if largest_asymmetry > tolerance:
        raise HetregError("omega is not symmetric. Pass the covariance itself, not a factor of it.")


def _asymmetry_tolerance(omega: object) -> float:
    if getattr(omega, "dtype", None) == np.float32:
        return _FLOAT32_ASYMMETRY_TOLERANCE
    return _ASYMMETRY_TOLERANCE
