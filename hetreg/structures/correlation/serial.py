"""What the structures on a timeline share."""

from __future__ import annotations

import numpy as np

from hetreg.arrays import Array
from hetreg.data.rows import Rows
from hetreg.design.dependence import (
    Serial,
)
from hetreg.errors import HetregError
from hetreg.formula.arguments import bind_argument, bind_grouping
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import Timeline, timeline
from hetreg.formula.variable import Variable
from hetreg.structures.correlation.base import Arguments, BoundCorrelation, same_layout

UNIT_ROOT = (
    "The errors look non-stationary. Difference the data, add a trend, or use OLS with vcov=HAC()"
)


class SerialProcess(BoundCorrelation):
    """A process on a timeline."""

    orders = 1, 0
    """Of its AR and MA parts."""

    def __init__(self, rows: Rows, arguments: Arguments) -> None:
        time, groups = arguments.get("time"), arguments.get("groups")
        self.line, time = self._lay_out(rows, time, groups)
        self.dependence = Serial(time, groups)
        if not self.line.gaps.any():
            raise HetregError(
                "Every group has one row, so there is no correlation in time. Check groups=."
            )
        self.order = self.line.permutation
        self.spacings, self.spacing_of_row = np.unique(self.line.gaps, return_inverse=True)
        self.groups = self._by_row(np.cumsum(self.line.gaps == 0) - 1)

    def _lay_out(
        self, rows: Rows, time: Variable | None, groups: Variable | None
    ) -> tuple[Timeline, Variable | None]:
        """The timeline, and the time that covariances and tests inherit."""
        return timeline(rows, time, groups), time

    def _by_row(self, in_order: Array) -> Array:
        values = np.empty_like(in_order)
        values[self.line.order] = in_order
        return values

    def positions(self) -> Array:
        return self._by_row(np.cumsum(self.line.gaps))[:, None]

    def contains(self, other: BoundCorrelation) -> bool:
        if not isinstance(other, SerialProcess):
            return False
        return min(np.subtract(self.orders, other.orders)) >= 0 and same_layout(self, other)

    def closest_correlation(self, resid: Array) -> float:
        """The ρ of an AR(1) that would give the correlation of the closest rows."""
        lag = int(self.spacings[1])
        earlier, later = self.line.lagged(resid, lag)
        found = float(earlier @ later / max(earlier @ earlier, 1e-300))
        root = max(abs(found) ** (1 / lag), 0.05)  # at 0 the likelihood of gapped rows is flat
        return root if found >= 0 or lag % 2 == 0 else -root

    def edge_message(self, index: int, upper: bool) -> str:
        return f"The likelihood keeps rising toward a unit root. {UNIT_ROOT}"


def bind_series(scope: Scope, time: object, groups: object) -> Arguments:
    given = {"time": (bind_argument, time), "groups": (bind_grouping, groups)}
    return {
        role: bind(spec, role, scope) for role, (bind, spec) in given.items() if spec is not None
    }
