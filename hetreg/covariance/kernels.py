"""Kernels, and sums of the products of scores that they weight."""

from __future__ import annotations

import math

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.errors import HetregError, count_of
from hetreg.limits import check_memory, check_work
from hetreg.linalg.blocks import block_rows, gram, slices

# The quadratic-spectral kernel never ends. Past this many bandwidths it is below 1e-7.
REACH = {"bartlett": 1.0, "parzen": 1.0, "quadratic-spectral": 1453.0}
SQUARED_AREA = {"bartlett": 2 / 3, "parzen": 151 / 280, "quadratic-spectral": 1.0}


def _kernel(name: str, u: Array) -> Array:
    if name == "bartlett":
        return np.asarray(np.maximum(1 - u, 0))
    if name == "parzen":
        return np.asarray(np.where(u <= 0.5, 1 - 6 * u**2 * (1 - u), 2 * np.maximum(1 - u, 0) ** 3))
    angle = 1.2 * np.pi * u
    wide = np.maximum(angle, 1e-2)  # nearer 0 the difference cancels, and a series is exact
    exact = 3 * (np.sin(wide) / wide - np.cos(wide)) / wide**2
    return np.where(angle < 1e-2, 1 - angle**2 / 10 + angle**4 / 280, exact)


def panel_lags(periods: int) -> int:
    """⌊T^¼⌋."""
    return math.isqrt(math.isqrt(periods))


def check_lags(lags: int, span: int) -> None:
    if lags > span:
        raise HetregError(
            f"lags={lags:,} is longer than the series, which spans {span:,} steps. Use far fewer "
            "lags, or leave lags out."
        )


def describe_kernel(kernel: str, bandwidth: float, automatic: bool) -> str:
    reach = (
        count_of(round(bandwidth) - 1, "lag")
        if kernel == "bartlett"
        else f"bandwidth {bandwidth:.4g}"
    )
    return f"{kernel} kernel, {reach}" + " (automatic)" * automatic


def pieces(lengths: Ints, kernel: str, bandwidth: float) -> float:
    """How many independent sums the kernel leaves of series that span these many steps."""
    each = (lengths + 1) / (bandwidth * SQUARED_AREA[kernel])
    return float(np.maximum(each, 1).sum())


def smoothed(scores: Array, gaps: Ints, kernel: str, bandwidth: float, span: int) -> Array:
    """Σ_s Σ_t K((s − t)/b) u_s u_t', over the pairs at most `span` steps apart."""
    reach = min(math.ceil(REACH[kernel] * bandwidth) - 1, span)
    # No pair reaches across a longer gap, so the kernel ends with the longest stretch between them.
    cuts = gaps > reach
    cuts[0] = True
    reach = int(min(reach, np.add.reduceat(gaps * ~cuts, np.flatnonzero(cuts)).max()))
    clock = np.cumsum(np.minimum(gaps, reach + 1))
    k, n = scores.shape
    if kernel == "bartlett" and reach + 1 == bandwidth > 2 and clock[-1] + reach < 3 * n:
        return _by_windows(scores, clock, reach + 1)
    # The cost of summing the pairs of rows, and that of convolving on a grid of every step. A
    # kernel's value, or a step of an FFT, takes about as long as 500 steps of a matrix product.
    length = int(clock[-1]) + 2 * reach
    offsets = int((np.searchsorted(clock, clock + reach, "right") - np.arange(n)).max()) - 1
    by_pairs, by_grid = n * offsets * (500.0 + k * k), length * 500.0 * k
    what, advice = "This HAC, whose times lie so far apart,", "Use fewer lags or a coarser time."
    check_work(min(by_pairs, by_grid) * (length > 20 * n), what, advice)
    if reach > 8 and (length < 20 * n or by_grid < by_pairs):
        check_memory(6 * length, what, advice)
        from scipy.signal import oaconvolve

        weights = _kernel(kernel, np.abs(np.arange(-reach, reach + 1)) / bandwidth)
        grid, meat = np.zeros(clock[-1] + 1), np.empty((len(scores),) * 2)
        for row, score in zip(meat, scores, strict=True):
            grid[clock] = score
            row[:] = scores @ oaconvolve(grid, weights)[clock + reach]
        return np.asarray((meat + meat.T) / 2)
    meat = scores @ scores.T / 2
    for offset in range(1, offsets + 1):
        apart = clock[offset:] - clock[:-offset]
        weights = _kernel(kernel, apart / bandwidth) * (apart <= reach)
        for rows in slices(n - offset, block_rows(len(scores))):
            meat += (scores[:, offset:][:, rows] * weights[rows]) @ scores[:, rows].T
    return np.asarray(meat + meat.T)


def _by_windows(scores: Array, clock: Ints, width: int) -> Array:
    """Bartlett's weight of a pair is the share of the windows of `width` steps that hold both."""
    k, size = len(scores), max(block_rows(len(scores)), 4 * width)
    meat, buffers = np.zeros((k, k)), np.empty((2, k, min(size, clock[-1] + width) + width - 1))
    for ends in slices(int(clock[-1]) + width, size):
        start, steps = ends.start - width + 1, ends.stop - ends.start + width - 1
        first, last = np.searchsorted(clock, [start, ends.stop])
        grid = scores[:, first:last]
        if last - first < steps:
            grid = np.zeros((k, steps))
            grid[:, clock[first:last] - start] = scores[:, first:last]
        meat += gram(_window_sums(grid, width, buffers))
    return meat / width


def _window_sums(grid: Array, width: int, buffers: Array) -> Array:
    """By doubling the window, which unlike a running total loses no digits to a large score."""
    sums, held, (out, spare) = grid, 1, buffers
    for digit in f"{width:b}"[1:]:
        size = sums.shape[1] - held
        sums, held = np.add(sums[:, :size], sums[:, held:], out=out[:, :size]), 2 * held
        if digit == "1":
            sums = sums[:, :-1]
            sums += grid[:, held:]
            held += 1
        out, spare = spare, out
    return sums
