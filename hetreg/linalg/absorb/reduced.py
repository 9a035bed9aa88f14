"""The normal equations of the dummies, reduced by eliminating the factor with the most levels.

Let M hold the dummies of that *main* factor, D the m dummies of all the *other* factors, and W the
weights. Regressing a column x on them gives the normal equations

    | N    C   | | a |   | M'Wx |
    | C'  D'WD | | b | = | D'Wx |

where N = M'WM is diagonal and holds the total weight of each main level, and C = M'WD holds the
weight that each main level shares with each other level. Eliminating a leaves the *reduced system*

    S·b = D'Wx − C'N⁻¹·M'Wx,    S = D'WD − C'N⁻¹C

and then a = N⁻¹·(M'Wx − Cb). S is the Schur complement of N. It is singular, because some dummies
are redundant. C is held as the *tables* T = N^−½·C, one for each other block, so C'N⁻¹C = T'T.

Columns for slopes join M or D. The main factor's are orthogonal to its dummies and to each other,
with a mean square of 1, so N stays diagonal and repeats the levels' totals.
"""

from __future__ import annotations

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from hetreg.arrays import Array, DenseOrSparse, SparseMatrix
from hetreg.caching import Caching
from hetreg.linalg.absorb.columns import Block, EffectColumns, block_slices, nonzero_columns
from hetreg.linalg.absorb.direct import as_dense

MAX_SMALL_SYSTEM = 600
"""Up to so many other levels, S is dense and is factored at once, for that takes milliseconds."""

# A table of two factors is dense if it has only a few cells for each row of the data, and so takes
# about as much memory as a sparse one; or if it is small anyway.
_DENSE_CELLS_PER_ROW = 4
_ALWAYS_DENSE_CELLS = 20_000


class ReducedSystem(Caching):
    """The parts of S, for these columns and (n,) weights."""

    def __init__(self, columns: EffectColumns, weights: Array | None) -> None:
        self.columns = columns
        self.weights = weights
        main, others = columns.main, columns.others

        self.main_totals = np.tile(np.bincount(main[0].codes, weights), len(main)).astype(float)
        """The diagonal of N. A column of zeros has its level's total too, which does no harm."""
        self.root_main_totals = np.sqrt(self.main_totals)

        self.other_totals = np.concatenate([np.zeros(0), *map(self._sums_of_squares, others)])
        """(m,): the diagonal of D'WD, but 1 for a column of zeros, so that it can divide."""
        self.n_other_levels = len(self.other_totals)
        self._other_squares = self.other_totals * nonzero_columns(others)

        self.other_slices = block_slices(others)
        """Where each other block's columns are, among the m."""
        self.tables = [
            _scale_rows(self._main_table(block), 1 / self.root_main_totals) for block in others
        ]
        """Each other block's columns of T. The blocks are sorted, so sparse tables come first."""

    def _sums_of_squares(self, block: Block) -> Array:
        sums = np.bincount(block.codes, block.weighted_squares(self.weights))
        return np.where(block.is_nonzero, sums, 1.0)

    def _main_table(self, other: Block) -> DenseOrSparse:
        """One other block's columns of C."""
        tables = [self._cross_table(block, other) for block in self.columns.main]
        if len(tables) == 1:
            return tables[0]
        if sparse.issparse(tables[0]):
            return sparse.csr_array(sparse.vstack(tables))
        return np.vstack(tables)

    def _cross_table(self, left: Block, right: Block) -> DenseOrSparse:
        """The weighted cross-products of two blocks: for dummies, the weight of each pair."""
        rows, columns = left.codes, right.codes
        height, width = left.n_levels, right.n_levels
        entries = left.entries(right.entries(self.weights))

        if height * width <= _DENSE_CELLS_PER_ROW * len(rows) + _ALWAYS_DENSE_CELLS:
            cells = np.bincount(rows * width + columns, entries, minlength=height * width)
            return cells.reshape(height, width).astype(float, copy=False)

        if entries is None:
            entries = np.ones(len(rows))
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
        return np.asarray(self._other_squares - np.concatenate(column_squares))

    def main_means(self, values: Array, main_levels: slice | None = None) -> Array:
        """N⁻¹C·values, from (m, p) to (n_main_levels, p), or only its rows at `main_levels`.

        That is the weighted mean of D·values over the rows of each main level, and with slopes, its
        coefficient on each of the level's columns.
        """
        tables, root_totals = self.tables, self.root_main_totals
        if main_levels is not None:
            tables = [table[main_levels] for table in tables]
            root_totals = root_totals[main_levels]

        factors = zip(tables, self.other_slices, strict=True)
        t_times_values = sum(table @ values[levels] for table, levels in factors)
        return np.asarray(t_times_values / root_totals[:, None])

    def matrix(self, without_sparse_pairs: bool = False) -> DenseOrSparse:
        """(m, m): S. It is dense if it is small, or if all the tables are.

        The product of two sparse tables is the costly part. `without_sparse_pairs` leaves all such
        products out of T'T, for a caller that will multiply by those tables in turn.
        """
        is_dense = self.is_small or not sparse.issparse(self.tables[0])
        n_tables = len(self.tables)
        blocks: list[list[DenseOrSparse]] = [[None] * n_tables for _ in range(n_tables)]
        for i, j in combinations_with_replacement(range(n_tables), 2):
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
        """The block of D'WD for the other blocks i and j."""
        if i != j:
            others = self.columns.others
            return self._cross_table(others[i], others[j])

        totals = self._other_squares[self.other_slices[i]]
        return np.diag(totals) if is_dense else sparse.csr_array(sparse.diags(totals))


def _scale_rows(table: DenseOrSparse, scales: Array) -> DenseOrSparse:
    """Multiply each row of the table by its scale, in place."""
    if sparse.issparse(table):
        entries_per_row = np.diff(table.indptr)
        table.data *= np.repeat(scales, entries_per_row)
    else:
        table *= scales[:, None]
    return table
