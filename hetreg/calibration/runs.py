"""A curve cut at its turns into *runs*, each of which only rises or only falls.

A run meets a value once at most, unless it is level there. So a search of its table brackets the
solution, and two solutions that lie close together, on the two sides of a turn, are both found.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.calibration.roots import Points, find_roots
from hetreg.calibration.tabulation import Tabulated, refined, roughness, starting_grid
from hetreg.design.column_ranges import Range

# Values that differ by this share of the curve's size are the same, to rounding. So a reading that
# is so near to a peak touches it, and one so near to the top standard's ŷ is within the range.
_ROUNDING = 1e-13

# At a solution, the curve misses its target by at most this share of their size. A jump across the
# target, or a pole, misses by more.
_MAX_MISS = 1e-7


@dataclass(frozen=True, eq=False)
class TabulatedCurve:
    """A function of x, which gives NaN where it is not defined, with its values on a fine grid."""

    f: Callable[[Array], Array]
    x: Array
    values: Array
    size: float
    """The greatest |f| over the standards' range."""

    @classmethod
    def of(cls, f: Callable[[Array], Array], standards: Range) -> TabulatedCurve:
        x = starting_grid(standards)
        values = f(x)
        size = float(np.nanmax(np.abs(values[standards.distance_to(x) == 0])))

        def rough_cells(table: Tabulated) -> Array:
            return roughness(table.x, table.values[0], size, _ROUNDING)

        table = refined(f, Tabulated(x, values[None]), rough_cells, standards)
        return cls(f, table.x, table.values[0], size)

    def runs(self, low: float, high: float) -> Iterator[Run]:
        """The runs from x = `low` to `high`, wherever the curve is defined."""
        positions = np.flatnonzero((low <= self.x) & (self.x <= high) & ~np.isnan(self.values))
        if len(positions) == 0:
            return

        for piece in np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1):
            turns = piece[self._turns(self.values[piece])].tolist()
            for start, stop in pairwise([piece[0], *turns, piece[-1]]):
                along = np.arange(start, stop + 1)
                if self.values[stop] < self.values[start]:
                    along = along[::-1]

                # Rounding may make the values dip, and a search needs them in order.
                rising = np.maximum.accumulate(self.values[along])
                at_turns = [self.values[end] for end in (start, stop) if piece[0] < end < piece[-1]]
                yield Run(self, self.x[along], rising, at_turns)

    def rounding(self, values: Array) -> Array:
        """How far from each of these values another may lie, and be the same to rounding."""
        return np.asarray(_ROUNDING * np.maximum(self.size, np.abs(values)))

    def _turns(self, values: Array) -> list[int]:
        """The positions of the peaks and troughs that the values leave by more than rounding."""
        heights, rounding = values.tolist(), self.rounding(values).tolist()
        turns = []
        direction = 0.0
        extreme = 0

        for position, height in enumerate(heights):
            change = height - heights[extreme]
            if direction * change > 0:
                extreme = position
            elif abs(change) > rounding[extreme]:
                if direction != 0:
                    turns.append(extreme)
                direction = math.copysign(1.0, change)
                extreme = position
        return turns


@dataclass(frozen=True, eq=False)
class Run:
    """A stretch of a curve's grid, in the order in which its values rise."""

    curve: TabulatedCurve
    x: Array
    values: Array
    at_turns: list[float]
    """The value at each of its ends where the curve turns back."""

    def solve(self, targets: Array) -> Array:
        """The x with f(x) = target. It is NaN if the run falls short of that, or jumps over it."""
        targets = self._within_reach(targets)
        solutions = np.full(len(targets), np.nan)
        reached = np.flatnonzero(~np.isnan(targets))
        above = np.searchsorted(self.values, targets[reached])

        is_on_grid = self.values[above] == targets[reached]
        solutions[reached[is_on_grid]] = self.x[above[is_on_grid]]

        between = reached[~is_on_grid]
        solutions[between] = self._solve_in_cells(targets[between], above[~is_on_grid])
        return solutions

    def level_widths(self, targets: Array) -> Array:
        """For each target, how far in x the run stays level at it, as it does below a hinge."""
        targets = self._within_reach(targets)
        first = np.searchsorted(self.values, targets, side="left")
        last = np.searchsorted(self.values, targets, side="right") - 1

        widths = np.zeros(len(targets))
        is_level = last > first
        widths[is_level] = np.abs(self.x[last[is_level]] - self.x[first[is_level]])
        return widths

    def _within_reach(self, targets: Array) -> Array:
        """The targets, or NaN for any beyond the run. One at an end, to rounding, becomes that."""
        rounding = self.curve.rounding(targets)
        clipped = np.clip(targets, self.values[0], self.values[-1])
        is_reached = np.abs(targets - clipped) <= rounding

        # Both runs that meet at a turn must give a target that touches it the same solution.
        for value in self.at_turns:
            clipped[np.abs(targets - value) <= rounding] = value
        return np.where(is_reached, clipped, np.nan)

    def _solve_in_cells(self, targets: Array, above: Ints) -> Array:
        """The solutions, given for each target the first position whose value is above it."""

        def excess(x: Array, which: Ints) -> Array:
            return np.asarray(self.curve.f(x) - targets[which])

        roots = find_roots(
            excess,
            inner=Points(self.x[above - 1], self.values[above - 1] - targets),
            outer=Points(self.x[above], self.values[above] - targets),
        )
        misses = np.abs(self.curve.f(roots) - targets)
        is_solution = misses <= _MAX_MISS * np.maximum(self.curve.size, np.abs(targets))
        return np.where(is_solution, roots, np.nan)
