"""The leverage of absorbed effects, an orthonormal basis of their dummies, and their determinant.

The factor with the most levels is the *main* one. N is diagonal, and holds the total weight of each
of its levels. D holds the m dummies of the *other* factors, and W the weights. For row i, let d_i
be its row of D, and d̄_i the weighted mean of D over its main level. The dummies net of the main
factor are z_i = d_i − d̄_i, and their cross-products are

    S = Σ w_i·z_i·z_i'

S is singular, so it is inverted over the *free* levels, whose dummies are not redundant. Everything
here needs its dense Cholesky factor, S = R'R, and so there is a limit on m.

Slopes add columns to D, or to the main factor. That then has the entries u_ib in row i, for b = 0,
1, …, where u_i0 = 1. d̄_i becomes Σ_b u_ib·d̄_b, for d̄_b the coefficients of D on the level's u_b.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.errors import HetregError
from hetreg.limits import MAX_REDUCED_LEVELS, check_count, check_memory, check_work
from hetreg.linalg.absorb.absorber import Absorber
from hetreg.linalg.absorb.columns import Block, block_slices, blocks_times, nonzero_columns
from hetreg.linalg.absorb.direct import as_dense
from hetreg.linalg.absorb.reduced import ReducedSystem
from hetreg.linalg.blocks import slices
from hetreg.linalg.groups import crosses_groups

_ALTERNATIVES = (
    "Use 'HC1', Cluster(kind='CR1'), PairsBootstrap or wild_test, which need no leverage."
)
_WHAT_IS_RULED_OUT = (
    "That rules out HC2, HC3, HC4, HC4m, HC5, CR2, CR3, WildBootstrap, BCa, method='reml', "
    "durbin_watson, a studentized permutation_test, coverage_study without sd=, and whatever "
    f"divides a residual by 1 - h. {_ALTERNATIVES}"
)

# A squared pivot of S is a level's total weight less a part of it. Below this share of the total,
# the subtraction has lost ten digits.
_MIN_PIVOT_SHARE = 1e-10
# S⁻¹d̄ is held for at most so many cells at once, which take 32 MiB.
_MAX_PRODUCT_CELLS = 2**22
# The basis is filled about so many cells at a time, so that temporary arrays stay in the cache.
_BASIS_BLOCK_CELLS = 2**16
_MIN_BASIS_BLOCK_ROWS = 16
# The checks of memory allow for so many arrays of the largest size at once.
_WORKING_COPIES = 3


# The determinant, and the factor of S


def effect_log_determinant(absorber: Absorber) -> float:
    """log |N| + log |S|, the log determinant of the cross-products of the independent dummies."""
    columns = absorber.columns
    main_is_nonzero = nonzero_columns(columns.main)
    main_pivots = absorber.reduced.root_main_totals[main_is_nonzero]
    log_pivots = np.log(np.append(main_pivots, _cholesky(absorber).upper.diagonal()))

    # The columns of slopes were rescaled, and the determinant is of those that the user wrote.
    log_scales = np.concatenate([factor.basis.log_scales().ravel() for factor in columns.factors])
    is_counted = np.append(main_is_nonzero, absorber.effects.redundancy.is_free)
    return 2 * float(log_pivots.sum() + log_scales[is_counted].sum())


class _FreeFactor(NamedTuple):
    levels: Ints
    """The free levels, in the order of the factor's rows."""
    upper: Array
    """R."""


def _cholesky(absorber: Absorber, comes_first: Mask | None = None) -> _FreeFactor:
    """The factor of S over the free levels, with any that the (m,) mask marks placed first."""
    from scipy.linalg.lapack import dpotrf

    reduced = absorber.reduced
    m = reduced.n_other_levels
    what = "For exact leverage, the number of absorbed levels beside the largest effect's"
    check_count(m, MAX_REDUCED_LEVELS, what, _WHAT_IS_RULED_OUT)
    check_memory(_WORKING_COPIES * m**2, "The exact leverage of these effects", _WHAT_IS_RULED_OUT)

    levels = np.flatnonzero(absorber.effects.redundancy.is_free)
    if len(levels) == 0:
        return _FreeFactor(levels, np.zeros((0, 0)))
    if comes_first is not None:
        levels = levels[np.argsort(~comes_first[levels], kind="stable")]

    # S is symmetric, and its transpose is in the column-major order that LAPACK can overwrite.
    matrix = as_dense(reduced.matrix()[levels][:, levels])
    upper, failed = dpotrf(matrix.T, overwrite_a=True)
    least_squared_pivots = _MIN_PIVOT_SHARE * reduced.other_totals[levels]
    if failed or not (upper.diagonal() ** 2 > least_squared_pivots).all():
        raise HetregError(
            "The weights are too uneven for the exact leverage of absorbed effects, though "
            f"factor() would give it. {_WHAT_IS_RULED_OUT}"
        )
    return _FreeFactor(levels, upper)


# Leverage


