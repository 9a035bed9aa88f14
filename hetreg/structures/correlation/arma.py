"""Autoregressive moving-average errors.

Within a series, and for white noise u,

    e_t = φ₁e_{t−1} + … + φ_p e_{t−p} + u_t + θ₁u_{t−1} + … + θ_q u_{t−q}.

Corr(e_s, e_t) is the autocorrelation of that process at the lag |s − t|, and the series are
independent of each other. The parameters are φ and then θ. The search runs over partial
autocorrelations, which keeps the process stationary and invertible. The whitening is in
hetreg/linalg/arma.py. It has no analytic gradient, so the search takes differences.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import check_whole, set_fields
from hetreg.data.rows import Rows
from hetreg.design.dependence import Serial
from hetreg.errors import HetregError
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import Timeline, timeline
from hetreg.limits import MAX_ARMA_ORDER, check_memory
from hetreg.linalg.arma import arma_decorrelation
from hetreg.linalg.levinson import ar_from_pacf, pacf_from_acf
from hetreg.linalg.whitening import Decorrelation
from hetreg.options import PerRow
from hetreg.structures.correlation.base import (
    UNBOUNDED,
    Arguments,
    BoundCorrelation,
    Correlation,
    bind_time_and_groups,
    starting_free_values,
)
from hetreg.structures.correlation.serial import UNIT_ROOT_ADVICE, BoundSerial

# The check of memory allows for this many copies of the whitening's largest array.
_WORKING_COPIES = 4


@dataclass(frozen=True, eq=False)
class ARMA(Correlation):
    """e_t = φ₁e_{t−1} + … + φ_p e_{t−p} + u_t + θ₁u_{t−1} + … + θ_q u_{t−q}.

    Parameters
    ----------
    p, q
        The orders. Either may be 0.
    time, groups
        As for `AR1`.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df, correlation=hr.ARMA(0, 2, time="t"))
    >>> list(m.correlation_params.index)
    ['ma1', 'ma2']
    """

    p: int
    q: int
    time: PerRow | None = None
    groups: PerRow | None = None

    def __post_init__(self) -> None:
        set_fields(self, p=check_whole(self.p, "p"), q=check_whole(self.q, "q"))
        if not 0 < max(self.p, self.q) <= MAX_ARMA_ORDER:
            raise HetregError(
                f"ARMA needs p or q above 0, and neither above {MAX_ARMA_ORDER}. For independent "
                "errors, leave out correlation=."
            )

    @property
    def label(self) -> str:
        return f"ARMA({self.p}, {self.q})"

    def arguments(self, scope: Scope) -> Arguments:
        return bind_time_and_groups(scope, self.time, self.groups)

    def bind_to_rows(self, rows: Rows, arguments: Arguments) -> BoundCorrelation:
        time = arguments.get("time")
        groups = arguments.get("groups")
        bound = BoundARMA(timeline(rows, time, groups), Serial(time, groups), self.p, self.q)

        # The whitening keeps a vector of this size for each row, or a square matrix if some steps
        # of time are missing.
        state_size = max(self.p, self.q + 1)
        has_missing_steps = bound.timeline.gaps.max() > 1
        cells_per_row = state_size**2 if has_missing_steps else state_size
        check_memory(
            _WORKING_COPIES * rows.n * cells_per_row,
            f"{self.label} on {rows.n:,} rows",
            "Lower the order.",
        )
        return bound


class BoundARMA(BoundSerial):
    """ARMA(p, q) errors on a timeline of whole steps."""

    def __init__(self, timeline: Timeline, dependence: Serial, p: int, q: int) -> None:
        super().__init__(timeline, dependence, p, q)

        ar_names = [f"ar{lag}" for lag in range(1, p + 1)]
        ma_names = [f"ma{lag}" for lag in range(1, q + 1)]
        self.names = (*ar_names, *ma_names)
        if (p, q) != (1, 0):
            self.simpler = "AR1"

        if _is_unidentified(timeline, p, q):
            raise HetregError(
                f"ARMA({p}, {q}) has more parameters than the spacing of the rows can identify. "
                "Lower the order, or check time= and groups=."
            )

    @property
    def bounds(self) -> Sequence[tuple[float, float]]:
        return [UNBOUNDED] * len(self.names)

    def constrain(self, free: Array) -> Array:
        """φ and θ, from the partial autocorrelations tanh(free values).

        Any partial autocorrelations in (−1, 1) give a stationary AR process. The MA polynomial
        1 + θ₁z + … is invertible just when −θ is stationary as an AR, so θ is found in the same
        way. The signs are such that θ₁ = tanh(free value) in an MA(1).
        """
        pacf = np.tanh(free)
        phi = ar_from_pacf(pacf[: self.p])
        theta = -ar_from_pacf(-pacf[self.p :])
        return np.append(phi, theta)

    def edge_message(self, index: int, upper: bool) -> str:
        if index < self.p:
            return super().edge_message(index, upper)
        return "The MA part runs to a unit root. Lower q, or check for over-differencing"

    def decorrelation(self, params: Array) -> Decorrelation:
        """The whitening by the exact lower Cholesky factor, in time order."""
        phi, theta = params[: self.p], params[self.p :]
        return arma_decorrelation(phi, theta, self.timeline.gaps, self.order)

    def moment_estimate(self, resid: Array, k: int) -> Array:
        """The Yule–Walker estimate of φ, for a process with no MA part."""
        if self.q > 0:
            raise HetregError("MA terms have no moment estimate. Use method='reml' or 'ml'.")

        pacf = self._sample_pacf(resid)
        if not (np.abs(pacf) < 1).all():
            raise HetregError(
                "The Yule-Walker estimate does not exist or is not stationary. Use method='reml'. "
                f"If that fails too: {UNIT_ROOT_ADVICE}."
            )
        return ar_from_pacf(pacf)

    def starting_points(self, resid: Array, k: int) -> list[Array]:
        """The Yule–Walker AR(p) with θ = 0, and two points with one coefficient that is not 0.

        Those two take the free value of an AR(1) fitted to the closest rows. One gives it to the
        first coefficient. The other gives half of it to θ₁, or to φ₁ if there is no MA part.
        """
        n_params = self.p + self.q
        free_rho = starting_free_values(self.starting_rho(resid))[0]

        yule_walker = np.zeros(n_params)
        yule_walker[: self.p] = starting_free_values(np.nan_to_num(self._sample_pacf(resid)))

        first_coefficient_only = np.zeros(n_params)
        first_coefficient_only[0] = free_rho

        first_ma_only = np.zeros(n_params)
        first_ma_only[self.p if self.q > 0 else 0] = free_rho / 2

        return [yule_walker, first_coefficient_only, first_ma_only]

    def _sample_pacf(self, resid: Array) -> Array:
        """The (p,) partial autocorrelations of the residuals.

        They are NaN from the first lag at which no two rows lie.
        """
        acf = np.zeros(self.p)
        for j in range(self.p):
            acf[j], _ = self.timeline.autocorrelation(resid, j + 1)

        with np.errstate(all="ignore"):
            return pacf_from_acf(acf)


def _is_unidentified(timeline: Timeline, p: int, q: int) -> bool:
    """Whether the rows plainly lie at too few lags from each other to identify p + q parameters."""
    # A pure MA has correlations at the lags 1…q alone, and needs a pair of rows at each.
    if p == 0:
        for lag in range(1, q + 1):
            earlier_rows, _ = timeline.pairs(lag)
            if len(earlier_rows) == 0:
                return True

    # A series of m consecutive steps shows only m − 1 correlations.
    series_starts = np.flatnonzero(timeline.gaps == 0)
    series_lengths = np.diff(series_starts, append=len(timeline.gaps))
    return bool(timeline.gaps.max() == 1 and p + q >= series_lengths.max())
