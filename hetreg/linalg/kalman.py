"""Whitening by the Kalman filter, for a stationary process that is seen at uneven times.

The process x is the first entry of a state a, which has m entries and stationary covariance P. One
step of time multiplies the state by F, and adds noise. Let row t come d steps after the row before:

    a_t = F_t·a_{t−1} + noise,    F_t = F^d,    Var(noise) = Q_t = P − F_t·P·F_t'

At the start of a series F_t = 0, and so Q_t = P. With â_t the estimate of the state from the rows
up to t, and V_t the covariance of its error, the filter is

    predicted covariance    M_t = F_t·V_{t−1}·F_t' + Q_t
    innovation              v_t = x_t − (F_t·â_{t−1})[0],    of variance s_t = M_t[0, 0]
    gain                    K_t = M_t[:, 0] / s_t
    update                  â_t = F_t·â_{t−1} + K_t·v_t,    V_t = M_t − K_t·M_t[0, :]

If C = LL' is the Cholesky factorisation of the covariance of x, then the v_t/√s_t are L⁻¹x, and
log |C| = Σ log s_t. The gains and variances do not depend on the data, so they are found once.

A Python loop over n rows would be slow, so neither recursion is run as it is written above.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.linalg.cholesky import solve_bands
from hetreg.linalg.whitening import Multipliable

# Q_t is a difference of numbers near 1, so a variance below this is mostly rounding.
_MIN_NOISE_VARIANCE = 1e-14


class _Steps(NamedTuple):
    """The model of each row, held once for each distinct gap."""

    transitions: Array
    """(n_gaps, m, m): F_t."""
    noise_covariances: Array
    """(n_gaps, m, m): Q_t."""
    gap_codes: Ints
    """(n,): which of them each row has."""


class _Gains(NamedTuple):
    gains: Array
    """(n, m): K_t."""
    variances: Array
    """(n,): s_t."""


def kalman_decorrelation(
    transition: Array, stationary_covariance: Array, gaps: Ints, order: Ints | None
) -> Multipliable:
    """L⁻¹ and log |C|. Raises LinAlgError if C is singular.

    Parameters
    ----------
    transition, stationary_covariance : (m, m)
        F and P, with P[0, 0] = 1.
    gaps : (n,)
        For each row in time order, the steps since the row before, or 0 where a series starts.
    order : (n,)
        The rows of the data in time order, or None if they are in it already.
    """
    steps = _steps_over_gaps(transition, stationary_covariance, gaps)
    gains, variances = _find_gains(steps)

    predictors = steps.transitions[steps.gap_codes, 0]
    bands = _state_equations(steps, gains, predictors)
    innovations = _Innovations(bands, gains, predictors, inverse_sd=variances**-0.5)
    return Multipliable(
        apply=innovations.standardised,
        logdet=float(np.log(variances).sum()),
        order=order,
        apply_transposed=innovations.standardised_transposed,
        times_correlation=partial(times_correlation, transition, stationary_covariance, gaps),
    )


def times_correlation(
    transition: Array, stationary_covariance: Array, gaps: Ints, data: Array
) -> Array:
    """Cx for each series x, which is a row of the (p, n) data in time order.

    Two rows that are h steps apart have the correlation (F^h·P)[0, 0]. So the sum over the rows up
    to t is the first entry of a_t = F_t·a_{t−1} + P[:, 0]·x_t, and the sum over the rows from t on
    is the transpose of that map. Both count x_t itself.
    """
    steps = _steps_over_gaps(transition, stationary_covariance, gaps)
    shape = len(gaps), len(transition)
    loadings = stationary_covariance[:, 0]
    first_entry = np.eye(len(transition))[0]

    # With gains of 0, the filter's equations only carry the state forward.
    bands = _state_equations(steps, gains=np.zeros(shape), predictors=np.zeros(shape))

    product = -data
    for x, result in zip(data, product, strict=True):
        result += _solve_for_states(bands, np.outer(x, loadings)) @ first_entry
        result += _solve_for_states(bands, np.outer(x, first_entry), transposed=True) @ loadings
    return product


def _steps_over_gaps(transition: Array, stationary_covariance: Array, gaps: Ints) -> _Steps:
    distinct_gaps, gap_codes = np.unique(gaps, return_inverse=True)
    transitions = np.array([np.linalg.matrix_power(transition, int(gap)) for gap in distinct_gaps])
    transitions[distinct_gaps == 0] = 0.0

    carried_over = transitions @ stationary_covariance @ transitions.transpose(0, 2, 1)
    noise_covariances = stationary_covariance - carried_over
    if not noise_covariances[:, 0, 0].min() > _MIN_NOISE_VARIANCE:  # or one is NaN
        raise np.linalg.LinAlgError("singular to working precision")
    return _Steps(transitions, noise_covariances, gap_codes)


# The recursion for the covariances


class _FilteredChunks(NamedTuple):
    """The result of filtering each of c chunks of r rows, from a V given at its start."""

    gains: Array
    """(c, r, m): K_t."""
    variances: Array
    """(c, r): s_t."""
    end_covariance: Array
    """(c, m, m): V after the chunk's last row."""
    propagator: Array
    """(c, m, m): A, which takes the error in the state from the start of the chunk to its end."""
    information: Array
    """(c, m, m): J, the information that the chunk's rows hold about the state at its start."""


