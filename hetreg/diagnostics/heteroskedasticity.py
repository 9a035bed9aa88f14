"""Tests of whether the whitened residuals e have equal variances.

The Breusch–Pagan and White tests rest on an *auxiliary regression*, of e²/mean(e²) on an intercept
and some variables z, over the n observations. The z are not whitened. ESS is the sum of squares
that they explain, SSR is what they leave, and R² = ESS/(ESS + SSR). Under frequency weights, e is
the residual of one copy of a row, and the auxiliary regression has the fit's counts.

The Goldfeld–Quandt test compares the residual variances of separate fits to two parts of the rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, TypeAlias, TypeVar, get_args

import numpy as np
from scipy.special import fdtr

from hetreg.arrays import Array, Ints
from hetreg.cautions import mention, warn
from hetreg.checks import check_between, check_choice, check_flag
from hetreg.data.rows import Rows
from hetreg.diagnostics.normality import (
    Shape,
    kurtosis_matters,
    mention_non_normal,
    shape_within_bands,
)
from hetreg.diagnostics.ordering import sort_keys
from hetreg.errors import HetregError, listing
from hetreg.estimators.fitted_rows import FittedRows, predicted_mean
from hetreg.estimators.parametric_omega import ParametricOmega
from hetreg.estimators.refit import design_with_fixed_omega
from hetreg.estimators.solution import Solution, add_results
from hetreg.estimators.solving import least_squares
from hetreg.fit_parts import solution_to_diagnose, unpack_fit
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument, bind_grouping
from hetreg.formula.roles import MatrixRole
from hetreg.formula.scope import Scope
from hetreg.formula.terms import Terms, bind_covariates
from hetreg.formula.variable import column_names
from hetreg.inference.assumptions import ignored_dependence, warn_of_ignored
from hetreg.inference.describe import fit_notes
from hetreg.inference.naming import with_names_of
from hetreg.inference.outcome import HypothesisTest, chi2_test, f_test, for_alternative
from hetreg.limits import check_columns
from hetreg.linalg.blocks import RowBlocks, intercept_column
from hetreg.linalg.low_precision import LowPrecision
from hetreg.linalg.lstsq import LeastSquares, solve_least_squares
from hetreg.linalg.norms import norms
from hetreg.linalg.products import pair_count, pair_products
from hetreg.linalg.r_factor import RFactor, r_factor_of
from hetreg.options import Alternative, PerRow
from hetreg.result import Fit
from hetreg.tables.table import cautioned

T = TypeVar("T")

BreuschPaganForm: TypeAlias = Literal["chi2", "F"]

# e²/mean(e²) has a mean of 1. If its standard deviation is below this, it varies only by rounding.
_CONSTANT_TOLERANCE = 1e-9

# `check_between` excludes its bounds, and a `drop` of 0 has to pass.
_JUST_BELOW_ZERO = -1e-300

_SAMPLING_ADVICE = (
    "The fit's sandwich allows for unequal variances already. To test them in the population, fit "
    "'I(resid^2) ~ z' to m.augment() under the same weights, and test z."
)


@cautioned
def breusch_pagan(
    m: Fit, formula: str | None = None, studentize: bool = True, test: BreuschPaganForm = "chi2"
) -> HypothesisTest:
    """Regress the squared whitened residuals on z, and test that z explains nothing.

    The statistic is nR² (Koenker 1981), or half the explained sum of squares of e²/mean(e²)
    (Breusch and Pagan 1979). Either is referred to χ², with a df for each column of z.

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
    solution = _solution_to_test(m, "breusch_pagan", allows_counts=True)
    test = check_choice(test, "test", get_args(BreuschPaganForm))
    studentize = check_flag(studentize, "studentize")
    if test == "F" and not studentize:
        raise HetregError("studentize=False has no effect on the F form. Leave one of them out.")

    z = _tested_variables(solution, formula)
    auxiliary = _solve_auxiliary(_reduce_with(z, solution, _breusch_pagan_r_factor, add_results))
    df = auxiliary.k - 1
    ess = _explained_sum_of_squares(auxiliary)

    null = f"Null: the variance does not depend on {formula or 'the regressors'}"
    notes = (null, *fit_notes(solution))
    if test == "F":
        statistic = (ess / df) / (auxiliary.ssr / auxiliary.df_resid) if auxiliary.ssr else math.inf
        result = f_test("Breusch-Pagan test (F form)", statistic, df, auxiliary.df_resid, notes)
    elif studentize:
        result = chi2_test("Breusch-Pagan test (Koenker)", _n_r_squared(auxiliary), df, notes)
    else:
        _check_score_form(solution, z, auxiliary)
        result = chi2_test("Breusch-Pagan test (score form)", ess / 2, df, notes)
    return with_names_of(result, solution)


