"""The p-value of a resampling test under every null, and its inversion to an interval.

Let d be the estimate less its value under the null. The null-imposed residuals are linear in d.
So each replicate's estimate is linear in d and its variance quadratic, and five numbers give its
statistic under every null.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.linalg.blocks import slices

_CELLS = 2**14
_PILOT = 1_500
# A replicate that ties with the observed statistic counts, whatever the rounding.
_NEARLY_ONE, _NEARLY_ZERO = 1 - 1e-9, 1e-12


def five_numbers(estimates: Iterable[Array], scores: Iterable[Array]) -> Array:
    """From each replicate's estimate and scores, each as its constant part and its slope in d."""
    fixed, moving = scores
    pairs = ((fixed, fixed), (fixed, moving), (moving, moving))
    return np.array([*estimates, *(np.einsum("ij,ij->i", a, b) for a, b in pairs)])


@dataclass(frozen=True, eq=False)
class NullDistribution:
    """The replicates' statistics, as functions of d."""

    numbers: Array
    """5×reps."""
    variance: float
    """Of the observed estimate."""
    exact: bool
    above: int = 0
    below: int = 0
    """Replicates that `between` has counted, and left out of `numbers`."""

    def parts(self, gap: float | Array) -> tuple[Array, Array]:
        fixed, moving, square, cross, curve = self.numbers
        return fixed + gap * moving, np.maximum(square + gap * (2 * cross + gap * curve), 0)

    def p_values(self, gaps: Array) -> Array:
        counts, column = np.zeros(len(gaps)), gaps[:, None]
        for some in self._pieces(_CELLS // len(gaps)):
            estimates, variances = some.parts(column)
            bar = np.abs(column) * self._bar(variances)
            counts += np.count_nonzero(np.abs(estimates) >= bar - _NEARLY_ZERO, axis=1)
        return self._share(counts)

    def limit(self, side: int, alpha: float) -> float:
        """The outermost d on one side that is not rejected."""
        # The p-value need not fall steadily, so a wide scan finds its last crossing first.
        unit = math.sqrt(self.variance)
        grid = side * unit * np.append(0, 2 ** np.arange(-4, 16.1, 0.25))
        # The first replicates say roughly where, and then most of the others need one look.
        start = max(next(self._pieces(_PILOT))._last_kept(grid, alpha) - 1, 0)
        near = self.between(grid[start], grid[-1])
        if (kept := start + near._last_kept(grid[start:], alpha)) < start:
            near, kept = self, max(self._last_kept(grid, alpha), 0)
        if kept == len(grid) - 1:
            return side * math.inf
        while abs(grid[kept + 1] - grid[kept]) > 1e-12 * max(abs(grid[kept]), unit):
            near = near.between(grid[kept], grid[kept + 1])
            grid = np.linspace(grid[kept], grid[kept + 1], 17)
            kept = max(near._last_kept(grid[:-1], alpha), 0)
        return float(grid[kept])

    def between(self, inner: float, outer: float) -> NullDistribution:
        """The same for d in a range on one side of 0, with only the replicates that may cross."""
        above, below, left = self.above, self.below, [self.numbers[:, :0]]
        for some in self._pieces(_CELLS // 2):
            always, never = some._settled(inner, outer)
            above += int(np.count_nonzero(always))
            below += int(np.count_nonzero(never))
            left.append(some.numbers.compress(~(always | never), axis=1))
        return replace(self, numbers=np.hstack(left), above=above, below=below)

    def _settled(self, inner: float, outer: float) -> tuple[Mask, Mask]:
        """Which replicates are as extreme as the data throughout the range, and which nowhere.

        An estimate over d is monotone, and a variance is convex, so the ends and one vertex tell.
        """
        ends = np.array([[inner], [outer]])
        with np.errstate(all="ignore"):  # NaN settles nothing
            estimates, variances = self.parts(ends)
            sizes = np.abs(estimates) * np.abs(1 / ends)
            always = np.minimum(*sizes) >= self._bar(np.maximum(*variances))
            always &= estimates[0] * estimates[1] > 0
            vertex = np.fmin(np.fmax(-self.numbers[3] / self.numbers[4], ends.min()), ends.max())
            least = self._bar(self.parts(vertex)[1]) - _NEARLY_ZERO / np.abs(ends[0])
            return always, (np.maximum(*sizes) < least) & ~always

    def _last_kept(self, grid: Array, alpha: float) -> int:
        """The last place in the grid that is not rejected, or −1."""
        if self._share(undecided := self.numbers.shape[1]) <= alpha:
            return -1
        if len(grid) <= 3 or len(grid) * undecided <= 8 * _CELLS:
            return int(np.flatnonzero(self.p_values(grid) > alpha).max(initial=-1))
        cut = max(len(grid) // 8, 2)
        found = self.between(grid[cut], grid[-1])._last_kept(grid[cut:], alpha)
        return cut + found if found >= 0 else self._last_kept(grid[:cut], alpha)

    def _bar(self, variances: Array) -> Array:
        return np.asarray(_NEARLY_ONE * np.sqrt(variances / self.variance))

    def _share(self, counts: Array | int) -> Array:
        counted = self.above + (not self.exact)
        return np.asarray((counted + counts) / (counted + self.below + self.numbers.shape[1]))

    def _pieces(self, size: int) -> Iterator[NullDistribution]:
        """A cacheful of replicates at a time."""
        places = slices(self.numbers.shape[1], size)
        return (NullDistribution(self.numbers[:, at], self.variance, self.exact) for at in places)
