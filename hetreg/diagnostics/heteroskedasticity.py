"""Tests of whether the whitened residuals have equal variances."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import fdtr

from hetreg.arrays import Ints
from hetreg.cautions import mention, warn
from hetreg.checks import check_between, check_choice, check_flag
from hetreg.data.rows import Rows
from hetreg.diagnostics.ordering import sort_keys
from hetreg.errors import HetregError, listing
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.refit import fixed_design
from hetreg.estimators.solution import Solution, add_results, least_squares
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument, bind_grouping
from hetreg.formula.regressor import factor_of
from hetreg.formula.roles import MatrixRole
from hetreg.formula.scope import Scope
from hetreg.formula.terms import Terms, bind_covariates
from hetreg.formula.variable import column_names
from hetreg.inference.assumptions import ignored_dependence, warn_of_ignored
from hetreg.inference.describe import fit_notes
from hetreg.inference.outcome import HypothesisTest, chi2_test, f_test, for_alternative
from hetreg.limits import check_columns
from hetreg.linalg.blocks import RowBlocks, intercept_column, norms
from hetreg.linalg.lstsq import LeastSquares, solve
from hetreg.linalg.products import pair_count, pair_products
from hetreg.linalg.r_factor import RFactor, r_factor_of
from hetreg.result import Fit, solution_with_residuals, unpack_fit
from hetreg.tables.table import cautioned


@cautioned
def breusch_pagan(
    m: Fit, formula: str | None = None, studentize: bool = True, test: str = "chi2"
) -> HypothesisTest:
    """Regress the squared whitened residuals on z, and test that z explains nothing.

    Parameters
    ----------
    formula
        z, as ``"~ z"``; by default, the fit's regressors. There is always an intercept.
    studentize
        True for Koenker's nR². False for the original score test, which needs normal errors.
    test
        ``"chi2"``, or ``"F"`` for that regression's F test.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.breusch_pagan(hr.fit("y ~ x", data=df)).p_value < 0.01
    True
    """
    solution = _independent_rows(m, "breusch_pagan")
    test, studentize = (
        check_choice(test, "test", ["chi2", "F"]),
        check_flag(studentize, "studentize"),
    )
    if test == "F" and not studentize:
        raise HetregError("studentize=False has no effect on the F form. Leave one of them out.")
    source, terms = solution.source, None
    if formula is not None:
        terms = bind_covariates(
            formula, MatrixRole.TEST_FORMULA, Scope(source.table), source.spec.response
        )
        terms = replace(terms, intercept=True)
    found = _explain(solution, terms, quadratic=False)
    df, explained = found.k - 1, float(np.sum(found.qty[1:] ** 2))
    notes = (
        f"Null: the variance does not depend on {formula or 'the regressors'}",
        *fit_notes(solution),
    )
    if test == "F":
        statistic = explained / df / (found.ssr / found.df_resid) if found.ssr else math.inf
        return f_test("Breusch-Pagan test (F form)", statistic, df, found.df_resid, notes)
    if studentize:
        return chi2_test("Breusch-Pagan test (Koenker)", _n_r_squared(found), df, notes)
    return chi2_test("Breusch-Pagan test (score form)", explained / 2, df, notes)


@cautioned
def white_test(m: Fit) -> HypothesisTest:
    """nR² of the squared whitened residuals on the regressors, their squares and cross-products.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.white_test(hr.fit("y ~ x", data=df)).df
    2
    """
    solution = _independent_rows(m, "white_test")
    found = _explain(solution, None, quadratic=True)
    notes = ("Null: the variance does not depend on the regressors", *fit_notes(solution))
    return chi2_test("White test", _n_r_squared(found), found.k - 1, notes)


def _independent_rows(m: Fit, what: str) -> Solution:
    solution = solution_with_residuals(m)
    lost = ignored_dependence(solution, unpack_fit(m)[1].dependence)
    advice = "If the whitened rows are not, its p-value is too small."
    warn_of_ignored(what, "the rows as independent", lost, advice)
    if solution.m_estimate:
        mention(
            "shrunken-residuals",
            f"The loss has shrunk the large residuals, so {what} understates how the variances "
            "differ. Test the least-squares fit.",
        )
    return solution


def _n_r_squared(found: LeastSquares) -> float:
    explained = float(np.sum(found.qty[1:] ** 2))
    return found.n * explained / (explained + found.ssr)


def _explain(solution: Solution, terms: Terms | None, quadratic: bool) -> LeastSquares:
    """The regression of e²/mean(e²) on the test's variables."""
    tested = (terms or solution.source.spec.regressors).variables
    _warn_if_fitted_on(solution, column_names(tested))
    function = partial(_auxiliary, terms.role if terms else MatrixRole.REGRESSORS, quadratic)
    found = solve(solution.reduce(function, add_results, *filter(None, [terms])))
    if found.k == 1:
        raise HetregError("There is no variable to test against. Name one, as in '~ z'.")
    if found.df_resid < 1:
        raise HetregError(
            f"The test has as many variables as there are rows ({found.n}). Use breusch_pagan with "
            "a short formula."
        )
    if norms(found.r_factor.r[1:, -1]) < 1e-9 * math.sqrt(found.n):
        raise HetregError("The residuals are all of one size, so the test has nothing to explain.")
    return found


