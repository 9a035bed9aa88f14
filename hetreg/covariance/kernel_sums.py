"""The meat of a HAC covariance: Σ_s Σ_t K((s − t)/b)·u_s u_t', over scores u at times s and t.

K is a kernel and b its bandwidth. Times are whole steps, and may have gaps. The *reach* is the
largest number of steps between two rows whose weight is not 0.

`sum_by_pairs` is the formula as it is written, and its time grows with the reach. Two faster routes
give the same sum: `sum_by_convolution` for a long reach, and `sum_by_windows` for Bartlett's
kernel.
"""

from __future__ import annotations

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.covariance.kernels import KernelName, kernel_reach, kernel_weights
from hetreg.limits import check_memory, check_work
from hetreg.linalg.blocks import block_rows, slices
from hetreg.linalg.products import gram

SLOW_STEP_COST = 500.0
"""A kernel's value, or a step of an FFT, takes about as long as this many of a matrix product."""

SPARSE_STEPS_PER_ROW = 20
"""With more steps of time than this for each row, a grid of every step is nearly all gaps. Only
then can the work far exceed what the size of the data suggests, so only then is it limited."""

# Up to this reach, a product for each lag is cheaper than a convolution.
_SHORT_REACH = 8

# Windows visit every step of time, so they pay only with fewer steps than this for each row.
_WINDOW_STEPS_PER_ROW = 3

# A convolution holds about this many arrays as long as its grid.
_GRID_COPIES = 6

# Neighbouring blocks of steps overlap by one window. At this many windows a block, that is cheap.
_WINDOWS_PER_BLOCK = 4


def kernel_sum(scores: Array, gaps: Ints, kernel: KernelName, bandwidth: float, span: int) -> Array:
    """(k, k): Σ_s Σ_t K((s − t)/b)·u_s u_t', by whichever route is fastest.

    Parameters
    ----------
    scores : (k, n)
        The scores u, in order of time.
    gaps : (n,)
        The steps from the row before to each row, and 0 for the first.
    span
        Rows more than this many steps apart have no weight, whatever the kernel. That keeps apart
        the series of a panel, when they are laid end to end.
    """
    k, n = scores.shape
    reach = _reach(gaps, kernel, bandwidth, span)

    # Shortening the gaps that no pair reaches across changes no weight.
    times = np.cumsum(np.minimum(gaps, reach + 1))

    # With one lag, a single product is cheaper than windows.
    is_whole_bartlett = kernel == "bartlett" and bandwidth == reach + 1
    if is_whole_bartlett and reach > 1 and times[-1] + reach < _WINDOW_STEPS_PER_ROW * n:
        return sum_by_windows(scores, times, width=reach + 1)

    grid_length = int(times[-1]) + 2 * reach
    max_offset = _max_offset(times, reach)
    cost_of_pairs = n * max_offset * (SLOW_STEP_COST + k * k)
    cost_of_grid = grid_length * SLOW_STEP_COST * k

    what = "This HAC, whose times lie so far apart,"
    advice = "Use fewer lags or a coarser time."
    if grid_length > SPARSE_STEPS_PER_ROW * n:
        check_work(min(cost_of_pairs, cost_of_grid), what, advice)

    grid_pays = grid_length < SPARSE_STEPS_PER_ROW * n or cost_of_grid < cost_of_pairs
    if reach > _SHORT_REACH and grid_pays:
        check_memory(_GRID_COPIES * grid_length, what, advice)
        return sum_by_convolution(scores, times, kernel, bandwidth, reach)
    return sum_by_pairs(scores, times, kernel, bandwidth, reach)


def sum_by_pairs(
    scores: Array, times: Ints, kernel: KernelName, bandwidth: float, reach: int
) -> Array:
    """The sum as Γ + Γ', where Γ = ½·Σ u_t u_t' + Σ_{s > t} K((s − t)/b)·u_s u_t'.

    `scores` is (k, n), at the increasing `times` (n,). Each round pairs every row with the one that
    is `offset` places later.
    """
    k, n = scores.shape
    half_sum = scores @ scores.T / 2

    for offset in range(1, _max_offset(times, reach) + 1):
        lags = times[offset:] - times[:-offset]
        weights = kernel_weights(kernel, lags / bandwidth)
        weights[lags > reach] = 0.0

        earlier, later = scores[:, :-offset], scores[:, offset:]
        for block in slices(n - offset, block_rows(k)):
            half_sum += (later[:, block] * weights[block]) @ earlier[:, block].T
    return np.asarray(half_sum + half_sum.T)


