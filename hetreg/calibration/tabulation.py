"""Functions of x on a grid so fine that each rises or falls all the way across every cell.

A formula may hold any function, so nothing is known of a curve but its values. The grid starts
even over the standards' range, and geometric away from it and from 0. A *cell*, between two
neighbouring points, is then split for as long as its slope is unlike the next one's. That closes in
on every turn, kink, jump and pole, and on each end of the function's domain.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.cautions import muted
from hetreg.design.column_ranges import Range
from hetreg.errors import HetregError

# Within the standards' range, a wiggle that is narrower than one of these cells may go unseen.
_N_EVEN_CELLS = 1024

# A curve in log(x) changes over any number of decades. It is followed closely over those that an
# assay could span, and loosely for as long as x³ stays within float64.
_NEAR_DECADES, _POINTS_PER_NEAR_DECADE = 10, 32
_FAR_DECADES, _POINTS_PER_FAR_DECADE = 80, 8

# Two slopes are alike if they differ by at most this share of the steeper.
_SLOPE_CHANGE = 0.5

# So many splits into so many parts take any cell down to the steps of float64.
_N_PARTS = 8
_MAX_SPLITS = 18

# A function that oscillates for ever, or is noisy, would have no end of cells to split.
_MAX_CELLS_PER_SPLIT = 400


class Tabulated(NamedTuple):
    """Some functions on a grid."""

    x: Array
    """(n,), increasing."""
    values: Array
    """(m, n): a row for each function, with NaN where it is not defined."""

    @property
    def is_defined(self) -> Mask:
        """(n,): whether every function has a value."""
        return np.asarray(~np.isnan(self.values).any(axis=0))

    def take(self, which: slice | Array) -> Tabulated:
        return Tabulated(self.x[which], self.values[:, which])


def starting_grid(standards: Range) -> Array:
    """Points over the whole line, among which are 0 and both ends of the standards' range."""
    low, high = standards
    near = np.arange(0, _NEAR_DECADES, 1 / _POINTS_PER_NEAR_DECADE)
    far = np.arange(_NEAR_DECADES, _FAR_DECADES, 1 / _POINTS_PER_FAR_DECADE)
    decades = np.concatenate([near, far])
    from_zero = max(abs(low), abs(high)) * 10.0 ** np.concatenate([-decades, decades])

    # Standards that lie far from 0, such as years, need steps on their own scale beside them.
    from_ends = standards.width * (10.0**near - 1)

    even = np.linspace(low, high, _N_EVEN_CELLS + 1)
    points = [even, low - from_ends, high + from_ends, from_zero, -from_zero, [0.0]]
    return np.unique(np.concatenate(points))


def refined(
    f: Callable[[Array], Array],
    table: Tabulated,
    rough_cells: Callable[[Tabulated], Array],
    standards: Range,
) -> Tabulated:
    """The table of f, with more points wherever `rough_cells` gives a cell a `roughness` over 0."""
    shares = np.arange(1, _N_PARTS) / _N_PARTS

    for _ in range(_MAX_SPLITS):
        x = table.x
        cells = _most_urgent(x, rough_cells(table), standards)
        inner_points = x[cells, None] + (x[cells + 1] - x[cells])[:, None] * shares
        new_x = np.setdiff1d(inner_points, x)
        if len(new_x) == 0:
            break

        positions = np.searchsorted(x, new_x)
        values = np.insert(table.values, positions, f(new_x), axis=1)
        table = Tabulated(np.insert(x, positions, new_x), values)
    return _without_lone_gaps(table)


def roughness(x: Array, values: Array, size: float, tolerance: float) -> Array:
    """(n − 1,): 0 for a cell that needs no splitting, and else its rise as a share of the values.

    Parameters
    ----------
    x, values : (n,)
        One function on a grid.
    size
        How large the function is over the standards' range.
    tolerance
        A change up to this share of a value, or of `size` if that is larger, is only rounding.
    """
    widths = np.diff(x)
    with np.errstate(all="ignore"):
        sizes = np.maximum(size, np.maximum(np.abs(values[:-1]), np.abs(values[1:])))
        rises = np.diff(values)
        slopes = rises / widths
        rounding = tolerance * sizes / widths

        steeper = np.maximum(np.abs(slopes[:-1]), np.abs(slopes[1:]))
        bends = np.abs(np.diff(slopes)) > _SLOPE_CHANGE * steeper + rounding[:-1] + rounding[1:]
        is_bent = np.append(bends, False) | np.append(False, bends)
        result = np.where(is_bent, np.abs(rises) / sizes + tolerance, 0.0)

    # The grid is already as near to 0 as matters.
    ends_domain = np.diff(np.isnan(values)) & (x[:-1] != 0) & (x[1:] != 0)
    result[ends_domain] = 1.0
    return result


def _most_urgent(x: Array, roughness: Array, standards: Range) -> Ints:
    """The rough cells. If they are too many, the roughest and the nearest to the standards."""
    cells = np.flatnonzero(roughness > 0)
    remoteness = 1 + standards.distance_to(x[cells]) / standards.width
    order = np.argsort(-roughness[cells] / remoteness, kind="stable")
    return np.asarray(cells[order[:_MAX_CELLS_PER_SPLIT]])


def _without_lone_gaps(table: Tabulated) -> Tabulated:
    """The table less each single point without a value, such as x = 0 in a variance |x|^power."""
    is_gap = ~table.is_defined
    is_lone = np.zeros_like(is_gap)
    is_lone[1:-1] = is_gap[1:-1] & ~is_gap[:-2] & ~is_gap[2:]
    return table.take(~is_lone)


def where_defined(
    f: Callable[[Array], Array], x: Array, standards: Range, *, shape: tuple[int, ...]
) -> Array:
    """(*shape, n): f(x), with NaN at the points that f refuses, as a formula does log(−1).

    One such point makes f refuse them all. So the points are sorted and halved until each part is
    accepted, or is refused at both its ends and has neither end of the standards' range inside it.
    """
    values = np.full((*shape, len(x)), np.nan)

    def is_accepted(part: Ints) -> bool:
        try:
            with muted(), np.errstate(all="ignore"):
                values[..., part] = f(x[part])
        except HetregError:
            return False
        return True

    parts = [np.argsort(x)] if len(x) else []
    while parts:
        part = parts.pop()
        if is_accepted(part) or len(part) == 1:
            continue

        spans_an_end = any(x[part[0]] < end < x[part[-1]] for end in standards)
        if spans_an_end or is_accepted(part[:1]) or is_accepted(part[-1:]):
            parts += np.array_split(part, 2)
    return values
