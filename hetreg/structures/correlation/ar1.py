"""First-order autoregressive errors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hetreg.arrays import Array
from hetreg.data.dataset import Dataset
from hetreg.data.rows import Rows
from hetreg.errors import HetregError
from hetreg.linalg.whitening import Decorrelation, solve_bands
from hetreg.structures.correlation.base import Arguments, OneRho, Process, free_start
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

    def arguments(self, table: Dataset) -> Arguments:
        return bind_series(table, self.time, self.groups)

    def process(self, rows: Rows, arguments: Arguments) -> Process:
        return _AR1Process(rows, arguments)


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
        return Decorrelation(apply, logdet, self.order, undo)

    def moments(self, resid: Array, k: int) -> Array:
        earlier, later = self.lagged(resid, 1)
        if not earlier.any():
            raise HetregError(
                "The moment estimate of rho needs rows one time step apart, and there are none. "
                "Use method='reml'."
            )
        rho = earlier @ later / (earlier @ earlier)
        if abs(rho) >= 1:
            raise HetregError(f"The moment estimate of rho is {rho:.4g}. {UNIT_ROOT}.")
        return np.array([rho])

    def starts(self, resid: Array, k: int) -> list[Array]:
        return [free_start(self.closest_correlation(resid))]

    def constrain(self, free: Array) -> Array:
        return np.asarray(np.tanh(free))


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
