"""Autoregressive moving-average errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import check_whole, set_fields
from hetreg.data.rows import Rows
from hetreg.errors import HetregError
from hetreg.formula.scope import Scope
from hetreg.limits import MAX_ARMA_ORDER, check_memory
from hetreg.linalg.arma import arma_decorrelation
from hetreg.linalg.whitening import Decorrelation
from hetreg.structures.correlation.base import (
    ANY,
    Arguments,
    BoundCorrelation,
    Correlation,
    free_start,
)
from hetreg.structures.correlation.serial import UNIT_ROOT, SerialProcess, bind_series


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
    time: Any = None
    groups: Any = None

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
        return bind_series(scope, self.time, self.groups)

    def bind_to_rows(self, rows: Rows, arguments: Arguments) -> BoundCorrelation:
        process = _ARMAProcess(rows, arguments, self.p, self.q)
        size = max(self.p, self.q + 1)
        cells = 4 * rows.n * size ** (2 if process.line.gaps.max() > 1 else 1)
        check_memory(cells, f"{self.label} on {rows.n:,} rows", "Lower the order.")
        return process


class _ARMAProcess(SerialProcess):
    def __init__(self, rows: Rows, arguments: Arguments, p: int, q: int) -> None:
        super().__init__(rows, arguments)
        line = self.line
        self.orders = self.p, self.q = p, q
        self.names = (*(f"ar{i + 1}" for i in range(p)), *(f"ma{i + 1}" for i in range(q)))
        starts = np.append(np.flatnonzero(line.gaps == 0), len(line.gaps))
        longest = int(np.diff(starts).max())
        blind = p == 0 and any(not len(line.pairs(lag)[0]) for lag in range(1, q + 1))
        if blind or (p + q >= longest and line.gaps.max() == 1):
            raise HetregError(
                f"ARMA({p}, {q}) has more parameters than the spacing of the rows can identify. "
                "Lower the order, or check time= and groups=."
            )

    @property
    def bounds(self) -> Sequence[tuple[float, float]]:
        return [ANY] * len(self.names)

    def decorrelation(self, params: Array) -> Decorrelation:
        return arma_decorrelation(params[: self.p], params[self.p :], self.line.gaps, self.order)

    def moment_estimate(self, resid: Array, k: int) -> Array:
        if self.q:
            raise HetregError("MA terms have no moment estimate. Use method='reml' or 'ml'.")
        partial = self._partial_correlations(resid)
        if not (np.abs(partial) < 1).all():
            raise HetregError(
                "The Yule-Walker estimate does not exist or is not stationary. Use method='reml'. "
                f"If that fails too: {UNIT_ROOT}."
            )
        return _coefficients(partial)

    def starting_points(self, resid: Array, k: int) -> list[Array]:
        rho = free_start(self.closest_correlation(resid))[0]
        yule_walker, first_ar, first_ma = np.zeros((3, self.p + self.q))
        yule_walker[: self.p] = free_start(np.nan_to_num(self._partial_correlations(resid)))
        first_ar[0], first_ma[self.p % len(first_ma)] = rho, rho / 2
        return [yule_walker, first_ar, first_ma]

    def constrain(self, free: Array) -> Array:
        # Any partial correlations in (−1, 1) give a stationary and invertible process.
        partial = np.tanh(free)
        return np.append(_coefficients(partial[: self.p]), -_coefficients(-partial[self.p :]))

    def edge_message(self, index: int, upper: bool) -> str:
        if index < self.p:
            return super().edge_message(index, upper)
        return "The MA part runs to a unit root. Lower q, or check for over-differencing"

    def _partial_correlations(self, resid: Array) -> Array:
        """Durbin and Levinson's recursion on the sample autocorrelations."""
        found = np.zeros(self.p)
        acf = np.array([self.line.autocorrelation(resid, lag + 1)[0] for lag in range(self.p)])
        with np.errstate(all="ignore"):
            for at in range(self.p):
                ar = _coefficients(found[:at])
                found[at] = (acf[at] - ar @ acf[:at][::-1]) / (1 - ar @ acf[:at])
        return found


def _coefficients(partial: Array) -> Array:
    ar = np.zeros(0)
    for value in partial:
        ar = np.append(ar - value * ar[::-1], value)
    return ar
