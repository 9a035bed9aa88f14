"""The rows that one level of an absorbed effect fits exactly, whatever their response.

A *singleton* is alone in a level. A level with an intercept and a slope also fits two rows exactly,
and of the rows at x = 1, 1 and 2, it fits the last. Such rows say nothing of the other terms.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.linalg.absorb.effects import Effects
from hetreg.linalg.absorb.slopes import slope_basis

# A row whose leverage within its level is above this may be fitted exactly, and is looked at.
_SUSPECT_LEVERAGE = 1 - 1e-9


def rows_fitted_exactly(effects: Effects, is_repeated: Mask | None = None) -> Mask:
    """Which rows one level fits exactly, or comes to as such rows are dropped.

    A row that `is_repeated` stands for several, and so is never among them.
    """
    if not effects.has_slopes:
        return singletons(effects.factor_codes, is_repeated)

    is_dropped = np.zeros(len(effects.factor_codes[0]), dtype=bool)
    while True:
        is_exact = singletons(effects.factor_codes, is_repeated)
        for position in effects.positions:
            if effects.slopes_of(position):
                is_exact |= _fitted_by_slopes(effects, position, is_repeated)

        is_dropped[~is_dropped] = is_exact
        if is_exact.all() or not is_exact.any():
            return is_dropped

        effects = effects.take(np.flatnonzero(~is_exact))
        is_repeated = None if is_repeated is None else is_repeated[~is_exact]


def _fitted_by_slopes(effects: Effects, position: int, is_repeated: Mask | None) -> Mask:
    """The rows of leverage 1 in the regression on this one factor's intercepts and slopes."""
    codes, basis = effects.factor_codes[position], effects.slope_bases[position]
    leverage = (1 + sum(u**2 for u in basis.values)) / np.bincount(codes)[codes]
    is_suspect: Mask = leverage > _SUSPECT_LEVERAGE
    if is_repeated is not None:
        is_suspect &= ~is_repeated
    if not is_suspect.any():
        return is_suspect

    # A far outlier in x has a leverage near 1 too. Only at 1 does a level lose a parameter with it.
    n_levels = effects.level_counts[position]
    n_suspects = np.bincount(codes[is_suspect], minlength=n_levels)
    stays = np.flatnonzero((n_suspects > 0)[codes] & ~is_suspect)

    rank_before = 1 + basis.is_estimable.sum(axis=0)
    variables = [x[stays] for x in effects.slopes_of(position)]
    rank_after = _rank_by_level(codes[stays], n_levels, variables)
    return np.asarray(is_suspect & (rank_before - rank_after == n_suspects)[codes])


def _rank_by_level(codes: Ints, n_levels: int, variables: Sequence[Array]) -> Ints:
    """(n_levels,): how many parameters each level has on these rows. It may have no row."""
    ranks = np.zeros(n_levels, dtype=np.intp)
    if len(codes) > 0:
        levels, new_codes = np.unique(codes, return_inverse=True)
        ranks[levels] = 1 + slope_basis(new_codes, len(levels), variables).is_estimable.sum(axis=0)
    return ranks


def singletons(factors: Sequence[Ints], is_repeated: Mask | None = None) -> Mask:
    """Which rows are alone in a level of some factor, or come to be as such rows are dropped.

    A row that `is_repeated` stands for several, and so is never alone.
    """
    n = len(factors[0])
    if is_repeated is not None:
        with_second_copies = [np.append(codes, codes[is_repeated]) for codes in factors]
        return singletons(with_second_copies)[:n]

    is_dropped = np.zeros(n, dtype=bool)
    row_counts = [np.bincount(codes) for codes in factors]
    if not any((counts == 1).any() for counts in row_counts):
        return is_dropped

    # Each level keeps the sum of its remaining rows' numbers. When one row remains the sum is that
    # row's number, so no round needs to scan all the rows.
    row_number_sums = [np.bincount(codes, weights=np.arange(n)) for codes in factors]
    lone_rows = [
        sums[counts == 1] for sums, counts in zip(row_number_sums, row_counts, strict=True)
    ]
    while True:
        rows = np.unique(np.concatenate(lone_rows)).astype(np.intp)
        if len(rows) == 0:
            return is_dropped
        is_dropped[rows] = True

        lone_rows = []
        for codes, counts, sums in zip(factors, row_counts, row_number_sums, strict=True):
            levels = codes[rows]
            np.subtract.at(counts, levels, 1)
            np.subtract.at(sums, levels, rows)
            levels_with_one_row = levels[counts[levels] == 1]
            lone_rows.append(sums[levels_with_one_row])
