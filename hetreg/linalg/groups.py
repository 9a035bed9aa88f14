"""Sums within groups of rows."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csc_matrix

from hetreg.arrays import Array, Ints


def group_sums(rows: Array, codes: Ints, groups: int, weights: Array | None = None) -> Array:
    """Add up the rows of an n×p matrix, each times its weight, into a groups×p matrix."""
    n = len(codes)
    entries = np.ones(n) if weights is None else weights
    starts = np.arange(n + 1, dtype=codes.dtype)
    return np.asarray(csc_matrix((entries, codes, starts), shape=(groups, n)) @ rows)


def positions_within(sorted_codes: Ints) -> Ints:
    """Each row's position in its group, from 0, for rows that are sorted by group."""
    rows = np.arange(len(sorted_codes))
    first = np.ones(len(rows), dtype=bool)
    first[1:] = sorted_codes[1:] != sorted_codes[:-1]
    positions: Ints = rows - np.maximum.accumulate(rows * first)
    return positions


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Whether each inner group lies within one outer group."""
    home = np.zeros(inner.max() + 1, dtype=outer.dtype)
    home[inner] = outer
    return bool((home[inner] == outer).all())
