"""`compare`: one table with models, or covariances, side by side.

Each *column* is one model under one covariance, and `columns` is a dict from their headings to
their Fits. From the top, the table has the estimates, a *foot* that describes each column as a
whole, and then notes and cautions. The statistics are read from each Fit. A caution is a doubt
that `@cautioned` prints under the table: `mention` records one, and `warn` issues a warning too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias, get_args

import pandas as pd

from hetreg.cautions import carry_over, mention
from hetreg.checks import check_between, check_choice
from hetreg.errors import HetregError
from hetreg.estimators.solution import Estimator, Solution
from hetreg.fit_parts import f_test_cautions, unpack_fit
from hetreg.inference import describe, goodness
from hetreg.inference.comparability import same_omega, warn_if_likelihoods_incomparable
from hetreg.inference.summary import check_digits
from hetreg.options import Coefficients
from hetreg.report.effects import effect_rows
from hetreg.report.selection import (
    as_list,
    cautions_of_columns,
    comparison_columns,
    for_columns,
    select_terms,
    solution_of,
    stacked_tidy,
)
from hetreg.result import Fit, SeveralVcovs
from hetreg.tables import numbers
from hetreg.tables.layout import Continuation, Interval, Layout, Number, Panel, Row
from hetreg.tables.table import Table, cautioned

BelowEstimate: TypeAlias = Literal["std_error", "statistic", "p_value", "conf_int"]
"""What can stand under each estimate."""

FitStatistic: TypeAlias = Literal[
    "nobs",
    "df_resid",
    "rsquared",
    "rsquared_adj",
    "rsquared_loo",
    "rsquared_within",
    "root_mse",
    "fvalue",
    "f_pvalue",
    "llf",
    "aic",
    "bic",
]
"""What can stand at the foot. Each but ``"root_mse"`` is the attribute of `Fit` of that name."""

# Showing any statistic of one of these families calls for the same notes and cautions.
_R_SQUAREDS = frozenset({"rsquared", "rsquared_adj", "rsquared_loo", "rsquared_within"})
_F_TEST = frozenset({"fvalue", "f_pvalue"})
_LIKELIHOODS = frozenset({"llf", "aic", "bic"})


@cautioned
def compare(
    models: Fit | Sequence[Fit] | Mapping[str, Fit],
    vcov: SeveralVcovs | None = None,
    *_more: object,
    digits: int = 4,
    stars: bool | float | Sequence[float] | None = True,
    labels: Mapping[str, str] | None = None,
    terms: Coefficients | None = None,
    below: BelowEstimate | None = "std_error",
    stats: FitStatistic | Sequence[FitStatistic] = ("nobs", "rsquared"),
    alpha: float = 0.05,
) -> Table:
    """One table of several models, or of one model under several covariances.

    Parameters
    ----------
    models
        A Fit, a list of them, or a dict from headings to them.
    vcov
        One covariance, a list of them, or a dict from headings to them. Each model gets a column
        under each. By default a model has its own.
    digits
        Significant digits of the estimates, standard errors and intervals.
    stars
        True for the levels 0.05, 0.01 and 0.001, False for none, or your own, as in
        ``(0.1, 0.05, 0.01)``.
    labels
        From terms to the text to show for them.
    terms
        The terms to show, in order; by default, all. A compiled regular expression, alone or in the
        list, stands for each term in which it is found.
    below
        Under each estimate: ``"std_error"``, ``"statistic"``, ``"p_value"``, ``"conf_int"`` or
        None.
    stats
        The statistics to show at the foot, named as `Fit.glance` names them. ``"fvalue"`` is the
        Wald test of all the slopes, under the column's covariance.
    alpha
        The intervals are of level 1 − alpha.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df)
    >>> table = hr.compare(m, vcov=["classical", "HC3"], labels={"x": "Dose (mg)"})
    >>> table.tidy()["model"].unique().tolist()
    ['classical', 'HC3']
    """
    if _more:  # it is there only to catch compare(a, b, c)
        raise HetregError(
            "Pass the fits as one list, as in compare([a, b, c]), and options by name."
        )

    digits = check_digits(digits)
    star_levels = _star_levels(stars)
    if below is not None:
        below = check_choice(below, "below", get_args(BelowEstimate))
    statistics = _check_statistics(stats)

    columns = comparison_columns(models, vcov)
    tidy = stacked_tidy(columns, alpha)
    labels_by_term = select_terms(columns, tidy, terms, labels)

    body = _estimate_rows(tidy, list(columns), labels_by_term, digits, star_levels, below)
    foot = [
        *effect_rows([solution_of(m) for m in columns.values()], labels_by_term),
        *(_statistic_row(columns, statistic) for statistic in statistics),
        *_description_rows(columns),
    ]
    is_shown = tidy["term"].isin(labels_by_term)
    shown = tidy[is_shown].reset_index(drop=True)

    notes = [*_legend(below, shown["df"], alpha, star_levels), *_column_notes(columns, statistics)]
    _mention_cautions(columns, statistics, list(labels_by_term))

    layout = Layout(
        title=[], header=["", *columns], body=body, panels=[Panel("", foot)], notes=notes
    )
    return Table(layout, shown)


def _star_levels(stars: bool | float | Sequence[float] | None) -> tuple[float, ...]:
    """The p-values under which an estimate earns a further star, from the largest down."""
    if stars is True:
        return numbers.STARS
    if stars is False or stars is None:
        return ()

    levels = {check_between(level, "Each level of stars", 0, 1) for level in as_list(stars)}
    return tuple(sorted(levels, reverse=True))


def _check_statistics(stats: str | Sequence[str]) -> list[FitStatistic]:
    names: list[str] = as_list(stats)
    return [check_choice(name, "stats", get_args(FitStatistic)) for name in names]


# The estimates


class _Coefficient(NamedTuple):
    """One term in one column. The fields are named as in `Fit.tidy`."""

    estimate: float
    std_error: float
    statistic: float
    p_value: float
    conf_low: float
    conf_high: float


def _estimate_rows(
    tidy: pd.DataFrame,
    headings: Sequence[str],
    labels_by_term: Mapping[str, str],
    digits: int,
    star_levels: Sequence[float],
    below: BelowEstimate | None,
) -> list[Row]:
    """For each term, a row of estimates and any row under it. A model without it has blanks."""
    coefficients = {
        (row.model, row.term): _Coefficient(
            row.estimate, row.std_error, row.statistic, row.p_value, row.conf_low, row.conf_high
        )
        for row in tidy.itertuples()
    }

    rows: list[Row] = []
    for term, label in labels_by_term.items():
        across_columns = [coefficients.get((heading, term)) for heading in headings]

        estimates = [_estimate_cell(one, digits, star_levels) for one in across_columns]
        rows.append([label, *estimates])

        if below is not None:
            cells_below = [_cell_below(one, digits, below) for one in across_columns]
            rows.append(Continuation(["", *cells_below]))
    return rows


def _estimate_cell(
    coefficient: _Coefficient | None, digits: int, star_levels: Sequence[float]
) -> str:
    if coefficient is None:
        return ""

    estimate = numbers.number(coefficient.estimate, digits, beside=coefficient.std_error)
    return estimate.marked(after=numbers.stars(coefficient.p_value, star_levels))


def _cell_below(coefficient: _Coefficient | None, digits: int, below: BelowEstimate) -> str:
    if coefficient is None:
        return ""

    if below == "conf_int":
        low = numbers.number(coefficient.conf_low, digits, beside=coefficient.std_error)
        high = numbers.number(coefficient.conf_high, digits, beside=coefficient.std_error)
        return Interval(f"[{low}, {high}]")

    if below == "std_error":
        cell = numbers.number(coefficient.std_error, digits)
    elif below == "statistic":
        cell = numbers.statistic(coefficient.statistic)
    else:
        cell = numbers.p_value(coefficient.p_value)
    return cell.marked(before="(", after=")")


# The foot


class _RowFormat(NamedTuple):
    title: str
    format_value: Callable[[float], Number]


def _three_decimals(value: float) -> Number:
    return numbers.fixed(value, decimals=3)


_ROW_FORMATS: dict[FitStatistic, _RowFormat] = {
    "nobs": _RowFormat("n", numbers.degrees),
    "df_resid": _RowFormat("Residual df", numbers.degrees),
    "rsquared": _RowFormat("R-squared", _three_decimals),
    "rsquared_adj": _RowFormat("Adj. R-squared", _three_decimals),
    "rsquared_loo": _RowFormat("Leave-one-out R-squared", _three_decimals),
    "rsquared_within": _RowFormat("Within R-squared", _three_decimals),
    "root_mse": _RowFormat("Root MSE", numbers.number),
    "fvalue": _RowFormat("F", numbers.statistic),
    "f_pvalue": _RowFormat("p of F", numbers.p_value),
    "llf": _RowFormat("Log-likelihood", numbers.statistic),
    "aic": _RowFormat("AIC", numbers.statistic),
    "bic": _RowFormat("BIC", numbers.statistic),
}


def _statistic_row(columns: Mapping[str, Fit], statistic: FitStatistic) -> Row:
    title, format_value = _ROW_FORMATS[statistic]
    fits = columns.values()

    if statistic == "root_mse":
        solutions = [solution_of(m) for m in fits]
        values = [goodness.root_mse(solution) for solution in solutions]
        title += _weighting_of_squares(solutions)
    else:
        values = [getattr(m, statistic) for m in fits]

    return [title, *(format_value(value) for value in values)]


def _weighting_of_squares(solutions: Sequence[Solution]) -> str:
    """What follows a title, if some fit's sums of squares are not those of plain residuals."""
    weighted = [solution for solution in solutions if solution.estimator is not Estimator.OLS]
    if not weighted:
        return ""
    if any(solution.weighting.models_variance for solution in weighted):
        return " (whitened)"
    return " (weighted)"


