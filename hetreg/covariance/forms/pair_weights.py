"""The pair weights P of a kernel over G units, as something that multiplies vectors.

P is G×G, and is formed only when G is small. Every `times` takes m vectors as an (m, G) array.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.caching import Caching
from hetreg.covariance.forms.form import PASS_COST, WORK_NAME
from hetreg.covariance.forms.working import WorkingAR1, WorkingSpatial
from hetreg.covariance.kernels import KernelName, kernel_reach, kernel_weights
from hetreg.limits import MAX_WORKING_UNITS, check_count

# For each step of its grid, a convolution takes about as long as this many steps of a product for
# each lag, but by Fourier transforms no longer than this.
_COST_PER_LAG = 15.0
_TRANSFORM_COST = 8 * PASS_COST

# Up to this reach, a convolution is faster term by term than by Fourier transforms.
_SHORT_REACH = 48

# With more steps than this for each unit, a grid of every step is too empty to be worth its memory.
_MAX_STEPS_PER_UNIT = 50


class PairWeights(Protocol):
    def times(self, vectors: Array) -> Array:
        """P times each row."""

    def control(self) -> Control:
        """Weights that are the same as these or near them, and have an exact expectation."""


class Control(PairWeights, Protocol):
    def damped(self) -> PairWeights:
        """The weights P_gh·C_gh, for the working correlation C."""


@dataclass(frozen=True, eq=False)
class LagWeights(Caching):
    """Weights that depend only on the steps of time between two units."""

    working: WorkingAR1
    """Its gaps say where the units are. Units of different series have the weight 0."""
    weight_of_lag: Callable[[Ints], Array]
    reach: int
    """The longest lag whose weight is not 0."""

    def cost(self) -> float:
        """The steps that `times` takes for one vector. It refuses what is out of reach."""
        if not self._uses_matrix:
            return _cost_on_grid(self._n_steps, self.reach)

        _check_matrix_size(len(self._times))
        return float(len(self._times)) ** 2

    def times(self, vectors: Array) -> Array:
        if self._uses_matrix:
            return np.asarray(vectors @ self._matrix)

        if self._n_steps == len(self._times):
            return _convolve(vectors, self._taps)

        grid = np.zeros((len(vectors), self._n_steps))
        grid[:, self._times] = vectors
        return _convolve(grid, self._taps)[:, self._times]

    def control(self) -> LagWeights:
        return self

    def damped(self) -> LagWeights:
        def weight_of_lag(lags: Ints) -> Array:
            return self.weight_of_lag(lags) * self.working.rho**lags

        reach = min(self.reach, self.working.reach)
        return replace(self, weight_of_lag=weight_of_lag, reach=reach)

    @cached_property
    def _times(self) -> Ints:
        """One clock for all the series. A gap that no pair reaches across is just too long."""
        gaps = self.working.gaps
        too_long = self.reach + 1
        steps = np.where(gaps == 0, too_long, np.minimum(gaps, too_long))
        return np.asarray(np.cumsum(steps) - too_long)

    @property
    def _n_steps(self) -> int:
        return int(self._times[-1]) + 1

    @property
    def _uses_matrix(self) -> bool:
        return _is_matrix_better(len(self._times), self._n_steps, self.reach)

    @cached_property
    def _matrix(self) -> Array:
        _check_matrix_size(len(self._times))
        lags = np.abs(self._times[:, None] - self._times)
        is_within_reach = lags <= self.reach

        matrix = np.zeros(lags.shape)
        matrix[is_within_reach] = self.weight_of_lag(lags[is_within_reach])
        return matrix

    @cached_property
    def _taps(self) -> Array:
        return self.weight_of_lag(np.abs(np.arange(-self.reach, self.reach + 1)))


@dataclass(frozen=True)
class LagKernel:
    """The pair weights of HAC and Driscoll–Kraay: factor·K(lag/bandwidth)."""

    kernel: KernelName
    bandwidth: float
    factor: float

    def by_lag(self, span: int) -> LagKernel:
        return self

    def on(self, working: WorkingAR1) -> LagWeights:
        reach = kernel_reach(self.kernel, self.bandwidth, working.span)
        return LagWeights(working, self._weight_of_lag, reach)

    def _weight_of_lag(self, lags: Ints) -> Array:
        return self.factor * kernel_weights(self.kernel, lags / self.bandwidth)


@dataclass(frozen=True)
class Cosines:
    """The pair weights of EWC: (2/ν)·Σ_j cos(πj(s + ½)/T)·cos(πj(t + ½)/T), for j = 1…ν."""

    nu: int

    def by_lag(self, span: int) -> LagKernel:
        """A kernel with the same df and about the same bias, on a series of `span` steps."""
        return LagKernel("quadratic-spectral", bandwidth=(span + 1) / self.nu, factor=1.0)

    def on(self, working: WorkingAR1) -> CosineWeights:
        return CosineWeights(working, self.nu)


@dataclass(frozen=True, eq=False)
class CosineWeights(Caching):
    """`Cosines`, on the times of one series, which count from 0 to T − 1."""

    working: WorkingAR1
    nu: int

    def cost(self) -> float:
        return self.control().cost()

    def times(self, vectors: Array) -> Array:
        from scipy.fft import dct, idct

        n_periods = self.working.span + 1
        if _is_matrix_better(len(self._times), n_periods, reach=self.working.span):
            return np.asarray(vectors @ self._cosines @ self._cosines.T * (2 / self.nu))

        # The cosines are orthogonal, so P is T/ν times the projection on the first ν of them.
        grid = np.zeros((len(vectors), n_periods))
        grid[:, self._times] = vectors
        spectrum = dct(grid, overwrite_x=True)
        spectrum[:, 0] = 0.0
        spectrum[:, self.nu + 1 :] = 0.0
        return np.asarray(idct(spectrum, overwrite_x=True)[:, self._times] * (n_periods / self.nu))

    def control(self) -> LagWeights:
        """A product of two cosines has a part in s − t, and one that counts only near the ends."""
        return LagWeights(self.working, self._mean_cosine, reach=self.working.span)

    def _mean_cosine(self, lags: Ints) -> Array:
        """(1/ν)·Σ_j cos(πj·lag/T), by Dirichlet's formula."""
        n_periods = self.working.span + 1
        n_terms = 2 * self.nu + 1
        half_turns = lags / (2 * n_periods)

        dirichlet = n_terms * np.sinc(n_terms * half_turns) / np.sinc(half_turns)
        return np.asarray((dirichlet - 1) / (2 * self.nu))

    @cached_property
    def _times(self) -> Ints:
        return np.cumsum(self.working.gaps)

    @cached_property
    def _cosines(self) -> Array:
        frequencies = np.arange(1, self.nu + 1) * (math.pi / (self.working.span + 1))
        return np.asarray(np.cos(np.outer(self._times + 0.5, frequencies)))


