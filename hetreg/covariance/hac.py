"""Heteroskedasticity- and autocorrelation-consistent covariances."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import check_choice, check_flag, check_whole, set_fields
from hetreg.covariance.core import Covariance, CovarianceSpec, sandwich
from hetreg.covariance.effective import check_reach
from hetreg.covariance.hc import check_unit_leverage
from hetreg.covariance.kernels import (
    REACH,
    check_lags,
    describe_kernel,
    panel_lags,
    pieces,
    smoothed,
)
from hetreg.data.rows import Rows
from hetreg.design.dependence import (
    Allowed,
    Dependence,
    Serial,
    TimeKernel,
)
from hetreg.errors import HetregError
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument, bind_grouping
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import Timeline, steps_of, timeline_from_steps
from hetreg.formula.variable import Variable

FOR_PANELS = "For a panel, use HAC(groups=), DriscollKraay or Cluster."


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
        Whole steps, dates or periods; gaps count. By default the fit's own time, and without one
        the position in the data.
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
    kernel: str = "bartlett"
    time: Any = None
    prewhite: bool = False
    adjust: bool = False
    groups: Any = None

    def __post_init__(self) -> None:
        set_fields(
            self,
            lags=None if self.lags is None else check_whole(self.lags, "lags"),
            kernel=check_choice(self.kernel, "kernel", REACH),
            prewhite=check_flag(self.prewhite, "prewhite"),
            adjust=check_flag(self.adjust, "adjust"),
        )

    def _bound(self, scope: Scope) -> tuple[Variable | None, Variable | None]:
        return (
            None if self.time is None else bind_argument(self.time, "time", scope),
            None if self.groups is None else bind_grouping(self.groups, "groups", scope),
        )

    def arguments(self, scope: Scope) -> tuple[Variable, ...]:
        return tuple(filter(None, self._bound(scope)))

    def allows(self, known: Dependence, scope: Scope) -> Allowed:
        time, groups = self._bound(scope)
        if time is None and groups is None and known.time is known.covariance_time:
            groups = known.covariance_groups
        return TimeKernel("HAC", Serial(time or known.time, groups))

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        part, ls, time = solution.all_rows("HAC"), solution.ls, dependence.covariance_time
        rows, lags = part.design.rows, self.lags
        groups = dependence.covariance_groups or _panel_groups(dependence, rows)
        codes, steps = steps_of(rows, time, groups)
        line = timeline_from_steps(rows, time, groups, codes, steps, FOR_PANELS)
        span = int((lengths := line.lengths).max())
        if groups:
            if not span:
                raise HetregError(
                    f"Each of the {groups.title} has one row, and so no lags. Use coarser "
                    "groups, or 'HC3'."
                )
            line = line.end_to_end()
            if lags is None:
                times = evaluation.label_codes(time, rows)[1] if time else np.unique(steps)
                lags = min(panel_lags(len(times)), span)
        check_lags(lags or 0, span)
        check_unit_leverage(solution, "HAC", gives_nan=False)
        scores = part.q_matrix()
        unit_size = ls.resid_norm or 1.0
        scores *= part.whitened_resid / unit_size
        if (order := line.permutation) is not None:
            scores = scores.take(order, axis=1)
        recolour = np.eye(ls.k)
        if self.prewhite:
            scores, line, recolour = _prewhiten(scores, line)
        if lags is None:
            # The rules work on the scores of the slopes, in the regressors' own units.
            slopes = ls.coordinates.T[int(solution.intercept and ls.k > 1) :]
            bandwidth = self._automatic(slopes / np.abs(slopes).max(), scores, line, ls.n)
        else:
            bandwidth = lags + 1
        meat = recolour @ smoothed(scores, line.gaps, self.kernel, bandwidth, span) @ recolour.T
        meat *= unit_size**2 * (ls.n / ls.df_resid if self.adjust else 1)
        label = self._label(bandwidth)
        label += f", in the fit's {time.title}" if time and self.time is None else ""
        label += f", within {groups.title}" if groups else ""
        check_reach(
            pieces(lengths, self.kernel, bandwidth),
            ls.df_resid,
            "The HAC bandwidth is so large a share of the series",
            "Use fewer lags with prewhite=True, or EWC(), or model the correlation.",
        )
        return sandwich(solution, meat, df=ls.df_resid, name="HAC", label=label)

    def _automatic(self, slopes: Array, scores: Array, line: Timeline, n: int) -> float:
        if not scores.any():
            return 1.0
        with np.errstate(all="ignore"):
            if self.kernel == "bartlett":
                pilot = math.floor((3 if self.prewhite else 4) * (n / 100) ** (2 / 9))
                found = np.floor(_newey_west(slopes.sum(axis=0) @ scores, line, pilot, n)) + 1
            else:
                constant = 2.6614 if self.kernel == "parzen" else 1.3221
                found = constant * _andrews(slopes @ scores, line)
        if not 0 < found < np.inf:
            raise HetregError(
                "HAC cannot choose a bandwidth: too few rows are one step apart. Give lags=."
            )
        return float(found)

    def _label(self, bandwidth: float) -> str:
        parts = ["HAC", describe_kernel(self.kernel, bandwidth, self.lags is None)]
        return ", ".join(parts + ["prewhitened"] * self.prewhite + ["adjusted"] * self.adjust)


def _panel_groups(dependence: Dependence, rows: Rows) -> Variable | None:
    """The groups of a panel: those of the correlation, when HAC has its time and that repeats."""
    time, groups = dependence.modelled_time, dependence.modelled_groups
    if time is None or groups is None or dependence.covariance_time is not time:
        return None
    return groups if len(evaluation.label_codes(time, rows)[1]) < rows.n else None


def _prewhiten(scores: Array, line: Timeline) -> tuple[Array, Timeline, Array]:
    earlier, later = line.pairs(1)
    k, n = scores.shape
    if len(later) <= 2 * k:
        raise HetregError("Too few rows are one step apart to prewhiten. Pass prewhite=False.")
    before, after = scores[:, earlier], scores[:, later]
    var = np.linalg.lstsq(before.T, after.T, rcond=1e-10)[0].T
    if np.linalg.svd(np.eye(k) - var, compute_uv=False)[-1] < 1e-8:
        raise HetregError(
            "The scores have a unit root and cannot be prewhitened. Difference the data."
        )
    # A row after a gap has no residual, so the others stand in for it.
    recolour = np.linalg.inv(np.eye(k) - var) * math.sqrt((n - 1) / len(later))
    clock = np.cumsum(line.gaps)[later]
    remaining = Timeline(np.arange(len(later)), np.diff(clock, prepend=clock[0]))
    return after - var @ before, remaining, recolour


def _newey_west(series: Array, line: Timeline, pilot: int, n: int) -> float:
    clock = np.cumsum(np.minimum(line.gaps, pilot + 1))
    grid = np.zeros(clock[-1] + 1)
    grid[clock] = series
    sums = np.array([grid[lag:] @ grid[:-lag] for lag in range(1, pilot + 1)])
    ratio = 2 * (np.arange(1, pilot + 1) @ sums) / (series @ series + 2 * sums.sum())
    return float(1.1447 * (n * ratio**2) ** (1 / 3))


def _andrews(scores: Array, line: Timeline) -> float:
    """(n·α(2))^⅕, from an AR(1) fitted to each score."""
    earlier, later = line.pairs(1)
    if len(later) < 3:
        return math.nan
    before, after = (scores[:, at] - scores[:, at].mean(axis=1)[:, None] for at in (earlier, later))
    rho = np.nan_to_num(np.sum(before * after, axis=1) / np.sum(before * before, axis=1))
    noise = np.sum((after - rho[:, None] * before) ** 2, axis=1)
    weight = (noise / noise.max()) ** 2 / (1 - rho) ** 4
    return float((scores.shape[1] * (weight @ (4 * rho**2 / (1 - rho) ** 4)) / weight.sum()) ** 0.2)
