"""Sums over rows or clusters, in an orthonormal basis of the absorbed effects.

Let U be the basis that `projection.effect_basis` forms, with a row for each row of the data. For a
vector b, and each *unit* g (a row, or a cluster), the sum wanted is Σ b_i·U_i over the rows of g.
U itself is never formed. A *cell* is a unit and a level that have rows in common, and the sums of b
within cells are all that is needed.

The main factor's columns of the result are sparse, since a unit meets few of its levels.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetreg.arrays import Array, Ints, SparseMatrix
from hetreg.caching import Caching
from hetreg.linalg.absorb.absorber import Absorber
from hetreg.linalg.absorb.columns import Block
from hetreg.linalg.absorb.projection import other_combinations
from hetreg.linalg.groups import example_rows, factorize, is_nested, pair_keys

SPARSE_BY_DENSE_COST = 25.0
"""A step of a sparse matrix times a dense one takes as long as this many of a dense product."""
# The same, if both are sparse.
_SPARSE_STEP_COST = 200.0

# With up to so many possible cells for each row, they are counted in a full table, and not hashed.
_TABLE_CELLS_PER_ROW = 2
# The main factor's sums are made dense if at least this share of them are not 0.
_MIN_DENSE_SHARE = 0.1


class _Cells(NamedTuple):
    """The cells of one block of columns."""

    block: Block
    of_row: Ints
    """(n,): the cell of each row."""
    units: Ints
    levels: Ints
    """The unit and the level of each cell. Some of the cells may have no row."""
    shape: tuple[int, int]
    """The numbers of units and of levels."""

    def sums(self, values: Array) -> SparseMatrix:
        """(n_units, n_levels): the sum in each cell of the (n,) values times the entries."""
        sums = np.bincount(self.of_row, self.block.times_entries(values), minlength=len(self.units))
        return sparse.csr_matrix((sums, (self.units, self.levels)), shape=self.shape)


class EffectSums(Caching):
    """The sums for these effects, over clusters with these (n,) codes, or else over single rows.

    With clusters, b must be orthogonal to the effects. Any that lie within the clusters then have
    sums of 0, and are left out.
    """

    def __init__(self, absorber: Absorber, clusters: Ints | None) -> None:
        self._absorber = absorber
        self._clusters = clusters
        self._crosses = [
            clusters is None or not is_nested(factor.codes, clusters)
            for factor in absorber.columns.factors
        ]

    @property
    def any_crosses(self) -> bool:
        return any(self._crosses)

    def beside(self, columns: Array, b: Array) -> tuple[Array, SparseMatrix | None]:
        """The (n_units, k) `columns` with the dense sums beside them, and then any sparse sums."""
        reduced = self._absorber.reduced
        if self._absorber.root_weights is not None:
            b = b * self._absorber.root_weights

        on_others = np.zeros((len(columns), self._combinations.shape[1]))
        for cells, levels in zip(self._other_cells, reduced.other_slices, strict=True):
            if cells is not None:
                on_others += cells.sums(b) @ self._combinations[levels]
        if not self._main_cells:
            return np.hstack([columns, on_others]), None

        # The other factors' columns of U are net of their means within the main levels.
        main_sums = sparse.hstack([cells.sums(b) for cells in self._main_cells], format="csr")
        if on_others.size:
            on_others -= main_sums @ self._main_means
        main_sums.data /= reduced.root_main_totals[main_sums.indices]

        if self._is_main_dense:
            return np.hstack([columns, on_others, main_sums.toarray()]), None
        return np.hstack([columns, on_others]), main_sums

    @property
    def n_dense_columns(self) -> int:
        """How many columns `beside` adds. If the levels are too many for it, this refuses."""
        n_columns = int(self._combinations.shape[1])
        if self._is_main_dense:
            n_columns += len(self._absorber.reduced.main_totals)
        return n_columns

    @property
    def cost(self) -> float:
        """The steps that `beside` takes, with those of multiplying its sparse sums together."""
        n_columns = self._combinations.shape[1]
        cost = 0.0
        for cells in filter(None, self._cells):
            cost += _SPARSE_STEP_COST * len(cells.of_row)
            cost += SPARSE_BY_DENSE_COST * len(cells.units) * n_columns

        if self._main_cells and not self._is_main_dense:
            main = self._main_cells[0]
            n_units, n_levels = main.shape
            counts = np.bincount(main.units if n_levels <= n_units else main.levels).astype(float)
            cost += _SPARSE_STEP_COST * float(counts @ counts) * len(self._main_cells) ** 2
        return cost

    def level_shares(self) -> Array:
        """(n,): the share of a row's level, by weight, that lies in its cell, summed over factors.

        For one factor, the squares of all the sums add up to at most Σ b_i²·share_i, by the
        Cauchy–Schwarz inequality. A level within one cluster has a sum of 0, and no share.
        """
        total = np.zeros(len(self._absorber.columns.main[0].codes))
        for cells in filter(None, self._cells):
            squares = cells.block.weighted_squares(self._absorber.reduced.weights)
            weights = np.bincount(cells.of_row, squares, len(cells.units))
            level_weights = np.where(cells.block.is_nonzero, np.bincount(cells.levels, weights), 1)
            shares = weights / level_weights[cells.levels]
            total += np.where(shares < 1, shares, 0.0)[cells.of_row]
        return total

    @cached_property
    def _cells(self) -> list[_Cells | None]:
        """For each block, with the main ones first. None for one that lies within the clusters."""
        factors = zip(self._absorber.columns.factors, self._crosses, strict=True)
        return [
            _cells_of(block, self._clusters) if crosses else None
            for factor, crosses in factors
            for block in factor.blocks
        ]

    @property
    def _main_cells(self) -> list[_Cells]:
        """Empty if the main factor lies within the clusters."""
        return list(filter(None, self._cells[: len(self._absorber.columns.main)]))

    @property
    def _other_cells(self) -> list[_Cells | None]:
        return self._cells[len(self._absorber.columns.main) :]

    @cached_property
    def _combinations(self) -> Array:
        return other_combinations(self._absorber, self._clusters)

    @cached_property
    def _main_means(self) -> Array:
        return self._absorber.reduced.main_means(self._combinations)

    @property
    def _is_main_dense(self) -> bool:
        if not self._main_cells or self._clusters is None:
            return False

        main = self._main_cells[0]
        return len(main.units) >= _MIN_DENSE_SHARE * main.shape[0] * main.shape[1]


def _cells_of(block: Block, clusters: Ints | None) -> _Cells:
    codes, n_levels = block.codes, block.n_levels
    n = len(codes)
    if clusters is None:
        rows = np.arange(n)
        return _Cells(block, rows, rows, codes, (n, n_levels))

    n_units = int(clusters.max()) + 1
    keys = pair_keys(clusters, codes, n_levels)
    if n_units * n_levels <= _TABLE_CELLS_PER_ROW * n:
        units = np.repeat(np.arange(n_units), n_levels)
        levels = np.tile(np.arange(n_levels), n_units)
        return _Cells(block, keys, units, levels, (n_units, n_levels))

    cell_of_row = factorize(keys).codes
    rows = example_rows(cell_of_row)
    return _Cells(block, cell_of_row, clusters[rows], codes[rows], (n_units, n_levels))
