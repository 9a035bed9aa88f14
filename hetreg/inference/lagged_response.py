"""The caution that a lag of the response is biased by the effects beside it (Nickell 1981).

Fitting a unit's effect takes the unit's mean error from each of its errors. That mean holds the
earlier errors, which the lagged response holds too. Let H be the hat matrix of everything in the
model but the lags, and let t_h be the sum of its entries for rows h steps apart in one series. If
an error moves the response by φ_j after j steps, the score of a lag of ℓ steps has the mean

    −σ²·Σ_h φ_(h−ℓ)·t_h

and the bias of all the coefficients is (X'X)⁻¹ times the scores. For one lag with coefficient ρ, no
other regressor, and an effect for each unit of T periods, that is about −(1 + ρ)/T. Since only H
enters, it does not matter how the effects are written, and a trend counts as it should.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import mention, muted
from hetreg.covariance.covariance import Covariance
from hetreg.design.design import Design
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.lags import Lag, LaggedInput, lags_in
from hetreg.formula.timeline import Pairs, Timeline, steps_of, uneven_timeline
from hetreg.inference.harm import TOLERATED_BIAS

# The t_h are traces, found from random vectors. When the vectors times the rank of H come to this,
# their error is about 5%. The second constant caps the numbers that those vectors hold.
_PROBED_DIMENSIONS = 800
_MAX_PROBE_CELLS = 1_000_000

# An error is followed until it moves the response by less than this share of itself.
_NEGLIGIBLE_RESPONSE = 0.01

# Nor is it followed for more than so many times the length of the mean series.
_MAX_HORIZON_IN_SERIES = 3


class _LagColumn(NamedTuple):
    """A column of X that holds a lag of the response."""

    position: int
    """Its place among the estimated coefficients."""
    steps: int
    slope: float
    """How far it moves with the response of `steps` before. That is 1 for a plain lag."""


class _Dynamics(NamedTuple):
    """How a fit's response depends on its own past."""

    line: Timeline
    columns: list[_LagColumn]
    impulse_response: Array
    """φ_0, φ_1, and so on, for as long as they matter."""


def mention_nickell_bias(solution: Solution, covariance: Covariance) -> None:
    """Mention it if the bias of a lagged response is large beside a standard error."""
    lags = [lag for lag in solution.source.spec.lags_of_response if lag.k != 0]
    if not lags:
        return

    rows = solution.linearized.all_rows(needed_by="lag()")
    with muted():  # the fit has given any warning about the times and groups
        dynamics = _dynamics(rows, lags)
    if dynamics is None:
        return

    # Several lags may each be vague while their sum is sharp. So that is judged too.
    ls = rows.ls
    persistence = np.zeros(ls.k)
    for column in dynamics.columns:
        persistence[column.position] = column.slope
    contrasts = np.vstack([np.eye(ls.k), persistence])
    tolerated = TOLERATED_BIAS * covariance.std_errors(contrasts)

    scaled_basis = ls.basis * math.sqrt(solution.linearized.scale)
    bias_per_count = contrasts @ scaled_basis @ scaled_basis.T * persistence

    # No t_h is above the rank of H, which settles a long table without effects at no cost.
    largest_count = ls.rank * np.abs(dynamics.impulse_response).sum()
    if not (np.abs(bias_per_count).sum(axis=1) * largest_count > tolerated).any():
        return

    bias = -bias_per_count @ _score_counts(rows, dynamics)
    if not (np.abs(bias) > tolerated).any():
        return

    n_periods = ls.n / np.count_nonzero(dynamics.line.gaps == 0)
    largest = TOLERATED_BIAS * np.nanmax(np.abs(bias) / np.where(tolerated > 0, tolerated, np.nan))
    mention(
        "nickell-bias",
        "With a lag of the response beside effects, an intercept or a trend, the coefficients are "
        f"biased by a term of order 1/T, and T is {n_periods:,.0f}. Here that is up to about "
        f"{largest:.1f} standard errors. No covariance mends it.",
    )


