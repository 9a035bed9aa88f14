"""First-order autoregressive errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from hetreg.arrays import Array
from hetreg.caching import Caching
from hetreg.checks import check_between, check_flag, set_fields
from hetreg.data.rows import Rows
from hetreg.data.times import real_times
from hetreg.errors import HetregError
from hetreg.formula import evaluation
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import Timeline, group_codes, time_from_steps, uneven_timeline
from hetreg.formula.variable import Variable
from hetreg.linalg.groups import positions_within
from hetreg.linalg.whitening import Decorrelation, Differentiable, solve_bands
from hetreg.structures.correlation.base import (
    SHARE,
    Arguments,
    BoundCorrelation,
    OneRho,
    free_start,
)
from hetreg.structures.correlation.serial import UNIT_ROOT, SerialProcess, bind_series


@dataclass(frozen=True, eq=False)
class AR1(OneRho):
    """Corr(e_s, e_t) = ρ^|s − t| within a group, and 0 between groups.

    Parameters
    ----------
    rho
        A known ρ; by default it is estimated.
    time
        Whole steps, dates or periods; by default, the position in the data within the group.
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
    time: Any = None
    groups: Any = None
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
        return bind_series(scope, self.time, self.groups)

    def bind_to_rows(self, rows: Rows, arguments: Arguments) -> BoundCorrelation:
        return (ContinuousProcess if self.continuous else _AR1Process)(rows, arguments)


class _AR1Process(SerialProcess):
    names = ("rho",)

    def decorrelation(self, params: Array) -> Decorrelation:
        carried = np.where(self.spacings > 0, params[0] ** self.spacings, 0.0)
        left = (1 - carried) * (1 + carried)
        if not left.min() > 0:
            raise np.linalg.LinAlgError("unit root")
        rows = self.spacing_of_row
        logdet = float(np.bincount(rows) @ np.log(left))
        steps = carried[rows], (left**-0.5)[rows]
        apply, undo = partial(_innovations, *steps), partial(_accumulated, *steps)
        slopes = partial(self._slopes, params[0], *steps)
        return Differentiable(apply, logdet, self.order, undo, differentiate=slopes)

    def _slopes(self, rho: float, carried: Array, scale: Array, data: Array) -> tuple[Array, Array]:
        precision = scale**2
        solved, by_carried = _innovations(carried, precision, data), -(carried * precision)[1:]
        for column, result in zip(data, solved, strict=True):
            passed = carried[1:] * result[1:]
            by_carried += (passed - column[:-1]) * result[1:]
            result[:-1] -= passed
        by_spacing = np.bincount(self.spacing_of_row[1:], by_carried, len(self.spacings))[1:]
        gaps = self.spacings[1:]
        return solved, np.array([2 * by_spacing @ (gaps * rho ** (gaps - 1.0))])

    def moment_estimate(self, resid: Array, k: int) -> Array:
        earlier, later = self.line.lagged(resid, 1)
        if not earlier.any():
            raise HetregError(
                "The moment estimate of rho needs rows one time step apart, and there are none. "
                "Use method='reml'."
            )
        rho = earlier @ later / (earlier @ earlier)
        if abs(rho) >= 1:
            raise HetregError(f"The moment estimate of rho is {rho:.4g}. {UNIT_ROOT}.")
        return np.array([rho])

    def starting_points(self, resid: Array, k: int) -> list[Array]:
        return [free_start(self.closest_correlation(resid))]

    def constrain(self, free: Array) -> Array:
        return np.asarray(np.tanh(free))


class ContinuousProcess(_AR1Process, Caching):
    """Its free value sets the correlation at the median gap, so the unit of time is immaterial."""

    def _lay_out(
        self, rows: Rows, time: Variable | None, groups: Variable | None
    ) -> tuple[Timeline, Variable | None]:
        if time is None:
            return super()._lay_out(rows, time, groups)
        codes, times = (
            group_codes(rows, groups),
            real_times(evaluation.column(time, rows), time.title),
        )
        self.line = line = uneven_timeline(rows, time, groups, codes, times)
        ranks = self._by_row(positions_within(codes[line.order]))
        return line, time_from_steps(f"rank({time.label})", rows, ranks)

    @cached_property
    def typical(self) -> float:
        return float(np.median(self.line.gaps[self.line.gaps > 0]))

    @property
    def bounds(self) -> Sequence[tuple[float, float]]:
        return [SHARE]

    def moment_estimate(self, resid: Array, k: int) -> Array:
        raise HetregError("A continuous rho has no moment estimate. Use method='reml' or 'ml'.")

    def starting_points(self, resid: Array, k: int) -> list[Array]:
        ordered, paired = resid[self.line.order], self.line.gaps[1:] > 0
        found = np.mean((ordered[1:] * ordered[:-1])[paired]) / np.mean(resid**2)
        start = free_start(2 * found - 1)
        if not 1e-150 < self.constrain(start)[0] < 1 - 1e-9:
            raise HetregError(
                f"Rows are typically {self.typical:.3g} units of time apart (days, for dates), so "
                "rho, the correlation at one unit, is too near 0 or 1 for a float. Give the time "
                "as numbers, in a unit near that spacing."
            )
        return [start, *map(free_start, (-0.8, 0.0, 0.8))]

    def constrain(self, free: Array) -> Array:
        return np.asarray((1 + np.exp(-2 * free)) ** (-1 / self.typical))

    def edge_message(self, index: int, upper: bool) -> str:
        if upper:
            return super().edge_message(index, upper)
        return "rho runs to 0: the residuals show no positive correlation. Leave out correlation="

    def is_at_edge(self, index: int, free: float) -> bool:
        # Close pairs may be correlated where typical ones are not, so a low value proves nothing.
        return free > 8 or self.constrain(np.array([free]))[0] < 1e-290

    def has_on_boundary(self, other: BoundCorrelation | None) -> bool:
        return other is None


def _innovations(carried: Array, scale: Array, data: Array) -> Array:
    out = np.empty_like(data)
    for column, result in zip(data, out, strict=True):  # one at a time, to stay in cache
        result[0] = 0.0
        np.multiply(column[:-1], carried[1:], out=result[1:])
        np.subtract(column, result, out=result)
        result *= scale
    return out


def _accumulated(carried: Array, scale: Array, data: Array) -> Array:
    return solve_bands(np.array([np.ones(len(scale)), -np.roll(carried, -1)]), data / scale)