@dataclass(frozen=True, eq=False)
class DistanceWeights:
    """Weights between places, held as the whole matrix."""

    working: WorkingSpatial
    matrix: Array

    def times(self, vectors: Array) -> Array:
        return np.asarray(vectors @ self.matrix)

    def control(self) -> DistanceWeights:
        return self

    def damped(self) -> DistanceWeights:
        return replace(self, matrix=self.matrix * self.working.matrix)


def _is_matrix_better(n_units: int, n_steps: int, reach: int) -> bool:
    """Whether to form the weights, and not to lay the units on a grid of `n_steps`."""
    if n_steps > _MAX_STEPS_PER_UNIT * n_units:
        return True
    return n_units <= MAX_WORKING_UNITS and n_units**2 <= _cost_on_grid(n_steps, reach)


def _cost_on_grid(n_steps: int, reach: int) -> float:
    return n_steps * min(PASS_COST + _COST_PER_LAG * reach, _TRANSFORM_COST)


def _check_matrix_size(n_units: int) -> None:
    what = f"{WORK_NAME} need a matrix where times lie so far apart. The number of times"
    check_count(n_units, MAX_WORKING_UNITS, what, "Use a coarser time.")


def _convolve(grid: Array, taps: Array) -> Array:
    """Each row of `grid`, convolved with an odd number of symmetric taps, and 0 past its ends."""
    if len(taps) <= 2 * _SHORT_REACH + 1:
        from scipy.ndimage import convolve1d

        return np.asarray(convolve1d(grid, taps, axis=1, mode="constant"))

    from scipy.signal import oaconvolve

    reach = len(taps) // 2
    return np.asarray(oaconvolve(grid, taps[None], axes=1)[:, reach : reach + grid.shape[1]])
