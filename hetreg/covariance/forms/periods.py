"""The form of Driscoll–Kraay, whose units are the periods.

Each contrast is reduced to one row for each period, as `pooled` describes. The working correlation
is AR(1) over those rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.cautions import muted
from hetreg.covariance.directions import unit_rows
from hetreg.covariance.forms.clusters import cluster_shares
from hetreg.covariance.forms.correlated import CorrelatedUnits, cost_of_correlated
from hetreg.covariance.forms.form import PASS_COST, Moments, Screen
from hetreg.covariance.forms.pair_weights import LagKernel
from hetreg.covariance.forms.pooled import pooled
from hetreg.covariance.forms.working import WorkingAR1, persistence
from hetreg.covariance.period_sums import PeriodSums, sums_by_period
from hetreg.estimators.solution import Solution

# With fewer periods than this, the moments cost less than the pass over the rows that they need.
_MIN_PERIODS_TO_SCREEN = 200


@dataclass(frozen=True, eq=False)
class PeriodForm:
    """The `QuadraticForm` of Driscoll–Kraay, in memory or on Dask."""

    solution: Solution
    periods: PeriodSums
    """The (T, k) scores."""
    kernel: LagKernel

    def cost(self) -> float:
        pairs = self.kernel.on(WorkingAR1(0.0, self.periods.gaps))
        cost_of_shares = self.solution.ls.n * (self.solution.ls.k + PASS_COST)
        return cost_of_shares + cost_of_correlated(self.periods.count, pairs.cost())

    def moments(self, directions: Array) -> Moments:
        return Moments.joined(units.moments(q) for units, q in self._reduced(directions))

    def screens(self, directions: Array) -> Iterator[Screen]:
        if self.periods.count >= _MIN_PERIODS_TO_SCREEN:
            parts = (units.quick_moments(q) for units, q in self._reduced(directions))
            yield Screen(Moments.joined(parts), is_scale_close=True)

    def is_near_unit_root(self) -> Mask:
        """(k,): whether that is so of each coefficient's scores."""
        scores = unit_rows(self.solution.ls.basis).directions @ self.periods.sums.T
        gaps = self.periods.gaps
        return np.array([persistence(series, gaps, 1).is_near_unit_root for series in scores])

    def _reduced(self, directions: Array) -> Iterator[tuple[CorrelatedUnits, Array]]:
        """For each contrast, its periods as units, and their (1, T) weights."""
        times = np.cumsum(self.periods.gaps)
        for direction, shares in zip(directions, self._shares(directions).T, strict=True):
            regression = pooled(shares, self.periods.sums @ direction)
            its_times = times[regression.has_part]
            gaps = np.diff(its_times, prepend=its_times[0])

            working = WorkingAR1(persistence(regression.resid, gaps, n_params=1).rho, gaps)
            units = CorrelatedUnits(self.kernel.on(working), working, regression.residualize)
            yield units, regression.weights[None]

    def _shares(self, directions: Array) -> Array:
        """(T, q): Σw² over the rows of each period."""
        rows, codes = self.solution.in_memory, self.periods.codes
        if rows is not None and codes is not None:
            return cluster_shares(directions, rows, codes)

        with muted():  # the covariance has given any warning about the time
            sum_within = partial(cluster_shares, directions)
            return sums_by_period(self.solution, self.periods.time, sum_within).sums
