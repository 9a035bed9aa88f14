"""The covariance for a panel whose units share shocks (Driscoll and Kraay 1998).

With the whitened regressors X = QR, the score of period t is h_t = Σ q_i·e_i over its rows, where
q_i is a row of Q and e_i its residual. For T periods, n rows, k parameters, a kernel K and a
bandwidth b, the covariance is R⁻¹·meat·R⁻ᵀ with

    meat = T/(T − 1)·(n − 1)/(n − k)·Σ_s Σ_t K((s − t)/b)·h_s h_t'
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from hetreg.arrays import Ints
from hetreg.cautions import Caution, muted, warn
from hetreg.checks import check_choice, check_whole, set_fields
from hetreg.covariance.cluster import cr1_factor
from hetreg.covariance.cluster_sums import (
    cluster_scores,
    describe_clusters,
)
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.effective_df import bandwidth_caution, check_periods
from hetreg.covariance.forms.pair_weights import LagKernel
from hetreg.covariance.forms.periods import PeriodForm
from hetreg.covariance.kernel_sums import kernel_sum
from hetreg.covariance.kernels import (
    KernelName,
    check_lags,
    default_panel_lags,
    describe_kernel,
    kernel_df,
)
from hetreg.covariance.lone_clusters import check_lone_clusters
from hetreg.covariance.period_sums import PeriodSums, sums_by_period
from hetreg.covariance.sandwich import sandwich
from hetreg.covariance.spec import CovarianceSpec
from hetreg.data.date_steps import gaps_within_groups
from hetreg.data.odd_times import usual_gap
from hetreg.design.dependence import Allowed, Dependence, PeriodKernel
from hetreg.design.design import Design
from hetreg.design.unit_signs import labellings
from hetreg.errors import HetregError
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument
from hetreg.formula.lags import lags_in
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.linalg.groups import factorize
from hetreg.options import PerRow

_NAME = PeriodKernel.name

# With fewer rows than this in a period, on average, the data are taken for one series.
_MIN_ROWS_PER_PANEL_PERIOD = 2


@dataclass(frozen=True, eq=False)
class DriscollKraay(CovarianceSpec):
    """A sandwich whose meat is T/(T−1)·(n−1)/(n−k)·Σ_s Σ_t K((s − t)/b) h_s h_t', on T − 1 df.

    h_t is the sum of x·e over the rows of period t, so those may be correlated in any way.

    Parameters
    ----------
    time
        Each row's period: whole steps, dates, periods or ordered categories. Gaps count.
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

    @property
    def works_with_counts(self) -> bool:
        return True

    def arguments(self, scope: Scope) -> tuple[Variable, ...]:
        return (bind_argument(self.time, "time", scope),)

    def allows(self, dependence: Dependence, scope: Scope) -> Allowed:
        (time,) = self.arguments(scope)
        return PeriodKernel(time)

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        """A HAC on the scores summed within each period."""
        assert isinstance(dependence.allowed, PeriodKernel)
        periods = sums_by_period(solution, dependence.allowed.time, cluster_scores)
        lags = default_panel_lags(periods.count) if self.lags is None else self.lags
        self._check(solution, dependence, periods, lags)

        bandwidth = lags + 1
        meat = kernel_sum(periods.sums.T, periods.gaps, self.kernel, bandwidth, periods.span)
        factor = cr1_factor(periods.count, solution.nobs, solution.ls.rank)

        df = periods.count - 1
        label = self._label(periods, bandwidth)
        form = PeriodForm(solution, periods, LagKernel(self.kernel, bandwidth, factor))
        covariance = sandwich(
            solution, factor * meat, df=df, name=_NAME, label=label, max_rank=df, form=form
        )

        long_bandwidth = self._bandwidth_caution(periods, bandwidth)
        return replace(covariance, series=form, long_bandwidth=long_bandwidth)

    def _check(
        self, solution: Solution, dependence: Dependence, periods: PeriodSums, lags: int
    ) -> None:
        """Refuse more lags than periods, and warn where the intervals will be too short."""
        check_lags(lags, periods.span)
        advice = (
            'Clusters on both the unit and the period, as in Cluster(["firm", "year"]), come '
            "nearer, and may still fall short."
        )
        check_periods(periods.count, _NAME, advice)

        if solution.in_memory is not None:
            _warn_if_units_alternate(solution.in_memory.design, dependence, periods)

        meat_without_lags = periods.sums.T @ periods.sums
        check_lone_clusters(
            solution, meat_without_lags, periods.time, _NAME, periods.codes, unit="period"
        )

    def _bandwidth_caution(self, periods: PeriodSums, bandwidth: int) -> Caution | None:
        df = periods.count - 1
        effective_df = kernel_df(np.array([periods.span]), self.kernel, bandwidth)
        return bandwidth_caution(
            min(effective_df, df),
            df,
            cause=f"The {_NAME} bandwidth is so large a share of the periods",
            advice="Use fewer lags, if the correlation does not reach so far.",
        )

    def _label(self, periods: PeriodSums, bandwidth: int) -> str:
        kernel = describe_kernel(self.kernel, bandwidth, is_automatic=self.lags is None)
        extent = describe_clusters(periods.time, periods.count, units="periods")
        return f"{_NAME}, {extent}, {kernel}"


def _warn_if_units_alternate(design: Design, dependence: Dependence, periods: PeriodSums) -> None:
    """Warn if each unit has a row only every few periods, as firms with their own year ends do.

    The lags then do not reach from one of a unit's rows to its next. Units are any labels of the
    fit that have at most one row in a period. In one series, those would be its seasons.
    """
    n_rows = design.rows.n
    if periods.codes is None or not periods.is_dated or periods.gaps[1:].min() > 1:
        return
    if n_rows < _MIN_ROWS_PER_PANEL_PERIOD * periods.count:
        return

    steps = np.cumsum(periods.gaps)[periods.codes]
    min_units = math.ceil(n_rows / (periods.span / 2 + 1))  # fewer cannot be 2 steps apart
    for title, labels in _possible_units(design, dependence, min_units):
        codes, distinct = factorize(labels)
        n_units = len(distinct)
        if n_units < min_units:
            continue

        gaps = gaps_within_groups(steps, codes)
        are_units = len(gaps) == n_rows - n_units
        gap = usual_gap(gaps) if are_units else None
        if gap is not None:
            warn(
                "sparse-time",
                f"The {title} shows units whose rows are mostly {gap:,} steps apart in the "
                f"{periods.time.title}, as when year ends differ, and {_NAME} counts its lags in "
                "the shorter steps. Give the period that the units share, as with .dt.year.",
            )
            return


def _possible_units(
    design: Design, dependence: Dependence, min_units: int
) -> Iterator[tuple[str, Ints]]:
    """The title and the codes of whatever may mark the units.

    A crossed effect does not. Each level of firm^month has a row only once a year.
    """
    if design.effects is not None:
        effects = design.spec.regressors.effects
        for effect, codes in zip(effects, design.effects.factor_codes, strict=True):
            if len(effect.variables) == 1:
                yield f"effect {effect.name!r}", codes

    lags = lags_in(design.spec.all_variables)
    for groups in [dependence.modelled_groups, *(lag.groups for lag in lags)]:
        if groups is None:
            continue
        try:
            with muted():  # the fit has given any warning about them
                codes = evaluation.label_codes(groups, design.rows).codes
        except HetregError:  # those of a nested lag may be missing on a fitted row
            continue
        yield groups.title, codes

    for labelling in labellings(design, min_units):
        yield labelling.title, labelling.codes
