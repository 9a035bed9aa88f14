"""Which of very many rows to draw, so that the picture is the same and no outlier is lost.

A fine grid is laid over the points, and every cell that holds any keeps the one of greatest
area. So each row that is left out lies under one that is drawn, and a row that stands apart is
always drawn. The rows at both ends of each axis are kept too. A random sample is added, which shows
where the rows are dense, and fills the picture if the user zooms in.

Only the marks are thinned. Whatever is computed, such as a smoother, uses every row.
"""

from __future__ import annotations

import numpy as np

from hetreg.arrays import Array, Ints

MAX_DRAWN_WHOLE = 50_000
"""Up to this many rows are all drawn, in well under a second."""

# Cells across and up. On a figure of the usual size, each is smaller than the smallest point.
_GRID_SHAPE = (240, 160)

_N_AT_EACH_END = 200
_SAMPLE_SIZE = 12_000

# A curve is cut into this many stretches, each of which is about a pixel wide.
_N_STRETCHES = 600


def points_to_draw(x: Array, y: Array, areas: Array | None = None) -> Ints:
    """The positions, in order, of those of n points to draw. The choice repeats exactly."""
    if len(y) <= MAX_DRAWN_WHOLE:
        return np.arange(len(y))

    finite = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(finite) <= MAX_DRAWN_WHOLE:
        return finite
    x, y = x[finite], y[finite]

    n_across, n_up = _GRID_SHAPE
    cells = _bins(x, n_across) * n_up + _bins(y, n_up)
    sizes = np.zeros(len(y)) if areas is None else areas[finite]
    sample = np.random.default_rng(0).choice(len(y), _SAMPLE_SIZE, replace=False)

    kept = [_greatest_in_each(cells, sizes), _ends(x), _ends(y), sample]
    return np.asarray(finite[np.unique(np.concatenate(kept))])


def vertices_to_draw(x: Array, *curves: Array) -> Ints:
    """The positions, in order, that give the outline of curves over n sorted x.

    They are the two ends, and the highest and lowest points of each curve in each stretch of x.
    """
    if len(x) <= 2 * len(curves) * _N_STRETCHES:
        return np.arange(len(x))

    stretches = _bins(x, _N_STRETCHES)
    kept = [np.array([0, len(x) - 1])]
    for y in curves:
        kept += [_greatest_in_each(stretches, y), _greatest_in_each(stretches, -y)]
    return np.unique(np.concatenate(kept))


def thinning_remarks(n_drawn: int, n_rows: int) -> list[str]:
    """What a plot says of its points, if they are a subset."""
    if n_drawn == n_rows:
        return []
    return [f"Points: some of the {n_rows:,} rows, with all that stand apart. Lines use them all"]


def _bins(values: Array, n_bins: int) -> Ints:
    """For each value, which of so many equal parts of their range it is in."""
    shares = (values - values.min()) / (np.ptp(values) or 1.0)
    return np.asarray(np.minimum((n_bins * shares).astype(np.intp), n_bins - 1))


def _greatest_in_each(bins: Ints, values: Array) -> Ints:
    """The position of one greatest value in each bin that has any. A NaN is passed over."""
    greatest = np.full(bins.max() + 1, -np.inf)
    np.fmax.at(greatest, bins, values)
    candidates = np.flatnonzero(values == greatest[bins])

    # Of equals, the one that is written last stays.
    no_row = -1
    positions = np.full(len(greatest), no_row)
    positions[bins[candidates]] = candidates
    return np.asarray(positions[positions != no_row])


def _ends(values: Array) -> Ints:
    """The positions of the least and the greatest values."""
    order = np.argpartition(values, [_N_AT_EACH_END, -_N_AT_EACH_END])
    return np.concatenate([order[:_N_AT_EACH_END], order[-_N_AT_EACH_END:]])
