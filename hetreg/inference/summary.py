"""The coefficient table, with or without intervals and the statistics of the fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from hetreg.checks import check_whole
from hetreg.covariance.core import Covariance
from hetreg.errors import HetregError
from hetreg.estimators.solution import Estimator, Solution
from hetreg.inference import describe
from hetreg.inference.structure import structure_frame, structure_notes, structure_panels
from hetreg.tables import numbers
from hetreg.tables.layout import Layout
from hetreg.tables.numbers import number
from hetreg.tables.table import Table

# Of an error model. More would bury the coefficients, and their information would be slow.
_MOST_PARAMETERS = 40


def check_digits(digits: object) -> int:
    if (found := check_whole(digits, "digits", 1)) > 17:
        raise HetregError(f"digits must be at most 17, all that float64 has; got {found}.")
    return found


def coefficient_table(
    solution: Solution, covariance: str, tidy: pd.DataFrame, digits: int
) -> Table:
    columns = _columns(tidy, check_digits(digits)) | {"": [*map(numbers.stars, tidy["p_value"])]}
    return Table(_layout(solution, covariance, tidy, columns), tidy)


def summary_table(
    solution: Solution,
    covariance: Covariance,
    tidy: pd.DataFrame,
    digits: int,
    alpha: float,
    statistics: Sequence[str],
) -> Table:
    columns = columns_with_intervals(tidy, digits := check_digits(digits), alpha)
    found, panels, notes = solution.estimation, [], describe.weights(solution)
    size = len(found.variance_params) + len(found.correlation_params)
    if size > _MOST_PARAMETERS:
        notes += [
            *describe.parts(solution).values(),
            f"See structure_table() for {size:,} parameters",
        ]
    elif describe.parts(solution):
        frame = structure_frame(solution, alpha)
        panels = structure_panels(solution, frame, digits, len(columns) - 4)
        notes += structure_notes(solution, covariance.dependence, frame)
    lines = [*statistics, *notes, *describe.steps(solution)]
    layout = _layout(solution, covariance.label, tidy, columns, lines)
    return Table(replace(layout, panels=panels), tidy)


def columns_with_intervals(tidy: pd.DataFrame, digits: int, alpha: float) -> dict[str, list[str]]:
    columns = _columns(tidy, digits)
    columns["p"] = [numbers.p_value(p).marked(numbers.stars(p)) for p in tidy["p_value"]]
    for heading, end in zip(numbers.interval_ends(alpha), ("conf_low", "conf_high"), strict=True):
        columns[heading] = _beside_errors(tidy, end, digits)
    return columns


def counts(solution: Solution, tidy: pd.DataFrame) -> list[str]:
    """The first notes of a table of estimates."""
    dfs = tidy["df"].dropna().unique()
    line = describe.rows(solution) + f", {describe.residual_df(solution)}"
    if len(dfs) == 1 and dfs[0] != solution.ls.df_resid:
        line += f", t tests on {numbers.degrees(dfs[0])} df"
    return [*describe.effects(solution), line]


def _beside_errors(tidy: pd.DataFrame, name: str, digits: int) -> list[str]:
    pairs = zip(tidy[name], tidy["std_error"], strict=True)
    return [number(value, digits, error) for value, error in pairs]


def _columns(tidy: pd.DataFrame, digits: int) -> dict[str, list[str]]:
    columns: dict[str, list[str]] = {
        "estimate": _beside_errors(tidy, "estimate", digits),
        "std. error": [number(value, digits) for value in tidy["std_error"]],
        "t": [numbers.statistic(value) for value in tidy["statistic"]],
    }
    if tidy["df"].nunique() > 1:
        columns["df"] = [numbers.degrees(value) for value in tidy["df"]]
    return columns | {"p": [numbers.p_value(value) for value in tidy["p_value"]]}


def _layout(
    solution: Solution,
    covariance: str,
    tidy: pd.DataFrame,
    columns: Mapping[str, list[str]],
    statistics: Sequence[str] = (),
) -> Layout:
    return Layout(
        title=[describe.headline(solution), f"Covariance: {covariance}"],
        header=["term", *columns],
        body=list(zip(tidy["term"], *columns.values(), strict=True)),
        notes=[*counts(solution, tidy), *statistics, numbers.stars_note()],
    )


def statistics_lines(solution: Solution, found: Mapping[str, Any], f_test: str) -> list[str]:
    name = "R-squared" if solution.has_constant else "Uncentred R-squared"
    name += " (whitened)" * (solution.estimator is not Estimator.OLS)
    shares = {name: "rsquared", "adjusted": "rsquared_adj"}
    shares |= {"within": "rsquared_within"} if solution.effects else {}
    shares |= {"leave-one-out": "rsquared_loo"} if solution.has_leverage else {}
    lines = [
        ", ".join(
            f"{text} = {found[key]:.4f}".replace("nan", "NaN") for text, key in shares.items()
        ),
        describe.residual_sd(solution) + f", {f_test}" * bool(f_test),
    ]
    if solution.estimator is not Estimator.IRLS:
        llf, aic, bic = (numbers.statistic(found[key]) for key in ("llf", "aic", "bic"))
        lines.append(f"{describe.likelihood(solution)} = {llf}, AIC = {aic}, BIC = {bic}")
    return lines
