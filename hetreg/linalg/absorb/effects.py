"""The factors whose dummies are absorbed, held as codes.

The factor with the most levels is the *main* one, and is eliminated exactly. So most of the work
takes the factors *sorted*, from most levels to fewest. A *stacked* array has a row for each level
of each factor, with the factors in that order.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.caching import Caching
from hetreg.linalg.absorb.rank import Redundancy, connected_components_of, find_redundancy
from hetreg.linalg.groups import is_nested


@dataclass(frozen=True, eq=False)
class Effects(Caching):
    """One or more factors of the same n rows."""

    factor_codes: tuple[Ints, ...]
    """For each factor, in the order given, its (n,) codes. Every level from 0 up must occur."""

    @cached_property
    def level_counts(self) -> list[int]:
        return [int(codes.max()) + 1 for codes in self.factor_codes]

    @cached_property
    def order(self) -> list[int]:
        """The positions of the factors, from most levels to fewest."""
        return sorted(range(len(self.factor_codes)), key=lambda i: -self.level_counts[i])

    @property
    def sorted_codes(self) -> list[Ints]:
        return [self.factor_codes[i] for i in self.order]

    @property
    def sorted_level_counts(self) -> list[int]:
        return [self.level_counts[i] for i in self.order]

    @cached_property
    def redundancy(self) -> Redundancy:
        return find_redundancy(self.sorted_codes, self.sorted_level_counts)

    @cached_property
    def rank(self) -> int:
        """The rank of all the dummies together, or an upper bound if the redundancy is inexact."""
        if self.redundancy.is_exact:
            return self.sorted_level_counts[0] + int(self.redundancy.is_free.sum())

        # Beside any one earlier factor, a factor loses a dummy in each connected component.
        codes = self.sorted_codes
        n_redundant = 0
        for i in range(1, len(codes)):
            n_redundant += int(finest_components(codes[:i], codes[i]).components.max()) + 1
        return sum(self.sorted_level_counts) - n_redundant

    def split(self, stacked: Array) -> list[Array]:
        """Views of each factor's rows of a stacked array, with the factors sorted."""
        return np.split(stacked, np.cumsum(self.sorted_level_counts)[:-1])

    def split_in_given_order(self, stacked: Array) -> list[Array]:
        """Views of each factor's rows of a stacked array, with the factors in the order given."""
        by_sorted_factor = self.split(stacked)
        return [by_sorted_factor[self.order.index(i)] for i in range(len(self.order))]

    def sum_per_row(self, stacked: Array) -> Array:
        """For each row of the data, the sum of the stacked values at its levels."""
        factors = zip(self.split(stacked), self.sorted_codes, strict=True)
        return np.asarray(sum(values[codes] for values, codes in factors))

    def are_nested_in(self, groups: Ints) -> bool:
        """Whether every level of every factor lies within one group."""
        return all(is_nested(codes, groups) for codes in self.factor_codes)

    def take(self, rows: Ints) -> Effects:
        """The factors on these rows alone."""
        return Effects(tuple(_without_unused_levels(codes[rows]) for codes in self.factor_codes))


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