@cautioned
def white_test(m: Fit) -> HypothesisTest:
    """nR² of the squared whitened residuals on the regressors, their squares and cross-products.

    It is referred to χ², with a df for each of those that is not redundant (White 1980).

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.white_test(hr.fit("y ~ x", data=df)).df
    2
    """
    solution = _solution_to_test(m, "white_test", allows_counts=True)
    _warn_if_variance_fitted_on(solution, column_names(solution.source.spec.regressors.variables))
    auxiliary = _solve_auxiliary(solution.reduce(_white_r_factor, add_results))

    notes = ("Null: the variance does not depend on the regressors", *fit_notes(solution))
    test = chi2_test("White test", _n_r_squared(auxiliary), auxiliary.k - 1, notes)
    return with_names_of(test, solution)


@cautioned
def goldfeld_quandt(
    m: Fit,
    order_by: PerRow | None = None,
    drop: float = 0.0,
    alternative: Alternative = "greater",
    groups: PerRow | None = None,
) -> HypothesisTest:
    """F = s₂²/s₁², from separate fits to the first and last rows, or to two groups.

    Its df are the residual df of those fits (Goldfeld and Quandt 1965).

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
    solution = _solution_to_test(m, "goldfeld_quandt")
    alternative = check_choice(alternative, "alternative", get_args(Alternative))
    drop = check_between(drop, "drop (a fraction)", _JUST_BELOW_ZERO, 1)
    design = design_with_fixed_omega(solution.all_rows(needed_by="goldfeld_quandt"))

    if groups is None:
        first, second = _split_by_order(order_by, drop, design.rows)
    elif order_by is None and drop == 0:
        first, second = _split_by_groups(groups, design.rows)
    else:
        raise HetregError("groups= sets the two parts itself. Leave out order_by and drop.")

    split_by = order_by if groups is None else groups
    if split_by is not None:
        variable = bind_argument(split_by, "order_by", Scope(design.rows.table))
        _warn_if_variance_fitted_on(solution, variable.column_names)
    if min(len(first.positions), len(second.positions)) <= solution.ls.k:
        raise HetregError(
            f"Each part needs more than {solution.ls.k} rows; they have {len(first.positions)} and "
            f"{len(second.positions)}. Lower drop, or use fewer terms."
        )

    first_fit = least_squares(design.take(first.positions))
    second_fit = least_squares(design.take(second.positions))
    first_ls, second_ls = first_fit.ls, second_fit.ls
    if first_ls.is_perfect or second_ls.is_perfect:
        raise HetregError("One of the two parts fits perfectly, so there is no ratio of variances.")
    statistic = (second_ls.ssr / second_ls.df_resid) / (first_ls.ssr / first_ls.df_resid)

    shape = _shape_of_part(first_fit, first).merge(_shape_of_part(second_fit, second))
    mention_non_normal(shape, 1, "goldfeld_quandt", "Use breusch_pagan on the same variable.")

    method = f"Goldfeld-Quandt test ({alternative})"
    notes = (f"F is the variance of {second.name} over that of {first.name}", *fit_notes(solution))
    against_greater = f_test(method, statistic, second_ls.df_resid, first_ls.df_resid, notes)
    lower_tail = float(fdtr(second_ls.df_resid, first_ls.df_resid, statistic))
    return with_names_of(for_alternative(against_greater, lower_tail, alternative), solution)


# The auxiliary regression. It is solved from the R factor of [1, z, e²/mean(e²)]. The R factors of
# different rows add, so the same code serves rows in memory and the partitions of a Dask frame.


def _tested_variables(solution: Solution, formula: str | None) -> Terms:
    """z: the terms of `formula`, or else the fit's regressors."""
    source = solution.source
    z = source.spec.regressors
    if formula is not None:
        z = bind_covariates(
            formula, MatrixRole.TEST_FORMULA, Scope(source.table), source.spec.response
        )
        z = replace(z, intercept=True)

    _warn_if_variance_fitted_on(solution, column_names(z.variables))
    return z


