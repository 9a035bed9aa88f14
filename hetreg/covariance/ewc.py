"""The equal-weighted cosine covariance, for one persistent series.

With the whitened regressors X = QR, the score at time t is u_t = q_t·e_t: the row of Q times its
residual. For periods t = 1…T and ν cosines, the covariance is R⁻¹·meat·R⁻ᵀ with

    meat = (T/ν)·Σ_j A_j A_j',    A_j = √(2/T)·Σ_t cos(πj(t − ½)/T)·u_t,    j = 1…ν

The A_j are nearly independent, so the meat is taken for a Wishart matrix on ν df (Lazarus, Lewis,
Stock and Watson 2018). A period with no row has a score of 0. There is no factor n/(n − k).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import Caution
from hetreg.checks import check_whole, set_fields
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.effective_df import bandwidth_caution, check_periods
from hetreg.covariance.forms.pair_weights import Cosines
from hetreg.covariance.forms.series import Series, SeriesForm
from hetreg.covariance.hac import PANEL_ADVICE, scores_in_time_order
from hetreg.covariance.kernel_sums import SLOW_STEP_COST, SPARSE_STEPS_PER_ROW
from hetreg.covariance.sandwich import sandwich
from hetreg.covariance.spec import CovarianceSpec
from hetreg.covariance.unit_leverage import check_unit_leverage
from hetreg.design.dependence import Allowed, Dependence, Serial, TimeKernel
from hetreg.errors import HetregError, count_of
from hetreg.estimators.solution import Solution
from hetreg.formula.arguments import bind_argument
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import timeline
from hetreg.formula.variable import Variable
from hetreg.limits import check_memory, check_work
from hetreg.linalg.blocks import slices
from hetreg.options import PerRow

# The cosines of a block of rows are about this many numbers, which is 2 MB.
_CELLS_PER_BLOCK = 2**18

# A cosine transform holds about this many arrays as long as its grid.
_GRID_COPIES = 8


@dataclass(frozen=True, eq=False)
class EWC(CovarianceSpec):
    """A sandwich whose meat is (T/ν)·Σ_j A_j A_j', on ν df.

    A_j = √(2/T)·Σ_t cos(πj(t − ½)/T)·x_t e_t, for j = 1…ν, on the whitened regression. The
    bread is (X'X)⁻¹. Its t and F tests allow for the noise in the estimate, which those of `HAC`
    do not.

    Parameters
    ----------
    nu
        The number of cosines; by default ⌊0.4·T^⅔⌋. Fewer allow for longer memory, and give wider
        intervals.
    time
        Whole steps, dates, periods or ordered categories. By default it is the fit's own time, and
        without one the position in the data. T counts the periods from the first row to the last,
        empty ones too.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.fit("y ~ x", data=df, vcov=hr.EWC(time="t")).tidy()["df"].tolist()
    [13.0, 13.0]
    """

    nu: int | None = None
    time: PerRow | None = None

    def __post_init__(self) -> None:
        if self.nu is not None:
            set_fields(self, nu=check_whole(self.nu, "nu", 1))

    def arguments(self, scope: Scope) -> tuple[Variable, ...]:
        if self.time is None:
            return ()
        return (bind_argument(self.time, "time", scope),)

    def allows(self, dependence: Dependence, scope: Scope) -> Allowed:
        time = dependence.time if self.time is None else bind_argument(self.time, "time", scope)
        return TimeKernel("EWC", Serial(time, groups=None))

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        """The sandwich with meat (T/ν)·Σ_j A_j A_j', on ν df."""
        rows = solution.all_rows(needed_by="EWC")
        time = dependence.covariance_time
        series = Series(rows, timeline(rows.design.rows, time, None, PANEL_ADVICE), groups=None)

        # These count from 0, as a gap is the steps since the row before.
        times = np.cumsum(series.timeline.gaps)
        n_periods = int(times[-1]) + 1

        nu = default_nu(n_periods) if self.nu is None else self.nu
        _require_more_rows_than_cosines(solution.ls.n, nu, n_periods)

        # These two warn. Each row is a period, and only periods with a row count as evidence.
        check_periods(solution.ls.n, "EWC", f"SmallSample({self.spelling}) comes nearest.")
        check_unit_leverage(solution, "EWC", gives_nan=False)

        # Each A_j is √(2/T) times its sum, so T cancels.
        sums = cosine_sums(scores_in_time_order(rows, series.timeline), times, nu)
        meat = 2 / nu * (sums @ sums.T)

        # As the meat is Wishart, a joint test is Hotelling's T².
        covariance = sandwich(
            solution,
            meat,
            df=nu,
            name="EWC",
            label=self._label(nu, time),
            max_rank=nu,
            is_wishart=True,
            form=SeriesForm(series, Cosines(nu)),
        )
        return replace(
            covariance, series=series, long_bandwidth=_gaps_caution(times, nu, n_periods)
        )

    def _label(self, nu: int, time: Variable | None) -> str:
        label = f"EWC, {count_of(nu, 'cosine')}"
        if self.nu is None:
            label += " (automatic)"
        if time is not None and self.time is None:
            label += f", in the fit's {time.title}"
        return label


def default_nu(n_periods: int) -> int:
    """⌊0.4·T^⅔⌋, and at least 1.

    In floats, T = 1,000 would give 39 and not 40. So the nearest whole number is tested in
    integers: ν ≤ 0.4·T^⅔ is the same as 125·ν³ ≤ 8·T².
    """
    nu: int = round(0.4 * n_periods ** (2 / 3))
    if 125 * nu**3 > 8 * n_periods**2:
        nu -= 1
    return max(nu, 1)


def cosine_sums(scores: Array, times: Ints, nu: int) -> Array:
    """(k, ν): Σ_t cos(πj(t + ½)/T)·u_t for j = 1…ν, by whichever route is faster.

    `scores` is (k, n), at the increasing `times` (n,), which here count from 0 to T − 1.
    """
    k, n = scores.shape
    n_periods = int(times[-1]) + 1

    # Both costs are in multiplications of a matrix product.
    cost_of_rows = (SLOW_STEP_COST + k) * n * nu
    cost_of_transform = SLOW_STEP_COST * n_periods * k

    what = "This EWC, whose times lie so far apart,"
    advice = "Use a smaller nu or a coarser time."
    if n_periods > SPARSE_STEPS_PER_ROW * n:
        check_work(min(cost_of_transform, cost_of_rows), what, advice)

    if cost_of_transform < cost_of_rows:
        check_memory(_GRID_COPIES * n_periods, what, advice)
        return cosine_sums_by_transform(scores, times, nu)
    return cosine_sums_by_rows(scores, times, nu)


def cosine_sums_by_rows(scores: Array, times: Ints, nu: int) -> Array:
    """`cosine_sums` as the formula is written, a block of rows at a time. Gaps cost nothing."""
    k, n = scores.shape
    n_periods = int(times[-1]) + 1
    frequencies = np.arange(1, nu + 1) * (math.pi / n_periods)

    sums = np.zeros((k, nu))
    for block in slices(n, max(_CELLS_PER_BLOCK // nu, 1)):
        cosines = np.cos(np.outer(times[block] + 0.5, frequencies))
        sums += scores[:, block] @ cosines
    return sums


def cosine_sums_by_transform(scores: Array, times: Ints, nu: int) -> Array:
    """A faster `cosine_sums_by_rows` for many cosines, on a grid of every period.

    Entry j of scipy's discrete cosine transform (type II) is twice the sum for cosine j.
    """
    from scipy.fft import dct

    grid = np.zeros(int(times[-1]) + 1)
    sums = np.zeros((len(scores), nu))
    for i, series in enumerate(scores):
        grid[times] = series
        sums[i] = dct(grid)[1 : nu + 1] / 2
    return sums


def _require_more_rows_than_cosines(n_rows: int, nu: int, n_periods: int) -> None:
    if nu >= n_rows:
        raise HetregError(
            f"EWC needs fewer cosines than rows, and has {nu:,} for {n_rows:,} rows that span "
            f"{n_periods:,} periods. Give a far smaller nu=, or count the time in longer steps."
        )


def _gaps_caution(times: Ints, nu: int, n_periods: int) -> Caution | None:
    """A caution, if empty periods leave the estimate with far fewer than its stated ν df.

    The cosines tell apart ν equal stretches of time, and only those that have rows count.
    """
    stretch_of_row = np.floor(times * (nu / n_periods))
    n_stretches_with_rows = 1 + int(np.count_nonzero(np.diff(stretch_of_row)))
    return bandwidth_caution(
        n_stretches_with_rows,
        nu,
        cause="The gaps are so large a share of EWC's periods",
        advice="Close the long gaps in the time.",
    )
