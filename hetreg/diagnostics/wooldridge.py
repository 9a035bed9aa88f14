"""Wooldridge's test of whether a panel's errors are correlated in time.

First differences remove an effect for each group. If the errors are otherwise uncorrelated and of
equal variance, successive differences of them have a correlation of −½. So the test has two steps:

1. Regress Δy on ΔX, with no intercept, for the residuals u. ΔX includes any absorbed effects.
2. Regress u_t on u_{t−1}, with no intercept, for the slope ρ.

The statistic is F = (ρ + ½)²/Var(ρ), on 1 and G − 1 df. The variance is CR1, for the G groups that
have a pair of successive differences. A difference is never taken across a gap in time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetreg.arrays import Array, Ints
from hetreg.cautions import mention, warn
from hetreg.covariance.cluster import cr1_factor
from hetreg.covariance.effective_df import too_few_df
from hetreg.design.dependence import Dependence
from hetreg.design.design import Design
from hetreg.design.lag_checks import check_lags_beside
from hetreg.diagnostics.ordering import UNWEIGHTED_ADVICE
from hetreg.errors import HetregError
from hetreg.estimators.estimation import Estimator
from hetreg.estimators.solution import Solution
from hetreg.fit_parts import solution_to_diagnose, unpack_fit
from hetreg.formula.arguments import bind_argument, bind_grouping
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import Timeline, steps_of, timeline_from_steps
from hetreg.formula.variable import Variable
from hetreg.inference.assumptions import ignored_dependence, warn_of_ignored
from hetreg.inference.describe import fit_notes
from hetreg.inference.naming import with_names_of
from hetreg.inference.outcome import HypothesisTest, f_test
from hetreg.linalg.absorb.conjugate_gradients import System, conjugate_gradients
from hetreg.linalg.norms import norms
from hetreg.options import PerRow
from hetreg.result import Fit
from hetreg.tables.table import cautioned

_NULL_SLOPE = -0.5

# Δy and each column of ΔX are scaled to unit length, and ρ has no units. On that scale, these are
# rounding: a singular value of ΔX, a sum of squares of u, and a variance of ρ.
_ZERO_SINGULAR_VALUE = 1e-9
_ZERO_SUM_OF_SQUARES = 1e-20
_ZERO_VARIANCE = 1e-24

# Without rounding, conjugate gradients need at most a step for each level. These leave ample room.
_STEPS_PER_LEVEL = 4
_EXTRA_STEPS = 100


@cautioned
def wooldridge_test(
    m: Fit, groups: PerRow | None = None, time: PerRow | None = None
) -> HypothesisTest:
    """Regress Δy on ΔX, then the residual on its own lag, and test a slope of −½.

    That is the slope if the errors are uncorrelated apart from an effect for each group. The test
    is F(1, G − 1), under CR1 by group. It is of the errors as they are, and not whitened.

    Parameters
    ----------
    groups
        The units. By default those of the fit's correlation or HAC, or else its one cluster or
        absorbed effect that is not the time.
    time
        By default the fit's own time, and without one the position in the group. Gaps count.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data().eval("year = t // 20")
    >>> hr.wooldridge_test(hr.fit("y ~ x | firm", data=df), time="year").df_denom
    19
    """
    solution = solution_to_diagnose(m, "wooldridge_test", sampling_way_out=UNWEIGHTED_ADVICE)
    _, covariance = unpack_fit(m)
    dependence = covariance.dependence
    design = solution.all_rows(needed_by="wooldridge_test").design

    if time is None:
        time_variable = dependence.time
    else:
        time_variable = bind_argument(time, "time", Scope(design.table))
    if groups is None:
        group_variable = _default_groups(dependence, time_variable)
    else:
        group_variable = bind_grouping(groups, "groups", Scope(design.table))

    group_codes, steps = steps_of(design.rows, time_variable, group_variable)
    timeline = timeline_from_steps(design.rows, time_variable, group_variable, group_codes, steps)
    differences = _differences(timeline, group_codes)
    n_groups = differences.n_groups
    if n_groups < 2:
        raise HetregError(
            "wooldridge_test needs at least 2 groups with rows in three consecutive periods, and "
            f"there {'is 1' if n_groups else 'are none'}. For one series, use breusch_godfrey."
        )

    u = _residuals_in_differences(design, solution.ls.kept, differences)
    lag_fit = _regress_on_lag(u, differences)
    statistic = (lag_fit.slope - _NULL_SLOPE) ** 2 / lag_fit.variance

    _check_assumptions(solution, dependence, group_codes, lag_fit.group_shares)
    check_lags_beside(design, group_variable, solution.cautions)
    notes = _notes(solution, group_variable, time_variable)
    test = f_test("Wooldridge test", statistic, 1, n_groups - 1, notes)
    return with_names_of(replace(test, estimate=lag_fit.slope), solution)


def _default_groups(dependence: Dependence, time: Variable | None) -> Variable:
    """The panel's units, if what the fit was told leaves no doubt of them."""
    series_groups = dependence.modelled_groups or dependence.covariance_groups
    if series_groups:
        return series_groups

    clusters = {way.label: way for way in dependence.clusters}
    effects = {
        effect.name: effect.variables[0]
        for effect in dependence.effects
        if len(effect.variables) == 1
    }
    candidates = clusters | effects
    if time:
        candidates.pop(time.label, None)

    # A variable that is both clustered on and absorbed comes before one that is only either.
    labels = [label for label in candidates if label in clusters and label in effects]
    if not labels:
        labels = list(candidates)
    if len(labels) != 1:
        raise HetregError("Name the panel's units, as in wooldridge_test(m, 'firm', time='year').")
    return candidates[labels[0]]


