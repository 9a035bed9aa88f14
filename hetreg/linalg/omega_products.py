"""Products with Ω and with its inverse, which form no n×n matrix.

Write Ω = D^½·C·D^½, where D is diagonal and C = LL' is a correlation matrix. Least squares needs
only the whitening W = L⁻¹·D^−½. Kenward and Roger's covariance needs Ω itself, and Ω⁻¹ = W'W.

Data are held transposed: p columns of n rows are a (p, n) array.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hetreg.arrays import Array
from hetreg.limits import MAX_PROBED_ROWS, check_count, check_memory
from hetreg.linalg.blocks import column_batches
from hetreg.linalg.whitening import Decorrelation, Multipliable, Whitening

if TYPE_CHECKING:
    from scipy.sparse import csc_matrix

# Each row of L⁻¹ has a length of 1 or more, so an entry below this changes no digit.
_NEGLIGIBLE_ENTRY = 1e-20

# An entry of a sparse matrix and of its factors takes about as much memory as so many floats.
_FLOATS_PER_ENTRY = 6

_USE_SATTERTHWAITE = "Use vcov='satterthwaite', which differs little on so many rows."


def whiten_transposed(whitening: Whitening, data: Array) -> Array:
    """W'x for each column x of the data. For a whitened x = Wy, that is Ω⁻¹y."""
    if whitening.decorrelation is not None:
        products = _as_multipliable(whitening.decorrelation, n=data.shape[1])
        data = products.in_data_order(products.apply_transposed, data)

    if whitening.root_weights is not None:
        data = data * whitening.root_weights
    return data


def times_omega(whitening: Whitening, data: Array) -> Array:
    """Ωx for each column x of the data."""
    if whitening.root_weights is not None:
        data = data / whitening.root_weights

    if whitening.decorrelation is not None:
        products = _as_multipliable(whitening.decorrelation, n=data.shape[1])
        data = products.in_data_order(products.times_correlation, data)

    if whitening.root_weights is not None:
        data = data / whitening.root_weights
    return data


def _as_multipliable(decorrelation: Decorrelation, n: int) -> Multipliable:
    """A built-in structure has the products. A user's own gives only L⁻¹, which is solved with."""
    if isinstance(decorrelation, Multipliable):
        return decorrelation

    from scipy.sparse.linalg import splu  # slow to load

    inverse_root = _sparse_inverse_root(decorrelation, n)
    factors = splu(inverse_root)
    return Multipliable(
        apply=decorrelation.apply,
        logdet=decorrelation.logdet,
        order=decorrelation.order,
        apply_transposed=lambda data: np.asarray(inverse_root.T @ data.T).T,
        times_correlation=lambda data: np.asarray(factors.solve(factors.solve(data.T, "T"))).T,
    )


def _sparse_inverse_root(decorrelation: Decorrelation, n: int) -> csc_matrix:
    """L⁻¹ as a sparse matrix, by whitening the columns of the identity, a few at a time."""
    from scipy import sparse

    what = "vcov='kenward-roger' under a correlation of your own"
    check_count(n, MAX_PROBED_ROWS, f"The number of rows for {what}", _USE_SATTERTHWAITE)

    batches = []
    n_entries = 0
    for columns in column_batches(n, n):
        whitened = decorrelation.apply(np.eye(columns.stop - columns.start, n, k=columns.start))
        batch = sparse.csr_matrix(np.where(np.abs(whitened) < _NEGLIGIBLE_ENTRY, 0.0, whitened))
        batches.append(batch)

        n_entries += batch.nnz
        check_memory(_FLOATS_PER_ENTRY * n_entries, what, _USE_SATTERTHWAITE)
    return sparse.vstack(batches).T.tocsc()
