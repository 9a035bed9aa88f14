"""The printed tables of coefficients: the compact one, and the summary of the whole fit.

Both are laid out from a *tidy* frame, which has one row for each coefficient and the columns
``term estimate std_error statistic p_value conf_low conf_high df``.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from hetreg.cautions import carry_over
from hetreg.estimators.estimation import Estimator
from hetreg.estimators.fitted_model import FittedModel
from hetreg.inference import describe, naming
from hetreg.inference.heterogeneity import heterogeneity_lines
from hetreg.inference.model_inference import FitStatistics, ModelInference
from hetreg.inference.outcome import HypothesisTest
from hetreg.inference.structure_table import structure_panels
from hetreg.tables import headings, numbers
from hetreg.tables.layout import Layout, Panel
from hetreg.tables.names import Heading, Phrase
from hetreg.tables.numbers import check_digits
from hetreg.tables.table import Table

# An error model with more parameters would bury the coefficients, and its information matrix would
# be slow to find. The summary then points to `structure_table`.
_MAX_STRUCTURE_PARAMS = 40

# The estimate, the standard error and the two ends of the interval.
_N_COLUMNS_WITHOUT_TESTS = 4

# Labels know each as `glance` and a comparison name it too.
_R_SQUARED = Heading("R-squared", ["rsquared"])
_ADJUSTED = Heading("adjusted", ["rsquared_adj", "Adj. R-squared"])
_WITHIN = Heading("within", ["rsquared_within", "Within R-squared"])
_LEAVE_ONE_OUT = Heading("leave-one-out", ["rsquared_loo", "Leave-one-out R-squared"])


def coefficient_table(inference: ModelInference, digits: int) -> Table:
    """The compact table: estimate, standard error, t, p and stars."""
    carry_over(inference.cautions)
    tidy = inference.tidy()

    columns = _test_columns(tidy, check_digits(digits))
    columns[""] = [numbers.stars(p) for p in tidy["p_value"]]
    return Table(_layout(inference, tidy, columns), tidy)


def summary_table(inference: ModelInference, alpha: float, digits: int) -> Table:
    """The coefficients and the error model with intervals of level 1 − α, and the statistics."""
    model = inference.model
    f_clause = _f_test_clause(inference.f_test)
    inference.mention_with_f_test()
    notes = _statistics_lines(inference, f_clause)

    tidy = inference.tidy(alpha)
    digits = check_digits(digits)
    columns = columns_with_intervals(tidy, digits, alpha)

    panels: list[Panel] = []
    structure_headings = describe.structure_headings(model)
    estimation = model.estimation
    n_params = len(estimation.variance_params) + len(estimation.correlation_params)
    if n_params > _MAX_STRUCTURE_PARAMS:
        notes += [
            *structure_headings.values(),
            f"See structure_table() for {n_params:,} parameters",
        ]
    elif structure_headings:
        params, structure_notes = inference.error_model(alpha)
        n_test_columns = len(columns) - _N_COLUMNS_WITHOUT_TESTS
        panels = structure_panels(model, params, digits, n_test_columns)
        notes += structure_notes
    notes += describe.convergence(model)

    layout = _layout(inference, tidy, columns, notes)
    return Table(replace(layout, panels=panels), tidy)


def _layout(
    inference: ModelInference,
    tidy: pd.DataFrame,
    columns: Mapping[str, list[str]],
    further_notes: Sequence[str] = (),
) -> Layout:
    model = inference.model
    names = naming.coefficient_names(model.design_info)
    terms = [names[term] for term in tidy["term"]]
    return Layout(
        title=[describe.headline(model), naming.covariance_line(inference.covariance)],
        header=[headings.TERM, *columns],
        body=list(zip(terms, *columns.values(), strict=True)),
        vocabulary=naming.vocabulary(model),
        notes=[*sample_notes(model, tidy), *further_notes, numbers.stars_note()],
    )


# The columns


def columns_with_intervals(tidy: pd.DataFrame, digits: int, alpha: float) -> dict[str, list[str]]:
    """By heading, the cells of the tests and of the intervals. The stars stand beside p."""
    columns = _test_columns(tidy, digits)
    columns[headings.P_VALUE] = [
        numbers.p_value(p).marked(numbers.stars(p)) for p in tidy["p_value"]
    ]

    low_heading, high_heading = numbers.interval_ends(alpha)
    columns[low_heading] = _cells_beside_std_errors(tidy, "conf_low", digits)
    columns[high_heading] = _cells_beside_std_errors(tidy, "conf_high", digits)
    return columns


def _test_columns(tidy: pd.DataFrame, digits: int) -> dict[str, list[str]]:
    """By heading, the cells of the estimates, standard errors, t, p, and the df if they differ."""
    statistic_heading = headings.statistic(describe.statistic_name(tidy["df"]))
    columns: dict[str, list[str]] = {
        headings.ESTIMATE: _cells_beside_std_errors(tidy, "estimate", digits),
        headings.STD_ERROR: [
            numbers.estimate(std_error, digits) for std_error in tidy["std_error"]
        ],
        statistic_heading: [numbers.statistic(t) for t in tidy["statistic"]],
    }
    if tidy["df"].nunique() > 1:
        columns[headings.DF] = [numbers.degrees(df) for df in tidy["df"]]
    columns[headings.P_VALUE] = [numbers.p_value(p) for p in tidy["p_value"]]
    return columns


def _cells_beside_std_errors(tidy: pd.DataFrame, column: str, digits: int) -> list[str]:
    """A column in which each number has as many digits as its standard error calls for."""
    return [
        numbers.estimate(value, digits, std_error)
        for value, std_error in zip(tidy[column], tidy["std_error"], strict=True)
    ]


# The notes


def sample_notes(model: FittedModel, tidy: pd.DataFrame) -> list[str]:
    """The first notes under a table of estimates: effects, rows, df and weights."""
    clauses = [describe.rows(model), describe.residual_df(model)]

    # If the df differ from one estimate to another, they have a column instead.
    distinct_df = tidy["df"].dropna().unique()
    if len(distinct_df) == 1 and distinct_df[0] != model.df_resid:
        df = distinct_df[0]
        clauses.append("z tests" if math.isinf(df) else f"t tests on {numbers.degrees(df)} df")
    return [*naming.effects_notes(model), Phrase.joining(", ", clauses), *describe.weights(model)]


def _statistics_lines(inference: ModelInference, f_clause: str) -> list[str]:
    """Lines of R², of the residual sd and the F test, of any Q, and of the likelihood."""
    model = inference.model
    statistics = inference.statistics()

    sd_and_f = describe.residual_sd(model)
    if f_clause:
        sd_and_f = Phrase.of(sd_and_f, ", ", f_clause)

    is_mean_alone = model.intercept and statistics.df_model == 0
    lines = [] if is_mean_alone else [_rsquared_line(model, statistics)]
    lines.append(sd_and_f)
    lines += heterogeneity_lines(inference.heterogeneity)
    if model.has_likelihood:
        lines.append(_likelihood_line(model, statistics))
    return lines


def _rsquared_line(model: FittedModel, statistics: FitStatistics) -> str:
    centring = "" if model.has_constant else "Uncentred "
    weighting = ""
    if not model.weighting.models_variance:
        weighting = " (weighted)"
    elif model.estimator is not Estimator.OLS:
        weighting = " (whitened)"

    values: dict[str, float] = {_ADJUSTED: statistics.rsquared_adj}
    if model.effects:
        values[_WITHIN] = statistics.rsquared_within
    if model.has_leverage:
        values[_LEAVE_ONE_OUT] = statistics.rsquared_loo

    first = Phrase.of(centring, _R_SQUARED, f"{weighting} = {_four_decimals(statistics.rsquared)}")
    others = [Phrase.of(name, f" = {_four_decimals(value)}") for name, value in values.items()]
    return Phrase.joining(", ", [first, *others])


def _four_decimals(value: float) -> str:
    return "NaN" if math.isnan(value) else f"{value:.4f}"


def _f_test_clause(f_test: HypothesisTest | str) -> str:
    if not isinstance(f_test, HypothesisTest):
        return f_test  # the reason why there is no test

    assert f_test.df is not None and f_test.df_denom is not None
    p_clause = Phrase.of(Heading("p", ["f_pvalue", "p_value"]), numbers.p_relation(f_test.p_value))
    if math.isinf(f_test.df_denom):
        chi2 = numbers.statistic(f_test.df * f_test.statistic)
        return Phrase.of(
            Heading("chi-squared"), f"({f_test.df}) for the slopes = {chi2}, ", p_clause
        )

    df = f"{f_test.df}, {numbers.degrees(f_test.df_denom)}"
    f = numbers.statistic(f_test.statistic)
    return Phrase.of(Heading("F", ["fvalue"]), f"({df}) = {f}, ", p_clause)


def _likelihood_line(model: FittedModel, statistics: FitStatistics) -> str:
    name: str = Heading("Log-likelihood", ["llf"])
    if model.estimation.method == "reml":
        name = Phrase.of("REML ", Heading("log-likelihood", ["llf", "Log-likelihood"]))

    values = {
        name: statistics.llf,
        Heading("AIC", ["aic"]): statistics.aic,
        Heading("BIC", ["bic"]): statistics.bic,
    }
    clauses = [Phrase.of(name, f" = {numbers.statistic(value)}") for name, value in values.items()]
    return Phrase.joining(", ", clauses)