def _description_rows(columns: Mapping[str, Fit]) -> list[Row]:
    """The rows that end every comparison, and say what was fitted."""
    fits = columns.values()
    solutions = [solution_of(m) for m in fits]
    n_dropped = [solution.source.row_counts.dropped for solution in solutions]
    return [
        ["Rows dropped", *(numbers.degrees(count) for count in n_dropped)],
        ["Response", *(m.endog_names for m in fits)],
        ["Estimator", *(solution.estimator.value for solution in solutions)],
        ["Covariance", *(m.cov_type for m in fits)],
    ]


# Notes and cautions


def _legend(
    below: BelowEstimate | None, df: pd.Series, alpha: float, star_levels: Sequence[float]
) -> list[str]:
    """The notes that say what stands under each estimate, and what the stars mean."""
    notes = []
    if below == "std_error":
        notes.append("Standard errors in parentheses")
    elif below == "statistic":
        notes.append(f"{_statistic_names(df)} statistics in parentheses")
    elif below == "p_value":
        notes.append("p-values in parentheses")
    elif below == "conf_int":
        notes.append(f"{100 - 100 * alpha:g}% confidence intervals in brackets")

    if star_levels:
        notes.append(numbers.stars_note(star_levels))
    return notes


def _statistic_names(df: pd.Series) -> str:
    """What the statistics on these df are called: "t", "z", or "t or z" if the columns differ."""
    if df.max() == math.inf and df.min() < math.inf:
        return "t or z"
    return describe.statistic_name(df)


