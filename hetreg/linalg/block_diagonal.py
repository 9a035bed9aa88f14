"""The Cholesky factor of a block-diagonal matrix M, which has a dense block for each group of rows.

The rows are sorted by group. A Python loop over many small groups would be slow, so groups of one
size are handled together, as a *batch*. A batch has G groups of s rows each. Either all share one
block, or each has its own. Data are held transposed: p columns of n rows are a (p, n) array, and
one batch's part of them is (p, G, s).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.linalg.cholesky import cholesky_in_place, logdet_from_pivots, solve_dense, times_dense

# A block of so many rows is enough work to be worth a call to LAPACK by itself.
_LARGE_BLOCK_ROWS = 48
# A block that so many groups share is worth a batch of its own, in which it is factored once.
_MIN_GROUPS_TO_SHARE = 40


class Batch(NamedTuple):
    """G groups of s rows each."""

    rows: Ints
    """(G, s): the rows of each group."""
    shares_block: bool
    """Whether one block serves all the groups. It always does if the block is large."""

    @property
    def rows_needing_blocks(self) -> Ints:
        """(1, s) or (G, s): the rows of each group for which a block must be made."""
        return self.rows[:1] if self.shares_block else self.rows


def batches(group_sizes: Ints, patterns: Ints | None = None) -> list[Batch]:
    """Put groups of these sizes into batches.

    `patterns` has a code for each group, and groups with the same code have the same block. By
    default no two have. A large or common pattern gets a batch of its own, and the other groups
    are batched by their size. Those of one size may still share a block, as after dropout they do.
    """
    if patterns is None:
        patterns = np.arange(len(group_sizes))
    is_large = group_sizes >= _LARGE_BLOCK_ROWS
    is_common = np.bincount(patterns)[patterns] >= _MIN_GROUPS_TO_SHARE
    is_shared = is_large | is_common

    # The sizes are negated so that none can equal a pattern's code.
    batch_keys = np.where(is_shared, patterns, -group_sizes)
    order = np.argsort(batch_keys, kind="stable")
    boundaries = np.flatnonzero(np.diff(batch_keys[order])) + 1

    first_rows = np.cumsum(group_sizes) - group_sizes
    layout = []
    for groups in np.split(order, boundaries):
        rows = first_rows[groups, None] + np.arange(group_sizes[groups[0]])
        has_one_pattern = (patterns[groups] == patterns[groups[0]]).all()
        layout.append(Batch(rows, shares_block=bool(has_one_pattern)))
    return layout


class BlockCholesky:
    """The lower triangular L with LL' = M. Its methods act on each column of (p, n) data.

    Raises LinAlgError unless M is positive definite.

    Parameters
    ----------
    layout
        The batches.
    blocks
        For each batch, its (1, s, s) shared block or its (G, s, s) blocks. They may be overwritten.
    """

    def __init__(self, layout: Sequence[Batch], blocks: Iterable[Array]) -> None:
        self.layout = layout
        self.factors = [_factor_batch(batch_blocks) for batch_blocks in blocks]

        self.logdet = 0.0
        """log |M|."""
        for batch, factor in zip(layout, self.factors, strict=True):
            n_copies = len(batch.rows) if batch.shares_block else 1
            self.logdet += factor.logdet * n_copies

    def whiten(self, data: Array) -> Array:
        """L⁻¹x."""
        return self._map_batches(lambda factor, x: factor.solve(x), data)

    def whiten_transposed(self, data: Array) -> Array:
        """L⁻ᵀx."""
        return self._map_batches(lambda factor, x: factor.solve(x, transposed=True), data)

    def colour(self, data: Array) -> Array:
        """Lx."""
        return self._map_batches(lambda factor, x: factor.times(x), data)

    def times(self, data: Array) -> Array:
        """Mx = LLᵀx."""

        def times_batch(factor: _BatchFactor, x: Array) -> Array:
            return factor.times(factor.times(x, transposed=True))

        return self._map_batches(times_batch, data)

    def solve(self, data: Array) -> Array:
        """M⁻¹x = L⁻ᵀL⁻¹x."""

        def solve_batch(factor: _BatchFactor, x: Array) -> Array:
            return factor.solve(factor.solve(x), transposed=True)

        return self._map_batches(solve_batch, data)

    def block_gradients(self, solved: Array) -> Iterator[Array]:
        """For each batch, the derivative of log |M| + tr(SM⁻¹S') in the entries of its blocks.

        `solved` is U = SM⁻¹, for (p, n) data S. For group g the derivative is M_g⁻¹ − U_g'U_g, and
        for a shared block it is the sum of that over the groups. Each result has the shape of the
        batch's blocks. Only its diagonal and the entries above that may be read.
        """
        for batch, factor in zip(self.layout, self.factors, strict=True):
            yield factor.gradient(solved[:, batch.rows])

    def _map_batches(self, function: Callable[[_BatchFactor, Array], Array], data: Array) -> Array:
        """Apply a function of a batch's factor and its (p, G, s) data to every batch."""
        if len(self.layout) == 1:
            # Its rows are then in order, so a reshape saves two copies.
            by_group = data.reshape(-1, *self.layout[0].rows.shape)
            return function(self.factors[0], by_group).reshape(data.shape)

        result = np.empty(data.shape)
        for batch, factor in zip(self.layout, self.factors, strict=True):
            result[:, batch.rows] = function(factor, data.take(batch.rows, axis=1))
        return result


class _OneFactor:
    """The factor of a single (1, s, s) block, which solves by substitution."""

    def __init__(self, blocks: Array) -> None:
        self.lower = cholesky_in_place(blocks[0])
        self.logdet = logdet_from_pivots(self.lower.diagonal())

    def solve(self, data: Array, transposed: bool = False) -> Array:
        vectors = data.reshape(-1, len(self.lower))
        return solve_dense(self.lower, vectors, transposed).reshape(data.shape)

    def times(self, data: Array, transposed: bool = False) -> Array:
        return times_dense(self.lower.T if transposed else self.lower, data)

    def gradient(self, solved: Array) -> Array:
        """G·M_g⁻¹ − Σ_g U_g'U_g, in the upper triangle."""
        from scipy.linalg.blas import dsyrk
        from scipy.linalg.lapack import dpotri

        _, n_groups, s = solved.shape
        u = solved.reshape(-1, s)
        inverse, _ = dpotri(self.lower, lower=True)
        # This is beta·c + alpha·aa', written over the lower triangle of c.
        gradient = dsyrk(alpha=-1.0, a=u.T, beta=n_groups, c=inverse, lower=True, overwrite_c=True)
        return np.asarray(gradient.T[None])


class _StackedFactors:
    """A faster form of `_OneFactor` for a stack of small blocks, of which there may be only one.

    It keeps each L⁻¹, so that one product solves for all the groups. For a large block, finding
    that inverse would cost more than it saves.
    """

    def __init__(self, blocks: Array) -> None:
        self.lower = np.linalg.cholesky(blocks)
        self.logdet = logdet_from_pivots(self.lower.diagonal(axis1=1, axis2=2))
        self.lower_inverse = np.linalg.inv(self.lower)

    def solve(self, data: Array, transposed: bool = False) -> Array:
        if transposed:
            return _times_each_group(self.lower_inverse.transpose(0, 2, 1), data)
        return _times_each_group(self.lower_inverse, data)

    def times(self, data: Array, transposed: bool = False) -> Array:
        if transposed:
            return _times_each_group(self.lower.transpose(0, 2, 1), data)
        return _times_each_group(self.lower, data)

    def gradient(self, solved: Array) -> Array:
        """M_g⁻¹ − U_g'U_g for each block, summed over any groups that share it."""
        _, n_groups, s = solved.shape
        if len(self.lower) == 1:
            groups_per_block = n_groups
            u = solved.reshape(1, -1, s)
        else:
            groups_per_block = 1
            u = solved.transpose(1, 0, 2)

        inverses = self.lower_inverse.transpose(0, 2, 1) @ self.lower_inverse
        return np.asarray(groups_per_block * inverses - u.transpose(0, 2, 1) @ u)


_BatchFactor = _OneFactor | _StackedFactors


def _factor_batch(blocks: Array) -> _BatchFactor:
    if blocks.shape[1] >= _LARGE_BLOCK_ROWS:
        return _OneFactor(blocks)
    return _StackedFactors(blocks)


def _times_each_group(matrices: Array, data: Array) -> Array:
    """Multiply each group's part of (p, G, s) data by its own s×s matrix, or by the only one."""
    if len(matrices) == 1:
        # A copy in row order makes the product nearly twice as fast.
        return np.asarray(data @ np.ascontiguousarray(matrices[0].T))
    return np.asarray((matrices @ data.transpose(1, 2, 0)).transpose(2, 0, 1))


def above_diagonal(matrices: Array) -> Array:
    """The entries above the diagonal, row by row: from (G, s, s) to (G, s(s − 1)/2)."""
    from scipy.spatial.distance import squareform

    if len(matrices) == 1:  # it may be large, and indices would take as much memory again
        return np.asarray(squareform(matrices[0], checks=False)[None])

    i, j = np.triu_indices(matrices.shape[1], 1)
    return np.asarray(matrices[:, i, j])


def symmetric_from_parts(above: Array, diagonals: Array) -> Array:
    """(G, s, s) symmetric matrices, from what `above_diagonal` gives and their (G, s) diagonals."""
    from scipy.spatial.distance import squareform

    s = diagonals.shape[1]
    if len(above) == 1:  # it may be large, and indices would take as much memory again
        matrices: Array = squareform(above[0])[None]
    else:
        matrices = np.empty((len(above), s, s))
        i, j = np.triu_indices(s, 1)
        matrices[:, i, j] = above
        matrices[:, j, i] = above

    matrices[:, np.arange(s), np.arange(s)] = diagonals
    return matrices
