"""The columns that absorbed effects stand for, held as codes and never formed.

A *block* has one column for each level of a factor: the level's dummy, or the dummy times a value.
A factor has a block of dummies, and one more for each variable on which its levels have slopes.

The factor with the most columns is the *main* one. Its columns are orthogonal to each other, so it
can be eliminated exactly. A *stacked* array has a row for each column of each block: first those of
the main factor, and then those of the *other* factors, from most levels to fewest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.linalg.absorb.slopes import SlopeBasis

ALL_ROWS = slice(None)


class Block(NamedTuple):
    """L columns of n rows. Row i has one entry, `values[i]`, in the column `codes[i]`."""

    codes: Ints
    is_nonzero: Mask
    """(L,): false for the column of a slope that cannot be estimated."""
    values: Array | None = None
    """None for dummies. Within a level their mean square is 1, by weight in the main factor."""

    @property
    def n_levels(self) -> int:
        return len(self.is_nonzero)

    def entries(self, factors: Array | None) -> Array | None:
        """(n,): each row's entry times its factor, such as a weight. None stands for ones."""
        if self.values is None:
            return factors
        return self.values if factors is None else self.values * factors

    def weighted_squares(self, weights: Array | None) -> Array | None:
        """(n,): the square of each row's entry, times its weight. None stands for ones."""
        return self.entries(self.entries(weights))

    def times_entries(self, per_row: Array, rows: slice | Ints = ALL_ROWS) -> Array:
        """A value for each of these rows, times the row's entry."""
        return per_row if self.values is None else per_row * self.values[rows]

    def times(self, by_level: Array, rows: slice = ALL_ROWS) -> Array:
        """These rows of the block, times an (L,) or (L, p) array."""
        # The codes are all in range, and "clip" only spares numpy from checking them.
        product = by_level.take(self.codes[rows], axis=0, mode="clip")
        if self.values is not None:
            np.multiply(product.T, self.values[rows], out=product.T)
        return product


class FactorColumns(NamedTuple):
    """One factor's intercepts and any slopes."""

    codes: Ints
    basis: SlopeBasis

    @property
    def blocks(self) -> list[Block]:
        dummies = Block(self.codes, np.ones(len(self.basis.combinations), dtype=bool))
        slopes = zip(self.basis.is_estimable, self.basis.values, strict=True)
        return [dummies, *(Block(self.codes, is_nonzero, u) for is_nonzero, u in slopes)]


@dataclass(frozen=True, eq=False)
class EffectColumns:
    """The columns of all the factors."""

    factors: Sequence[FactorColumns]
    """The main one, and then the others."""

    @property
    def main(self) -> list[Block]:
        return self.factors[0].blocks

    @property
    def others(self) -> list[Block]:
        return [block for factor in self.factors[1:] for block in factor.blocks]

    @property
    def blocks(self) -> list[Block]:
        return [*self.main, *self.others]

    def times(self, stacked: Array) -> Array:
        """(n,): all the columns, times a stacked vector."""
        return blocks_times(self.blocks, stacked)

    def coefficients_by_factor(self, stacked: Array) -> list[Array]:
        """From stacked (n_columns, p) coefficients, an (s + 1, L, p) array for each factor.

        Those are the coefficients on 1 and on each of its s variables, less the level's origin.
        """
        coefficients = []
        start = 0
        for factor in self.factors:
            n_levels, n_blocks, _ = factor.basis.combinations.shape
            stop = start + n_blocks * n_levels
            on_basis = stacked[start:stop].reshape(n_blocks, n_levels, -1)
            coefficients.append(factor.basis.coefficients(on_basis))
            start = stop
        return coefficients


def block_slices(blocks: Sequence[Block]) -> list[slice]:
    """Where each block's columns are, among those of all these blocks."""
    edges = accumulate((block.n_levels for block in blocks), initial=0)
    return [slice(start, stop) for start, stop in pairwise(edges)]


def blocks_times(blocks: Sequence[Block], stacked: Array, rows: slice = ALL_ROWS) -> Array:
    """These rows of the blocks side by side, times an array with a row for each column."""
    pairs = zip(blocks, block_slices(blocks), strict=True)
    return np.asarray(sum(block.times(stacked[columns], rows) for block, columns in pairs))


def nonzero_columns(blocks: Sequence[Block]) -> Mask:
    """`Block.is_nonzero` of these blocks side by side, of which there may be none."""
    return np.concatenate([np.zeros(0, dtype=bool), *(block.is_nonzero for block in blocks)])
