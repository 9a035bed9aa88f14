"""`compare`: one table with models, or covariances, side by side.

Each *column* is one model under one covariance, and `columns` is a dict from their headings to
their Fits. From the top, the table has the estimates, a *foot* that describes each column as a
whole, and then notes and cautions. The statistics are read from each Fit. A caution is a doubt
that `@cautioned` prints under the table: `mention` records one, and `warn` issues a warning too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias, get_args

import pandas as pd

from hetreg.base_fit import BaseFit
from hetreg.cautions import carry_over, mention
from hetreg.checks import check_between, check_choice
from hetreg.errors import HetregError
from hetreg.estimators.estimation import Estimator
from hetreg.estimators.fitted_model import FittedModel
from hetreg.fit_parts import f_test_cautions, inference_of
from hetreg.inference import describe, naming
from hetreg.inference.comparability import same_omega, warn_if_likelihoods_incomparable
from hetreg.options import Coefficients
from hetreg.report.effect_rows import effect_rows
from hetreg.report.methods import method_rows, response_spanners, share_covariance, shared_notes
from hetreg.report.own_rows import own_rows
from hetreg.report.selection import (
    TermRow,
    as_list,
    cautions_of_columns,
    comparison_columns,
    for_columns,
    model_of,
    shown_terms,
    stacked_tidy,
    term_names,
    term_rows,
    vocabulary_of_columns,
    with_headings,
)
from hetreg.result import SeveralVcovs
from hetreg.saved_fit import AnyFit
from hetreg.tables import numbers
from hetreg.tables.labels import LabelsLike
from hetreg.tables.layout import Absent, Continuation, Interval, Layout, Number, Panel, Row
from hetreg.tables.names import Heading, Phrase, as_name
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


def compare(
    models: AnyFit | Sequence[AnyFit] | Mapping[str, AnyFit],
    vcov: SeveralVcovs | None = None,
    *_more: object,
    digits: int = 4,
    stars: bool | float | Sequence[float] | None = True,
    labels: LabelsLike | None = None,
    terms: Coefficients | None = None,
    below: BelowEstimate | None = "std_error",
    stats: FitStatistic | Sequence[FitStatistic] = ("nobs", "rsquared"),
    alpha: float = 0.05,
    drop: Coefficients | None = None,
    rows: Mapping[str, Iterable[object]] | None = None,
) -> Table:
    """One table of several models, or of one model under several covariances.

    Parameters
    ----------
    models
        A Fit or a SavedFit, a list of them, or a dict from headings to them.
    vcov
        One covariance, a list of them, or a dict from headings to them. Each model gets a column
        under each. By default a model has its own.
    digits
        Significant digits of the estimates, standard errors and intervals.
    stars
        True for the levels 0.05, 0.01 and 0.001, False for none, or your own, as in
        ``(0.1, 0.05, 0.01)``.
    labels
        From terms, variables, levels and other names to the text to show, as in `Table.styled`.
    terms
        The terms to show, in order; by default, all. A compiled regular expression, alone or in the
        list, stands for each term in which it is found, and a factor's name for all its dummies.
    below
        Under each estimate: ``"std_error"``, ``"statistic"``, ``"p_value"``, ``"conf_int"`` or
        None.
    stats
        The statistics to show at the foot, named as `Fit.glance` names them. ``"fvalue"`` is the
        Wald test of all the slopes, under the column's covariance.
    alpha
        The intervals are of level 1 − alpha.
    drop
        The terms to leave out, named as in `terms`.
    rows
        Rows to add, from each title to a value for each column, as in ``{"Controls": ["No",
        "Yes"]}``. A dict or a Series is matched by heading. A truth value reads as Yes or No, and
        None is an empty cell.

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

    digits = numbers.check_digits(digits)
    star_levels = _star_levels(stars)
    if below is not None:
        below = check_choice(below, "below", get_args(BelowEstimate))
    statistics = _check_statistics(stats)
    cells = _CellFormat(digits, star_levels, below, alpha)

    table = _comparison(models, vcov, terms, drop, rows, cells, statistics)
    return table.styled(labels=labels)