class _Differences(NamedTuple):
    """Where the first differences are taken, and which of them are successive."""

    earlier: Ints
    later: Ints
    """(n_differences,): the two rows of each difference, in order of group and time."""
    pair_starts: Ints
    """(n_pairs,): each difference that the next one follows at once, in the same group."""
    pair_groups: Ints
    """(n_pairs,): the group of each such pair, from 0 to G − 1."""
    n_groups: int


def _differences(timeline: Timeline, group_codes: Ints) -> _Differences:
    # These are the places in the timeline that are one period after the place before.
    places = np.flatnonzero(timeline.gaps == 1)
    earlier = timeline.order[places - 1]
    later = timeline.order[places]

    pair_starts = np.flatnonzero(np.diff(places) == 1)
    groups, pair_groups = np.unique(group_codes[later[pair_starts]], return_inverse=True)
    return _Differences(earlier, later, pair_starts, pair_groups, len(groups))


def _residuals_in_differences(design: Design, kept: Ints, differences: _Differences) -> Array:
    """u, the residuals of Δy on ΔX, in units of the length of Δy. X has the columns in `kept`."""
    earlier, later = differences.earlier, differences.later
    columns = [*(design.x.columns[j] for j in kept), design.y]

    # Dummies are booleans, which numpy subtracts only as floats.
    changes = np.array([np.subtract(x[later], x[earlier], dtype=float) for x in columns]).T
    lengths = norms(changes)
    changes /= np.where(lengths > 0, lengths, 1.0)
    if design.effects:
        if design.effects.has_slopes:
            raise HetregError(
                "wooldridge_test does not hold with varying slopes, since taking out a unit's "
                "trend makes its differences correlated. Cluster by unit, which needs no test."
            )
        changes = _net_of_effects(changes, design.effects.factor_codes, differences)
    delta_x, delta_y = changes[:, :-1], changes[:, -1]

    # ΔX may lack rank: the intercept vanishes, and so does whatever is constant within groups.
    basis, singular_values, _ = np.linalg.svd(delta_x, full_matrices=False)
    basis = basis[:, singular_values > _ZERO_SINGULAR_VALUE]
    return np.asarray(delta_y - basis @ (delta_y @ basis))


