"""What AR(1) and ARMA errors share: rows that form one or more series in time.

The *timeline* sorts the rows by group and then by time. In that order, the *gap* of a row is the
time since the row before it, and 0 for the first row of a series.
"""

from __future__ import annotations

import numpy as np

from hetreg.arrays import Array
from hetreg.design.dependence import Serial
from hetreg.errors import HetregError
from hetreg.formula.timeline import Timeline
from hetreg.structures.correlation.base import BoundCorrelation, same_layout

# Between two random walks, OLS with a HAC covers about half of the time, with a trend or without.
UNIT_ROOT_ADVICE = "The errors look non-stationary. Difference both sides, as in diff(y) ~ diff(x)"

# No search starts at a smaller |ρ|. Where all gaps are over 1, the likelihood is flat at ρ = 0.
_SMALLEST_STARTING_RHO = 0.05

# This stands in for a sum of squares of 0, so that residuals of 0 give a slope of 0.
_SMALLEST_SUM_OF_SQUARES = 1e-300


class BoundSerial(BoundCorrelation):
    """A stationary ARMA(p, q) process in each series. The series are independent of each other."""

    def __init__(self, timeline: Timeline, dependence: Serial, p: int, q: int) -> None:
        if not timeline.gaps.any():
            raise HetregError(
                "Every group has one row, so there is no correlation in time. Check groups=."
            )

        self.timeline = timeline
        self.dependence = dependence
        self.p, self.q = p, q

        self.order = timeline.permutation
        """The rows in time order, or None if the data are in that order already."""

        distinct_gaps, gap_codes = np.unique(timeline.gaps, return_inverse=True)
        self.distinct_gaps = distinct_gaps
        """In rising order, so the first is 0 and the second is the shortest real gap."""
        self.gap_codes = gap_codes
        """For each row in time order, the position of its gap in `distinct_gaps`."""

        starts_series = timeline.gaps == 0
        self.groups = in_data_order(timeline, np.cumsum(starts_series) - 1)

    def edge_message(self, index: int, upper: bool) -> str:
        return f"The likelihood keeps rising toward a unit root. {UNIT_ROOT_ADVICE}"

    def starting_rho(self, resid: Array) -> float:
        """The ρ of an AR(1) that gives the closest rows the correlation of their residuals.

        With d the shortest gap, and r the slope of e_t on e_{t−d}, it solves ρ^d = r. If d is even
        the sign of ρ cannot be told, and it is taken as positive.
        """
        lag = int(self.distinct_gaps[1])
        earlier, later = self.timeline.paired_values(resid, lag)
        slope = float(earlier @ later / max(earlier @ earlier, _SMALLEST_SUM_OF_SQUARES))

        magnitude: float = max(abs(slope) ** (1 / lag), _SMALLEST_STARTING_RHO)
        if slope >= 0 or lag % 2 == 0:
            return magnitude
        return -magnitude

    def positions(self) -> Array:
        """The (n, 1) times of the rows, up to a shift in each series."""
        return in_data_order(self.timeline, np.cumsum(self.timeline.gaps))[:, None]

    def contains(self, other: BoundCorrelation) -> bool:
        """Whether `other` is a process on the same timeline, with neither order higher."""
        if not isinstance(other, BoundSerial):
            return False
        return other.p <= self.p and other.q <= self.q and same_layout(self, other)


def in_data_order(timeline: Timeline, in_time_order: Array) -> Array:
    """One value for each row, moved from the order of the timeline to that of the data."""
    values = np.empty_like(in_time_order)
    values[timeline.order] = in_time_order
    return values
