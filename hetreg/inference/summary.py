"""The coefficient table, with or without intervals and the statistics of the fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hetreg.checks import whole
from hetreg.errors import HetregError
from hetreg.estimators.solution import Solution
from hetreg.inference import describe
from hetreg.tables import numbers
from hetreg.tables.layout import Layout, Number
from hetreg.tables.numbers import number
from hetreg.tables.table import Table


def check_digits(digits: object) -> int:
    if (found := whole(digits, "digits", 1)) > 17:
        raise HetregError(f"digits must be at most 17, all that float64 has; got {found}.")
    return found


def coefficient_table(
    solution: Solution,
    covariance: str,
    tidy: pd.DataFrame,
    digits: int,
    alpha: float | None = None,
    statistics: tuple[str, ...] = (),
) -> Table:
    """With `alpha`, the intervals are shown too."""
    digits, dfs = check_digits(digits), tidy["df"].dropna().unique()

    def beside_error(values: pd.Series) -> list[str]:
        return [
            number(v, digits, error) for v, error in zip(values, tidy["std_error"], strict=True)
        ]

    columns = {
        "estimate": beside_error(tidy["estimate"]),
        "std. error": [number(value, digits) for value in tidy["std_error"]],
        "t": [*map(numbers.statistic, tidy["statistic"])],
    }
    if len(dfs) > 1:
        columns["df"] = [*map(numbers.degrees, tidy["df"])]
    columns["p"] = [*map(numbers.p_value, tidy["p_value"])]
    if alpha is None:
        marks = {"": [*map(numbers.stars, tidy["p_value"])]}
    else:
        stars = map(numbers.stars, tidy["p_value"])
        columns["p"] = [p + star for p, star in zip(columns["p"], stars, strict=True)]
        columns[f"{50 * alpha:g}%"] = beside_error(tidy["conf_low"])
        columns[f"{100 - 50 * alpha:g}%"] = beside_error(tidy["conf_high"])
        marks = {}
    cells = [tidy["term"], *([*map(Number, c)] for c in columns.values()), *marks.values()]
    counts = describe.rows(solution) + f", {describe.residual_df(solution)}"
    if len(dfs) == 1 and dfs[0] != solution.ls.df_resid:
        counts += f", t tests on {numbers.degrees(dfs[0])} df"
    layout = Layout(
        title=[describe.headline(solution), f"Covariance: {covariance}"],
        header=["term", *columns, *marks],
        body=list(zip(*cells, strict=True)),
        notes=[*describe.effects(solution), counts, *statistics, numbers.stars_note()],
    )
    return Table(layout, tidy)


def statistics_lines(solution: Solution, found: Mapping[str, Any], f_test: str) -> tuple[str, ...]:
    name = "R-squared" if solution.has_constant else "Uncentred R-squared"
    shares = {name: "rsquared", "adjusted": "rsquared_adj"}
    shares |= {"within": "rsquared_within"} if solution.effects else {}
    shares |= {"leave-one-out": "rsquared_loo"} if solution.has_leverage else {}
    lines = [
        ", ".join(
            f"{text} = {found[key]:.4f}".replace("nan", "NaN") for text, key in shares.items()
        ),
        f"Root MSE = {number(found['root_mse'])}" + f", {f_test}" * bool(f_test),
    ]
    if solution.structure.name != "IRLS":
        llf, aic, bic = (numbers.statistic(found[key]) for key in ("llf", "aic", "bic"))
        lines.append(f"{describe.likelihood(solution)} = {llf}, AIC = {aic}, BIC = {bic}")
    return (*lines, *describe.structure(solution))
