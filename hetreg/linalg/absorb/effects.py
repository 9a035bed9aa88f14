"""The factors whose dummies are absorbed, held as codes, with any slopes that vary by level.

Nothing here depends on the weights. `columns.py` says what the *main* factor is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.caching import Caching
from hetreg.linalg.absorb.columns import Block, EffectColumns, FactorColumns, nonzero_columns
from hetreg.linalg.absorb.rank import Redundancy, connected_components_of, find_redundancy
from hetreg.linalg.absorb.slope_rank import find_redundancy_with_slopes
from hetreg.linalg.absorb.slopes import SlopeBasis, slope_basis
from hetreg.linalg.groups import is_nested

# A factor spans a column if it leaves no more than this share of the column's range, which allows
# for values that were stored in single precision.
_SPANNED_SHARE = 1e-7


@dataclass(frozen=True, eq=False)
class Effects(Caching):
    """One or more factors of the same n rows. A *position* is that of a factor, as given."""

    factor_codes: tuple[Ints, ...]
    """For each factor, its (n,) codes. Every level from 0 up must occur."""
    slope_variables: tuple[tuple[Array, ...], ...] = ()
    """For each factor, the (n,) variables on which each level has a slope. By default, none."""

    def slopes_of(self, position: int) -> tuple[Array, ...]:
        return self.slope_variables[position] if self.slope_variables else ()

    @property
    def has_slopes(self) -> bool:
        return any(self.slope_variables)

    @property
    def positions(self) -> range:
        return range(len(self.factor_codes))

    @cached_property
    def level_counts(self) -> list[int]:
        return [int(codes.max()) + 1 for codes in self.factor_codes]

    # The columns

    @cached_property
    def slope_bases(self) -> list[SlopeBasis]:
        """For each factor, without weights."""
        return [
            slope_basis(self.factor_codes[i], self.level_counts[i], self.slopes_of(i))
            for i in self.positions
        ]

    def blocks_of(self, position: int) -> list[Block]:
        """One factor's columns, without weights."""
        return self._factor_columns(position).blocks

    @cached_property
    def order(self) -> list[int]:
        """The position of the main factor, and then the others', from most levels to fewest."""
        by_levels = sorted(self.positions, key=lambda i: -self.level_counts[i])
        main = max(by_levels, key=lambda i: self.level_counts[i] * (1 + len(self.slopes_of(i))))
        return [main, *(i for i in by_levels if i != main)]

    def columns(self, weights: Array | None = None) -> EffectColumns:
        """All the columns. Those of the main factor are orthogonal under these (n,) weights."""
        factors = [self._factor_columns(i) for i in self.order]

        main = self.order[0]
        if weights is not None and self.slopes_of(main):
            codes, unweighted = factors[0]
            n_levels, variables = self.level_counts[main], self.slopes_of(main)
            basis = slope_basis(codes, n_levels, variables, weights, unweighted.is_estimable)
            factors[0] = FactorColumns(codes, basis)
        return EffectColumns(factors)

    def _factor_columns(self, position: int) -> FactorColumns:
        return FactorColumns(self.factor_codes[position], self.slope_bases[position])

    def in_given_order(self, by_factor: Sequence[Array]) -> list[Array]:
        """From an item for each factor with the main one first, to the order given."""
        return [by_factor[self.order.index(i)] for i in self.positions]

    # The rank

    @cached_property
    def redundancy(self) -> Redundancy:
        if self.has_slopes:
            return find_redundancy_with_slopes(self.columns())

        level_counts = [self.level_counts[i] for i in self.order]
        return find_redundancy([self.factor_codes[i] for i in self.order], level_counts)

    @cached_property
    def rank(self) -> int:
        """The rank of all the columns together, or an upper bound if the redundancy is inexact."""
        if self.redundancy.is_exact or self.has_slopes:
            return self.rank_of(self.order[:1]) + int(self.redundancy.is_free.sum())

        # Beside any one earlier factor, a factor loses a dummy in each connected component.
        codes = [self.factor_codes[i] for i in self.order]
        n_redundant = 0
        for i in range(1, len(codes)):
            n_redundant += int(finest_components(codes[:i], codes[i]).components.max()) + 1
        return sum(self.level_counts) - n_redundant

    def rank_of(self, positions: Sequence[int]) -> int:
        """The rank of these factors' columns alone."""
        if len(positions) == 1:
            return int(nonzero_columns(self.blocks_of(positions[0])).sum())

        codes = tuple(self.factor_codes[i] for i in positions)
        return Effects(codes, tuple(self.slopes_of(i) for i in positions)).rank

    def spans(self, position: int, column: Array) -> bool:
        """Whether one factor alone fits an (n,) column: by its levels' means, and any slopes."""
        left = column - column[0]
        level_sizes = np.bincount(self.factor_codes[position])
        for block in self.blocks_of(position):
            coefficients = np.bincount(block.codes, block.times_entries(left)) / level_sizes
            left = left - block.times(coefficients)
        return bool(np.abs(left).max() <= _SPANNED_SHARE * np.ptp(column))

    def are_nested_in(self, groups: Ints) -> bool:
        """Whether every level of every factor lies within one group."""
        return all(is_nested(codes, groups) for codes in self.factor_codes)

    # Other effects

    def take(self, rows: Ints) -> Effects:
        """The factors on these rows alone."""
        return Effects(
            tuple(_without_unused_levels(codes[rows]) for codes in self.factor_codes),
            tuple(tuple(x[rows] for x in variables) for variables in self.slope_variables),
        )

    def __add__(self, other: Effects) -> Effects:
        """The factors of both, which are of the same rows."""
        slope_variables = [part.slopes_of(i) for part in (self, other) for i in part.positions]
        return Effects(self.factor_codes + other.factor_codes, tuple(slope_variables))


def _without_unused_levels(codes: Ints) -> Ints:
    is_used = np.bincount(codes) > 0
    new_codes = np.cumsum(is_used, dtype=np.intp) - 1
    return np.asarray(new_codes[codes])


class ComponentsBeside(NamedTuple):
    """How the levels of a factor are connected through the levels of an earlier one."""

    earlier_factor: int
    """The position of that earlier factor."""
    components: Ints
    """For each level, the number of its connected component."""


def finest_components(earlier_factors: Sequence[Ints], codes: Ints) -> ComponentsBeside:
    """The earlier factor that leaves this one's levels in the most components, and those.

    Two levels are connected if both occur with one level of the earlier factor. Of earlier factors
    that tie, the first is taken.
    """
    candidates = [
        ComponentsBeside(i, connected_components_of(codes, through=earlier))
        for i, earlier in enumerate(earlier_factors)
    ]
    return max(candidates, key=lambda candidate: candidate.components.max())