def _net_of_effects(
    changes: Array, effect_codes: Sequence[Ints], differences: _Differences
) -> Array:
    """The residuals of each column of `changes` on ΔD, the differences of the effects' dummies.

    `changes` has a row for each difference. The normal equations are sparse, and may be singular,
    so they are solved by conjugate gradients.
    """
    dummies = sparse.hstack([_sparse_dummies(codes) for codes in effect_codes], format="csr")
    delta_d = dummies[differences.later] - dummies[differences.earlier]
    delta_d.eliminate_zeros()
    if delta_d.nnz == 0:  # the effects are constant within groups
        return changes

    levels_that_change = np.unique(delta_d.indices)
    delta_d = delta_d[:, levels_that_change]
    gram = (delta_d.T @ delta_d).tocsr()

    # The matrix is given whole, so no part of it is left as a product or has a known null space.
    diagonal = gram.diagonal()
    system = System(gram, (), 1 / diagonal, diagonal, np.zeros(0, dtype=np.intp))
    n_levels = len(levels_that_change)
    coefficients = np.zeros((n_levels, changes.shape[1]))
    max_steps = _EXTRA_STEPS + _STEPS_PER_LEVEL * n_levels
    converged = conjugate_gradients(system, delta_d.T @ changes, coefficients, max_steps)
    if not converged:
        warn(
            "not-converged",
            "The regression of the differences on the absorbed effects did not converge.",
        )
    return np.asarray(changes - delta_d @ coefficients)


def _sparse_dummies(codes: Ints) -> sparse.csr_matrix:
    """The matrix with a 1 in column `codes[i]` of each row i."""
    n = len(codes)
    return sparse.csr_matrix((np.ones(n), codes, np.arange(n + 1)))


class _LagFit(NamedTuple):
    """The regression of u_t on u_{t−1}."""

    slope: float
    variance: float
    """CR1, by group."""
    group_shares: Array
    """(G,): each group's share of Σu²_{t−1}."""


def _regress_on_lag(u: Array, differences: _Differences) -> _LagFit:
    """ρ = Σ a_t·u_t, where a_t = u_{t−1}/Σu²_{t−1}.

    Its variance is CR1's factor times Σ_g s_g², where s_g = Σ a_t·(u_t − ρ·u_{t−1}) over group g.
    """
    lagged = u[differences.pair_starts]
    current = u[differences.pair_starts + 1]
    sum_of_squares = float(lagged @ lagged)
    _check_not_perfect(sum_of_squares, _ZERO_SUM_OF_SQUARES)

    a = lagged / sum_of_squares
    slope = float(a @ current)

    scores = np.bincount(differences.pair_groups, a * (current - slope * lagged))
    cr0_variance = float(scores @ scores)
    _check_not_perfect(cr0_variance, _ZERO_VARIANCE)

    n_pairs, n_coefficients = len(lagged), 1
    variance = cr1_factor(differences.n_groups, n_pairs, n_coefficients) * cr0_variance
    return _LagFit(slope, variance, group_shares=np.bincount(differences.pair_groups, a * lagged))


def _check_not_perfect(sum_of_squares: float, rounding: float) -> None:
    if sum_of_squares < rounding:
        raise HetregError(
            "The differences are fitted perfectly, so wooldridge_test has nothing to test. It "
            "needs more rows, or fewer regressors."
        )


def _check_assumptions(
    solution: Solution, dependence: Dependence, group_codes: Ints, group_shares: Array
) -> None:
    """The test needs independent groups, enough of them, and no lag of the response in X."""
    ignored = ignored_dependence(solution, dependence, group_codes)
    advice = "It may reject too often."
    warn_of_ignored("wooldridge_test", "its groups as independent", ignored, advice)

    effective_groups = 1 / np.sum(group_shares**2)
    if too_few_df(effective_groups - 1, len(group_shares) - 1):
        mention(
            "few-clusters",
            "Few groups carry the weight in wooldridge_test, so it may reject too often.",
        )

    if solution.source.spec.lags_of_response:
        warn(
            "lagged-response",
            "With a lag of the response among the regressors, wooldridge_test is not valid.",
        )


def _notes(solution: Solution, groups: Variable, time: Variable | None) -> tuple[str, ...]:
    order = f"by {time.title}" if time else "in the order of the data"
    notes = [f"Null: no serial correlation within {groups.label}, {order}; the slope is then -0.5"]
    if solution.estimator is not Estimator.OLS:
        notes.append("The errors are not whitened")
    return (*notes, *fit_notes(solution))
