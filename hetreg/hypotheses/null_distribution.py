"""The p-value of a wild or permutation test, under every null value at once.

Let d be the *gap*: the estimate less its value under the null. With V the variance of the estimate,
the observed statistic is t = d/√V.

The tests flip or shuffle the residuals of the fit under the null, and those are linear in d. So a
replicate's estimate, less the null value, is linear in d. So is its score s_g in each row or
cluster g, and its variance Σ_g s_g² is then quadratic:

    estimate*(d) = estimate_constant + d·estimate_slope
    variance*(d) = variance_constant + 2d·variance_cross + d²·variance_quadratic

These coefficients give the replicate's t* = estimate*/√variance* under every null, with no refit.
The p-value is the share of the replicates that are *extreme*, which is to have |t*| ≥ |t|.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.linalg.blocks import slices

BLOCK_CELLS = 2**14
"""How many pairs of a replicate and a gap are worked on at once, so that they stay in cache."""

# A replicate that ties with the observed statistic counts as extreme, whatever the rounding. The
# absolute tolerance serves where both are 0. The estimates' standard errors are about 1.
RELATIVE_TIE_TOLERANCE = 1e-9
ABSOLUTE_TIE_TOLERANCE = 1e-12


class LinearInGap(NamedTuple):
    """An array whose value at the gap d is constant + d·slope."""

    constant: Array
    slope: Array


class ReplicatePolynomials(NamedTuple):
    """The coefficients of each replicate's estimate*(d) and variance*(d). Each is (n_reps,)."""

    estimate_constant: Array
    estimate_slope: Array
    variance_constant: Array
    variance_cross: Array
    variance_quadratic: Array

    @classmethod
    def from_scores(cls, estimates: LinearInGap, scores: LinearInGap) -> ReplicatePolynomials:
        """Expand variance*(d) = Σ_g (constant_g + d·slope_g)².

        Parameters
        ----------
        estimates : two of (n_reps,)
        scores : two of (n_reps, n_units)
            The units g are the rows or the clusters.
        """
        return cls(
            estimate_constant=estimates.constant,
            estimate_slope=estimates.slope,
            variance_constant=np.einsum("rg,rg->r", scores.constant, scores.constant),
            variance_cross=np.einsum("rg,rg->r", scores.constant, scores.slope),
            variance_quadratic=np.einsum("rg,rg->r", scores.slope, scores.slope),
        )

    @classmethod
    def concatenate(cls, batches: Sequence[ReplicatePolynomials]) -> ReplicatePolynomials:
        return cls(*(np.concatenate(field) for field in zip(*batches, strict=True)))

    @property
    def n_reps(self) -> int:
        return len(self.estimate_constant)

    def estimates(self, gap: float | Array) -> Array:
        """estimate*(d). A column of gaps gives a row of replicates for each."""
        return self.estimate_constant + gap * self.estimate_slope

    def variances(self, gap: float | Array) -> Array:
        """variance*(d), which rounding is not allowed to make negative."""
        change = gap * (2 * self.variance_cross + gap * self.variance_quadratic)
        return np.asarray(np.maximum(self.variance_constant + change, 0))

    def take(self, which: slice | Ints) -> ReplicatePolynomials:
        return ReplicatePolynomials(*(field[which] for field in self))

    def blocks(self, block_size: int) -> Iterator[ReplicatePolynomials]:
        for block in slices(self.n_reps, block_size):
            yield self.take(block)


@dataclass(frozen=True, eq=False)
class NullDistribution:
    """The replicates of a test, and what is needed to turn them into p-values."""

    replicates: ReplicatePolynomials
    observed_variance: float
    """V."""
    is_enumerated: bool
    """Whether the replicates are all the possible arrangements, and not a random sample of them."""
    n_always_extreme: int = 0
    n_never_extreme: int = 0
    """Replicates that are counted and left out of `replicates`, for one range of gaps alone.

    The search for an interval sets these, as it narrows its range.
    """

    def p_values(self, gaps: Array) -> Array:
        """The p-value at each of these gaps.

        |t*| ≥ |t| is tested as |estimate*| ≥ |d|·√(variance*/V), which holds for a variance* of 0.
        """
        gap_column = gaps[:, None]
        n_extreme = np.zeros(len(gaps))
        for block in self.replicates.blocks(BLOCK_CELLS // len(gaps)):
            thresholds = np.abs(gap_column) * self.std_error_ratios(block.variances(gap_column))
            is_extreme = np.abs(block.estimates(gap_column)) >= thresholds - ABSOLUTE_TIE_TOLERANCE
            n_extreme += np.count_nonzero(is_extreme, axis=1)
        return self.p_value_of_count(n_extreme)

    def std_error_ratios(self, variances: Array) -> Array:
        """√(variance*/V), lowered a little so that ties count as extreme."""
        ratios = np.sqrt(variances / self.observed_variance)
        return np.asarray((1 - RELATIVE_TIE_TOLERANCE) * ratios)

    def p_value_of_count(self, n_extreme: Array | int) -> Array:
        """The p-value if so many of `replicates` are extreme.

        It is count/N over all N arrangements, one of which is the data. For random replicates the
        data are added as one more, which gives (1 + count)/(1 + N).
        """
        count = n_extreme + self.n_always_extreme
        total = self.replicates.n_reps + self.n_always_extreme + self.n_never_extreme
        if self.is_enumerated:
            return np.asarray(count / total)
        return np.asarray((1 + count) / (1 + total))
