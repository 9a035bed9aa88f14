"""The working correlations C of the kernels, and their estimates from the residuals.

A working correlation is a guess that serves only to judge a sandwich. No estimate depends on it.
Each is held through a root L, with C = LL', which multiplies m vectors given as an (m, G) array.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.caching import Caching
from hetreg.linalg.cholesky import solve_bands
from hetreg.linalg.norms import norms

MAX_RHO = 0.99
"""An estimated autocorrelation is kept within ± this, so that the series stays stationary."""

# For a random walk of T steps, T·(1 − r) is below this about 19 times in 20, even as residuals.
_UNIT_ROOT_DISTANCE = 20.0
# In a very short series even a mild r is that near to 1. Under this, a correction does its job.
_MIN_UNIT_ROOT_RHO = 0.85

# A correlation below this counts for nothing beside 1.
_NEGLIGIBLE = 1e-16

# Distances that differ by less than this share are equal but for the rounding of coordinates.
_TIE_TOLERANCE = 1e-6
# At this share of the least distance, a range leaves no correlation at all.
_LEAST_RANGE_SHARE = 0.01
# Added to the diagonal, so that C has a root even where rows share a place.
_NUGGET = 1e-8


class Working(Protocol):
    def root_times(self, vectors: Array) -> Array:
        """L times each row."""

    def root_transposed_times(self, vectors: Array) -> Array:
        """L' times each row."""


# In time


@dataclass(frozen=True, eq=False)
class WorkingAR1(Caching):
    """ρ^lag within each series, and 0 between series."""

    rho: float
    gaps: Ints
    """(G,): the steps since the unit before, and 0 for the first of a series."""

    @cached_property
    def span(self) -> int:
        """The steps from the first unit of the longest series to its last."""
        return int(np.add.reduceat(self.gaps, np.flatnonzero(self.gaps == 0)).max())

    @property
    def reach(self) -> int:
        """The lag beyond which the correlation is lost in rounding."""
        if self.rho == 0:
            return 0
        return math.ceil(min(math.log(_NEGLIGIBLE) / math.log(abs(self.rho)), self.span))

    def root_times(self, vectors: Array) -> Array:
        """e_t = φ_t·e_{t−1} + √(1 − φ_t²)·z_t, with φ_t = ρ^gap, and 0 at the start of a series."""
        return solve_bands(self._bands, vectors * self._innovation_sds)

    def root_transposed_times(self, vectors: Array) -> Array:
        return np.asarray(solve_bands(self._bands, vectors, transposed=True) * self._innovation_sds)

    @cached_property
    def _phi(self) -> Array:
        phi = np.where(self.gaps == 0, 0.0, self.rho)
        long_gaps = np.flatnonzero(self.gaps > 1)
        phi[long_gaps] = self.rho ** self.gaps[long_gaps]
        return phi

    @cached_property
    def _innovation_sds(self) -> Array:
        return np.asarray(np.sqrt(1 - self._phi**2))

    @cached_property
    def _bands(self) -> Array:
        """The matrix that has 1 on its diagonal and −φ below, as `solve_bands` takes it."""
        bands = np.zeros((2, len(self.gaps)), order="F")
        bands[0] = 1.0
        bands[1, :-1] = -self._phi[1:]
        return bands


class Persistence(NamedTuple):
    """How strongly each of T residuals follows the one before."""

    r: float
    """Their autocorrelation."""
    corrected: float
    """The same, corrected for its bias."""
    lag: float
    """The mean steps between the two of a pair. It is 1 unless most gaps are longer."""
    n_units: int
    """T."""

    @property
    def rho(self) -> float:
        """The working correlation over one step."""
        kept = min(max(self.corrected, -MAX_RHO), MAX_RHO)
        if self.lag == 1:
            return kept
        return float(max(kept, 0.0) ** (1 / self.lag))

    @property
    def is_near_unit_root(self) -> bool:
        """Whether the data can hardly tell the errors from a random walk, or ρ had to be cut."""
        if self.corrected > MAX_RHO:
            return True
        is_close = self.n_units * (1 - self.r) < _UNIT_ROOT_DISTANCE
        return is_close and self.corrected > _MIN_UNIT_ROOT_RHO


