"""First-order autoregressive errors, in whole steps of time or in continuous time.

Within a series, Corr(e_s, e_t) = ρ^|s − t|, and the series are independent of each other.

Take the rows in time order. Let d_t be the *gap* from the row before to row t, and φ_t = ρ^d_t the
correlation of those two rows. The first row of a series has d_t = 0 and φ_t = 0. Then

    e_t = φ_t·e_{t−1} + √(1 − φ_t²)·u_t,

where the *innovations* u_t are uncorrelated and have the variance of e. So u = L⁻¹e for the lower
Cholesky factor L of the correlation matrix C, and log |C| = Σ log(1 − φ_t²). C is never formed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import check_between, check_flag, set_fields
from hetreg.data.rows import Rows
from hetreg.data.times import real_times
from hetreg.design.dependence import Serial
from hetreg.errors import HetregError
from hetreg.formula import evaluation
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import (
    Timeline,
    group_codes,
    time_from_steps,
    timeline,
    uneven_timeline,
)
from hetreg.formula.variable import Variable
from hetreg.linalg.blocks import slices
from hetreg.linalg.cholesky import solve_bands
from hetreg.linalg.groups import positions_within
from hetreg.linalg.whitening import Decorrelation, Differentiable
from hetreg.options import PerRow
from hetreg.structures.correlation.base import (
    FREE_VALUE_AT_EDGE,
    UNIT_INTERVAL,
    Arguments,
    BoundCorrelation,
    OneRho,
    bind_time_and_groups,
    starting_free_values,
)
from hetreg.structures.correlation.serial import UNIT_ROOT_ADVICE, BoundSerial, in_data_order

# In continuous time, ρ must start between these. A smaller one leaves the search no room before it
# underflows, and a larger one leaves too few digits in 1 − ρ.
_SMALLEST_CONTINUOUS_START = 1e-150
_LARGEST_CONTINUOUS_START = 1 - 1e-9

# A ρ below this is about to underflow, so a search that reaches it has run to 0.
_RHO_NEAR_UNDERFLOW = 1e-290

# Further starts in continuous time, as tanh(free value): 0.1, 0.5 and 0.9 at the median gap.
_OTHER_CONTINUOUS_STARTS = (-0.8, 0.0, 0.8)

# Two arrays of this many numbers fit in the processor's cache together.
_CACHE_CELLS = 30_000


@dataclass(frozen=True, eq=False)
class AR1(OneRho):
    """Corr(e_s, e_t) = ρ^|s − t| within a group, and 0 between groups.

    Parameters
    ----------
    rho
        A known ρ; by default it is estimated.
    time
        Whole steps, dates, periods or ordered categories; by default, the position in the data
        within the group.
    groups
        The independent series of a panel.
    continuous
        Whether the times are any real numbers, with 0 < ρ < 1. Dates then count in days.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df, correlation=hr.AR1(time="t"))
    >>> list(m.correlation_params.index)
    ['rho']
    """

    rho: float | None = None
    time: PerRow | None = None
    groups: PerRow | None = None
    continuous: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, continuous=check_flag(self.continuous, "continuous"))
        if self.continuous and self.rho is not None:
            check_between(self.rho, "With continuous=True, rho", 0, 1)

    @property
    def label(self) -> str:
        return "AR1(continuous)" if self.continuous else "AR1"

    def arguments(self, scope: Scope) -> Arguments:
        return bind_time_and_groups(scope, self.time, self.groups)

    def bind_to_rows(self, rows: Rows, arguments: Arguments) -> BoundCorrelation:
        time = arguments.get("time")
        groups = arguments.get("groups")

        if not self.continuous:
            return BoundAR1(timeline(rows, time, groups), Serial(time, groups))
        if time is None:
            return BoundContinuousAR1(timeline(rows, time, groups), Serial(time, groups))
        return _bind_to_real_times(rows, time, groups)


class BoundAR1(BoundSerial):
    """AR(1) errors in whole steps of time, with −1 < ρ < 1."""

    names = ("rho",)

    def __init__(self, timeline: Timeline, dependence: Serial) -> None:
        super().__init__(timeline, dependence, p=1, q=0)
        self._n_rows_by_gap = np.bincount(self.gap_codes)

    def constrain(self, free: Array) -> Array:
        """ρ = tanh(free value)."""
        return np.asarray(np.tanh(free))

    def decorrelation(self, params: Array) -> Decorrelation:
        """The whitening u_t = (e_t − φ_t·e_{t−1}) / √(1 − φ_t²), with φ_t = ρ^d_t."""
        rho = params[0]

        # Powers and logs are taken once for each distinct gap, and not for each row.
        phi_by_gap = np.where(self.distinct_gaps > 0, rho**self.distinct_gaps, 0.0)
        variance_by_gap = (1 - phi_by_gap) * (1 + phi_by_gap)  # 1 − φ², accurate near |φ| = 1
        if not variance_by_gap.min() > 0:
            raise np.linalg.LinAlgError("unit root")

        logdet = float(self._n_rows_by_gap @ np.log(variance_by_gap))

        phi = phi_by_gap.take(self.gap_codes)
        inverse_sd = (variance_by_gap**-0.5).take(self.gap_codes)
        return Differentiable(
            apply=partial(_scaled_differences, phi, inverse_sd),
            logdet=logdet,
            order=self.order,
            undo=partial(_errors_from_innovations, phi, inverse_sd),
            apply_transposed=partial(_scaled_differences_transposed, phi, inverse_sd),
            times_correlation=partial(_times_correlation, phi),
            differentiate=partial(self._solve_with_gradient, rho, phi, inverse_sd),
        )

    def _solve_with_gradient(
        self, rho: float, phi: Array, inverse_sd: Array, data: Array
    ) -> tuple[Array, Array]:
        """C⁻¹s for each column s of the data, and the derivative in ρ of F = log |C| + Σ s'C⁻¹s.

        With w_t = (s_t − φ_t·s_{t−1}) / (1 − φ_t²), and sums over the columns,

            (C⁻¹s)_t = w_t − φ_{t+1}·w_{t+1},
            ½·∂F/∂φ_t = −φ_t / (1 − φ_t²) + Σ (φ_t·w_t − s_{t−1})·w_t,
            dφ_t/dρ = d_t·ρ^(d_t − 1).

        Parameters
        ----------
        phi, inverse_sd : (n,)
            φ_t and 1/√(1 − φ_t²).
        data : (n_columns, n)
            The rows are in time order.

        Returns
        -------
        solved : (n_columns, n)
        gradient : (1,)
        """
        precision = inverse_sd**2
        solved = _scaled_differences(phi, precision, data)

        # The first row has no row before it, so ½·∂F/∂φ_t starts at the second.
        s_before, w = data[:, :-1], solved[:, 1:]
        half_by_phi = phi[1:] * (np.einsum("jt,jt->t", w, w) - precision[1:])
        half_by_phi -= np.einsum("jt,jt->t", s_before, w)

        # From w to C⁻¹s. One column at a time needs no second array of their size.
        for column in solved:
            column[:-1] -= phi[1:] * column[1:]

        # A gap of 0 starts a series, where φ does not depend on ρ.
        half_by_gap = np.bincount(self.gap_codes[1:], half_by_phi, len(self.distinct_gaps))[1:]
        gaps = self.distinct_gaps[1:]
        by_rho = 2 * half_by_gap @ (gaps * rho ** (gaps - 1.0))
        return solved, np.array([by_rho])

    def moment_estimate(self, resid: Array, k: int) -> Array:
        """ρ = Σ e_t·e_{t−1} / Σ e²_{t−1}, over the pairs of rows that are one step apart."""
        earlier, later = self.timeline.paired_values(resid, 1)
        if not earlier.any():
            raise HetregError(
                "The moment estimate of rho needs rows one time step apart, and there are none. "
                "Use method='reml'."
            )

        rho = earlier @ later / (earlier @ earlier)
        if abs(rho) >= 1:
            raise HetregError(f"The moment estimate of rho is {rho:.4g}. {UNIT_ROOT_ADVICE}.")
        return np.array([rho])

    def starting_points(self, resid: Array, k: int) -> list[Array]:
        """The ρ that gives the closest rows the correlation of their residuals."""
        return [starting_free_values(self.starting_rho(resid))]


def _scaled_differences(phi: Array, scale: Array, data: Array) -> Array:
    """(s_t − φ_t·s_{t−1})·scale_t, for each column s of the (n_columns, n) data in time order."""
    differences = np.empty_like(data)

    # Each step works in place, on only as many columns as stay in cache for the next. einsum
    # multiplies the slices as they are, where np.multiply would copy them to buffers.
    n_columns, n = data.shape
    for columns in slices(n_columns, max(_CACHE_CELLS // n, 1)):
        s, result = data[columns], differences[columns]
        result[:, 0] = 0.0
        np.einsum("jt,t->jt", s[:, :-1], phi[1:], out=result[:, 1:])
        np.subtract(s, result, out=result)
        result *= scale
    return differences


def _errors_from_innovations(phi: Array, inverse_sd: Array, innovations: Array) -> Array:
    """e = Lu, by solving the bidiagonal system e_t − φ_t·e_{t−1} = √(1 − φ_t²)·u_t."""
    return solve_bands(_differencing_bands(phi), innovations / inverse_sd)


def _scaled_differences_transposed(phi: Array, scale: Array, data: Array) -> Array:
    """w_t − φ_{t+1}·w_{t+1}, where w_t = s_t·scale_t, for each column s of the data."""
    product = data * scale
    product[:, :-1] -= phi[1:] * product[:, 1:]
    return np.asarray(product)


def _times_correlation(phi: Array, data: Array) -> Array:
    """Cs for each column s of the data.

    The sum of ρ^|u − t|·s_u over the rows u up to t is f_t = s_t + φ_t·f_{t−1}. The same recursion
    run backwards gives the sum over the rows from t on. Both count s_t itself.
    """
    bands = _differencing_bands(phi)
    up_to_t = solve_bands(bands, data)
    from_t_on = solve_bands(bands, data, transposed=True)
    return np.asarray(up_to_t + from_t_on - data)


def _differencing_bands(phi: Array) -> Array:
    """The (2, n) bands of the matrix that takes s to s_t − φ_t·s_{t−1}."""
    diagonal = np.ones(len(phi))
    below_diagonal = -np.roll(phi, -1)
    return np.array([diagonal, below_diagonal])


class BoundContinuousAR1(BoundAR1):
    """AR(1) errors at any real times, with 0 < ρ < 1. The whitening is that of `BoundAR1`."""

    def __init__(self, timeline: Timeline, dependence: Serial) -> None:
        super().__init__(timeline, dependence)
        self.median_gap = float(np.median(timeline.gaps[timeline.gaps > 0]))

    @property
    def bounds(self) -> Sequence[tuple[float, float]]:
        return [UNIT_INTERVAL]

    def constrain(self, free: Array) -> Array:
        """The ρ with ρ^m = (1 + tanh f)/2 = 1/(1 + exp(−2f)), for f free and m the median gap.

        The free value sets the correlation at the median gap, so the search is the same in any
        unit of time.
        """
        return np.asarray((1 + np.exp(-2 * free)) ** (-1 / self.median_gap))

    def is_at_edge(self, index: int, free: float) -> bool:
        if free > FREE_VALUE_AT_EDGE:
            return True

        # Close pairs may be correlated where typical ones are not, so a low free value proves
        # nothing until ρ itself vanishes.
        rho = self.constrain(np.array([free]))[0]
        return bool(rho < _RHO_NEAR_UNDERFLOW)

    def edge_message(self, index: int, upper: bool) -> str:
        if upper:
            return super().edge_message(index, upper)
        return "rho runs to 0: the residuals show no positive correlation. Leave out correlation="

    def moment_estimate(self, resid: Array, k: int) -> Array:
        raise HetregError("A continuous rho has no moment estimate. Use method='reml' or 'ml'.")

    def starting_points(self, resid: Array, k: int) -> list[Array]:
        """The correlation of neighbouring residuals as ρ^(median gap), and three fixed values."""
        in_time_order = resid[self.timeline.order]
        products = in_time_order[1:] * in_time_order[:-1]
        is_same_series = self.timeline.gaps[1:] > 0
        neighbour_correlation = np.mean(products[is_same_series]) / np.mean(resid**2)
        start = starting_free_values(2 * neighbour_correlation - 1)

        rho = self.constrain(start)[0]
        if not _SMALLEST_CONTINUOUS_START < rho < _LARGEST_CONTINUOUS_START:
            raise HetregError(
                f"Rows are typically {self.median_gap:.3g} units of time apart (days, for dates), "
                "so rho, the correlation at one unit, is too near 0 or 1 for a float. Give the "
                "time as numbers, in a unit near that spacing."
            )

        other_starts = [starting_free_values(value) for value in _OTHER_CONTINUOUS_STARTS]
        return [start, *other_starts]

    def has_on_boundary(self, other: BoundCorrelation | None) -> bool:
        """Independence is ρ = 0, which is the lower edge."""
        return other is None


def _bind_to_real_times(rows: Rows, time: Variable, groups: Variable | None) -> BoundContinuousAR1:
    codes = group_codes(rows, groups)
    times = real_times(evaluation.column(time, rows), time.title)
    real_timeline = uneven_timeline(rows, time, groups, codes, times)

    # Covariances and tests need whole steps, so they inherit each row's rank within its series.
    ranks = in_data_order(real_timeline, positions_within(codes[real_timeline.order]))
    rank_time = time_from_steps(f"rank({time.label})", rows, ranks)
    return BoundContinuousAR1(real_timeline, Serial(rank_time, groups))
