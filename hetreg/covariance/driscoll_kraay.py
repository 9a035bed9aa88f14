"""The covariance for a panel whose units share shocks (Driscoll and Kraay 1998).

With the whitened regressors X = QR, the score of period t is h_t = Σ q_i·e_i over its rows, where
q_i is a row of Q and e_i its residual. For T periods, n rows, k parameters, a kernel K and a
bandwidth b, the covariance is R⁻¹·meat·R⁻ᵀ with

    meat = T/(T − 1)·(n − 1)/(n − k)·Σ_s Σ_t K((s − t)/b)·h_s h_t'
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import get_args

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.checks import check_choice, check_whole, set_fields
from hetreg.covariance.cluster import cr1_factor
from hetreg.covariance.cluster_sums import (
    describe_clusters,
    require_two_clusters,
    scores_by_cluster,
)
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.effective_df import check_bandwidth, check_periods
from hetreg.covariance.kernel_sums import kernel_sum
from hetreg.covariance.kernels import (
    KernelName,
    check_lags,
    default_panel_lags,
    describe_kernel,
    kernel_df,
)
from hetreg.covariance.lone_clusters import check_lone_clusters
from hetreg.covariance.sandwich import sandwich
from hetreg.covariance.spec import CovarianceSpec
from hetreg.design.dependence import Allowed, Dependence, PeriodKernel
from hetreg.estimators.solution import Solution
from hetreg.formula.arguments import bind_argument
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import periods_of
from hetreg.formula.variable import Variable
from hetreg.linalg.groups import group_sums
from hetreg.options import PerRow

_NAME = PeriodKernel.name


@dataclass(frozen=True, eq=False)
class DriscollKraay(CovarianceSpec):
    """A sandwich whose meat is T/(T−1)·(n−1)/(n−k)·Σ_s Σ_t K((s − t)/b) h_s h_t', on T − 1 df.

    h_t is the sum of x·e over the rows of period t, so those may be correlated in any way.

    Parameters
    ----------
    time
        Each row's period: whole steps, dates or periods. Gaps count.
    lags
        Sets the bandwidth b to ``lags + 1``. By default ⌊T^¼⌋, for T distinct periods.
    kernel
        As for `HAC`.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data().eval("year = t // 5")
    >>> hr.fit("y ~ x", data=df, vcov=hr.DriscollKraay("year")).glance()["vcov"].item()
    'Driscoll-Kraay, 40 periods of year, bartlett kernel, 2 lags (automatic)'
    """

    time: PerRow
    lags: int | None = None
    kernel: KernelName = "bartlett"

    def __post_init__(self) -> None:
        set_fields(
            self,
            lags=None if self.lags is None else check_whole(self.lags, "lags"),
            kernel=check_choice(self.kernel, "kernel", get_args(KernelName)),
        )

    def arguments(self, scope: Scope) -> tuple[Variable, ...]:
        return (bind_argument(self.time, "time", scope),)

    def allows(self, dependence: Dependence, scope: Scope) -> Allowed:
        (time,) = self.arguments(scope)
        return PeriodKernel(time)

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        """A HAC on the scores summed within each period."""
        assert isinstance(dependence.allowed, PeriodKernel)
        periods = scores_by_period(solution, dependence.allowed.time)
        lags = default_panel_lags(periods.count) if self.lags is None else self.lags
        self._check(solution, periods, lags)

        bandwidth = lags + 1
        meat = kernel_sum(periods.scores.T, periods.gaps, self.kernel, bandwidth, periods.span)
        factor = cr1_factor(periods.count, solution.ls.n, solution.ls.rank)

        df = periods.count - 1
        label = self._label(periods, bandwidth)
        return sandwich(solution, factor * meat, df=df, name=_NAME, label=label, max_rank=df)

    def _check(self, solution: Solution, periods: PeriodScores, lags: int) -> None:
        """Refuse more lags than periods, and warn where the intervals will be too short."""
        check_lags(lags, periods.span)
        advice = "Cluster on the unit, and absorb effects for the periods."
        check_periods(periods.count, _NAME, advice)

        meat_without_lags = periods.scores.T @ periods.scores
        check_lone_clusters(
            solution, meat_without_lags, periods.time, _NAME, periods.codes, unit="period"
        )

        df = periods.count - 1
        effective_df = kernel_df(np.array([periods.span]), self.kernel, bandwidth=lags + 1)
        check_bandwidth(
            min(effective_df, df),
            df,
            cause=f"The {_NAME} bandwidth is so large a share of the periods",
            advice="Use fewer lags.",
        )

    def _label(self, periods: PeriodScores, bandwidth: int) -> str:
        kernel = describe_kernel(self.kernel, bandwidth, is_automatic=self.lags is None)
        extent = describe_clusters(periods.time, periods.count, units="periods")
        return f"{_NAME}, {extent}, {kernel}"


@dataclass(frozen=True, eq=False)
class PeriodScores:
    """The scores of the T periods that have rows, in order of time."""

    time: Variable
    scores: Array
    """(T, k): h_t for each period."""
    gaps: Ints
    """(T,): the steps from the period before to each period, and 0 for the first."""
    codes: Ints | None
    """(n,): a code that the rows with one value of the time share. None on Dask."""

    @property
    def count(self) -> int:
        return len(self.gaps)

    @property
    def span(self) -> int:
        """The steps from the first period to the last."""
        return int(self.gaps.sum())


def scores_by_period(solution: Solution, time: Variable) -> PeriodScores:
    """h_t for each period, whether the rows are in memory or on Dask. One period is too few."""
    by_value = scores_by_cluster(solution, time)

    period_of_value, gaps = periods_of(by_value.labels, time)
    n_periods = len(gaps)
    require_two_clusters(n_periods, time, units="periods")

    scores = group_sums(by_value.scores, period_of_value, n_periods)
    return PeriodScores(time, scores, gaps, by_value.codes)