def effect_leverage(absorber: Absorber) -> Array:
    """(n,): the diagonal of the projection on the whitened dummies.

    With N_i the total weight of row i's main level, it is

        h_i = w_i·(1/N_i + z_i'S⁻¹z_i),    z'S⁻¹z = d'S⁻¹d − 2·d'S⁻¹d̄ + d̄'S⁻¹d̄

    The expansion is cheap because d has a single entry for each other block. With slopes in the
    main factor, 1/N_i becomes Σ_b u_ib²/N_i.
    """
    reduced = absorber.reduced
    main, others = absorber.columns.main, absorber.columns.others
    factor = _cholesky(absorber)

    totals = reduced.main_totals[: main[0].n_levels]
    h = np.zeros(len(main[0].codes))
    for block in main:
        h += block.times_entries(block.times(1 / totals))

    if len(factor.levels) > 0:
        s_inverse = _inverse(factor, reduced.n_other_levels)
        entries = [
            _Entries(block, columns.start + block.codes)
            for block, columns in zip(others, reduced.other_slices, strict=True)
        ]

        # d'S⁻¹d̄ and d̄'S⁻¹d̄, one u_b at a time. The second is the main factor's fit of the first.
        for block, columns in zip(main, block_slices(main), strict=True):
            cross_terms = _cross_terms(reduced, s_inverse, columns.start + block.codes, entries)
            weighted = cross_terms if reduced.weights is None else cross_terms * reduced.weights
            fitted = sum(
                each.times(np.bincount(each.codes, each.times_entries(weighted)) / totals)
                for each in main
            )
            h += block.times_entries(fitted - 2 * cross_terms)

        # d'S⁻¹d.
        for i, (block, positions) in enumerate(entries):
            row_sums = block.times_entries(s_inverse.diagonal()[positions])
            for earlier in entries[:i]:
                row_sums += 2 * earlier.block.times_entries(s_inverse[positions, earlier.positions])
            h += block.times_entries(row_sums)

    return h if reduced.weights is None else h * reduced.weights


class _Entries(NamedTuple):
    """Where one other block has its entry in each row's d."""

    block: Block
    positions: Ints
    """(n,): its column, among the m."""


def _inverse(factor: _FreeFactor, m: int) -> Array:
    """(m, m): S⁻¹ over the free levels, and 0 elsewhere. The factor is overwritten."""
    from scipy.linalg.lapack import dpotri

    upper_half, _ = dpotri(factor.upper, overwrite_c=True)
    inverse = np.zeros((m, m))
    inverse[np.ix_(factor.levels, factor.levels)] = upper_half + np.triu(upper_half, 1).T
    return inverse


def _cross_terms(
    reduced: ReducedSystem, s_inverse: Array, main_columns: Ints, entries: Sequence[_Entries]
) -> Array:
    """(n,): d_i'S⁻¹d̄_b, where `main_columns` says which row of N⁻¹C is the d̄_b of each row."""
    m = reduced.n_other_levels
    if len(reduced.main_totals) * m > _MAX_PRODUCT_CELLS:
        return _cross_terms_in_stretches(reduced, s_inverse, main_columns, entries)

    # There is a row S⁻¹d̄ for each main column. One flat index is faster than a pair of them.
    products = reduced.main_means(s_inverse).ravel()
    starts = main_columns * m
    return np.asarray(sum(block.times_entries(products[starts + at]) for block, at in entries))