def sum_by_convolution(
    scores: Array, times: Ints, kernel: KernelName, bandwidth: float, reach: int
) -> Array:
    """A faster `sum_by_pairs` for a long reach: Σ_s u_s v_s', with v_s = Σ_t K((s − t)/b)·u_t.

    v is the convolution of the kernel with the scores, on a grid of every step that is 0 in gaps.
    """
    from scipy.signal import oaconvolve

    k = len(scores)
    lags = np.arange(-reach, reach + 1)
    weights = kernel_weights(kernel, np.abs(lags) / bandwidth)

    grid = np.zeros(times[-1] + 1)
    meat = np.empty((k, k))
    for j in range(k):
        grid[times] = scores[j]
        meat[j] = scores @ oaconvolve(grid, weights)[times + reach]
    return np.asarray((meat + meat.T) / 2)


def sum_by_windows(scores: Array, times: Ints, width: int) -> Array:
    """A faster `sum_by_pairs` for Bartlett's kernel, with a whole bandwidth b = `width`.

    Of all the windows of b consecutive steps, b − j hold both of two rows that are j steps apart,
    and their weight is (b − j)/b. So the sum is Σ w w'/b, where w sums the scores in a window.
    """
    k = len(scores)
    n_windows = int(times[-1]) + width
    block_size = max(block_rows(k), _WINDOWS_PER_BLOCK * width)
    buffers = np.empty((2, k, min(block_size, n_windows) + width - 1))

    meat = np.zeros((k, k))
    for window_ends in slices(n_windows, block_size):
        first_step = window_ends.start - width + 1
        grid = _scores_on_grid(scores, times, first_step, window_ends.stop)
        meat += gram(_window_sums(grid, width, buffers))
    return meat / width


def _scores_on_grid(scores: Array, times: Ints, start: int, stop: int) -> Array:
    """(k, stop − start): the score at each step, or 0. With no gap there, it is a view."""
    first_row, end_row = np.searchsorted(times, [start, stop])
    if end_row - first_row == stop - start:
        return scores[:, first_row:end_row]

    grid = np.zeros((len(scores), stop - start))
    grid[:, times[first_row:end_row] - start] = scores[:, first_row:end_row]
    return grid


def _window_sums(grid: Array, width: int, buffers: Array) -> Array:
    """(k, m − width + 1): the sum of each `width` consecutive columns of a (k, m) grid.

    Each binary digit of the width doubles the window, and a 1 adds a further step. Unlike the
    differences of a running total, this loses no digits to a large score elsewhere. The rounds
    write to the two `buffers` in turn.
    """
    out, spare = buffers
    sums = grid
    window = 1

    digits_after_the_first = f"{width:b}"[1:]
    for digit in digits_after_the_first:
        n_sums = sums.shape[1] - window
        sums = np.add(sums[:, :n_sums], sums[:, window:], out=out[:, :n_sums])
        window *= 2

        if digit == "1":
            sums = sums[:, :-1]
            sums += grid[:, window:]
            window += 1
        out, spare = spare, out
    return sums


def _reach(gaps: Ints, kernel: KernelName, bandwidth: float, span: int) -> int:
    """The most steps that can lie between two rows whose weight is not 0."""
    reach = kernel_reach(kernel, bandwidth, span)

    # No pair reaches across a longer gap, so the kernel ends with the longest stretch between them.
    starts_stretch = gaps > reach
    starts_stretch[0] = True
    gaps_within = np.where(starts_stretch, 0, gaps)
    stretch_spans = np.add.reduceat(gaps_within, np.flatnonzero(starts_stretch))
    return int(min(reach, stretch_spans.max()))


def _max_offset(times: Ints, reach: int) -> int:
    """The most later rows that any row has within `reach` steps."""
    ends = np.searchsorted(times, times + reach, "right")
    ends -= np.arange(len(times))
    return int(ends.max()) - 1
