"""The equal-weighted cosine covariance, for one persistent series."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.checks import check_whole, set_fields
from hetreg.covariance.core import Covariance, CovarianceSpec, sandwich
from hetreg.covariance.effective import check_periods, check_reach
from hetreg.covariance.hac import FOR_PANELS
from hetreg.covariance.hc import check_unit_leverage
from hetreg.design.dependence import (
    Allowed,
    Dependence,
    Serial,
    TimeKernel,
)
from hetreg.errors import HetregError, count_of
from hetreg.estimators.solution import Solution
from hetreg.formula.arguments import bind_argument
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import timeline
from hetreg.formula.variable import Variable
from hetreg.limits import check_memory, check_work
from hetreg.linalg.blocks import slices


@dataclass(frozen=True, eq=False)
class EWC(CovarianceSpec):
    """A sandwich whose meat is (T/ν)·Σ_j A_j A_j', on ν df.

    A_j = √(2/T)·Σ_t cos(πj(t − ½)/T)·x_t e_t, for j = 1…ν. Its t and F tests allow for the noise
    in the estimate, which those of `HAC` do not.

    Parameters
    ----------
    nu
        The number of cosines; by default ⌊0.4·T^⅔⌋. Fewer allow for longer memory, and give wider
        intervals.
    time
        As for `HAC`. T counts the periods from the first row to the last, gaps included.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.fit("y ~ x", data=df, vcov=hr.EWC(time="t")).tidy()["df"].tolist()
    [13.0, 13.0]
    """

    nu: int | None = None
    time: Any = None

    def __post_init__(self) -> None:
        set_fields(self, nu=None if self.nu is None else check_whole(self.nu, "nu", 1))

    def arguments(self, scope: Scope) -> tuple[Variable, ...]:
        return () if self.time is None else (bind_argument(self.time, "time", scope),)

    def allows(self, known: Dependence, scope: Scope) -> Allowed:
        time = next(iter(self.arguments(scope)), known.time)
        return TimeKernel("EWC", Serial(time, groups=None))

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        part, n, time = solution.all_rows("EWC"), solution.ls.n, dependence.covariance_time
        line = timeline(part.design.rows, time, None, FOR_PANELS)
        clock = np.cumsum(line.gaps)
        periods = int(clock[-1]) + 1
        nu = self.nu or default_nu(periods)
        if nu >= n:
            raise HetregError(
                f"EWC needs fewer cosines than rows, and has {nu:,} for {n:,} rows that span "
                f"{periods:,} periods. Give a far smaller nu=, or count the time in longer steps."
            )
        check_periods(n, "EWC", "Model the correlation instead, as with AR1().")
        check_unit_leverage(solution, "EWC", gives_nan=False)
        scores = part.q_matrix()
        scores *= part.whitened_resid
        if (order := line.permutation) is not None:
            scores = scores.take(order, axis=1)
        sums = _cosine_sums(scores, clock, nu)
        # The cosines tell apart ν stretches of the time, and only those with rows count.
        stretches = np.floor(clock * (nu / periods))
        check_reach(
            1 + int(np.count_nonzero(np.diff(stretches))),
            nu,
            "The gaps are so large a share of EWC's periods",
            "Close the long gaps in the time, or use HAC().",
        )
        label = f"EWC, {count_of(nu, 'cosine')}" + " (automatic)" * (self.nu is None)
        label += f", in the fit's {time.title}" if time and self.time is None else ""
        meat = 2 / nu * (sums @ sums.T)
        return sandwich(
            solution, meat, df=nu, name="EWC", label=label, max_rank=nu, is_wishart=True
        )


def default_nu(periods: int) -> int:
    """⌊0.4·T^⅔⌋, and at least 1. In floats, T = 1,000 would give 39."""
    near = round(0.4 * periods ** (2 / 3))
    return max(int(near - (125 * near**3 > 8 * periods**2)), 1)


def _cosine_sums(scores: Array, clock: Ints, nu: int) -> Array:
    """k×ν: Σ cos(πj(t + ½)/T)·s_t, for times t that count from 0."""
    (k, n), periods = scores.shape, int(clock[-1]) + 1
    # A cosine, or a step of the transform, takes about as long as 500 steps of a matrix product.
    by_grid, by_rows = 500.0 * periods * k, (500.0 + k) * n * nu
    what, advice = "This EWC, whose times lie so far apart,", "Use a smaller nu or a coarser time."
    check_work(min(by_grid, by_rows) * (periods > 20 * n), what, advice)
    sums = np.zeros((k, nu))
    if by_grid < by_rows:
        from scipy.fft import dct

        check_memory(8 * periods, what, advice)
        grid = np.zeros(periods)
        for row, score in zip(sums, scores, strict=True):
            grid[clock] = score
            row[:] = dct(grid)[1 : nu + 1] / 2
        return sums
    frequencies = np.arange(1, nu + 1) * (math.pi / periods)
    for rows in slices(n, max(2**18 // nu, 1)):
        sums += scores[:, rows] @ np.cos(np.outer(clock[rows] + 0.5, frequencies))
    return sums