def _column_notes(columns: Mapping[str, Fit], statistics: Sequence[FitStatistic]) -> list[str]:
    """Notes for whatever a cell is too small to say. Columns with the same note share it."""
    headings_by_note: dict[str, list[str]] = {}
    for heading, m in columns.items():
        if clauses := _note_clauses(m, statistics):
            headings_by_note.setdefault("; ".join(clauses), []).append(heading)

    return [for_columns(headings, note) for note, headings in headings_by_note.items()]


def _note_clauses(m: Fit, statistics: Sequence[FitStatistic]) -> list[str]:
    solution, covariance = unpack_fit(m)

    clauses = []
    # For weights of another kind, the detail is only that kind, which `describe.weights` names.
    if solution.estimation.detail and solution.weighting.are_precisions:
        clauses.append(solution.estimation.detail)
    clauses += describe.subset(solution)
    clauses += describe.weights(solution)
    clauses += describe.structure_headings(solution).values()
    if covariance.label != covariance.name:  # the foot has the name already
        clauses.append(covariance.label)

    if not solution.has_constant and _R_SQUAREDS.intersection(statistics):
        clauses.append("R-squared is uncentred")
    if solution.estimation.method == "reml" and _LIKELIHOODS.intersection(statistics):
        clauses.append("The likelihood is REML, and cannot be compared across regressors")
    if not solution.weighting.models_variance and _LIKELIHOODS.intersection(statistics):
        clauses.append("Sampling weights give no likelihood")
    if solution.known_scale is not None and "root_mse" in statistics:
        clauses.append("Root MSE is from the residuals, and is not the known scale")
    return clauses


def _mention_cautions(
    columns: Mapping[str, Fit], statistics: Sequence[FitStatistic], terms: Sequence[str]
) -> None:
    """Mention the cautions that bear on the terms and statistics that the table shows."""
    if _F_TEST.intersection(statistics):
        # F tests all the slopes, whether they are shown or not.
        carry_over(cautions_of_columns(columns, terms=None))
        for m in columns.values():
            carry_over(f_test_cautions(m))
    else:
        carry_over(cautions_of_columns(columns, terms))

    solutions = [solution_of(m) for m in columns.values()]
    if _LIKELIHOODS.intersection(statistics):
        warn_if_likelihoods_incomparable(solutions)

    if _R_SQUAREDS.intersection(statistics):
        first, *others = solutions
        if not all(same_omega(first, other) for other in others):
            mention(
                "incomparable-r-squared",
                "R-squared is computed under each fit's own weights or Omega, and does not rank "
                "them.",
            )
