"""Marginal means, their contrasts, and marginal slopes.

Each is a linear function L·β of the coefficients, plus the average of any offset. So its variance
is L·V·L', for the covariance V of β. Write x(d) for the row of the design matrix that the formula
makes from a row d of data, and z for the column `variable`. Then a row of L is

    for the mean at z = a         L_a = the average of x(d with z set to a)
    for the contrast b − a        L_b − L_a
    for the slope                 the average of ∂x(d)/∂z

The columns in `at` are set in every d. With ``average="rows"``, d runs over the fitted rows, within
each group of `by`. With ``average="balanced"``, it runs over every combination of the levels of the
other factors, with the other columns at their means. `averaging.py` builds L, and `row_weights.py`
says how much each row counts.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Literal, get_args

from hetreg.checks import check_alpha, check_choice
from hetreg.errors import HetregError
from hetreg.fit_parts import unpack_fit
from hetreg.margins.averaging import mean_margins, slope_margins
from hetreg.margins.contrasts import (
    Adjustment,
    adjust_within_families,
    adjustment_notes,
    check_tukey_applies,
    contrast_margins,
    pairs_to_compare,
)
from hetreg.margins.grid import Average, make_grid
from hetreg.margins.table import estimate_margins, margin_table, with_names_apart_from
from hetreg.options import PerRow
from hetreg.result import Fit, Vcov
from hetreg.tables.table import Table, cautioned


@cautioned
def marginal_means(
    m: Fit,
    variable: str,
    *,
    at: Mapping[str, object] | None = None,
    by: str | Sequence[str] | None = None,
    average: Average = "rows",
    vcov: Vcov | None = None,
    alpha: float = 0.05,
    weights: PerRow | None = None,
) -> Table:
    """The average prediction, with a column set to each of its levels in turn.

    Each mean is L·β, where L is the average row of the design matrix once the column is set.

    Parameters
    ----------
    variable
        A column, however the formula transforms it. One of numbers needs its values in `at`.
    at
        From columns to the value, or values, to set them to.
    by
        Columns that split the rows, or with ``average="balanced"`` are set to each level.
    average
        ``"rows"``: over the fit's own rows. ``"balanced"``: over the levels of other factors
        equally, with other columns at their means.
    vcov
        A covariance to use in place of the fit's own.
    alpha
        The intervals have level 1 − alpha.
    weights
        How much each row counts in the average, Σw·x/Σw, or in the means of ``"balanced"``: a
        column name, an expression, a Series or an array. They take the place of the default, which
        is the fit's `Frequency` or `Sampling` weights, and otherwise equal weights.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.marginal_means(hr.fit("y ~ x * g", data=df), "g", vcov="HC3").tidy()["g"].tolist()
    ['a', 'b', 'c']
    """
    solution, _ = unpack_fit(m)
    alpha = check_alpha(alpha)
    if solution.effects:
        raise HetregError(
            "A mean needs the variance of the absorbed effects, which is not estimated. Use "
            "marginal_contrasts, or enter the effects as factor()."
        )
    m = m.with_vcov(vcov)
    grid = make_grid(solution, variable, at, by, average, weights, variable_is_axis=True)

    means = mean_margins(grid)
    results = estimate_margins(m, means, alpha)

    title = f"Marginal means of {m.endog_names}"
    return margin_table(m, title, means.labels, results, alpha, means.notes, show_tests=False)


@cautioned
def marginal_contrasts(
    m: Fit,
    variable: str,
    *,
    against: Literal["all"] | Hashable = "all",
    adjust: Adjustment | None = None,
    at: Mapping[str, object] | None = None,
    by: str | Sequence[str] | None = None,
    average: Average = "rows",
    vcov: Vcov | None = None,
    alpha: float = 0.05,
    weights: PerRow | None = None,
) -> Table:
    """Differences of `marginal_means`, whose other arguments it shares.

    If the means at the levels a and b are L_a·β and L_b·β, the contrast b − a is (L_b − L_a)·β.

    Parameters
    ----------
    against
        ``"all"`` for each later level less each earlier, or the level to take from every other.
    adjust
        ``"holm"`` multiplies the smallest of n p-values by n, the next by n − 1, and so on, and
        keeps them in order. ``"tukey"`` is for all pairs, and takes both p-values and intervals
        from the studentized range of √2·t. Each combination of `by` and `at` is a family of its
        own.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x + g", data=df)
    >>> hr.marginal_contrasts(m, "g", adjust="holm").tidy()["contrast"].tolist()
    ['b - a', 'c - a', 'c - b']
    """
    solution, _ = unpack_fit(m)
    alpha = check_alpha(alpha)
    if adjust is not None:
        adjust = check_choice(adjust, "adjust", get_args(Adjustment))
    m = m.with_vcov(vcov)
    grid = make_grid(solution, variable, at, by, average, weights, variable_is_axis=True)

    variable_axis = grid.axes[-1]
    pairs = pairs_to_compare(variable_axis, against, adjust)
    if adjust == "tukey":
        _, covariance = unpack_fit(m)
        check_tukey_applies(covariance)

    contrasts = contrast_margins(mean_margins(grid), variable_axis, pairs)
    results = estimate_margins(m, contrasts, alpha)
    if adjust is not None:
        results = adjust_within_families(results, pairs, adjust, alpha)

    title = f"Contrasts of {m.endog_names} by {variable}"
    notes = contrasts.notes + adjustment_notes(adjust, len(variable_axis.labels), len(pairs))
    return margin_table(m, title, contrasts.labels, results, alpha, notes, show_tests=True)


@cautioned
def marginal_slopes(
    m: Fit,
    variable: str,
    *,
    at: Mapping[str, object] | None = None,
    by: str | Sequence[str] | None = None,
    average: Average = "rows",
    vcov: Vcov | None = None,
    alpha: float = 0.05,
    weights: PerRow | None = None,
) -> Table:
    """The average derivative of the prediction in a column. The arguments are `marginal_means`'s.

    Each slope is L·β, where L is the average derivative of a row of the design matrix. It counts
    every term that the column enters as a number, and is taken by central differences.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ poly(x, 2) * g", data=df)
    >>> list(hr.marginal_slopes(m, "x", by="g", at={"x": [2, 8]}).tidy())[:4]
    ['g', 'x', 'term', 'estimate']
    """
    solution, _ = unpack_fit(m)
    alpha = check_alpha(alpha)
    m = m.with_vcov(vcov)
    grid = make_grid(solution, variable, at, by, average, weights, variable_is_axis=False)

    slopes = slope_margins(grid)
    labels = with_names_apart_from(slopes.labels, ["term"])
    labels["term"] = [variable] * len(slopes.l_and_offset)
    results = estimate_margins(m, slopes._replace(labels=labels), alpha)

    title = f"Marginal slopes of {m.endog_names}"
    return margin_table(m, title, labels, results, alpha, slopes.notes, show_tests=True)
