"""Euclidean norms that stay accurate where the values' squares would overflow or underflow."""

from __future__ import annotations

import numpy as np

from hetreg.arrays import Array, Mask

# Floating point reaches from 1e-308 to 1e308. A sum of squares between these bounds has not
# overflowed, and any of its terms that underflowed were too small to count.
_MIN_SUM_OF_SQUARES = 1e-280
_MAX_SUM_OF_SQUARES = 1e280


def norms(matrix: Array, axis: int = 0) -> Array:
    """√(Σx²) along an axis, by repeated ``hypot``, which never forms a square."""
    result: Array = np.hypot.reduce(matrix, axis=axis, initial=0.0)
    return result


def is_in_safe_range(sums_of_squares: Array) -> Mask:
    """Which of these sums of squares have lost nothing to overflow or underflow."""
    return (sums_of_squares > _MIN_SUM_OF_SQUARES) & (sums_of_squares < _MAX_SUM_OF_SQUARES)


def norms_from_squares(matrix: Array, sums_of_squares: Array) -> Array:
    """The norms of the columns of an (n, p) matrix, given their (p,) plain sums of squares.

    `norms` is slow on long columns, so it is kept for those whose sums cannot be trusted.
    """
    result: Array = np.sqrt(sums_of_squares)
    is_extreme = ~is_in_safe_range(sums_of_squares)
    result[is_extreme] = norms(matrix[:, is_extreme])
    return result
