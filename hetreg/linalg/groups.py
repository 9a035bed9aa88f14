"""Groups of rows: their codes, and sums within them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csc_matrix

from hetreg.arrays import Array, Ints, Mask
from hetreg.linalg.blocks import slices

_TOGETHER = 16


def group_sums(rows: Array, codes: Ints, groups: int, weights: Array | None = None) -> Array:
    """Add up the rows of an n×p matrix, each times its weight, into a groups×p matrix."""
    return np.asarray(_membership(codes, groups, weights) @ rows)


def add_by_group(sums: Array, columns: Array, codes: Ints, weights: Array) -> None:
    """The same for the rows' transpose, p×n, which are added to the p×groups `sums`."""
    if not columns[0].flags.contiguous:
        sums += group_sums(columns.T, codes, sums.shape[1], weights).T
    elif is_sorted(codes):
        starts = run_starts(codes)
        for total, column in zip(sums, columns, strict=True):
            total[codes[starts]] += np.add.reduceat(column * weights, starts)
    else:
        # The product transposes its columns, so they go a cacheful at a time.
        members = _membership(codes, sums.shape[1], weights)
        for some in slices(len(sums), _TOGETHER):
            sums[some] += (members @ columns[some].T).T


def _membership(codes: Ints, groups: int, weights: Array | None) -> Any:
    n = len(codes)
    index = np.int32 if max(n, groups) < 2**31 else np.int64  # or scipy would search for it
    entries = np.ones(n) if weights is None else weights
    parts = entries, codes.astype(index, copy=False), np.arange(n + 1, dtype=index)
    return csc_matrix(parts, shape=(groups, n))


def is_sorted(values: Array) -> bool:
    return all((some[1:] >= some[:-1]).all() for some in (values[:100], values))


def run_starts(values: Array) -> Ints:
    """Where each run of equal values starts."""
    return np.append(0, 1 + np.flatnonzero(values[1:] != values[:-1]))


def factorize(values: Ints) -> tuple[Ints, Ints]:
    """Codes in order of first appearance, and the distinct integers.

    Long ids that are sorted, or that lie close together, need no hash table.
    """
    n = len(values)
    if n >= 10_000 and is_sorted(values):
        starts = run_starts(values)
        return np.repeat(np.arange(len(starts)), np.diff(starts, append=n)), values[starts]
    if n < 10_000 or (high := int(values.max())) - (low := int(values.min())) > 8 * n or high >> 62:
        # Left to itself, pandas sizes its hash table for every row to be distinct.
        codes, distinct = pd.factorize(values, size_hint=1024)
        return codes, distinct
    low *= not 0 <= low <= high - low
    slots = values.astype(int, copy=False) - low if low else values
    table = np.full(high - low + 1, -1, dtype=np.int32 if n < 2**31 else int)
    if high - low < n // 100:  # the first rows then usually hold them all
        seen = pd.unique(slots[: n // 10])
        table[seen] = np.arange(len(seen))
        if (codes := table.astype(int).take(slots)).min() >= 0:
            return codes, (seen + low).astype(values.dtype)
    rows = np.arange(n, dtype=table.dtype)
    table[slots[::-1]] = rows[::-1]  # of several assignments to one slot, the last stays
    first = table.take(slots)
    starts = np.flatnonzero(first == rows)
    rows[starts] = np.arange(len(starts))
    return rows.take(first).astype(int), values[starts]


def positions_within(sorted_codes: Ints) -> Ints:
    """Each row's position in its group, from 0, for rows that are sorted by group."""
    rows = np.arange(len(sorted_codes))
    first = np.ones(len(rows), dtype=bool)
    first[1:] = sorted_codes[1:] != sorted_codes[:-1]
    positions: Ints = rows - np.maximum.accumulate(rows * first)
    return positions


def sorted_within(codes: Ints, keys: Ints) -> Ints:
    """The stable order by group and then by key. Panels usually come in it, which saves a sort."""
    moves = np.diff(codes)
    if ((moves > 0) | ((moves == 0) & (keys[1:] >= keys[:-1]))).all():
        return np.arange(len(codes))
    return np.lexsort((keys, codes))


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Whether each inner group lies within one outer group."""
    # The first rows usually settle it.
    return not (_strays(inner[:1_000], outer[:1_000]).any() or _strays(inner, outer).any())


def crossing(inner: Ints, outer: Ints) -> Mask:
    """Which inner groups have rows in several outer groups."""
    return np.bincount(inner[_strays(inner, outer)], minlength=inner.max() + 1) > 0


def _strays(inner: Ints, outer: Ints) -> Mask:
    home = np.zeros(inner.max() + 1, dtype=outer.dtype)
    home[inner] = outer
    return np.asarray(home[inner] != outer)


def interaction_codes(factors: Sequence[Ints]) -> Ints:
    """Codes for the combinations that occur."""
    cells = factors[0]
    for other in factors[1:]:
        cells = factorize(cells * (other.max() + 1) + other)[0]
    return cells
