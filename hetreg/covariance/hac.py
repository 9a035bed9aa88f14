"""Heteroskedasticity- and autocorrelation-consistent covariances (Newey and West 1987).

With the whitened regressors X = QR, the score at time t is u_t = q_t·e_t: the row of Q times its
residual. For a kernel K and a bandwidth b, the covariance is R⁻¹·meat·R⁻ᵀ with

    meat = Σ_s Σ_t K((s − t)/b)·u_s u_t'

In a panel the sum is over the pairs of rows in one group. Times are whole steps. A *timeline* holds
the order of the rows, and the gap in steps before each.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, get_args

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.checks import check_choice, check_flag, check_whole, set_fields
from hetreg.covariance.bandwidth import automatic_bandwidth
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.effective_df import bandwidth_caution
from hetreg.covariance.forms.pair_weights import LagKernel
from hetreg.covariance.forms.series import Series, SeriesForm
from hetreg.covariance.kernel_sums import kernel_sum
from hetreg.covariance.kernels import (
    KernelName,
    check_lags,
    default_panel_lags,
    describe_kernel,
    kernel_df,
)
from hetreg.covariance.sandwich import sandwich
from hetreg.covariance.spec import CovarianceSpec
from hetreg.covariance.unit_leverage import check_unit_leverage
from hetreg.data.rows import Rows
from hetreg.design.dependence import Allowed, Dependence, Serial, TimeKernel
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument, bind_grouping
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import Timeline, steps_of, timeline_from_steps
from hetreg.formula.variable import Variable
from hetreg.limits import check_copies
from hetreg.options import PerRow

PANEL_ADVICE = (
    "For a panel, use Cluster by unit, or HAC(groups=) for a few long series, or DriscollKraay if "
    "the units share shocks."
)
"""The advice for a time that repeats, where one series was expected."""

# The VAR leaves out any combination of the scores that is this small beside the largest. A dummy
# for one row gives such a combination, which is only rounding.
_VAR_RANK_TOLERANCE = 1e-10

# If I − A has a singular value below this, then its inverse would be mostly rounding.
_UNIT_ROOT_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class HAC(CovarianceSpec):
    """A sandwich whose meat is Σ_s Σ_t K((s − t)/b) x_s e_s e_t x_t'.

    Parameters
    ----------
    lags
        Sets the bandwidth b to ``lags + 1``. By default b is chosen from the data, by Newey and
        West's rule for the Bartlett kernel and by Andrews's for the others.
    kernel
        ``"bartlett"``, ``"parzen"`` or ``"quadratic-spectral"``.
    time
        Whole steps, dates, periods or ordered categories; gaps count. By default the fit's own
        time, and without one the position in the data.
    prewhite
        Filter the scores by a VAR(1) first, and undo that afterwards.
    adjust
        Multiply by n/(n−k).
    groups
        The units of a panel, which are taken as independent. The sum is then over pairs in one
        unit, and `lags` is by default ⌊T^¼⌋ for T distinct times.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.fit("y ~ x", data=df, vcov=hr.HAC(lags=4, time="t")).glance()["vcov"].item()
    'HAC, bartlett kernel, 4 lags'
    """

    lags: int | None = None
    kernel: KernelName = "bartlett"
    time: PerRow | None = None
    prewhite: bool = False
    adjust: bool = False
    groups: PerRow | None = None

    def __post_init__(self) -> None:
        set_fields(
            self,
            lags=None if self.lags is None else check_whole(self.lags, "lags"),
            kernel=check_choice(self.kernel, "kernel", get_args(KernelName)),
            prewhite=check_flag(self.prewhite, "prewhite"),
            adjust=check_flag(self.adjust, "adjust"),
        )

    def arguments(self, scope: Scope) -> tuple[Variable, ...]:
        series = self._bind(scope)
        return tuple(variable for variable in (series.time, series.groups) if variable is not None)

    def allows(self, dependence: Dependence, scope: Scope) -> Allowed:
        series = self._bind(scope)
        groups = series.groups

        # A bare HAC() that takes an earlier covariance's time takes its groups with it.
        is_bare = series.time is None and groups is None
        if is_bare and dependence.time is dependence.covariance_time:
            groups = dependence.covariance_groups
        return TimeKernel("HAC", Serial(series.time or dependence.time, groups))

    def _bind(self, scope: Scope) -> Serial:
        return Serial(
            time=None if self.time is None else bind_argument(self.time, "time", scope),
            groups=None if self.groups is None else bind_grouping(self.groups, "groups", scope),
        )

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        """The sandwich with meat Σ_s Σ_t K((s − t)/b)·u_s u_t', on n − k df."""
        ls = solution.ls
        fitted_rows = solution.all_rows(needed_by="HAC")
        time = dependence.covariance_time
        groups = dependence.covariance_groups or _panel_groups(dependence, fitted_rows.design.rows)

        by_group, spans, lags = self._lay_out(fitted_rows.design.rows, time, groups)
        series = Series(fitted_rows, by_group, groups)
        timeline = by_group if groups is None else by_group.end_to_end()
        check_unit_leverage(solution, "HAC", gives_nan=False)

        # In units of the residuals' norm, powers of the scores neither overflow nor underflow.
        resid_unit = ls.resid_norm or 1.0
        scores = scores_in_time_order(fitted_rows, timeline, resid_unit)

        recolouring = np.eye(ls.k)
        if self.prewhite:
            scores, timeline, recolouring = _prewhiten(scores, timeline)

        if lags is None:
            bandwidth = automatic_bandwidth(solution, scores, timeline, self.kernel, self.prewhite)
        else:
            bandwidth = lags + 1

        meat = kernel_sum(scores, timeline.gaps, self.kernel, bandwidth, span=int(spans.max()))
        factor = ls.n / ls.df_resid if self.adjust else 1
        meat = recolouring @ meat @ recolouring.T * (resid_unit**2 * factor)

        # Prewhitening makes the variance more than a quadratic form in the errors.
        form = None
        if not self.prewhite:
            form = SeriesForm(series, LagKernel(self.kernel, bandwidth, factor))

        label = self._label(bandwidth, time, groups)
        covariance = sandwich(solution, meat, df=ls.df_resid, name="HAC", label=label, form=form)

        long_bandwidth = bandwidth_caution(
            kernel_df(spans, self.kernel, bandwidth),
            ls.df_resid,
            cause="The HAC bandwidth is so large a share of the series",
            advice="Use SmallSample(HAC()) instead." if self.prewhite else "Use EWC() instead.",
        )
        return replace(covariance, series=series, long_bandwidth=long_bandwidth)

    def _lay_out(self, rows: Rows, time: Variable | None, groups: Variable | None) -> _Layout:
        """Put the rows in order of time, and settle the lags unless the scores must choose them."""
        codes, steps = steps_of(rows, time, groups)
        timeline = timeline_from_steps(rows, time, groups, codes, steps, PANEL_ADVICE)
        spans = timeline.group_spans
        longest_span = int(spans.max())
        lags = self.lags

        if groups is not None:
            if longest_span == 0:
                raise HetregError(
                    f"Each of the {groups.title} has one row, and so no lags. Use coarser "
                    "groups, or 'HC3'."
                )
            if lags is None:
                lags = min(default_panel_lags(_count_periods(rows, time, steps)), longest_span)

        if lags is not None:
            check_lags(lags, longest_span)
        return _Layout(timeline, spans, lags)

    def _label(self, bandwidth: float, time: Variable | None, groups: Variable | None) -> str:
        phrases = ["HAC", describe_kernel(self.kernel, bandwidth, is_automatic=self.lags is None)]
        if self.prewhite:
            phrases.append("prewhitened")
        if self.adjust:
            phrases.append("adjusted")
        if time is not None and self.time is None:
            phrases.append(f"in the fit's {time.title}")
        if groups is not None:
            phrases.append(f"within {groups.title}")
        return ", ".join(phrases)


