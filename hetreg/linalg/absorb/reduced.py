"""The normal equations of the dummies, reduced by eliminating the factor with the most levels.

Let M hold the dummies of that *main* factor, D the m dummies of all the *other* factors, and W the
weights. Regressing a column x on them gives the normal equations

    | N    C   | | a |   | M'Wx |
    | C'  D'WD | | b | = | D'Wx |

where N = M'WM is diagonal and holds the total weight of each main level, and C = M'WD holds the
weight that each main level shares with each other level. Eliminating a leaves the *reduced system*

    S·b = D'Wx − C'N⁻¹·M'Wx,    S = D'WD − C'N⁻¹C

and then a = N⁻¹·(M'Wx − Cb). S is the Schur complement of N. It is singular, because some dummies
are redundant. C is held as the *tables* T = N^−½·C, one for each other factor, so C'N⁻¹C = T'T.
"""

from __future__ import annotations

from functools import cached_property
from itertools import accumulate, combinations_with_replacement, pairwise

import numpy as np
from scipy import sparse

from hetreg.arrays import Array, DenseOrSparse, SparseMatrix
from hetreg.caching import Caching
from hetreg.linalg.absorb.direct import as_dense
from hetreg.linalg.absorb.effects import Effects

MAX_SMALL_SYSTEM = 600
"""Up to so many other levels, S is dense and is factored at once, for that takes milliseconds."""

# A table of two factors is dense if it has only a few cells for each row of the data, and so takes
# about as much memory as a sparse one; or if it is small anyway.
_DENSE_CELLS_PER_ROW = 4
_ALWAYS_DENSE_CELLS = 20_000


class ReducedSystem(Caching):
    """The parts of S, for these effects and (n,) weights."""

    def __init__(self, effects: Effects, weights: Array | None) -> None:
        self.effects = effects
        self.weights = weights
        n_main_levels, *other_level_counts = effects.sorted_level_counts

        totals = np.concatenate([np.bincount(codes, weights) for codes in effects.sorted_codes])
        totals = totals.astype(float)
        self.main_totals = totals[:n_main_levels]
        """The diagonal of N."""
        self.root_main_totals = np.sqrt(self.main_totals)
        self.other_totals = totals[n_main_levels:]
        """(m,): the total weight of each other level, which is the diagonal of D'WD."""
        self.n_other_levels = len(self.other_totals)

        edges = accumulate(other_level_counts, initial=0)
        self.factor_slices = [slice(start, stop) for start, stop in pairwise(edges)]
        """Where each other factor's levels are, among the m."""
        self.tables = [
            _scale_rows(self._cross_table(0, factor), 1 / self.root_main_totals)
            for factor in range(1, len(effects.factor_codes))
        ]
        """Each other factor's columns of T. The factors are sorted, so sparse tables come first."""

    def _cross_table(self, row_factor: int, column_factor: int) -> DenseOrSparse:
        """The total weight in each pair of levels of two factors, given by sorted position."""
        codes, level_counts = self.effects.sorted_codes, self.effects.sorted_level_counts
        rows, columns = codes[row_factor], codes[column_factor]
        height, width = level_counts[row_factor], level_counts[column_factor]

        if height * width <= _DENSE_CELLS_PER_ROW * len(rows) + _ALWAYS_DENSE_CELLS:
            cells = np.bincount(rows * width + columns, self.weights, minlength=height * width)
            return cells.reshape(height, width).astype(float, copy=False)

        entries = np.ones(len(rows)) if self.weights is None else self.weights
        return sparse.csr_array((entries, (rows, columns)), shape=(height, width))

    @property
    def is_small(self) -> bool:
        return self.n_other_levels <= MAX_SMALL_SYSTEM

    @property
    def sparse_tables(self) -> list[SparseMatrix]:
        return [table for table in self.tables if sparse.issparse(table)]

    @cached_property
    def diagonal(self) -> Array:
        """(m,): the diagonal of S."""
        column_squares = [np.ravel((table * table).sum(axis=0)) for table in self.tables]
        return np.asarray(self.other_totals - np.concatenate(column_squares))

    def main_means(self, values: Array, main_levels: slice | None = None) -> Array:
        """N⁻¹C·values, from (m, p) to (n_main_levels, p), or only its rows at `main_levels`.

        That is the weighted mean of D·values over the rows of each main level.
        """
        tables, root_totals = self.tables, self.root_main_totals
        if main_levels is not None:
            tables = [table[main_levels] for table in tables]
            root_totals = root_totals[main_levels]

        factors = zip(tables, self.factor_slices, strict=True)
        t_times_values = sum(table @ values[levels] for table, levels in factors)
        return np.asarray(t_times_values / root_totals[:, None])

    def matrix(self, without_sparse_pairs: bool = False) -> DenseOrSparse:
        """(m, m): S. It is dense if it is small, or if all the tables are.

        The product of two sparse tables is the costly part. `without_sparse_pairs` leaves all such
        products out of T'T, for a caller that will multiply by those tables in turn.
        """
        is_dense = self.is_small or not sparse.issparse(self.tables[0])
        n_factors = len(self.tables)
        blocks: list[list[DenseOrSparse]] = [[None] * n_factors for _ in range(n_factors)]
        for i, j in combinations_with_replacement(range(n_factors), 2):
            block = self._dummy_products(i, j, is_dense)

            # Since i ≤ j, table i is sparse if table j is.
            is_left_out = without_sparse_pairs and sparse.issparse(self.tables[j])
            if not is_left_out:
                block = block - self.tables[i].T @ self.tables[j]

            block = as_dense(block) if is_dense else sparse.csr_array(block)
            blocks[i][j] = block
            blocks[j][i] = block.T
        return np.block(blocks) if is_dense else sparse.csr_array(sparse.bmat(blocks))

    def _dummy_products(self, i: int, j: int, is_dense: bool) -> DenseOrSparse:
        """The block of D'WD for the other factors i and j."""
        if i != j:
            return self._cross_table(1 + i, 1 + j)

        totals = self.other_totals[self.factor_slices[i]]
        return np.diag(totals) if is_dense else sparse.csr_array(sparse.diags(totals))


def _scale_rows(table: DenseOrSparse, scales: Array) -> DenseOrSparse:
    """Multiply each row of the table by its scale, in place."""
    if sparse.issparse(table):
        entries_per_row = np.diff(table.indptr)
        table.data *= np.repeat(scales, entries_per_row)
    else:
        table *= scales[:, None]
    return table
