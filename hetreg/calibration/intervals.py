"""The unbroken stretch of x around each estimate on which the prediction band holds the reading.

The band's two edges are the same for all the readings that have one number of replicates. So they
are tabulated once, finely enough to show every turn. An end of an interval then lies in the first
cell, going out from the estimate, whose far point fails to hold the reading.

A *band* array has three rows: ŷ(x), t₁·se(x) and t₂·σ(x). t₁ is on the covariance's df and t₂ on
those of σ², so under the classical covariance they are one t, and the band is the textbook one.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.calibration.curve import CalibrationCurve
from hetreg.calibration.roots import Points, find_roots
from hetreg.calibration.tabulation import Tabulated, refined, roughness, starting_grid

# A change of this share of the largest |ŷ| on the standards may be rounding, in ŷ or in t.
_ROUNDING = 1e-11

# A band that stops being defined so many times the standards' width away from them has only
# overflowed, and its interval's end is infinite.
_OVERFLOW_DISTANCE = 1e12

# So many points are kept beyond the last end, since a cell's roughness is judged by its neighbours.
_SPARE_POINTS = 3


class Intervals(NamedTuple):
    """Each field has one value for each reading."""

    low: Array
    high: Array
    """Infinite if the interval does not close, and NaN if the estimate has no band."""
    is_cut_short: Mask
    """Whether an end is where the band stops being defined, while it still holds the reading."""


class _Readings(NamedTuple):
    y: Array
    replicates: Array
    estimate: Array


def find_intervals(
    curve: CalibrationCurve, readings: Array, replicates: Array, estimates: Array
) -> Intervals:
    """The interval of each reading, from its finite estimate."""
    given = _Readings(readings, replicates, estimates)
    table = _tabulate_band(curve, given)

    # The band must be defined beside the estimate, on one side at least. Padding shifts it by 1.
    is_defined = np.pad(table.is_defined, 1)
    before = np.searchsorted(table.x, estimates, side="left")
    after = np.searchsorted(table.x, estimates, side="right") + 1
    has_band = is_defined[before] | is_defined[after]

    low, is_low_cut = _ends(curve, table, given, direction=-1)
    high, is_high_cut = _ends(curve, table, given, direction=1)
    low[~has_band] = high[~has_band] = np.nan
    return Intervals(low, high, has_band & (is_low_cut | is_high_cut))


def _half_width(band: Array, replicates: Array | float) -> Array:
    """√(t₁²·se² + t₂²·σ²/r), from the (3, n) values of `CalibrationCurve.band`."""
    _, mean_margin, noise_margin = band
    half_width = np.hypot(mean_margin, noise_margin / np.sqrt(replicates))
    return np.where(np.isnan(band).any(axis=0), np.nan, half_width)


def _edges(band: Array, replicates: float) -> tuple[Array, Array]:
    """The lower and the upper edge of the band."""
    half_width = _half_width(band, replicates)
    return band[0] - half_width, band[0] + half_width


def _excess(band: Array, y: Array, replicates: Array) -> Array:
    """How far each reading lies outside the band. It is at most 0 if the band holds it."""
    return np.asarray(np.abs(y - band[0]) - _half_width(band, replicates))


# The grid


def _tabulate_band(curve: CalibrationCurve, readings: _Readings) -> Tabulated:
    """The band on as much of the line as the intervals reach."""
    standards = curve.standards
    grid = starting_grid(standards)

    # Most intervals close near the standards, and the band can be costly far from them.
    reach = standards.width + standards.distance_to(readings.estimate).max()
    for x in (grid[standards.distance_to(grid) <= 2 * reach], grid):
        table = Tabulated(x, curve.band(x))
        first = _first_misses(table, readings, direction=-1).min()
        last = _first_misses(table, readings, direction=1).max()
        if first >= 0 and last < len(x):
            break

    size = float(np.nanmax(np.abs(table.values[0, standards.distance_to(x) == 0])))
    rough_cells = partial(_rough_cells, np.unique(readings.replicates), size)

    # More points can only bring an end nearer, so the grid beyond these is not needed.
    table = table.take(slice(max(first - _SPARE_POINTS, 0), last + _SPARE_POINTS + 1))
    return refined(curve.band, table, rough_cells, standards)


def _rough_cells(distinct_replicates: Array, size: float, table: Tabulated) -> Array:
    """The greatest `roughness` of either edge, for any of these numbers of replicates."""
    result = np.zeros(len(table.x) - 1)
    for replicates in distinct_replicates:
        for edge in _edges(table.values, replicates):
            result = np.fmax(result, roughness(table.x, edge, size, _ROUNDING))
    return result


def _first_misses(table: Tabulated, readings: _Readings, direction: int) -> Ints:
    """For each reading, the first point past its estimate at which the band does not hold it.

    `direction` is 1 to go up the grid of n points, and −1 to go down. Where every point holds the
    reading, the result is n or −1.
    """
    x = direction * table.x[::direction]
    band = table.values[:, ::direction]
    starts = np.searchsorted(x, direction * readings.estimate, side="right")

    misses = np.empty_like(starts)
    for replicates in np.unique(readings.replicates):
        which = np.flatnonzero(readings.replicates == replicates)
        lower, upper = _edges(band, replicates)
        first_under = _first_above(lower, starts[which], readings.y[which])
        first_over = _first_above(-upper, starts[which], -readings.y[which])
        misses[which] = np.minimum(first_under, first_over)
    return misses if direction == 1 else len(x) - 1 - misses


def _first_above(values: Array, starts: Ints, limits: Array) -> Ints:
    """From each start on, the first position whose value is NaN or over its limit, or else n.

    For j falling to 0, it strides over the next 2^j values if their maximum is within the limit.
    """
    maxima = [np.append(values, np.nan)]  # maxima[j][i] is that of the 2^j values from i on
    while (stride := 2 ** (len(maxima) - 1)) <= len(values):
        ahead = np.append(maxima[-1][stride:], np.full(stride, np.nan))
        maxima.append(np.maximum(maxima[-1], ahead))

    positions = starts.copy()
    for j in reversed(range(len(maxima))):
        positions[maxima[j][positions] <= limits] += 2**j
    return positions


# The ends


def _ends(
    curve: CalibrationCurve, table: Tabulated, readings: _Readings, direction: int
) -> tuple[Array, Mask]:
    """Each interval's end in one direction, and whether the band stops being defined there."""
    ends = np.full(len(readings.y), direction * np.inf)
    is_cut_short = np.zeros(len(ends), dtype=bool)

    misses = _first_misses(table, readings, direction)
    closing = np.flatnonzero((misses >= 0) & (misses < len(table.x)))
    y, replicates, estimates = (column[closing] for column in readings)

    outer = table.take(misses[closing])
    inner = table.take(np.clip(misses[closing] - direction, 0, len(table.x) - 1))
    outer_excess = _excess(outer.values, y, replicates)

    # If the very first point misses, the bracket starts at the estimate, which is always held.
    starts_at_estimate = direction * inner.x <= direction * estimates
    inner_x = np.where(starts_at_estimate, estimates, inner.x)
    inner.values[:, starts_at_estimate] = curve.band(estimates[starts_at_estimate])
    inner_excess = np.fmin(_excess(inner.values, y, replicates), 0.0)

    # `refined` has closed in on any end of the domain already.
    is_undefined = np.isnan(outer_excess)
    distances = curve.standards.distance_to(outer.x) / curve.standards.width
    at_edge = is_undefined & (distances < _OVERFLOW_DISTANCE)
    ends[closing[at_edge]] = _edge_of_domain(inner_x[at_edge], outer.x[at_edge])
    is_cut_short[closing[at_edge]] = True

    crossing = np.flatnonzero(~is_undefined)

    def excess(x: Array, which: Ints) -> Array:
        return _excess(curve.band(x), y[crossing[which]], replicates[crossing[which]])

    ends[closing[crossing]] = find_roots(
        excess,
        inner=Points(inner_x, inner_excess).take(crossing),
        outer=Points(outer.x, outer_excess).take(crossing),
    )
    return ends, is_cut_short


def _edge_of_domain(last_defined: Array, first_undefined: Array) -> Array:
    """Of two points that are all but equal, the one nearer to 0, so that an edge at 0 is exact."""
    return np.where(np.abs(last_defined) < np.abs(first_undefined), last_defined, first_undefined)