def _reduce_with(
    z: Terms,
    solution: Solution,
    function: Callable[[MatrixRole, FittedRows], T],
    merge: Callable[[T, T], T],
) -> T:
    """A statistic of all the rows, whose `function` is given the role of z's matrix."""
    extra_inputs = [z] if z.role is MatrixRole.TEST_FORMULA else []
    return solution.reduce(partial(function, z.role), merge, *extra_inputs)


def _check_score_form(solution: Solution, z: Terms, auxiliary: LeastSquares) -> None:
    """Mention errors that are not normal."""
    # Unequal variances only add to the kurtosis, so a small one saves a pass over the rows.
    df = auxiliary.k - 1
    kurtosis = 1 + (_explained_sum_of_squares(auxiliary) + auxiliary.ssr) / auxiliary.nobs
    if not kurtosis_matters(kurtosis, df):
        return

    shape = _reduce_with(z, solution, partial(_shape_by_fitted_variance, auxiliary), Shape.merge)
    mention_non_normal(shape, df, "The score form", "Leave out studentize=False.")


def _shape_by_fitted_variance(auxiliary: LeastSquares, role: MatrixRole, rows: FittedRows) -> Shape:
    """The shape of the residuals, in bands by the fitted values of the auxiliary regression."""
    z = rows.design.matrices[role].with_intercept(rows.columns.n)
    fitted_variances = predicted_mean(auxiliary, z.columns, offset=None)
    resid = rows.copy_resid / rows.ls.resid_norm
    return shape_within_bands(resid, fitted_variances, rows.design.counts)


def _breusch_pagan_r_factor(role: MatrixRole, rows: FittedRows) -> RFactor:
    """The R factor on these rows, where z is the design's matrix with this `role`."""
    z = rows.design.matrices[role].with_intercept(rows.columns.n)

    # Collinearity is judged by each column's precision. The last is in double precision.
    low_precision = [*z.low_precision, {}]
    return _auxiliary_r_factor(z.columns, rows, low_precision)


def _white_r_factor(rows: FittedRows) -> RFactor:
    """The R factor on these rows, where z holds the regressors and their products in pairs."""
    ls, x = rows.ls, rows.design.x
    n_rows = rows.columns.n
    slopes = ls.kept[1:] if x.intercept else ls.kept
    check_columns(pair_count(len(slopes) + 1), n_rows, "White's test", "Use breusch_pagan.")

    # Standard units span the same quadratics, and keep their squares accurate.
    scales = ls.r_factor.column_norms / math.sqrt(ls.nobs)
    standardized = [(x.columns[j] - ls.r_factor.centre[j]) / scales[j] for j in slopes]

    # The pairs with a column of ones give the intercept and the regressors themselves.
    products = list(pair_products(np.array([intercept_column(n_rows), *standardized])))
    return _auxiliary_r_factor(products, rows)


def _auxiliary_r_factor(
    intercept_and_z: Sequence[Array], rows: FittedRows, low_precision: Sequence[LowPrecision] = ()
) -> RFactor:
    """The R factor of [1, z, e²/mean(e²)] on these rows. The mean is over the whole fit."""
    relative_squares = rows.ls.nobs * (rows.copy_resid / rows.ls.resid_norm) ** 2
    values = [*intercept_and_z, relative_squares]

    counts = rows.design.counts
    if counts is None:
        return r_factor_of(RowBlocks.of(values, intercept=True), low_precision)

    columns = RowBlocks.of(values, intercept=True, root_weights=np.sqrt(counts))
    return replace(r_factor_of(columns, low_precision), repeats=rows.design.rows.repeats)


def _solve_auxiliary(r_factor: RFactor) -> LeastSquares:
    """Solve the auxiliary regression, and refuse one that can give no test."""
    auxiliary = solve_least_squares(r_factor)
    if auxiliary.k == 1:
        raise HetregError("There is no variable to test against. Name one, as in '~ z'.")
    if auxiliary.df_resid < 1:
        raise HetregError(
            f"The test has as many variables as there are rows ({auxiliary.nobs}). Use "
            "breusch_pagan with a short formula."
        )

    # Below the intercept's row, R's last column has the length of the response about its mean.
    centred_norm = norms(auxiliary.r_factor.r[1:, -1])
    if centred_norm < _CONSTANT_TOLERANCE * math.sqrt(auxiliary.nobs):
        raise HetregError("The residuals are all of one size, so the test has nothing to explain.")
    return auxiliary


