"""Exact whitening of an ARMA process by its Cholesky factor, in time proportional to the rows.

The ARMA(p, q) process, scaled to unit variance, is

    x_t = φ_1·x_{t−1} + … + φ_p·x_{t−p} + σ·(ε_t + θ_1·ε_{t−1} + … + θ_q·ε_{t−q})

Its state-space form has a state a_t of m = max(p, q + 1) entries, of which x_t is the first:

    a_t = F·a_{t−1} + g·ε_t

F has φ in its first column and ones just above its diagonal, and g = σ·(1, θ_1, …, θ_q, 0, …).
The state's stationary covariance P solves P = FPF' + gg', and the autocorrelation at lag h is
ρ_h = (F^h·P)[0, 0].

Evenly spaced rows are whitened by a banded Cholesky factor. Gaps in time destroy the bands, and
need the Kalman filter. Data are held transposed, with one column of n rows in each row of an array.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.linalg.cholesky import cholesky_of_bands, logdet_from_pivots, solve_bands
from hetreg.linalg.groups import positions_within
from hetreg.linalg.kalman import kalman_decorrelation, times_correlation
from hetreg.linalg.whitening import Multipliable

# The series for P has converged once F^j is this small, for what remains is of its square's size.
_NEGLIGIBLE_POWER = 1e-9
# So many doublings sum 2^45 terms, which is enough for a root 1e-12 from the unit circle.
_MAX_DOUBLINGS = 45


class _StateSpace(NamedTuple):
    transition: Array
    """(m, m): F."""
    loadings: Array
    """(q + 1,): the entries of g before its zeros."""
    covariance: Array
    """(m, m): P, with P[0, 0] = 1."""

    def autocorrelation(self, lag: int) -> float:
        return float((np.linalg.matrix_power(self.transition, lag) @ self.covariance)[0, 0])


def arma_decorrelation(ar: Array, ma: Array, gaps: Ints, order: Ints | None) -> Multipliable:
    """L⁻¹ and log |C|, for C = LL' the correlation matrix of one or more independent series.

    Raises LinAlgError if the process is not stationary, or C is singular.

    Parameters
    ----------
    ar, ma : (p,), (q,)
        φ and θ.
    gaps : (n,)
        For each row in time order, the steps since the row before, or 0 where a series starts.
    order : (n,)
        The rows of the data in time order, or None if they are in it already.
    """
    model = _state_space(ar, ma)
    if gaps.max() > 1:
        return kalman_decorrelation(model.transition, model.covariance, gaps, order)
    return _banded_decorrelation(ar, model, gaps, order)


def _state_space(ar: Array, ma: Array) -> _StateSpace:
    p, q = len(ar), len(ma)
    m = max(p, q + 1)
    transition = np.eye(m, k=1)
    transition[:p, 0] = ar
    loadings = np.zeros(m)
    loadings[0] = 1.0
    loadings[1 : q + 1] = ma

    covariance = _stationary_covariance(transition, loadings)
    variance = covariance[0, 0]
    return _StateSpace(transition, loadings[: q + 1] / np.sqrt(variance), covariance / variance)


def _stationary_covariance(transition: Array, loadings: Array) -> Array:
    """P = Σ_j F^j·gg'·F'^j, by the doubling algorithm: each step doubles the number of terms."""
    covariance = np.outer(loadings, loadings)
    power = transition
    for _ in range(_MAX_DOUBLINGS):
        covariance = covariance + power @ covariance @ power.T
        power = power @ power
        if np.abs(power).max() < _NEGLIGIBLE_POWER:
            return np.asarray(covariance)
    raise np.linalg.LinAlgError("not stationary")


def _banded_decorrelation(
    ar: Array, model: _StateSpace, gaps: Ints, order: Ints | None
) -> Multipliable:
    """Whiten evenly spaced rows, by first transforming them to have a banded covariance.

    Let z_t = x_t in the first p rows of a series, and z_t = x_t − Σ φ_i·x_{t−i} after them, which
    is a moving average. That transformation is lower triangular with a unit diagonal. So whitening
    z by its Cholesky factor does the same to x, and the determinant is unchanged.
    """
    series = np.cumsum(gaps == 0)
    position = positions_within(series)
    lower = cholesky_of_bands(_filtered_covariance(ar, model, position))

    is_filtered = position >= len(ar)
    return Multipliable(
        apply=partial(_filter_and_whiten, ar, is_filtered, lower),
        logdet=logdet_from_pivots(lower[0]),
        order=order,
        apply_transposed=partial(_filter_and_whiten_transposed, ar, is_filtered, lower),
        times_correlation=partial(times_correlation, model.transition, model.covariance, gaps),
    )


def _filtered_covariance(ar: Array, model: _StateSpace, position: Ints) -> Array:
    """The bands of the covariance of z, as ``bands[h, t] = Cov(z_{t+h}, z_t)``.

    `position` is each row's place in its series, from 0. For two rows of one series, it is

        ρ_h                       if neither is filtered
        ρ_h − Σ_i φ_i·ρ_|h−i|     if only the later one is
        Σ_j g_j·g_{j+h}           if both are
    """
    g = model.loadings
    p, q, n = len(ar), len(g) - 1, len(position)
    rho = np.array([model.autocorrelation(lag) for lag in range(p + q + 1)])

    n_bands = min(max(p, q + 1), n)
    bands = np.zeros((n_bands, n))
    for lag in range(n_bands):
        if_neither = rho[lag]
        if_later = rho[lag] - ar @ rho[np.abs(lag - np.arange(1, p + 1))]
        if_both = g[lag:] @ g[: q + 1 - lag] if lag <= q else 0.0

        # Each line overrides the one before. The earlier row is at `later − lag` in the series.
        later = position[lag:]
        band = bands[lag, : n - lag]
        band[:] = if_both
        band[later < lag + p] = if_later
        band[later < p] = if_neither
        band[later < lag] = 0.0  # the earlier row is in another series
    return bands


def _filter_and_whiten(ar: Array, is_filtered: Mask, lower: Array, data: Array) -> Array:
    """Take each column x of the data to z, and whiten that by its banded factor, `lower`."""
    filtered = data.copy()
    for lag, phi in enumerate(ar, start=1):
        filtered[:, lag:] -= data[:, :-lag] * np.where(is_filtered[lag:], phi, 0.0)
    return solve_bands(lower, filtered)


def _filter_and_whiten_transposed(ar: Array, is_filtered: Mask, lower: Array, data: Array) -> Array:
    """The transpose of `_filter_and_whiten`."""
    solved = solve_bands(lower, data, transposed=True)

    product = solved.copy()
    for lag, phi in enumerate(ar, start=1):
        product[:, :-lag] -= solved[:, lag:] * np.where(is_filtered[lag:], phi, 0.0)
    return product
