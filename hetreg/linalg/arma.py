"""Exact Cholesky whitening of an ARMA process in O(n), with or without gaps in time."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.linalg.groups import positions_within
from hetreg.linalg.whitening import Decorrelation, from_bands, solve_bands


def arma_decorrelation(ar: Array, ma: Array, gaps: Ints, order: Ints | None) -> Decorrelation:
    """`gaps` holds the steps since the row before, and 0 where a new series starts."""
    size = max(len(ar), len(ma) + 1)
    move = np.eye(size, k=1)
    move[: len(ar), 0] = ar
    shock = np.pad(np.append(1.0, ma), (0, size - len(ma) - 1))
    state = _stationary(move, shock)
    shock, state = shock / np.sqrt(state[0, 0]), state / state[0, 0]
    if gaps.max() > 1:
        return _filtered(move, state, gaps, order)
    return _banded(ar, shock[: len(ma) + 1], move, state, gaps, order)


def _stationary(move: Array, shock: Array) -> Array:
    """The covariance of the state, as a series summed by repeated doubling."""
    state, power = np.outer(shock, shock), move
    for _ in range(45):
        state, power = state + power @ state @ power.T, power @ power
        if np.abs(power).max() < 1e-9:
            return np.asarray(state)
    raise np.linalg.LinAlgError("not stationary")


def _banded(
    ar: Array, shock: Array, move: Array, state: Array, gaps: Ints, order: Ints | None
) -> Decorrelation:
    """With the AR filter applied after the first p rows, the covariance is banded."""
    p, q, n = len(ar), len(shock) - 1, len(gaps)
    position = positions_within(np.cumsum(gaps == 0))
    acf = np.array([(np.linalg.matrix_power(move, h) @ state)[0, 0] for h in range(p + q + 1)])
    bands = np.zeros((min(max(p, q + 1), n), n))
    for lag, band in enumerate(bands):
        filtered = shock[lag:] @ shock[: q + 1 - lag] if lag <= q else 0.0
        mixed = acf[lag] - ar @ acf[np.abs(lag - np.arange(1, p + 1))]
        later = position[lag:]
        value = np.where(later < p, acf[lag], np.where(later - lag < p, mixed, filtered))
        band[: n - lag] = value * (later >= lag)
    inner = from_bands(bands)
    return Decorrelation(partial(_ar_filter, ar, position >= p, inner), inner.logdet, order)


def _ar_filter(ar: Array, active: Array, inner: Decorrelation, data: Array) -> Array:
    out = data.copy()
    for lag, value in enumerate(ar, 1):
        out[:, lag:] -= data[:, :-lag] * (value * active[lag:])
    return inner(out)


def _filtered(move: Array, state: Array, gaps: Ints, order: Ints | None) -> Decorrelation:
    """The Kalman filter, whose innovations are the Cholesky whitening.

    The gains do not depend on the data. They are found for √n chunks of rows side by side: one
    sweep learns how each chunk maps its starting covariance to its last, those maps are chained,
    and a second sweep runs from the true starts.
    """
    n, size = len(gaps), len(move)
    spacings, which = np.unique(gaps, return_inverse=True)
    moves = np.array([np.linalg.matrix_power(move, int(gap)) * (gap > 0) for gap in spacings])
    noises = state - moves @ state @ moves.transpose(0, 2, 1)
    if not noises[:, 0, 0].min() > 1e-14:
        raise np.linalg.LinAlgError("singular to working precision")
    length = math.isqrt(n)
    chunks = np.pad(which, (0, -n % length)).reshape(-1, length)
    starts = np.zeros((len(chunks), size, size))
    carry, ends, information = _sweep(moves, noises, chunks, starts)[2:]
    for at in range(len(chunks) - 1):
        known = np.linalg.solve(np.eye(size) + starts[at] @ information[at], starts[at])
        starts[at + 1] = carry[at] @ known @ carry[at].T + ends[at]
    gains, variances = _sweep(moves, noises, chunks, starts)[:2]
    gains, variances = gains.reshape(-1, size)[:n], variances.ravel()[:n]
    # The states obey a_t = (F − K F[0]) a_{t−1} + K x_t, which is one banded triangular system.
    predict = moves[which, 0]
    bands = np.zeros((n, size, 2 * size))
    bands[:, :, 0] = 1.0
    for column in range(size):
        step = moves[which[1:], :, column] - gains[1:] * predict[1:, column, None]
        bands[:-1, column, size - column : 2 * size - column] = -step
    apply = partial(_innovations, bands.reshape(n * size, -1).T, gains, predict, variances**-0.5)
    return Decorrelation(apply, float(np.log(variances).sum()), order)


def _sweep(moves: Array, noises: Array, chunks: Ints, starts: Array) -> tuple[Array, ...]:
    gains, variances = np.empty((*chunks.shape, moves.shape[1])), np.empty(chunks.shape)
    covariance, information = starts, np.zeros_like(starts)
    carry = information + np.eye(moves.shape[1])
    for at, which in enumerate(chunks.T):
        move = moves[which]
        carry = move @ carry
        covariance = move @ covariance @ move.transpose(0, 2, 1) + noises[which]
        variance = covariance[:, :1, :1]
        gain = covariance[:, :, :1] / variance
        gains[:, at], variances[:, at] = gain[:, :, 0], variance[:, 0, 0]
        information += carry[:, 0, :, None] * carry[:, :1] / variance
        carry = carry - gain * carry[:, :1]
        covariance = covariance - gain * covariance[:, :1]
    return gains, variances, carry, covariance, information


def _innovations(bands: Array, gains: Array, predict: Array, scale: Array, data: Array) -> Array:
    out = data.copy()
    for column in out:
        states = solve_bands(bands, (gains * column[:, None]).reshape(1, -1)).reshape(gains.shape)
        column[1:] -= np.einsum("ij,ij->i", predict[1:], states[:-1])
    return np.asarray(out * scale)