def _find_gains(steps: _Steps) -> _Gains:
    """K_t and s_t for every row, from about √n chunks of √n rows that are filtered side by side.

    A chunk needs the V at which the one before it ended. So each is first filtered from V = 0,
    which gives its A, its J and an end V₀. From any other start V, it would end at

        V_end = A·(I + VJ)⁻¹·V·A' + V₀

    That gives the true starts one after another, and the chunks are filtered again from those.
    """
    n = len(steps.gap_codes)
    m = steps.transitions.shape[1]
    chunk_length = math.isqrt(n)
    n_padding = -n % chunk_length
    chunks = np.pad(steps.gap_codes, (0, n_padding)).reshape(-1, chunk_length)

    starts = _true_starts(steps, chunks)
    filtered = _filter_chunks(steps, chunks, starts)
    return _Gains(filtered.gains.reshape(-1, m)[:n], filtered.variances.ravel()[:n])


def _true_starts(steps: _Steps, chunks: Ints) -> Array:
    """(c, m, m): V at the start of each chunk. The first starts a series, and so ignores its V."""
    m = steps.transitions.shape[1]
    starts = np.zeros((len(chunks), m, m))
    from_zero = _filter_chunks(steps, chunks, starts)
    for i in range(len(chunks) - 1):
        a, j, v = from_zero.propagator[i], from_zero.information[i], starts[i]
        start_given_chunk = np.linalg.solve(np.eye(m) + v @ j, v)
        starts[i + 1] = a @ start_given_chunk @ a.T + from_zero.end_covariance[i]
    return starts


def _filter_chunks(steps: _Steps, chunks: Ints, start_covariance: Array) -> _FilteredChunks:
    """Run the filter's recursion for V along all the (c, r) chunks of gap codes at once.

    Beside it, from A = I and J = 0, each row gives

        A ← F_t·A,    J ← J + A[0, :]'·A[0, :] / s_t,    A ← A − K_t·A[0, :]
    """
    n_chunks, chunk_length = chunks.shape
    m = steps.transitions.shape[1]
    gains = np.empty((n_chunks, chunk_length, m))
    variances = np.empty((n_chunks, chunk_length))

    covariance = start_covariance
    propagator = np.tile(np.eye(m), (n_chunks, 1, 1))
    information = np.zeros((n_chunks, m, m))
    for t in range(chunk_length):
        transition = steps.transitions[chunks[:, t]]
        noise_covariance = steps.noise_covariances[chunks[:, t]]

        # Predict. The slices keep all three axes, so that * gives outer products.
        propagator = transition @ propagator
        covariance = transition @ covariance @ transition.transpose(0, 2, 1) + noise_covariance
        variance = covariance[:, :1, :1]
        gain = covariance[:, :, :1] / variance
        gains[:, t] = gain[:, :, 0]
        variances[:, t] = variance[:, 0, 0]

        # Update.
        first_row = propagator[:, :1]
        information += first_row.transpose(0, 2, 1) * first_row / variance
        propagator = propagator - gain * first_row
        covariance = covariance - gain * covariance[:, :1]
    return _FilteredChunks(gains, variances, covariance, propagator, information)


# The recursion for the states


def _state_equations(steps: _Steps, gains: Array, predictors: Array) -> Array:
    """The updates of all n states, as the (2m, nm) bands of one lower triangular matrix.

    With G_t = F_t − K_t·F_t[0, :], the update is â_t − G_t·â_{t−1} = K_t·x_t. So for the states end
    to end, the matrix has a unit diagonal, and the blocks −G_t just below the diagonal blocks.
    """
    n, m = gains.shape
    # Entry [t, j, d] is in the column of â_t[j], and d places below the diagonal. The rows of
    # â_{t+1} start m − j places below.
    bands = np.zeros((n, m, 2 * m))
    bands[:, :, 0] = 1.0
    for j in range(m):
        transition_column = steps.transitions[steps.gap_codes[1:], :, j]
        g_column = transition_column - gains[1:] * predictors[1:, j, None]
        bands[:-1, j, m - j : 2 * m - j] = -g_column
    return bands.reshape(n * m, 2 * m).T


def _solve_for_states(bands: Array, right_side: Array, transposed: bool = False) -> Array:
    """The (n, m) solution of the `_state_equations`, or of their transpose."""
    return solve_bands(bands, right_side.reshape(1, -1), transposed).reshape(right_side.shape)


@dataclass(frozen=True, eq=False)
class _Innovations:
    """The filter, ready for data."""

    state_bands: Array
    """(2m, nm): from `_state_equations`."""
    gains: Array
    """(n, m): K_t."""
    predictors: Array
    """(n, m): F_t[0, :], which predicts x_t from â_{t−1}."""
    inverse_sd: Array
    """(n,): 1/√s_t."""

    def standardised(self, data: Array) -> Array:
        """v_t/√s_t for each series x, which is a row of the (p, n) data."""
        innovations = data.copy()
        for x in innovations:
            states = _solve_for_states(self.state_bands, self.gains * x[:, None])
            x[1:] -= np.einsum("ij,ij->i", self.predictors[1:], states[:-1])
        return np.asarray(innovations * self.inverse_sd)

    def standardised_transposed(self, data: Array) -> Array:
        """The transpose of `standardised`: its steps, each transposed, in the reverse order."""
        product: Array = data * self.inverse_sd
        for x in product:
            right_side = np.zeros(self.gains.shape)
            right_side[:-1] = self.predictors[1:] * x[1:, None]
            states = _solve_for_states(self.state_bands, right_side, transposed=True)
            x -= np.einsum("ij,ij->i", self.gains, states)
        return product
