"""Which columns of several factors are redundant, where some of the factors have slopes.

A graph of the levels no longer settles that. In ``firm[year] + year`` the years lose two dummies,
since the firms' columns span both a constant and a trend. So the rank is found numerically.

The main factor's columns are independent, but for those that are 0. The redundancies of the m other
columns are the null vectors of S, the matrix of their cross-products net of the main factor.
"""

from __future__ import annotations

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.limits import MAX_REDUCED_LEVELS
from hetreg.linalg.absorb.columns import EffectColumns, FactorColumns, nonzero_columns
from hetreg.linalg.absorb.direct import as_dense
from hetreg.linalg.absorb.rank import Redundancy, find_redundancy, pivoted_cholesky
from hetreg.linalg.absorb.reduced import ReducedSystem

# A column is redundant if less than this share of its sum of squares is left. The rounding in S
# grows with the numbers of rows and levels, and stays some hundred times below this.
_PIVOT_TOLERANCE = 1e-10

# That is then checked on the rows themselves. A null vector whose entries are about 1 must give
# less than this on every row.
_ROW_TOLERANCE = 1e-8

_NO_COMPONENTS = np.zeros(0, dtype=np.intp)


def find_redundancy_with_slopes(columns: EffectColumns) -> Redundancy:
    """From the columns without weights. If they are too many, too many may be called free."""
    return _exact_redundancy(columns) or _redundancy_factor_by_factor(columns)


def _exact_redundancy(columns: EffectColumns) -> Redundancy | None:
    """None if S is too large to factor, or is so near to singular that its rank is in doubt."""
    n_other_columns = len(nonzero_columns(columns.others))
    if n_other_columns > MAX_REDUCED_LEVELS:
        return None

    rng = np.random.default_rng(0)
    main_is_zero = ~nonzero_columns(columns.main)
    on_main = main_is_zero * rng.uniform(1, 2, len(main_is_zero))
    if n_other_columns == 0:
        return Redundancy(np.zeros(0, dtype=bool), _NO_COMPONENTS, [on_main])

    system = ReducedSystem(columns, weights=None)
    lengths = np.sqrt(system.other_totals)
    rank = pivoted_cholesky(as_dense(system.matrix()), lengths, _PIVOT_TOLERANCE)
    null_space, _ = np.linalg.qr(rank.null_space)

    on_others = null_space @ rng.uniform(1, 2, null_space.shape[1])
    on_others /= np.abs(on_others).max()
    on_main -= system.main_means(on_others[:, None])[:, 0]

    if np.abs(columns.times(np.append(on_main, on_others))).max() > _ROW_TOLERANCE:
        return None
    return Redundancy(_best_columns_to_keep(null_space), _NO_COMPONENTS, [on_main, on_others])


def _best_columns_to_keep(null_space: Array) -> Mask:
    """(m,): all but the d columns that best pin down an orthonormal (m, d) null space.

    For a constant and a trend those are the first and the last period, which leaves the rest as far
    from singular as they can be, in whatever order the rows came.
    """
    from scipy.linalg import qr

    m, nullity = null_space.shape
    _, pivots = qr(null_space.T, mode="r", pivoting=True)
    return np.isin(np.arange(m), pivots[:nullity], invert=True)


def _redundancy_factor_by_factor(columns: EffectColumns) -> Redundancy:
    """Those redundancies that each other factor has with the main one alone."""
    main, *others = columns.factors
    by_factor = [_redundancy_beside(main, other) for other in others]

    is_free = np.concatenate([redundancy.is_free for redundancy in by_factor])
    on_main = np.sum([redundancy.null_vector[0] for redundancy in by_factor], axis=0)
    null_vector = [on_main, *(redundancy.null_vector[1] for redundancy in by_factor)]
    return Redundancy(is_free, by_factor[0].components, null_vector, is_exact=False)


def _redundancy_beside(main: FactorColumns, other: FactorColumns) -> Redundancy:
    """Exact if that can be had. Otherwise it is of the dummies, and of the columns that are 0."""
    columns = EffectColumns([main, other])
    if exact := _exact_redundancy(columns):
        return exact

    level_counts = [main.blocks[0].n_levels, other.blocks[0].n_levels]
    of_dummies = find_redundancy([main.codes, other.codes], level_counts)
    is_free = np.append(of_dummies.is_free, other.basis.is_estimable)

    null_vector = [
        np.append(on_dummies, ~factor.basis.is_estimable)
        for on_dummies, factor in zip(of_dummies.null_vector, columns.factors, strict=True)
    ]
    return Redundancy(is_free, of_dummies.components, null_vector, is_exact=False)