def _explained_sum_of_squares(auxiliary: LeastSquares) -> float:
    """ESS: the squared length of Q'y, without its first entry, which is the intercept's."""
    return float(np.sum(auxiliary.qty[1:] ** 2))


def _n_r_squared(auxiliary: LeastSquares) -> float:
    ess = _explained_sum_of_squares(auxiliary)
    return auxiliary.nobs * ess / (ess + auxiliary.ssr)


# The two parts of Goldfeld–Quandt


class _Subsample(NamedTuple):
    positions: Ints
    name: str
    keys: Array
    """For each of its rows, what the variance is thought to rise or fall with."""


def _shape_of_part(fit: Solution, part: _Subsample) -> Shape:
    resid = fit.all_rows(needed_by="goldfeld_quandt").whitened_resid
    return shape_within_bands(resid / fit.ls.resid_norm, part.keys)


def _split_by_order(
    order_by: PerRow | None, drop: float, rows: Rows
) -> tuple[_Subsample, _Subsample]:
    """The first and the last rows in this order, without the fraction `drop` in the middle."""
    keys = sort_keys(order_by, rows)
    order = np.argsort(keys, kind="stable")

    # These are the cuts of R's `gqtest`. With the 0.01, a second cut at a whole number j has j rows
    # before it, whichever way the product rounds.
    n = rows.n
    first_stop = math.floor((0.5 - drop / 2) * n)
    second_start = math.ceil((0.5 + drop / 2) * n + 0.01) - 1

    cuts = [cut for cut in (first_stop, second_start) if 0 < cut < n]
    if any(keys[order[cut - 1]] == keys[order[cut]] for cut in cuts):
        mention(
            "tied-order",
            "Rows that tie in order_by fall on both sides of a cut, so the result depends on "
            "the order of the data. Split by groups=, as in 'x > 5', to avoid that.",
        )

    first_rows, last_rows = order[:first_stop], order[second_start:]
    first = _Subsample(first_rows, "the first rows", keys[first_rows])
    second = _Subsample(last_rows, "the last rows", keys[last_rows])
    return first, second


def _split_by_groups(groups: PerRow, rows: Rows) -> tuple[_Subsample, _Subsample]:
    """The rows at each of the two values of `groups`, in sorted order."""
    variable = bind_grouping(groups, "groups", Scope(rows.table))
    codes, levels = evaluation.ordered_label_codes(variable, rows)
    if len(levels) != 2:
        raise HetregError(
            f"The {variable.title} must have two values; it has "
            f"{listing([repr(level) for level in levels])}. For more, use breusch_pagan with a "
            "factor."
        )

    first = _Subsample(np.flatnonzero(codes == 0), f"group {levels[0]!r}", codes[codes == 0])
    second = _Subsample(np.flatnonzero(codes == 1), f"group {levels[1]!r}", codes[codes == 1])
    return first, second


# What all three tests assume


def _solution_to_test(m: Fit, test_name: str, allows_counts: bool = False) -> Solution:
    """The fit's solution, with a caution if its residuals are dependent or have been shrunk."""
    solution = solution_to_diagnose(
        m, test_name, sampling_way_out=_SAMPLING_ADVICE, allows_counts=allows_counts
    )
    _, covariance = unpack_fit(m)

    ignored = ignored_dependence(solution, covariance.dependence)
    advice = "If the whitened rows are not, its p-value is too small."
    warn_of_ignored(test_name, "the rows as independent", ignored, advice)

    if solution.m_estimate:
        mention(
            "shrunken-residuals",
            f"The loss has shrunk the large residuals, so {test_name} understates how the "
            "variances differ. Test the least-squares fit.",
        )
    return solution


def _warn_if_variance_fitted_on(solution: Solution, tested_columns: Sequence[str]) -> None:
    """Warn if a variance model may have been fitted on these columns of the user's table."""
    omega = solution.whitener
    has_variance_model = isinstance(omega, ParametricOmega) and omega.variance_model is not None
    if not has_variance_model or solution.estimation.method is None:
        return

    spec = solution.source.spec
    fitted_columns = column_names((spec.variance_terms or spec.regressors).variables)

    # Values that came as arrays have no name, and may be anything.
    some_are_unnamed = not fitted_columns or not tested_columns
    if some_are_unnamed or not set(fitted_columns).isdisjoint(tested_columns):
        warn(
            "fitted-residuals",
            "The variance model was fitted on the variables that this test uses, so its reference "
            "distribution no longer holds. Read the statistic as a description, not the p-value.",
        )
