"""Squares and cross-products of columns."""

from __future__ import annotations

import numpy as np

from hetreg.arrays import Array


def pair_count(k: int) -> int:
    return k * (k + 1) // 2


def pair_products(columns: Array) -> Array:
    """From a k×n array, the products of its rows i ≤ j, in the order of ``np.triu_indices``."""
    k, n = columns.shape
    out = np.empty((pair_count(k), n))
    start = 0
    for i in range(k):
        np.multiply(columns[i], columns[i:], out=out[start : start + k - i])
        start += k - i
    return out


def symmetric(packed: Array, k: int) -> Array:
    """Matrices from their upper triangles, along the last axis."""
    where = np.empty((k, k), dtype=int)
    where[np.triu_indices(k)] = where.T[np.triu_indices(k)] = np.arange(pair_count(k))
    return packed[..., where]


def eigenvalue_bound(matrix: Array) -> float:
    """Gershgorin's lower bound on a symmetric matrix's eigenvalues, which costs far less."""
    return float(np.minimum.reduce(2 * matrix.diagonal() - np.add.reduce(np.abs(matrix))))
