"""The test of whether a panel's errors are correlated in time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hetreg.arrays import Array, Ints
from hetreg.cautions import mention, warn
from hetreg.covariance.cluster import cr1_factor
from hetreg.covariance.effective import too_few_df
from hetreg.design.dependence import (
    Dependence,
)
from hetreg.design.design import Design
from hetreg.errors import HetregError
from hetreg.estimators.solution import Estimator
from hetreg.formula.arguments import bind_argument, bind_grouping
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import steps_of, timeline_from_steps
from hetreg.formula.variable import Variable
from hetreg.inference.assumptions import ignored_dependence, warn_of_ignored
from hetreg.inference.describe import fit_notes
from hetreg.inference.outcome import HypothesisTest, f_test
from hetreg.linalg.absorb.solvers import System, conjugate_gradients
from hetreg.linalg.blocks import norms
from hetreg.result import Fit, solution_with_residuals, unpack_fit
from hetreg.tables.table import cautioned


@cautioned
def wooldridge_test(m: Fit, groups: Any = None, time: Any = None) -> HypothesisTest:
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
    solution, known = solution_with_residuals(m), unpack_fit(m)[1].dependence
    design = solution.all_rows("wooldridge_test").design
    clock = known.time if time is None else bind_argument(time, "time", Scope(design.table))
    if groups is None:
        units = _default_groups(known, clock)
    else:
        units = bind_grouping(groups, "groups", Scope(design.table))
    codes, steps = steps_of(design.rows, clock, units)
    line = timeline_from_steps(design.rows, clock, units, codes, steps)
    ends = np.flatnonzero(line.gaps == 1)
    follows = np.flatnonzero(np.diff(ends) == 1)
    cluster = np.unique(codes[line.order[ends[follows]]], return_inverse=True)[1]
    if (size := int(cluster.max(initial=-1)) + 1) < 2:
        raise HetregError(
            "wooldridge_test needs at least 2 groups with rows in three consecutive periods, and "
            f"there {'is 1' if size else 'are none'}. For one series, use breusch_godfrey."
        )
    resid = _differenced_residuals(design, solution.ls.kept, line.order[ends - 1], line.order[ends])
    before, after = resid[follows], resid[follows + 1]
    weights = before / max(before @ before, 1e-300)
    slope = float(weights @ after)
    scores = np.bincount(cluster, weights * (after - slope * before))
    if before @ before < 1e-20 or scores @ scores < 1e-24:
        raise HetregError(
            "The differences are fitted perfectly, so wooldridge_test has nothing to test. It "
            "needs more rows, or fewer regressors."
        )
    lost = ignored_dependence(solution, known, codes)
    warn_of_ignored(
        "wooldridge_test", "its groups as independent", lost, "It may reject too often."
    )
    if too_few_df(1 / np.sum(np.bincount(cluster, weights * before) ** 2) - 1, size - 1):
        mention(
            "few-clusters",
            "Few groups carry the weight in wooldridge_test, so it may reject too often.",
        )
    if design.spec.lags_of_response:
        warn(
            "lagged-response",
            "With a lag of the response among the regressors, wooldridge_test is not valid.",
        )
    order = f"by {clock.title}" if clock else "in the order of the data"
    notes = [f"Null: no serial correlation within {units.label}, {order}; the slope is then -0.5"]
    notes += ["The errors are not whitened"] * (solution.estimator is not Estimator.OLS)
    statistic = (slope + 0.5) ** 2 / (cr1_factor(size, len(before), 1) * float(scores @ scores))
    test = f_test("Wooldridge test", statistic, 1, size - 1, (*notes, *fit_notes(solution)))
    return replace(test, estimate=slope)


def _default_groups(known: Dependence, clock: Variable | None) -> Variable:
    if found := known.modelled_groups or known.covariance_groups:
        return found
    clusters = {way.label: way for way in known.clusters}
    effects = {e.name: e.variables[0] for e in known.effects if len(e.variables) == 1}
    time = {clock.label} if clock else set()
    labels = (clusters.keys() & effects.keys()) - time or (clusters.keys() | effects.keys()) - time
    if len(labels) != 1:
        raise HetregError("Name the panel's units, as in wooldridge_test(m, 'firm', time='year').")
    return (clusters | effects)[labels.pop()]


def _differenced_residuals(design: Design, kept: Ints, earlier: Ints, later: Ints) -> Array:
    """In units of the norm of Δy."""
    columns = [*(design.x.columns[at] for at in kept), design.y]
    changes = np.array([np.subtract(c[later], c[earlier], dtype=float) for c in columns]).T
    sizes = norms(changes)
    changes /= np.where(sizes > 0, sizes, 1.0)
    if design.effects:
        changes = _less_effects(changes, design.effects.factor_codes, earlier, later)
    basis, lengths, _ = np.linalg.svd(changes[:, :-1], full_matrices=False)
    basis = basis[:, lengths > 1e-9]
    return np.asarray(changes[:, -1] - basis @ (changes[:, -1] @ basis))


def _less_effects(changes: Array, effects: Sequence[Ints], earlier: Ints, later: Ints) -> Array:
    """The residuals on the differences of the effects' dummies."""
    dummies = sparse.hstack(
        [sparse.csr_matrix((np.ones(len(c)), c, np.arange(len(c) + 1))) for c in effects], "csr"
    )
    moves = dummies[later] - dummies[earlier]
    moves.eliminate_zeros()
    if not moves.nnz:
        return changes
    moves = moves[:, np.unique(moves.indices)]
    normal = (moves.T @ moves).tocsr()
    system = System(normal, (), 1 / normal.diagonal(), normal.diagonal(), earlier[:0])
    levels = np.zeros((moves.shape[1], changes.shape[1]))
    if not conjugate_gradients(system, moves.T @ changes, levels, 100 + 4 * len(levels)):
        warn(
            "not-converged",
            "The regression of the differences on the absorbed effects did not converge.",
        )
    return np.asarray(changes - moves @ levels)
