"""Marginal means, their contrasts, and marginal slopes.

Each is a linear function L·β of the coefficients, plus the average of any offset. So its variance
is L·V·L', for the covariance V of β. Write x(d) for the row of the design matrix that the formula
makes from a row d of data, and z for the column `variable`. Then a row of L is

    for the mean at z = a         L_a = the average of x(d with z set to a)
    for the contrast b − a        L_b − L_a
    for one with the weights c    Σ c_a·L_a
    for the slope                 the average of ∂x(d)/∂z

The columns in `at` are set in every d. With ``average="rows"``, d runs over the fitted rows, within
each group of `by`. With ``average="balanced"``, it runs over every combination of the levels of the
other factors, with the other columns at their means. `averaging.py` builds L, and `row_weights.py`
says how much each row counts.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Literal

from hetreg.checks import check_alpha
from hetreg.errors import HetregError
from hetreg.fit_parts import unpack_fit
from hetreg.inference.naming import response_name
from hetreg.margins.against import ContrastWeights, check_effects_cancel, family_of
from hetreg.margins.averaging import mean_margins, slope_margins
from hetreg.margins.contrasts import Scheme, contrast_margins, labelled_as_ratios, weight_notes
from hetreg.margins.families import (
    Adjustment,
    adjust_within_families,
    adjustment_notes,
    check_adjustment_applies,
    checked_adjustment,
    widens_intervals,
)
from hetreg.margins.grid import Average, make_grid
from hetreg.margins.meaning import meaning_of_contrasts, meaning_of_means
from hetreg.margins.table import (
    Description,
    Estimand,
    estimate_margins,
    margin_table,
    with_names_apart_from,
)
from hetreg.margins.transform import Transform
from hetreg.options import PerRow
from hetreg.result import Fit, Vcov
from hetreg.tables.names import Name, Phrase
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
    transform: Callable[[float], float] | None = None,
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
    transform
        An increasing function f of one number, which is applied to each estimate θ and to the ends
        of its interval. The standard error becomes f′(θ)·se, by the delta method, and tests stay on
        the model's scale. After ``log(y)``, ``np.exp`` gives geometric means.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.marginal_means(hr.fit("y ~ x * g", data=df), "g", vcov="HC3").tidy()["g"].tolist()
    ['a', 'b', 'c']
    """
    solution, _ = unpack_fit(m)
    alpha = check_alpha(alpha)
    function = None if transform is None else Transform(transform)
    if solution.effects:
        raise HetregError(
            "A mean needs the variance of the absorbed effects, which is not estimated. Use "
            "marginal_contrasts, or enter the effects as factor()."
        )
    m = m.with_vcov(vcov)
    grid = make_grid(solution, variable, at, by, average, weights, variable_is_axis=True)

    means = mean_margins(grid)
    results = estimate_margins(m, means, alpha)
    if function is not None:
        results = function.of_estimates(results)

    meaning = meaning_of_means(grid.design, function)
    description = Description(Estimand.MEAN, meaning.title, [*meaning.notes, *means.notes])
    return margin_table(m, grid, means.labels, results, alpha, description)


@cautioned
def marginal_contrasts(
    m: Fit,
    variable: str,
    *,
    against: Literal["all", "previous"] | Hashable | Mapping[str, ContrastWeights] = "all",
    adjust: Adjustment | None = None,
    at: Mapping[str, object] | None = None,
    by: str | Sequence[str] | None = None,
    average: Average = "rows",
    vcov: Vcov | None = None,
    alpha: float = 0.05,
    weights: PerRow | None = None,
    transform: Callable[[float], float] | None = None,
) -> Table:
    """Differences or other contrasts of `marginal_means`, whose other arguments it shares.

    If the means at the levels a and b are L_a·β and L_b·β, the contrast b − a is (L_b − L_a)·β. One
    with the weights c is (Σ c_a·L_a)·β.

    Parameters
    ----------
    against
        ``"all"`` for each later level less each earlier, ``"previous"`` for each less the one
        before, or the level to take from every other. Or a dict from names to contrasts of your
        own: each is a list with a weight for every level, or a dict by level that may omit the 0s.
        Levels are in the order of `marginal_means`, which `at` can set.
    adjust
        ``"holm"`` multiplies the smallest of n p-values by n, the next by n − 1, and so on, and
        keeps them in order. ``"tukey"`` is for all pairs, and takes both p-values and intervals
        from the studentized range of √2·t. ``"max-t"`` takes both from the largest |t| of any
        contrasts, under their multivariate t on the least of their df (Hothorn, Bretz and Westfall
        2008). Against one level, that is Dunnett's test. Each combination of `by` and `at` is a
        family of its own.
    transform
        As in `marginal_means`, and applied to the contrast. After ``log(y)``, ``np.exp`` gives
        ratios of geometric means. Those print as "b / a", and `Table.tidy` still has "b - a".

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x + g", data=df)
    >>> hr.marginal_contrasts(m, "g", adjust="holm").tidy()["contrast"].tolist()
    ['b - a', 'c - a', 'c - b']
    >>> own = {"linear": [-1, 0, 1], "b - others": {"b": 1, "a": -0.5, "c": -0.5}}
    >>> hr.marginal_contrasts(m, "g", against=own).tidy()["contrast"].tolist()
    ['linear', 'b - others']
    """
    solution, _ = unpack_fit(m)
    alpha = check_alpha(alpha)
    if adjust is not None:
        adjust = checked_adjustment(adjust)
    function = None if transform is None else Transform(transform)
    m = m.with_vcov(vcov)
    grid = make_grid(solution, variable, at, by, average, weights, variable_is_axis=True)

    family = family_of(grid.axes[-1], against)
    check_adjustment_applies(m, family, adjust)
    if solution.effects:
        check_effects_cancel(family)

    contrasts = contrast_margins(mean_margins(grid), family)
    meaning = meaning_of_contrasts(grid.design, function, family)
    shown_labels = contrasts.labels
    if meaning.are_ratios:
        shown_labels = labelled_as_ratios(contrasts.labels, family)

    results = estimate_margins(m, contrasts._replace(labels=shown_labels), alpha)
    if adjust is not None:
        results = adjust_within_families(m, contrasts, results, family, adjust, alpha)
    if function is not None:
        results = function.of_estimates(results)

    of_adjustment = adjustment_notes(m, contrasts, results, family, adjust)
    description = Description(
        Estimand.CONTRAST,
        meaning.title,
        [*weight_notes(family), *meaning.notes, *contrasts.notes, *of_adjustment],
        null_value=0.0 if function is None else function.null_value(),
        simultaneous_notes=of_adjustment if widens_intervals(family, adjust) else [],
        shown_labels=shown_labels,
        are_steps=family.scheme is Scheme.AGAINST_PREVIOUS,
    )
    return margin_table(m, grid, contrasts.labels, results, alpha, description)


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
    """The average derivative of the prediction in a column.

    Each slope is L·β, where L is the average derivative of a row of the design matrix. It counts
    every term that the column enters as a number, and is taken by central differences. The
    arguments are those of `marginal_means`, but for `transform`.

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
    labels["term"] = [Name(variable)] * len(slopes.l_and_offset)
    results = estimate_margins(m, slopes._replace(labels=labels), alpha)

    title = Phrase.of("Marginal slopes of ", response_name(solution))
    description = Description(Estimand.SLOPE, title, slopes.notes, null_value=0.0)
    return margin_table(m, grid, labels, results, alpha, description)