def _dynamics(rows: FittedRows, lags: list[Lag]) -> _Dynamics | None:
    """None if no column holds the response of another row of the fit."""
    design = rows.design
    line = _timeline(design, lags[0])
    series = _autoregressive_series(design, line, lags)

    columns = []
    for position, lag in _lags_by_position(rows, lags).items():
        steps = lag.k + series.lead
        if steps == 0:
            continue

        earlier, later = _rows_apart(line, steps)
        values = design.x.columns[rows.ls.kept[position]]
        slope = _slope(values[later], series.values[earlier])
        if slope != 0:
            columns.append(_LagColumn(position, abs(steps), slope))
    if not columns:
        return None

    params = rows.ls.params
    terms = [(column.steps, column.slope * params[column.position]) for column in columns]
    if series.differenced_over is not None:
        terms.append((series.differenced_over, 1.0))

    series_lengths = np.diff(np.flatnonzero(line.gaps == 0), append=design.rows.n)
    horizon = min(series_lengths.max(), _MAX_HORIZON_IN_SERIES * series_lengths.mean())
    return _Dynamics(line, columns, _impulse_response(terms, int(horizon)))


def _timeline(design: Design, lag: Lag) -> Timeline:
    """The fitted rows in the order of this lag. Its series are sorted by their labels."""
    codes, steps = steps_of(design.rows, lag.time, lag.groups)
    if lag.groups is not None:
        codes = evaluation.sorted_label_codes(lag.groups, design.rows)
    return uneven_timeline(design.rows, lag.time, lag.groups, codes, steps)


class _Series(NamedTuple):
    """What the model is an autoregression of."""

    values: Array
    """(n,), in the units of the response."""
    lead: int = 0
    """How many steps ahead of its row each value is, as in ``lag(y, -2) ~ lag(y)``."""
    differenced_over: int | None = None
    """The steps over which the response is its change, as in ``diff(y) ~ lag(y)``."""


def _autoregressive_series(design: Design, line: Timeline, lags: list[Lag]) -> _Series:
    """The response; or its level, if the response is a change and the regressors hold a level."""
    response = design.spec.response
    lags_in_response = list(lags_in([response]))
    has_lagged_level = any(not any(lags_in([lag.x])) for lag in lags)
    if not lags_in_response or not has_lagged_level:
        return _Series(design.response)

    inner = lags_in_response[-1]
    is_change = inner.is_difference or any(
        not isinstance(source, LaggedInput) for source in response.inputs.values()
    )
    if not is_change:
        return _Series(design.response, lead=-inner.k)

    try:
        level = evaluation.numbers(inner.x, design.rows)
    except HetregError:  # the fit needed only its lagged values
        return _Series(design.response)

    earlier, later = _rows_apart(line, inner.k)
    units = _slope(design.response[later], level[later] - level[earlier])
    return _Series(units * level, differenced_over=abs(inner.k))


def _lags_by_position(rows: FittedRows, lags: list[Lag]) -> dict[int, Lag]:
    """For each estimated coefficient whose column holds one of these lags, the first such lag."""
    info = rows.design.design_infos[rows.design.spec.regressors.role]

    lag_of_column: dict[int, Lag] = {}
    for product, columns in zip(info.products, info.product_columns(), strict=True):
        variables = [info.terms.variables[coded.position] for coded in product]
        if held := [lag for lag in lags_in(variables) if lag in lags]:
            lag_of_column.update(dict.fromkeys(columns, held[0]))

    kept = rows.ls.kept.tolist()
    return {position: lag_of_column[j] for position, j in enumerate(kept) if j in lag_of_column}


def _rows_apart(line: Timeline, steps: int) -> Pairs:
    """The positions of rows, and of those `steps` after them. Negative steps swap the two."""
    earlier, later = (line.order[end] for end in line.pairs(abs(steps)))
    return Pairs(earlier, later) if steps >= 0 else Pairs(later, earlier)


