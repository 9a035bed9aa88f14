"""How often an interval is predicted to hold the truth, on the design at hand.

Suppose that an estimate's variance is about a² times the true one, on K degrees of freedom, and
that its interval reaches t standard errors each way. With F_K the distribution function of
Student's t, the interval then covers with the probability

    2·F_K(a·t) − 1

A sandwich has a and K from `covariance/forms`. A classical covariance has a = 1, and
Satterthwaite's K if Ω was estimated by ML or REML.
"""

from __future__ import annotations

import numpy as np
from scipy.special import stdtr

from hetreg.arrays import Array
from hetreg.covariance.classical_satterthwaite import DeltaMethodDf
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.forms.form import ContrastMoments, Moments
from hetreg.estimators.solution import Solution
from hetreg.inference.coefficients import critical_t
from hetreg.inference.harm import MIN_COVERAGE, NOMINAL_SIZE

# A screen settles a contrast only if it is this far from `MIN_COVERAGE`, since it may be off by so
# much.
_SCREEN_ERROR = 0.003

# With this many df, t is within half a percent of the normal, so a bound on K serves as K.
_AMPLE_DF = 250

# Work of up to so many steps takes a few milliseconds, and is done without a screen. From so many
# rows the screens always come first, because even to find the cost takes a pass over them.
_SMALL_WORK = 1e8
_MIN_ROWS_TO_SCREEN = 50_000

# A caution may spend so many steps, which is half a second, and so many more for each row.
_BUDGET = 1e10
_BUDGET_PER_ROW = 5e4

# The information for more parameters of Ω than this would take far longer than the fit did.
MAX_OMEGA_PARAMS_TO_JUDGE = 100


def coverage_of(moments: Moments, critical_values: Array) -> Array:
    """2·F_K(a·t) − 1."""
    return np.asarray(1 - 2 * stdtr(moments.df, -moments.scale * critical_values))


def predicted_coverage(
    solution: Solution, covariance: Covariance, contrasts: Array | None, alpha: float
) -> Array:
    """(q,): the coverage of each interval of level 1 − α, or NaN where there is no prediction.

    `contrasts` is (q, k), or None for the coefficients.
    """
    std_errors = covariance.std_errors(contrasts)
    moments = None if solution.has_no_noise else _moments(solution, covariance, contrasts)
    if moments is None:
        return np.full(len(std_errors), np.nan)

    coverage = coverage_of(moments, critical_t(covariance.dfs(contrasts), alpha))
    return np.where(std_errors > 0, coverage, np.nan)


def _moments(solution: Solution, covariance: Covariance, contrasts: Array | None) -> Moments | None:
    """a and K of the standard errors that are in use, or None if they are not known."""
    dfs = covariance.dfs(contrasts)
    if _is_taken_at_its_word(solution, covariance):
        return Moments(np.ones(len(dfs)), dfs)

    if covariance.moments is not None and covariance.moments.is_within_reach:
        return covariance.moments.of(contrasts)

    if covariance.is_classical and solution.estimation.method in ("ml", "reml"):
        uncertainty = solution.uncertainty
        if uncertainty is not None and uncertainty.cov_derivatives is not None:
            satterthwaite = DeltaMethodDf(uncertainty.cov_derivatives, covariance.basis)
            return Moments(np.ones(len(dfs)), satterthwaite.dfs(contrasts))
    return None


def _is_taken_at_its_word(solution: Solution, covariance: Covariance) -> bool:
    """Whether its standard errors and df are already those that the prediction would use."""
    if covariance.is_corrected:
        return True
    if covariance.is_classical:
        return solution.estimation.n_params == 0
    return covariance.trusts_omega and covariance.has_own_dfs


def coverage_for_cautions(
    solution: Solution, covariance: Covariance, contrasts: Array, n_essential: int
) -> Array:
    """(q,): a faster `predicted_coverage` of 95% intervals, which is close only where it is low.

    A value of `MIN_COVERAGE` or more says just that there is no doubt. It is NaN where there is no
    prediction, or where earlier rows of the (q, k) `contrasts` have used up the time allowed. The
    first `n_essential` rows are judged however long that takes.
    """
    if _is_taken_at_its_word(solution, covariance):
        return np.full(len(contrasts), 1 - NOMINAL_SIZE)

    if covariance.moments is not None:
        critical_values = critical_t(covariance.dfs(contrasts), NOMINAL_SIZE)
        return _screened_coverage(
            solution, covariance.moments, contrasts, critical_values, n_essential
        )

    if solution.estimation.n_params > MAX_OMEGA_PARAMS_TO_JUDGE:
        return np.full(len(contrasts), np.nan)
    return predicted_coverage(solution, covariance, contrasts, NOMINAL_SIZE)


def _screened_coverage(
    solution: Solution,
    moments: ContrastMoments,
    contrasts: Array,
    critical_values: Array,
    n_essential: int,
) -> Array:
    """Let the screens settle what they can, and work out the rest as far as the budget goes."""
    n_rows = solution.ls.n
    may_be_small = solution.in_memory is not None and n_rows < _MIN_ROWS_TO_SCREEN
    if may_be_small and moments.is_within_reach and moments.cost() * len(contrasts) <= _SMALL_WORK:
        return coverage_of(moments.of(contrasts), critical_values)

    coverage = np.full(len(contrasts), np.nan)
    is_open = np.ones(len(contrasts), dtype=bool)
    for screen in moments.screens(contrasts):
        screened = coverage_of(screen.moments, critical_values)
        is_clear = is_open & (screened >= MIN_COVERAGE + _SCREEN_ERROR)
        coverage[is_clear] = screened[is_clear]
        is_open &= ~is_clear

        # A figure is given only where SmallSample, which the caution advises, would work.
        if is_open.any() and screen.is_scale_close and moments.is_within_reach:
            coverage[is_open] = screened[is_open]
            is_plainly_low = screened <= MIN_COVERAGE - _SCREEN_ERROR
            is_open &= ~(is_plainly_low & (screen.moments.df >= _AMPLE_DF))

        if not is_open.any():
            return coverage

    if not moments.is_within_reach:
        return coverage

    budget = _BUDGET + _BUDGET_PER_ROW * n_rows
    n_affordable = max(int(budget / moments.cost()), np.count_nonzero(is_open[:n_essential]))
    affordable = np.flatnonzero(is_open)[:n_affordable]
    if len(affordable) > 0:
        worked_out = moments.of(contrasts[affordable])
        coverage[affordable] = coverage_of(worked_out, critical_values[affordable])
    return coverage