def _cross_terms_in_stretches(
    reduced: ReducedSystem, s_inverse: Array, main_columns: Ints, entries: Sequence[_Entries]
) -> Array:
    """`_cross_terms` in bounded memory, by taking a stretch of the main columns at a time."""
    n_main_columns = len(reduced.main_totals)
    rows_by_column = np.argsort(main_columns)
    starts = np.append(0, np.cumsum(np.bincount(main_columns, minlength=n_main_columns)))

    cross_terms = np.empty(len(main_columns))
    for stretch in slices(n_main_columns, _MAX_PRODUCT_CELLS // reduced.n_other_levels):
        rows = rows_by_column[starts[stretch.start] : starts[stretch.stop]]
        if len(rows) == 0:  # these columns are of another block
            continue

        products = reduced.main_means(s_inverse, stretch)
        in_stretch = main_columns[rows] - stretch.start
        cross_terms[rows] = sum(
            block.times_entries(products[in_stretch, at[rows]], rows) for block, at in entries
        )
    return cross_terms


# An orthonormal basis


def effect_basis(absorber: Absorber, clusters: Ints | None, q: Array, what: str) -> Array:
    """The (n, k) columns q, and beside them an orthonormal basis of the whitened dummies.

    Each main level gives a column, which is √(w_i/N_i) on its rows. The other factors give the
    columns whose rows are √w_i·z_i'R⁻¹.

    Given clusters, directions that lie within one cluster are left out. Residuals and slopes are
    orthogonal to those cluster by cluster, so no function of a cluster's block H_gg of the hat
    matrix brings them back. `what` names the purpose, for the error if the basis is too large.
    """
    n, k = q.shape
    main_is_included, other_is_left_out = _levels_in_basis(absorber, clusters)
    n_main_columns = int(main_is_included.sum())
    n_other_columns = int((absorber.effects.redundancy.is_free & ~other_is_left_out).sum())
    _check_basis_size(n, k, n_main_columns + n_other_columns, clusters, what)

    # This comes before the basis is allocated, so that the factor of S has been freed by then.
    combinations = None
    if n_other_columns > 0:
        combinations = _orthonormal_combinations(absorber, other_is_left_out, n_other_columns)

    basis = np.zeros((n, k + n_main_columns + n_other_columns))
    basis[:, :k] = q
    _fill_main_columns(basis[:, k : k + n_main_columns], absorber, main_is_included)
    if combinations is not None:
        rows_per_block = max(_BASIS_BLOCK_CELLS // basis.shape[1], _MIN_BASIS_BLOCK_ROWS)
        _fill_other_columns(basis[:, k + n_main_columns :], absorber, combinations, rows_per_block)
    return basis


def other_combinations(absorber: Absorber, clusters: Ints | None) -> Array:
    """(m, n_columns): what multiplies √w_i·z_i' for the other factors' columns of that basis."""
    _, is_left_out = _levels_in_basis(absorber, clusters)
    n_columns = int((absorber.effects.redundancy.is_free & ~is_left_out).sum())
    if n_columns == 0:
        return np.zeros((absorber.reduced.n_other_levels, 0))
    return _orthonormal_combinations(absorber, is_left_out, n_columns)


class _BasisLevels(NamedTuple):
    main_is_included: Mask
    """Over the main factor's columns."""
    other_is_left_out: Mask
    """Over the m other columns."""


def _levels_in_basis(absorber: Absorber, clusters: Ints | None) -> _BasisLevels:
    reduced = absorber.reduced
    other_is_left_out = np.zeros(reduced.n_other_levels, dtype=bool)
    main = absorber.columns.main
    if clusters is None:
        return _BasisLevels(nonzero_columns(main), other_is_left_out)

    # The other dummies are taken net of the main factor. If that crosses clusters, it can spread
    # any of them over several.
    main_crosses = crosses_groups(main[0].codes, clusters)
    if not main_crosses.any():
        for columns, block in zip(reduced.other_slices, absorber.columns.others, strict=True):
            other_is_left_out[columns] = ~crosses_groups(block.codes, clusters)
    return _BasisLevels(nonzero_columns(main) & np.tile(main_crosses, len(main)), other_is_left_out)


def _check_basis_size(n: int, k: int, n_levels: int, clusters: Ints | None, what: str) -> None:
    """Refuse a basis that is too large to hold, or to decompose cluster by cluster."""
    if clusters is None:
        what = f"{what}, with {n_levels:,} absorbed levels,"
        advice = "Absorb fewer effects, or use fewer rows."
        cluster_sizes = np.array([n])
    else:
        what = f"{what}, with {n_levels:,} absorbed levels that cross clusters,"
        advice = _ALTERNATIVES
        cluster_sizes = np.bincount(clusters)

    n_columns = k + n_levels
    check_memory(_WORKING_COPIES * n * n_columns, what, advice)

    # Decomposing an a×b matrix takes about a·b·min(a, b) operations.
    operations = (
        float(cluster_sizes.astype(float) @ np.minimum(cluster_sizes, n_columns)) * n_columns
    )
    check_work(operations, what, advice)


def _orthonormal_combinations(absorber: Absorber, is_left_out: Mask, n_columns: int) -> Array:
    """(m, n_columns): the columns of R⁻¹ for the free levels that are not left out.

    Those that are left out are factored first. R⁻¹ is triangular, so its first columns span just
    their directions, and the last `n_columns` are orthogonal to them.
    """
    from scipy.linalg.lapack import dtrtri

    factor = _cholesky(absorber, comes_first=is_left_out)
    r_inverse, _ = dtrtri(factor.upper, overwrite_c=True)
    combinations = np.zeros((absorber.reduced.n_other_levels, n_columns))
    combinations[factor.levels] = r_inverse[:, -n_columns:]
    return combinations


def _fill_main_columns(out: Array, absorber: Absorber, is_included: Mask) -> None:
    """Write u_ib·√(w_i/N_i) into each column of a row's main level that the basis includes."""
    main = absorber.columns.main
    place_in_basis = np.cumsum(is_included) - 1

    for block, block_columns in zip(main, block_slices(main), strict=True):
        rows = np.flatnonzero(is_included[block_columns][block.codes])
        columns = block_columns.start + block.codes[rows]

        entries = block.entries(absorber.root_weights)
        numerators = 1.0 if entries is None else entries[rows]
        out[rows, place_in_basis[columns]] = numerators / absorber.reduced.root_main_totals[columns]


def _fill_other_columns(
    out: Array, absorber: Absorber, combinations: Array, rows_per_block: int
) -> None:
    """Write √w_i·(d_i − d̄_i)'·combinations into each row i."""
    main, others = absorber.columns.main, absorber.columns.others
    means = absorber.reduced.main_means(combinations)
    for rows in slices(len(out), rows_per_block):
        out[rows] = blocks_times(others, combinations, rows) - blocks_times(main, means, rows)

    if absorber.root_weights is not None:
        out *= absorber.root_weights[:, None]
