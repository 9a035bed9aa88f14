"""The normal equations that are left for the other factors once the main one is eliminated.

With D the other factors' dummies and C their weighted counts in each main level, whose weights
total N, the matrix is S = D'WD − C'N⁻¹C.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from hetreg.arrays import Array, Ints
from hetreg.caching import Caching
from hetreg.linalg.absorb import solvers
from hetreg.linalg.absorb.effects import Effects

_ALWAYS_DENSE = 600
_FAINTEST = 1e-13
_MOST_STEPS = 5_000
_MOST_PRODUCTS = 2e8


class Reduced(Caching):
    def __init__(self, effects: Effects, weights: Array | None) -> None:
        self.effects, self.weights = effects, weights
        main, *others = zip(effects.sorted_codes, effects.sorted_level_counts, strict=True)
        totals = (
            np.concatenate([np.bincount(codes, weights) for codes in effects.sorted_codes]) * 1.0
        )
        self.main_totals, self.other_totals = np.split(totals, [main[1]])
        """The weight of each level."""
        self.root_main, self.size = np.sqrt(self.main_totals), len(self.other_totals)
        self.tables = [_by_row(self._table(main, other), 1 / self.root_main) for other in others]
        """N^−½ C for each factor: dense where it is mostly full, and otherwise sparse."""
        edges = np.cumsum([0, *effects.sorted_level_counts[1:]]).tolist()
        self.spans = [*map(slice, edges, edges[1:])]
        self._iterative = self.size > _ALWAYS_DENSE

    def _table(self, first: tuple[Ints, int], second: tuple[Ints, int]) -> Any:
        (rows, height), (columns, width) = first, second
        if height * width <= 4 * len(rows) + 20_000:
            cells = np.bincount(rows * width + columns, self.weights, height * width)
            return cells.reshape(height, width).astype(float, copy=False)
        entries = np.ones(len(rows)) if self.weights is None else self.weights
        return sparse.csr_array((entries, (rows, columns)), shape=(height, width))

    def main_means(self, values: Array, levels: slice = slice(None)) -> Array:
        """N⁻¹C @ values: for these main levels, their rows' mean sum of the others' values."""
        whole = levels == slice(None)
        pairs = zip(self.tables, self.spans, strict=True)
        total = sum((table if whole else table[levels]) @ values[span] for table, span in pairs)
        return np.asarray(total / self.root_main[levels, None])

    def solve(self, sums: Array) -> tuple[Array, bool]:
        """Values for all the levels, from the weighted sums of data columns of unit norm."""
        main = sums[: len(self.root_main)] / self.root_main[:, None]
        if not self.size:
            return main / self.root_main[:, None], True
        right = sums[len(main) :] - np.vstack([table.T @ main for table in self.tables])
        others, settled = self._solve(right)
        levels = np.vstack([main / self.root_main[:, None] - self.main_means(others), others])
        return levels, settled and self._is_sound

    def _solve(self, right: Array) -> tuple[Array, bool]:
        values, free = np.zeros(right.shape), self.effects.redundancy.free
        if self._iterative:
            # A well-mixed graph needs a few steps, which cost less than forming the matrix.
            trial = 25 if self._system.pending else 300
            if solvers.conjugate_gradients(self._system, right, values, trial, give_up=True):
                return values, True
            self._iterative = False
        if isinstance(way := self._last_resort, solvers.System):
            return values, solvers.conjugate_gradients(way, right, values, _MOST_STEPS)
        values[:] = 0.0
        values[free] = way(right[free])
        return values, True

    def matrix(self, without_sparse_pairs: bool = False) -> Any:
        """S. Pairs of sparse tables are the costly part, and can be left to the iterations."""
        factors = list(
            zip(self.effects.sorted_codes, self.effects.sorted_level_counts, strict=True)
        )[1:]
        dense = self.size <= _ALWAYS_DENSE or not sparse.issparse(self.tables[0])
        blocks: list[list[Any]] = [[None] * len(factors) for _ in factors]
        for i, j in combinations_with_replacement(range(len(factors)), 2):
            if i == j:
                own = self.other_totals[self.spans[i]]
                block = np.diag(own) if dense else sparse.csr_array(sparse.diags(own))
            else:
                block = self._table(factors[i], factors[j])
            if not (without_sparse_pairs and sparse.issparse(self.tables[j])):
                block = block - self.tables[i].T @ self.tables[j]
            block = solvers.as_dense(block) if dense else sparse.csr_array(block)
            blocks[i][j], blocks[j][i] = block, block.T
        return np.block(blocks) if dense else sparse.csr_array(sparse.bmat(blocks))

    @cached_property
    def _products(self) -> tuple[float, int]:
        """What it costs to multiply the sparse tables by each other, and by one column."""
        wide = [np.diff(table.indptr) for table in self.tables if sparse.issparse(table)]
        return float(np.sum(np.square(sum(wide), dtype=float))), int(np.sum(wide))

    @cached_property
    def _diagonal(self) -> Array:
        squares = [np.ravel((table * table).sum(axis=0)) for table in self.tables]
        return np.asarray(self.other_totals - np.concatenate(squares))

    @cached_property
    def _is_sound(self) -> bool:
        """False if some weights are so large that S has lost what the other rows add to it."""
        if self.weights is None:
            return True
        shares = self._diagonal / self.other_totals
        return bool((shares[self.effects.redundancy.free] > _FAINTEST).all())

    @cached_property
    def _system(self) -> solvers.System:
        together, once = self._products
        wide = [table for table in self.tables if sparse.issparse(table)]
        pending = wide if together > 4 * once else []
        totals, found = self.other_totals, self.effects.redundancy
        # The second factor keeps all its levels: fixing one in each set slows the iterations.
        moving = np.append(np.bincount(found.sets)[found.sets] > 1, found.free[len(found.sets) :])
        moving &= self._diagonal > _FAINTEST * totals
        scales = np.divide(1, self._diagonal, out=np.zeros(self.size), where=moving)
        return solvers.System(self.matrix(bool(pending)), pending, scales, totals, found.sets)

    @cached_property
    def _last_resort(self) -> solvers.Direct | solvers.System:
        """A factorisation over the free levels if there is a cheap one, or else what to iterate."""
        found, (together, once) = self.effects.redundancy, self._products
        if together > _MOST_PRODUCTS and self.size > _ALWAYS_DENSE:
            return self._system
        matrix = self.matrix()
        if found.exact and (direct := solvers.factorise(matrix[found.free][:, found.free])):
            return direct
        return (
            replace(self._system, known=matrix, pending=())
            if matrix.size < 2 * once
            else self._system
        )


def _by_row(table: Any, scales: Array) -> Any:
    if sparse.issparse(table):
        table.data *= np.repeat(scales, np.diff(table.indptr))
    else:
        table *= scales[:, None]
    return table