def persistence(resid: Array, gaps: Ints, n_params: int) -> Persistence:
    """From the T residuals of a regression with k parameters, in order of time.

    Their autocorrelation r is too low, by about (k + (k + 2)·r)/T, and that is added back. Beside
    an effect for each series, k/T is 1 over a series' length, and this is Nickell's (1981) bias.
    """
    n = len(resid)
    is_pair, lag = _near_pairs(gaps[1:])
    n_pairs = np.count_nonzero(is_pair)
    sum_of_squares = resid @ resid
    if n_pairs == 0 or sum_of_squares == 0:
        return Persistence(r=0.0, corrected=0.0, lag=1.0, n_units=n)

    # Gaps and the ends of series leave fewer than T − 1 pairs, which must not shrink r.
    sum_of_products = np.where(is_pair, resid[1:], 0.0) @ resid[:-1]
    r = float(sum_of_products / sum_of_squares) * (n - 1) / n_pairs

    corrected = r + (n_params + (n_params + 2) * r) / n
    return Persistence(r, corrected, lag, n)


def _near_pairs(gaps: Ints) -> tuple[Mask, float]:
    """Which gaps are one step, or if most are longer, up to the median; and their mean length."""
    is_within_series = gaps > 0
    is_one_step = gaps == 1
    if 2 * np.count_nonzero(is_one_step) >= np.count_nonzero(is_within_series):
        return is_one_step, 1.0

    is_near = is_within_series & (gaps <= np.median(gaps[is_within_series]))
    return is_near, float(gaps[is_near].mean())


# In space


@dataclass(frozen=True, eq=False)
class WorkingSpatial(Caching):
    """exp(−distance/range)."""

    matrix: Array
    """(G, G): C."""

    def root_times(self, vectors: Array) -> Array:
        return np.asarray(vectors @ self._root.T)

    def root_transposed_times(self, vectors: Array) -> Array:
        return np.asarray(vectors @ self._root)

    @cached_property
    def _root(self) -> Array:
        return np.linalg.cholesky(self.matrix + _NUGGET * np.eye(len(self.matrix)))


def working_spatial(resid: Array, distances: Array) -> WorkingSpatial:
    """The exponential correlation that gives nearest neighbours the correlation of the residuals.

    Residuals have lost their mean. So if C is c_near between nearest neighbours and c_all between
    all pairs, on average, then neighbours' residuals correlate by (c_near − c_all)/(1 − c_all).
    The range solves that, and is at most the longest of the (G, G) distances.
    """
    from scipy.optimize import brentq
    from scipy.spatial.distance import squareform

    to_other_places = np.where(distances > 0, distances, np.inf)
    near_distances = to_other_places.min(axis=1)
    between_pairs = squareform(distances, checks=False)
    n_units = len(resid)

    # On a grid several neighbours are equally near, and their residuals are averaged.
    is_nearest = to_other_places <= (near_distances * (1 + _TIE_TOLERANCE))[:, None]
    centred = resid - resid.mean()
    if (norm := float(norms(centred))) > 0:
        centred /= norm
    observed = float(centred @ (is_nearest @ centred / is_nearest.sum(axis=1)))

    def excess(log_range: float) -> float:
        near = np.exp(-near_distances / math.exp(log_range)).mean()
        off_diagonal = 2 * np.exp(between_pairs / -math.exp(log_range)).sum()
        overall = (n_units + off_diagonal) / n_units**2
        return float((near - overall) / (1 - overall) - observed)

    shortest = math.log(_LEAST_RANGE_SHARE * near_distances.min())
    longest = math.log(distances.max())
    if excess(shortest) >= -_TIE_TOLERANCE:  # as with two places, where every range fits
        log_range = shortest
    elif excess(longest) <= 0:
        log_range = longest
    else:
        log_range = brentq(excess, shortest, longest)

    # Smaller correlations count for nothing, and their products underflow, which is very slow.
    matrix = np.exp(-np.minimum(distances / math.exp(log_range), -math.log(_NEGLIGIBLE)))
    return WorkingSpatial(matrix)
