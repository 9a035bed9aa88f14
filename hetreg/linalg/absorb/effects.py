"""Factors whose dummies are absorbed, as codes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.caching import Caching
from hetreg.linalg.absorb.rank import Redundancy, connected_sets, redundancy
from hetreg.linalg.groups import is_nested


@dataclass(frozen=True, eq=False)
class Effects(Caching):
    """An array with a row for each level stacks the factors from most levels to fewest.

    The first of them is the main factor, which is eliminated exactly.
    """

    factor_codes: tuple[Ints, ...]
    """Each factor's codes, in which every level occurs."""

    @cached_property
    def level_counts(self) -> list[int]:
        return [int(codes.max()) + 1 for codes in self.factor_codes]

    @cached_property
    def order(self) -> list[int]:
        return sorted(range(len(self.factor_codes)), key=lambda at: -self.level_counts[at])

    @property
    def sorted_codes(self) -> list[Ints]:
        return [self.factor_codes[at] for at in self.order]

    @property
    def sorted_level_counts(self) -> list[int]:
        return [self.level_counts[at] for at in self.order]

    @cached_property
    def redundancy(self) -> Redundancy:
        return redundancy(self.sorted_codes, self.sorted_level_counts)

    @cached_property
    def rank(self) -> int:
        """Of all the dummies together. Unless ``redundancy.exact``, it is an upper bound."""
        if self.redundancy.exact:
            return self.sorted_level_counts[0] + int(self.redundancy.free.sum())
        codes = self.sorted_codes
        shared = (widest_sets(codes[:at], codes[at])[1].max() + 1 for at in range(1, len(codes)))
        return sum(self.sorted_level_counts) - int(sum(shared))

    def split(self, stacked: Array) -> list[Array]:
        """Views of each factor's levels, in the stacked order."""
        return np.split(stacked, np.cumsum(self.sorted_level_counts[:-1]).tolist())

    def as_given(self, stacked: Array) -> list[Array]:
        parts = self.split(stacked)
        return [parts[self.order.index(at)] for at in range(len(parts))]

    def sum_per_row(self, stacked: Array) -> Array:
        """For each row, the sum of the values at its levels."""
        pairs = zip(self.split(stacked), self.sorted_codes, strict=True)
        return np.asarray(sum(values[codes] for values, codes in pairs))

    def are_nested_in(self, groups: Ints) -> bool:
        return all(is_nested(codes, groups) for codes in self.factor_codes)

    def take(self, rows: Ints) -> Effects:
        return Effects(tuple(_compact(codes[rows]) for codes in self.factor_codes))


def _compact(codes: Ints) -> Ints:
    return np.asarray((np.cumsum(np.bincount(codes) > 0) - 1)[codes])


def widest_sets(earlier: Sequence[Ints], codes: Ints) -> tuple[int, Ints]:
    """The earlier factor that parts these levels into the most unconnected sets, and those sets."""
    found = [connected_sets(other, codes) for other in earlier]
    at = max(range(len(found)), key=lambda at: found[at].max())
    return at, found[at]


def singletons(factors: Sequence[Ints]) -> Mask:
    """The rows that are alone in a level, or come to be as such rows are dropped."""
    n = len(factors[0])
    counts, dropped = [np.bincount(codes) for codes in factors], np.zeros(n, dtype=bool)
    if not any((count == 1).any() for count in counts):
        return dropped
    # The sum of a level's row numbers names its last row, so a round never scans all the rows.
    sums = [np.bincount(codes, np.arange(n)) for codes in factors]
    alone = [total[count == 1] for total, count in zip(sums, counts, strict=True)]
    while len(rows := np.unique(np.concatenate(alone)).astype(int)):
        dropped[rows], alone = True, []
        for codes, count, total in zip(factors, counts, sums, strict=True):
            levels = codes[rows]
            np.subtract.at(count, levels, 1)
            np.subtract.at(total, levels, rows)
            alone.append(total[levels[count[levels] == 1]])
    return dropped
