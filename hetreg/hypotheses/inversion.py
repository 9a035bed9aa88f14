"""The confidence interval of a wild or permutation test: the null values that it does not reject.

The *gap* d is the estimate less its value under the null, and V is the estimate's variance. Each
replicate has an estimate*(d) that is linear in d, and a variance*(d) that is quadratic. It is
*extreme* at d if |estimate*(d)/d| ≥ √(variance*(d)/V), and the p-value is the share that are. A gap
is *accepted* if its p-value is above α.

An end of the interval is found by scanning a grid of gaps, and then ever finer grids about the last
accepted one. Over a short range most replicates are extreme throughout or nowhere, so `narrowed`
counts those once and sets them aside. That is only for speed, and pays with many replicates.
A test holds its p-values equal to those from every replicate.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.hypotheses.null_distribution import (
    ABSOLUTE_TIE_TOLERANCE,
    BLOCK_CELLS,
    NullDistribution,
    ReplicatePolynomials,
)

# The first grid, in standard errors: 0, and then from 1/16 to 65,536 with four steps to a doubling.
# If the last is still accepted, the interval is taken as unbounded.
_SCAN = np.append(0, 2 ** np.arange(-4, 16.1, 0.25))

# So many replicates are cheap to scan in full, and place the end to about one step of that grid.
_PILOT_REPS = 1_500

# Each finer grid cuts the last step into this many, until a step is this share of the gap.
_SUBDIVISIONS = 16
_RELATIVE_PRECISION = 1e-12

# A grid is scanned in full if it has so few pairs of a gap and a replicate, or so few gaps, that
# narrowing would save nothing.
_MAX_CELLS_TO_SCAN = 8 * BLOCK_CELLS
_MAX_GAPS_TO_SCAN = 3

# A longer grid is split after the first eighth or so. It starts just inside the pilot's end, so the
# outer part is usually rejected whole, by one narrowing.
_SPLIT_DIVISOR = 8


def outermost_accepted_gap(null: NullDistribution, side: int, alpha: float) -> float:
    """The accepted gap that is furthest from 0, on the `side` +1 or −1. It may be infinite."""
    # The p-value need not fall steadily, so a wide scan finds its last crossing of α first.
    std_error = math.sqrt(null.observed_variance)
    grid = side * std_error * _SCAN
    null, last = _scan_from_pilot(null, grid, alpha)
    if last == len(grid) - 1:
        return side * math.inf

    accepted, rejected = grid[last], grid[last + 1]
    while abs(rejected - accepted) > _RELATIVE_PRECISION * max(abs(accepted), std_error):
        null = narrowed(null, accepted, rejected)
        grid = np.linspace(accepted, rejected, _SUBDIVISIONS + 1)
        last = _last_accepted(null, grid[:-1], alpha) or 0
        accepted, rejected = grid[last], grid[last + 1]
    return float(accepted)


class _Scan(NamedTuple):
    null: NullDistribution
    """It is valid from the last accepted gap outwards."""
    last_accepted: int
    """A position in the grid. It is 0 if every gap is rejected."""


def _scan_from_pilot(null: NullDistribution, grid: Array, alpha: float) -> _Scan:
    """Scan the grid, starting where the first replicates put the end of the interval."""
    pilot = replace(null, replicates=null.replicates.take(slice(_PILOT_REPS)))
    last_in_pilot = _last_accepted(pilot, grid, alpha) or 0
    start = max(last_in_pilot - 1, 0)

    from_start = narrowed(null, grid[start], grid[-1])
    last = _last_accepted(from_start, grid[start:], alpha)
    if last is not None:
        return _Scan(from_start, start + last)

    # The pilot overshot, as the first replicates of an enumeration may.
    return _Scan(null, _last_accepted(null, grid, alpha) or 0)


def _last_accepted(null: NullDistribution, grid: Array, alpha: float) -> int | None:
    """The position of the last accepted gap in a grid that runs outwards, or None if none is."""
    n_undecided = null.replicates.n_reps
    largest_p_value = null.p_value_of_count(n_undecided)
    if largest_p_value <= alpha:
        return None

    if len(grid) <= _MAX_GAPS_TO_SCAN or len(grid) * n_undecided <= _MAX_CELLS_TO_SCAN:
        accepted = np.flatnonzero(null.p_values(grid) > alpha)
        return int(accepted[-1]) if len(accepted) else None

    split = max(len(grid) // _SPLIT_DIVISOR, 2)
    last = _last_accepted(narrowed(null, grid[split], grid[-1]), grid[split:], alpha)
    if last is not None:
        return split + last
    return _last_accepted(null, grid[:split], alpha)


def narrowed(null: NullDistribution, inner: float, outer: float) -> NullDistribution:
    """A distribution with the same p-values for the gaps from `inner` to `outer`, on one side of 0.

    It keeps only the replicates that may be extreme in one part of that range and not in another.
    """
    if null.replicates.n_reps == 0:
        return null

    n_always, n_never = null.n_always_extreme, null.n_never_extreme
    undecided = []
    for block in null.replicates.blocks(BLOCK_CELLS // 2):  # each is evaluated at two gaps
        is_always, is_never = _extreme_always_and_never(null, block, inner, outer)
        n_always += int(np.count_nonzero(is_always))
        n_never += int(np.count_nonzero(is_never))
        undecided.append(block.take(np.flatnonzero(~(is_always | is_never))))

    return replace(
        null,
        replicates=ReplicatePolynomials.concatenate(undecided),
        n_always_extreme=n_always,
        n_never_extreme=n_never,
    )


def _extreme_always_and_never(
    null: NullDistribution, block: ReplicatePolynomials, inner: float, outer: float
) -> tuple[Mask, Mask]:
    """Which replicates are sure to be extreme throughout a range of gaps, and which nowhere in it.

    On one side of 0, estimate*(d)/d is monotone. So its size is greatest at an end of the range,
    and least at an end unless it changes sign. variance*(d) is a convex parabola, so it is greatest
    at an end, and least at its vertex or at the end nearest to that.
    """
    ends = np.array([[inner], [outer]])

    # A gap of 0 or a flat parabola may give NaN, which compares as False and so decides nothing.
    with np.errstate(all="ignore"):
        estimates = block.estimates(ends)
        keeps_sign = estimates[0] * estimates[1] > 0
        estimate_ratios = np.abs(estimates) * np.abs(1 / ends)

        highest_threshold = null.std_error_ratios(block.variances(ends).max(axis=0))
        is_always = keeps_sign & (estimate_ratios.min(axis=0) >= highest_threshold)

        vertex = -block.variance_cross / block.variance_quadratic
        vertex = np.fmin(np.fmax(vertex, ends.min()), ends.max())  # a NaN becomes an end
        lowest_threshold = null.std_error_ratios(block.variances(vertex))
        lowest_threshold -= ABSOLUTE_TIE_TOLERANCE / np.abs(ends[0])
        is_never = (estimate_ratios.max(axis=0) < lowest_threshold) & ~is_always

    return is_always, is_never
