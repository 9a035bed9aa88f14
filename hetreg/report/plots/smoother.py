"""The smoother that the plots draw through residuals: local linear regression.

Its value at a point x₀ is the intercept a of the line that minimises

    Σ w_i (y_i − a − b·(x_i − x₀))²,   with the tricube weights w_i = (1 − |(x_i − x₀)/d|³)³.

The bandwidth d reaches the nearest half of the rows, and rows beyond it have no weight. There are
no further passes to downweight outliers. A row with a count or a sampling weight is taken as so
many rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.report.plots.marks import XValues, is_categorical

_SPAN = 0.5  # the share of the rows that each local line is fitted to
_N_GRID_POINTS = 80  # enough for the curve to look smooth

# With no more distinct x than this, the mean at each says more than a curve would.
_MAX_DISTINCT_FOR_MEANS = 8

# x is rounded to this many steps over its range, which is finer than a plot can show.
_N_BIN_STEPS = 1_000

# However full the nearest bins are, a line needs several distinct x.
_MIN_BINS_PER_LINE = 4

# The bandwidth goes just past the last bin that it is to reach, which would else have weight 0.
_BANDWIDTH_MARGIN = 1.001


class Curve(NamedTuple):
    x: XValues
    y: Array


class _Bins(NamedTuple):
    """Rows pooled by their x. Each array has one value for each bin that is not empty."""

    mean_x: Array
    mean_y: Array
    n_rows: Array
    """The number of rows, or their total weight."""


def smooth(x: XValues, y: Array, weights: Array | None = None) -> Curve:
    """The local mean of y, on an even grid over the range of x. All three have shape (n,).

    For a factor, or for few distinct x, it is the plain mean at each x. A row whose y is not
    finite is left out.
    """
    is_finite = np.isfinite(y)
    x, y = x[is_finite], y[is_finite]
    weights = np.ones(len(y)) if weights is None else weights[is_finite]

    if is_categorical(x) or _has_few_values(x):
        distinct_x, codes = np.unique(x, return_inverse=True)
        return Curve(distinct_x, np.bincount(codes, weights * y) / np.bincount(codes, weights))

    # Rescaled to run from 0 to 1, dates are numbers too.
    lowest = x.min()
    x_range = x.max() - lowest
    unit_x = np.asarray((x - lowest) / x_range, dtype=float)

    bins = _pool_into_bins(unit_x, y, weights)
    grid = np.linspace(0, 1, _N_GRID_POINTS)
    local_means = [_local_linear_fit(bins, x0) for x0 in grid]
    return Curve(lowest + grid * x_range, np.array(local_means))


def smooth_sd(x: XValues, resid: Array, weights: Array | None = None) -> Curve:
    """The local standard deviation of the residuals e: √(π/2) times the `smooth` of |e|.

    For normal errors, the mean of |e| is sd·√(2/π). Smoothing |e| resists outliers better than
    smoothing e² would.
    """
    mean_absolute = smooth(x, np.abs(resid), weights)
    nonnegative = np.maximum(mean_absolute.y, 0)  # a local line can dip below 0
    return Curve(mean_absolute.x, nonnegative * np.sqrt(np.pi / 2))


def _has_few_values(x: XValues) -> bool:
    # The first rows usually settle it, which spares sorting them all.
    return all(len(np.unique(rows)) <= _MAX_DISTINCT_FOR_MEANS for rows in (x[:_N_BIN_STEPS], x))


def _pool_into_bins(unit_x: Array, y: Array, weights: Array) -> _Bins:
    """Pool rows of nearly equal x, so that the cost of a local line does not grow with n."""
    codes = np.rint(_N_BIN_STEPS * unit_x).astype(np.intp)
    totals = np.bincount(codes, weights)
    filled = np.flatnonzero(totals)

    n_rows = totals[filled]
    mean_x = np.bincount(codes, weights * unit_x)[filled] / n_rows
    mean_y = np.bincount(codes, weights * y)[filled] / n_rows
    return _Bins(mean_x, mean_y, n_rows)


def _local_linear_fit(bins: _Bins, x0: float) -> float:
    """The value at x₀ of the line fitted to the bins, each weighted by its rows times tricube."""
    offsets = bins.mean_x - x0
    distances = np.abs(offsets)
    tricube = np.maximum(1 - (distances / _bandwidth(distances, bins.n_rows)) ** 3, 0) ** 3

    root_weights = np.sqrt(bins.n_rows * tricube)
    weighted_x = np.column_stack([root_weights, root_weights * offsets])
    coefficients, *_ = np.linalg.lstsq(weighted_x, root_weights * bins.mean_y, rcond=None)

    intercept, _slope = coefficients
    return float(intercept)


def _bandwidth(distances: Array, n_rows: Array) -> float:
    """The distance that reaches the nearest `_SPAN` of the rows, given each bin's distance."""
    nearest_first = np.argsort(distances)
    rows_reached = np.cumsum(n_rows[nearest_first])

    n_bins = int(np.searchsorted(rows_reached, _SPAN * n_rows.sum())) + 1
    n_bins = min(max(n_bins, _MIN_BINS_PER_LINE), len(distances))
    return float(_BANDWIDTH_MARGIN * distances[nearest_first[n_bins - 1]])