class _CellFormat(NamedTuple):
    """How each estimate is written."""

    digits: int
    star_levels: Sequence[float]
    below: BelowEstimate | None
    alpha: float


@cautioned
def _comparison(
    models: object,
    vcov: SeveralVcovs | None,
    terms: Coefficients | None,
    drop: Coefficients | None,
    rows: object,
    cells: _CellFormat,
    statistics: Sequence[FitStatistic],
) -> Table:
    """The table under the names of the data."""
    columns = comparison_columns(models, vcov)
    tidy = stacked_tidy(columns, cells.alpha)
    shown = shown_terms(columns, term_names(columns, tidy), terms, drop)
    shown_tidy = tidy[tidy["term"].isin(shown)].reset_index(drop=True)

    model_headings = [heading for heading, _ in with_headings(models)]
    specification = [
        *effect_rows([model_of(m) for m in columns.values()], shown),
        *own_rows(rows, model_headings, list(columns), cells.digits),
    ]
    foot = [
        *(_statistic_row(columns, statistic) for statistic in statistics),
        *method_rows(columns),
    ]
    notes = [
        *_legend(cells, shown_tidy["df"]),
        *shared_notes(columns),
        *_column_notes(columns, statistics),
    ]
    _mention_cautions(columns, statistics, shown)

    layout = Layout(
        title=[],
        header=["", *map(as_name, columns)],
        body=_estimate_rows(tidy, list(columns), term_rows(columns, tidy, shown), cells),
        panels=[Panel("", specification), Panel("", foot)],
        notes=notes,
        spanners=response_spanners(columns),
        vocabulary=vocabulary_of_columns(columns),
        joins_rows=True,
    )
    return Table(layout, shown_tidy)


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
    tidy: pd.DataFrame, headings: Sequence[str], terms: Sequence[TermRow], cells: _CellFormat
) -> list[Row]:
    """For each term, a row of estimates and any row under it. A model without it has blanks."""
    coefficients = {
        (row.model, row.term): _Coefficient(
            row.estimate, row.std_error, row.statistic, row.p_value, row.conf_low, row.conf_high
        )
        for row in tidy.itertuples()
    }

    rows: list[Row] = []
    for term, name, own_headings in terms:
        across_columns = [
            coefficients[heading, term] if heading in own_headings else None for heading in headings
        ]

        estimates = [_estimate_cell(one, cells.digits, cells.star_levels) for one in across_columns]
        rows.append([name, *estimates])

        if cells.below is not None:
            cells_below = [_cell_below(one, cells.digits, cells.below) for one in across_columns]
            rows.append(Continuation(["", *cells_below]))
    return rows


def _estimate_cell(
    coefficient: _Coefficient | None, digits: int, star_levels: Sequence[float]
) -> str:
    if coefficient is None:
        return Absent("")

    estimate = numbers.estimate(coefficient.estimate, digits, beside=coefficient.std_error)
    return estimate.marked(after=numbers.stars(coefficient.p_value, star_levels))


def _cell_below(coefficient: _Coefficient | None, digits: int, below: BelowEstimate) -> str:
    if coefficient is None:
        return Absent("")

    if below == "conf_int":
        low = numbers.estimate(coefficient.conf_low, digits, beside=coefficient.std_error)
        high = numbers.estimate(coefficient.conf_high, digits, beside=coefficient.std_error)
        return Interval.between(low, high)

    if below == "std_error":
        cell = numbers.estimate(coefficient.std_error, digits)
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
    "root_mse": _RowFormat("Root MSE", numbers.estimate),
    "fvalue": _RowFormat("F", numbers.statistic),
    "f_pvalue": _RowFormat("p of F", numbers.p_value),
    "llf": _RowFormat("Log-likelihood", numbers.statistic),
    "aic": _RowFormat("AIC", numbers.statistic),
    "bic": _RowFormat("BIC", numbers.statistic),
}