def _slope(y: Array, x: Array) -> float:
    """The slope of y on x, or 0 if x does not vary."""
    if len(x) == 0:
        return 0.0

    deviations = x - x.mean()
    sum_of_squares = deviations @ deviations
    return float(deviations @ y / sum_of_squares) if sum_of_squares > 0 else 0.0


def _impulse_response(terms: list[tuple[int, float]], horizon: int) -> Array:
    """φ_j = Σ ρ·φ_(j−ℓ) over the `terms` (ℓ, ρ), from φ_0 = 1. It ends early if it dies out."""
    longest_lag = max(steps for steps, _ in terms)

    response = [1.0]
    last_large = 0
    for j in range(1, horizon):
        value = sum(rho * response[j - steps] for steps, rho in terms if steps <= j)
        response.append(min(max(value, -horizon), horizon))  # an explosive fit must not overflow

        if abs(value) >= _NEGLIGIBLE_RESPONSE:
            last_large = j
        elif j - last_large >= longest_lag:
            break
    return np.array(response)


def _score_counts(rows: FittedRows, dynamics: _Dynamics) -> Array:
    """(k,): Σ_h φ_(h−ℓ)·t_h for each column that is a lag of ℓ steps, and 0 for the others."""
    phi = dynamics.impulse_response
    reach = len(phi) + max(column.steps for column in dynamics.columns)
    traces = _traces(rows, dynamics, reach)

    counts = np.zeros(rows.ls.k)
    for position, steps, _ in dynamics.columns:
        counts[position] = phi @ traces[steps : steps + len(phi)]
    return counts


def _traces(rows: FittedRows, dynamics: _Dynamics, reach: int) -> Array:
    """(reach,): t_h for h from 0. Gaps within a series are closed up.

    For a vector z of random signs, Hz has the covariance H, so t_h is the expected sum of its
    products h steps apart. The signs are dealt in order of time, from a fixed seed.
    """
    ls, line = rows.ls, dynamics.line
    n_probes = max(min(_PROBED_DIMENSIONS // ls.rank, _MAX_PROBE_CELLS // ls.n), 1)
    probes = np.empty((n_probes, ls.n))
    probes[:, line.order] = np.random.default_rng(0).choice([-1.0, 1.0], probes.shape)

    lag_positions = np.array([column.position for column in dynamics.columns])
    fitted = _fit_without(rows, probes, lag_positions)

    # The series are laid end to end, with `reach` zeros after each.
    places = np.arange(ls.n) + reach * (np.cumsum(line.gaps == 0) - 1)
    padded = np.zeros((n_probes, places[-1] + 1 + reach))
    padded[:, places] = fitted[:, line.order]
    return _lagged_products(padded, reach) / n_probes


def _fit_without(rows: FittedRows, responses: Array, positions: Ints) -> Array:
    """The fit of each of the (p, n) responses on the effects and on X less these columns."""
    # In the basis Q, the directions of those coefficients are what their columns add to the rest.
    added, _ = np.linalg.qr(rows.ls.basis[positions].T)
    coordinates = sum(responses[:, span] @ q.T for span, q, _ in rows.blocks())
    coordinates = coordinates - coordinates @ added @ added.T

    fitted = responses - rows.net_of_effects(responses)
    for span, q, _ in rows.blocks():
        fitted[:, span] += coordinates @ q
    return np.asarray(fitted)


def _lagged_products(padded: Array, reach: int) -> Array:
    """(reach,): Σ_t x_t·x_(t+h), summed over the rows x of `padded`, which end in `reach` zeros."""
    from scipy import fft

    length = fft.next_fast_len(padded.shape[1], real=True)
    power = np.sum(np.abs(fft.rfft(padded, length)) ** 2, axis=0)
    return np.asarray(fft.irfft(power, length)[:reach])