def _auxiliary(role: MatrixRole, quadratic: bool, part: FittedRows) -> RFactor:
    ls, z = part.ls, part.design.matrices[role].with_intercept(part.columns.n)
    columns, coarse = z.columns, [] if quadratic else [*z.low_precision, {}]
    if quadratic:
        n, slopes = part.columns.n, ls.kept[int(part.design.x.intercept) :]
        check_columns(pair_count(len(slopes) + 1), n, "White's test", "Use breusch_pagan.")
        # Standard units span the same quadratics, and keep their squares accurate.
        sizes = ls.r_factor.column_norms / math.sqrt(ls.n)
        standard = [(part.design.x.columns[j] - ls.r_factor.centre[j]) / sizes[j] for j in slopes]
        columns = list(pair_products(np.array([intercept_column(n), *standard])))
    return r_factor_of(
        RowBlocks.of([*columns, ls.n * (part.whitened_resid / ls.resid_norm) ** 2], True), coarse
    )


def _warn_if_fitted_on(solution: Solution, tested: Sequence[str]) -> None:
    if not (solution.estimation.variance_label and solution.estimation.method):
        return
    plan = solution.source.spec
    fitted = column_names((plan.variance_terms or plan.regressors).variables)
    # Values that came as arrays have no name, and may be anything.
    if not fitted or not tested or set(fitted) & set(tested):
        warn(
            "fitted-residuals",
            "The variance model was fitted on the variables that this test uses, so its reference "
            "distribution no longer holds. Read the statistic as a description, not the p-value.",
        )


@cautioned
def goldfeld_quandt(
    m: Fit,
    order_by: Any = None,
    drop: float = 0.0,
    alternative: str = "greater",
    groups: Any = None,
) -> HypothesisTest:
    """F = s₂²/s₁², from separate fits to the first and last rows, or to two groups.

    Parameters
    ----------
    order_by
        A per-row argument to sort by; by default, the order of the data. Ties keep that order.
    drop
        The fraction of the rows to leave out in the middle.
    alternative
        ``"greater"`` (the second part's variance is larger), ``"less"`` or ``"two-sided"``.
    groups
        In place of `order_by`: a per-row argument with two values, taken in sorted order.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.goldfeld_quandt(hr.fit("y ~ x", data=df), order_by="x", drop=0.2).statistic > 1
    True
    """
    solution = _independent_rows(m, "goldfeld_quandt")
    alternative = check_choice(alternative, "alternative", ["greater", "less", "two-sided"])
    drop = check_between(drop, "drop (a fraction)", -1e-300, 1)
    design = fixed_design(solution.all_rows("goldfeld_quandt"))
    rows, n = design.rows, design.rows.n
    if groups is None:
        keys = sort_keys(order_by, rows)
        order = np.argsort(keys, kind="stable")
        first, last = math.floor((0.5 - drop / 2) * n), math.ceil((0.5 + drop / 2) * n + 0.01) - 1
        halves, names = [order[:first], order[last:]], ["the first rows", "the last rows"]
        if any(0 < at < n and keys[order[at - 1]] == keys[order[at]] for at in (first, last)):
            mention(
                "tied-order",
                "Rows that tie in order_by fall on both sides of a cut, so the result depends on "
                "the order of the data. Split by groups=, as in 'x > 5', to avoid that.",
            )
    elif order_by is not None or drop:
        raise HetregError("groups= sets the two parts itself. Leave out order_by and drop.")
    else:
        halves, names = _two_groups(groups, rows)
    given = order_by if groups is None else groups
    if given is not None:
        _warn_if_fitted_on(
            solution, bind_argument(given, "order_by", Scope(rows.table)).column_names
        )
    if min(map(len, halves)) <= solution.ls.k:
        raise HetregError(
            f"Each part needs more than {solution.ls.k} rows; they have {len(halves[0])} and "
            f"{len(halves[1])}. Lower drop, or use fewer terms."
        )
    low, high = (least_squares(design.take(half)).ls for half in halves)
    if low.is_perfect or high.is_perfect:
        raise HetregError("One of the two parts fits perfectly, so there is no ratio of variances.")
    notes = (f"F is the variance of {names[1]} over that of {names[0]}", *fit_notes(solution))
    statistic = (high.ssr / high.df_resid) / (low.ssr / low.df_resid)
    method = f"Goldfeld-Quandt test ({alternative})"
    result = f_test(method, statistic, high.df_resid, low.df_resid, notes)
    return for_alternative(result, float(fdtr(high.df_resid, low.df_resid, statistic)), alternative)


def _two_groups(groups: Any, rows: Rows) -> tuple[list[Ints], list[str]]:
    variable = bind_grouping(groups, "groups", Scope(rows.table))
    found = factor_of(evaluation.column(variable, rows))
    levels = found.info.levels(variable.label)
    if len(levels) != 2:
        raise HetregError(
            f"The {variable.title} must have two values; it has {listing([*map(repr, levels)])}. "
            "For more, use breusch_pagan with a factor."
        )
    halves = [np.flatnonzero(found.data == found.info.labels.index(level)) for level in levels]
    return halves, [f"group {level!r}" for level in levels]