def _statistic_row(columns: Mapping[str, BaseFit], statistic: FitStatistic) -> Row:
    title, format_value = _ROW_FORMATS[statistic]
    fits = columns.values()

    if statistic == "root_mse":
        values = [inference_of(m).statistic("root_mse") for m in fits]
        title += _weighting_of_squares([model_of(m) for m in fits])
    else:
        values = [getattr(m, statistic) for m in fits]

    return [Heading(title, [statistic]), *(format_value(value) for value in values)]


def _weighting_of_squares(models: Sequence[FittedModel]) -> str:
    """What follows a title, if some fit's sums of squares are not those of plain residuals."""
    weighted = [model for model in models if model.estimator is not Estimator.OLS]
    if not weighted:
        return ""
    if any(model.weighting.models_variance for model in weighted):
        return " (whitened)"
    return " (weighted)"


# Notes and cautions


def _legend(cells: _CellFormat, df: pd.Series) -> list[str]:
    """The notes that say what stands under each estimate, and what the stars mean."""
    _, star_levels, below, alpha = cells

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


def _column_notes(columns: Mapping[str, BaseFit], statistics: Sequence[FitStatistic]) -> list[str]:
    """Notes for whatever a cell is too small to say. Columns with the same note share it."""
    headings_by_note: dict[str, list[str]] = {}
    names_covariance = not share_covariance(columns)
    for heading, m in columns.items():
        if clauses := _note_clauses(m, statistics, names_covariance):
            headings_by_note.setdefault(Phrase.joining("; ", clauses), []).append(heading)

    return [
        note if len(headings) == len(columns) else for_columns(headings, note)
        for note, headings in headings_by_note.items()
    ]


def _note_clauses(
    m: BaseFit, statistics: Sequence[FitStatistic], names_covariance: bool
) -> list[str]:
    model, covariance = model_of(m), inference_of(m).covariance

    clauses = []
    # For weights of another kind, the detail is only that kind, which `describe.weights` names.
    if model.estimation.detail and model.weighting.are_precisions:
        clauses.append(model.estimation.detail)
    clauses += describe.subset(model)
    clauses += describe.weights(model)
    clauses += describe.structure_headings(model).values()
    if names_covariance and covariance.label != covariance.name:  # the table has the name already
        clauses.append(naming.covariance_phrase(covariance))

    if not model.has_constant and _R_SQUAREDS.intersection(statistics):
        clauses.append("R-squared is uncentred")
    if model.estimation.method == "reml" and _LIKELIHOODS.intersection(statistics):
        clauses.append("The likelihood is REML, and cannot be compared across regressors")
    if not model.weighting.models_variance and _LIKELIHOODS.intersection(statistics):
        clauses.append("Sampling weights give no likelihood")
    if model.known_scale is not None and "root_mse" in statistics:
        clauses.append("Root MSE is from the residuals, and is not the known scale")
    return clauses


def _mention_cautions(
    columns: Mapping[str, BaseFit], statistics: Sequence[FitStatistic], terms: Sequence[str]
) -> None:
    """Mention the cautions that bear on the terms and statistics that the table shows."""
    if _F_TEST.intersection(statistics):
        # F tests all the slopes, whether they are shown or not.
        carry_over(cautions_of_columns(columns, terms=None))
        for m in columns.values():
            carry_over(f_test_cautions(m))
    else:
        carry_over(cautions_of_columns(columns, terms))

    models = [model_of(m) for m in columns.values()]
    if _LIKELIHOODS.intersection(statistics):
        warn_if_likelihoods_incomparable(models)

    if _R_SQUAREDS.intersection(statistics):
        first, *others = models
        if not all(same_omega(first, other) for other in others):
            mention(
                "incomparable-r-squared",
                "R-squared is computed under each fit's own weights or Omega, and does not rank "
                "them.",
            )