class _Layout(NamedTuple):
    timeline: Timeline
    spans: Ints
    """For each group, the steps from its first row to its last."""
    lags: int | None
    """None if the bandwidth is to be chosen from the scores."""


def scores_in_time_order(rows: FittedRows, timeline: Timeline, resid_unit: float = 1.0) -> Array:
    """(k, n): the scores q_t·e_t / resid_unit, in the order of the timeline."""
    check_copies(1, rows.ls.n, rows.ls.k, "This covariance")
    resid = rows.whitened_resid / resid_unit

    # Each block of Q is multiplied while it is still in the cache.
    scores = np.empty((rows.ls.k, len(resid)))
    for block in rows.blocks():
        np.multiply(block.q, resid[block.span], out=scores[:, block.span])

    order = timeline.permutation
    return scores if order is None else scores.take(order, axis=1)


def _panel_groups(dependence: Dependence, rows: Rows) -> Variable | None:
    """The correlation's groups, if HAC runs along the correlation's time and that time repeats."""
    time, groups = dependence.modelled_time, dependence.modelled_groups
    if time is None or groups is None or dependence.covariance_time is not time:
        return None

    _, distinct_times = evaluation.label_codes(time, rows)
    return groups if len(distinct_times) < rows.n else None


def _count_periods(rows: Rows, time: Variable | None, steps: Ints) -> int:
    """The number of distinct times, or with no time, of distinct positions within a group."""
    if time is None:
        return len(np.unique(steps))

    _, distinct_times = evaluation.label_codes(time, rows)
    return len(distinct_times)


class _Prewhitened(NamedTuple):
    scores: Array
    """(k, m): the residuals v of the VAR, for the m rows that are one step after another."""
    timeline: Timeline
    """The times of those rows."""
    recolouring: Array
    """(k, k): D, such that the meat of the original scores is D·(the meat of v)·D'."""


def _prewhiten(scores: Array, timeline: Timeline) -> _Prewhitened:
    """Fit the VAR(1) u_t = A·u_{t−1} + v_t to the (k, n) scores, by least squares.

    The residuals v have less autocorrelation for a kernel to miss, and D = (I − A)⁻¹ restores it.
    """
    k, n = scores.shape
    earlier, later = timeline.pairs(1)
    n_pairs = len(later)
    if n_pairs <= 2 * k:
        raise HetregError("Too few rows are one step apart to prewhiten. Pass prewhite=False.")

    previous, current = scores[:, earlier], scores[:, later]
    coefficients, *_ = np.linalg.lstsq(previous.T, current.T, rcond=_VAR_RANK_TOLERANCE)
    a = coefficients.T

    identity_minus_a = np.eye(k) - a
    if np.linalg.svd(identity_minus_a, compute_uv=False)[-1] < _UNIT_ROOT_TOLERANCE:
        raise HetregError(
            "The scores have a unit root and cannot be prewhitened. Difference the data."
        )

    # A row after a gap has no residual, so the others are scaled up to stand in for it.
    recolouring = np.linalg.inv(identity_minus_a) * math.sqrt((n - 1) / n_pairs)

    times = np.cumsum(timeline.gaps)[later]
    resid_timeline = Timeline(np.arange(n_pairs), np.diff(times, prepend=times[0]))
    return _Prewhitened(current - a @ previous, resid_timeline, recolouring)
