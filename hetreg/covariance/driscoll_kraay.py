"""The covariance for a panel whose units share shocks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hetreg.checks import check_choice, check_whole, set_fields
from hetreg.covariance import kernels
from hetreg.covariance.cluster import cr1_factor
from hetreg.covariance.cluster_sums import (
    by_cluster,
    cluster_scores,
    describe_clusters,
    require_clusters,
)
from hetreg.covariance.cluster_support import check_support
from hetreg.covariance.core import Covariance, CovarianceSpec, sandwich
from hetreg.covariance.effective import check_periods, check_reach
from hetreg.design.dependence import (
    Allowed,
    Dependence,
    PeriodKernel,
)
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import periods
from hetreg.formula.variable import Variable
from hetreg.linalg.groups import group_sums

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

    time: Any
    lags: int | None = None
    kernel: str = "bartlett"

    def __post_init__(self) -> None:
        lags = None if self.lags is None else check_whole(self.lags, "lags")
        set_fields(self, lags=lags, kernel=check_choice(self.kernel, "kernel", kernels.REACH))

    def arguments(self, scope: Scope) -> tuple[Variable, ...]:
        return (bind_argument(self.time, "time", scope),)

    def allows(self, known: Dependence, scope: Scope) -> Allowed:
        (time,) = self.arguments(scope)
        return PeriodKernel(time)

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        ls, (time,) = solution.ls, dependence.clusters
        if solution.in_memory:
            codes, labels = evaluation.label_codes(time, solution.in_memory.design.rows)
            sums = cluster_scores(solution.in_memory, codes)
        else:
            codes, (labels, sums) = None, by_cluster(solution, time, cluster_scores)
        period, gaps = periods(labels, time)
        require_clusters(size := len(gaps), time)
        sums, span = group_sums(sums, period, size), int(gaps.sum())
        lags = kernels.panel_lags(size) if self.lags is None else self.lags
        kernels.check_lags(lags, span)
        check_periods(size, _NAME, "Cluster on the unit, and absorb effects for the periods.")
        check_support(solution, sums.T @ sums, time, _NAME, codes)
        check_reach(
            min(kernels.pieces(np.array([span]), self.kernel, lags + 1), size - 1),
            size - 1,
            f"The {_NAME} bandwidth is so large a share of the periods",
            "Use fewer lags.",
        )
        meat = kernels.smoothed(sums.T, gaps, self.kernel, lags + 1, span)
        kernel = kernels.describe_kernel(self.kernel, lags + 1, self.lags is None)
        return sandwich(
            solution,
            cr1_factor(size, ls.n, ls.rank) * meat,
            df=size - 1,
            name=_NAME,
            label=f"{_NAME}, {describe_clusters(time, size)}, {kernel}",
            max_rank=size - 1,
        )
