"""Models, or covariances, side by side."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from hetreg.cautions import carry_over, mention
from hetreg.checks import check_between, check_choice
from hetreg.errors import HetregError
from hetreg.estimators.solution import Estimator
from hetreg.inference import describe
from hetreg.inference.assumptions import mention_for_joint_test
from hetreg.inference.comparability import check_likelihoods, same_omega
from hetreg.inference.summary import check_digits
from hetreg.report.selection import cautions_by_column, columns_of, listed, select_terms, stacked
from hetreg.result import Fit, unpack_fit
from hetreg.tables import numbers
from hetreg.tables.layout import Interval, Layout, Panel
from hetreg.tables.table import Table, cautioned

_SHARE = partial(numbers.fixed, decimals=3)
_STATISTICS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "nobs": ("n", numbers.degrees),
    "df_resid": ("Residual df", numbers.degrees),
    "rsquared": ("R-squared", _SHARE),
    "rsquared_adj": ("Adj. R-squared", _SHARE),
    "rsquared_loo": ("Leave-one-out R-squared", _SHARE),
    "rsquared_within": ("Within R-squared", _SHARE),
    "root_mse": ("Root MSE", numbers.number),
    "fvalue": ("F", numbers.statistic),
    "f_pvalue": ("p of F", numbers.p_value),
    "llf": ("Log-likelihood", numbers.statistic),
    "aic": ("AIC", numbers.statistic),
    "bic": ("BIC", numbers.statistic),
}
_BELOW = {
    "std_error": "Standard errors in parentheses",
    "statistic": "t statistics in parentheses",
    "p_value": "p-values in parentheses",
    "conf_int": "{level:g}% confidence intervals in brackets",
}


@cautioned
def compare(
    models: Fit | Sequence[Fit] | Mapping[str, Fit],
    vcov: Any = None,
    *_more: object,
    digits: int = 4,
    stars: bool | Sequence[float] = True,
    labels: Mapping[str, str] | None = None,
    terms: Sequence[str] | None = None,
    below: str | None = "std_error",
    stats: Sequence[str] = ("nobs", "rsquared"),
    alpha: float = 0.05,
) -> Table:
    """One table of several models, or of one model under several covariances.

    Parameters
    ----------
    models
        A Fit, a list of them, or a dict from headings to them.
    vcov
        One covariance for all the models, a list of them, or a dict from headings to them.
    digits
        Significant digits.
    stars
        False for none, or the levels, such as ``(0.1, 0.05, 0.01)``.
    labels
        From terms to the text to show for them.
    terms
        The terms to show, in order; by default, all.
    below
        Under each estimate: ``"std_error"``, ``"statistic"``, ``"p_value"``, ``"conf_int"`` (of
        level 1 − alpha) or None.
    stats
        Numeric columns of `Fit.glance` to show at the foot.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df)
    >>> table = hr.compare(m, vcov=["classical", "HC3"], labels={"x": "Dose (mg)"})
    >>> table.tidy()["model"].unique().tolist()
    ['classical', 'HC3']
    """
    if _more:
        raise HetregError(
            "Pass the fits as one list, as in compare([a, b, c]), and options by name."
        )
    digits, levels = check_digits(digits), _levels(stars)
    below = None if below is None else check_choice(below, "below", _BELOW)
    wanted = [check_choice(key, "stats", _STATISTICS) for key in listed(stats)]
    columns = columns_of(models, vcov)
    tidy = stacked(columns, alpha)
    shown_terms = select_terms(columns, tidy, terms, labels)
    found = {(row.model, row.term): row for row in tidy.itertuples()}
    body = []
    for term, text in shown_terms.items():
        cells = [_cells(found.get((name, term)), digits, levels, below) for name in columns]
        body.append([text, *(cell[0] for cell in cells)])
        if below:
            body.append(["", *(cell[1] for cell in cells)])
    footer, notes = _foot(columns, wanted)
    _caution(columns, wanted, list(shown_terms))
    legend = [_BELOW[below].format(level=100 - 100 * alpha)] if below else []
    legend += [numbers.stars_note(levels)] if levels else []
    layout = Layout([], ["", *columns], body, [Panel("", footer)], [*legend, *notes])
    return Table(layout, tidy[tidy["term"].isin(shown_terms)].reset_index(drop=True))


def _levels(stars: Any) -> tuple[float, ...]:
    if stars is None or isinstance(stars, bool):
        return numbers.STARS if stars else ()
    levels = listed(stars)
    return tuple(
        sorted(
            {check_between(level, "Each level of stars", 0, 1) for level in levels}, reverse=True
        )
    )


def _cells(row: Any, digits: int, levels: Sequence[float], below: str | None) -> tuple[str, str]:
    if row is None:
        return "", ""
    low, estimate, high = (
        numbers.number(value, digits, row.std_error)
        for value in (row.conf_low, row.estimate, row.conf_high)
    )
    under = {
        "std_error": numbers.number(row.std_error, digits),
        "statistic": numbers.statistic(row.statistic),
        "p_value": numbers.p_value(row.p_value),
    }
    second = {name: cell.marked(")", "(") for name, cell in under.items()}
    second["conf_int"] = Interval(f"[{low}, {high}]")
    return estimate.marked(numbers.stars(row.p_value, levels)), second[below] if below else ""


def _foot(columns: Mapping[str, Fit], wanted: list[str]) -> tuple[list[list[str]], list[str]]:
    """The rows of statistics, and notes for whatever a cell is too small to say."""
    parts = {name: unpack_fit(m) for name, m in columns.items()}
    solutions = [solution for solution, _ in parts.values()]
    levels = [*map(describe.levels, solutions)]
    footer = [
        [f"Effects of {name}", *(found.get(name, "no") for found in levels)]
        for name in dict.fromkeys(name for found in levels for name in found)
    ]
    for key in wanted:
        title, spell = _STATISTICS[key]
        values = [
            math.sqrt(m.sigma2()) if key == "root_mse" else getattr(m, key)
            for m in columns.values()
        ]
        whitened = key == "root_mse" and any(s.estimator is not Estimator.OLS for s in solutions)
        footer.append([title + " (whitened)" * whitened, *map(spell, values)])
    footer += [
        ["Rows dropped", *(numbers.degrees(s.source.row_counts.dropped) for s in solutions)],
        ["Response", *(s.source.spec.response.label for s in solutions)],
        ["Estimator", *(s.estimator.value for s in solutions)],
        ["Covariance", *(covariance.name for _, covariance in parts.values())],
    ]
    remarks: dict[str, list[str]] = {}
    for name, (solution, covariance) in parts.items():
        lines = [solution.estimation.detail] * bool(solution.estimation.detail)
        lines += [
            *describe.subset(solution),
            *describe.weights(solution),
            *describe.parts(solution).values(),
        ]
        lines += [covariance.label] * (covariance.label != covariance.name)
        if not solution.has_constant and any(key.startswith("rsquared") for key in wanted):
            lines.append("R-squared is uncentred")
        if solution.estimation.method == "reml" and {"llf", "aic", "bic"} & set(wanted):
            lines.append("The likelihood is REML, and cannot be compared across regressors")
        if lines:
            remarks.setdefault("; ".join(lines), []).append(name)
    return footer, [f"For {', '.join(names)}: {text}" for text, names in remarks.items()]


def _caution(columns: Mapping[str, Fit], wanted: list[str], terms: list[str]) -> None:
    shows_f = bool({"fvalue", "f_pvalue"} & set(wanted))
    carry_over(cautions_by_column(columns, None if shows_f else terms))
    for m in columns.values():
        if shows_f and not math.isnan(m.fvalue):
            mention_for_joint_test(unpack_fit(m)[1], m.df_model)
    first, *others = solutions = [unpack_fit(m)[0] for m in columns.values()]
    if {"llf", "aic", "bic"} & set(wanted):
        check_likelihoods(solutions)
    shows_r2 = any(key.startswith("rsquared") for key in wanted)
    if shows_r2 and not all(same_omega(first, other) for other in others):
        mention(
            "incomparable-r-squared",
            "R-squared is computed under each fit's own weights or Omega, and does not rank them.",
        )
