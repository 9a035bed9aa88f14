"""Marginal means, their contrasts, and marginal slopes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from hetreg.checks import check_alpha, check_choice
from hetreg.errors import HetregError
from hetreg.margins.adjustment import holm, tukey
from hetreg.margins.averaging import averages, check_size
from hetreg.margins.grid import Axis, level_position, make_grid
from hetreg.margins.table import apart, infer, margin_table
from hetreg.result import Fit, unpack_fit
from hetreg.tables.numbers import value_text
from hetreg.tables.table import Table, cautioned


@cautioned
def marginal_means(
    m: Fit,
    variable: str,
    *,
    at: Mapping[str, Any] | None = None,
    by: str | Sequence[str] | None = None,
    average: str = "rows",
    vcov: Any = None,
    alpha: float = 0.05,
) -> Table:
    """The average prediction, with a column set to each of its levels in turn: L·β.

    Parameters
    ----------
    variable
        A column, however the formula transforms it. One of numbers needs its values in `at`.
    at
        From columns to the value, or values, to set them to.
    by
        Columns that split the rows, or with ``average="balanced"`` are set to each level.
    average
        ``"rows"``: over the fit's own rows, unweighted. ``"balanced"``: over the levels of other
        factors equally, with other columns at their means.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.marginal_means(hr.fit("y ~ x * g", data=df), "g", vcov="HC3").tidy()["g"].tolist()
    ['a', 'b', 'c']
    """
    solution, alpha = unpack_fit(m)[0], check_alpha(alpha)
    if solution.effects:
        raise HetregError(
            "A mean needs the variance of the absorbed effects, which is not estimated. Use "
            "marginal_contrasts, or enter the effects as factor()."
        )
    m = m.with_vcov(vcov)
    labels, rows, notes = averages(make_grid(solution, variable, at, by, average, True), False)
    what = f"Marginal means of {m.endog_names}"
    return margin_table(m, what, labels, infer(m, labels, rows, alpha), alpha, notes, tests=False)


@cautioned
def marginal_contrasts(
    m: Fit,
    variable: str,
    *,
    against: Any = "all",
    adjust: str | None = None,
    at: Mapping[str, Any] | None = None,
    by: str | Sequence[str] | None = None,
    average: str = "rows",
    vcov: Any = None,
    alpha: float = 0.05,
) -> Table:
    """Differences of `marginal_means`, whose other arguments it shares: (L_b − L_a)·β.

    Parameters
    ----------
    against
        ``"all"`` for each later level less each earlier, or the level to take from every other.
    adjust
        ``"holm"`` for the p-values, or ``"tukey"`` for those and the intervals of all pairs. Each
        combination of `by` and `at` is a family of its own.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x + g", data=df)
    >>> hr.marginal_contrasts(m, "g", adjust="holm").tidy()["contrast"].tolist()
    ['b - a', 'c - a', 'c - b']
    """
    solution, alpha = unpack_fit(m)[0], check_alpha(alpha)
    adjust = None if adjust is None else check_choice(adjust, "adjust", ["holm", "tukey"])
    m, grid = m.with_vcov(vcov), make_grid(solution, variable, at, by, average, True)
    pairs, size = _pairs(axis := grid.axes[-1], against, adjust), len(axis.labels)
    replicates = unpack_fit(m)[1].replicates
    if adjust == "tukey" and replicates and replicates.inference != "t":
        raise HetregError(
            f"Tukey's adjustment needs t statistics, and would ignore the bootstrap's "
            f"{replicates.inference} intervals. Use adjust='holm', or inference='t'."
        )
    groups, rows, notes = averages(grid, False)
    means = rows.reshape(-1, size, rows.shape[1])
    check_size(len(means) * len(pairs))
    earlier, later = np.array(pairs).T
    rows = (means[:, later] - means[:, earlier]).reshape(-1, rows.shape[1])
    labels = {
        apart(name, "contrast"): [value for value in values[::size] for _ in pairs]
        for name, values in groups.items()
        if name != variable
    }
    texts = [value_text(label) for label in axis.labels]
    labels["contrast"] = [f"{texts[b]} - {texts[a]}" for _ in means for a, b in pairs]
    found = infer(m, labels, rows, alpha)
    families = found.p_value.reshape(len(means), -1)
    if adjust == "holm":
        found = found._replace(p_value=np.concatenate([*map(holm, families)]))
        notes.append(f"Holm's adjustment of the p-values alone, for {len(pairs)} contrasts")
    elif adjust == "tukey":
        compared = [len({*earlier[known], *later[known]}) for known in ~np.isnan(families)]
        found = tukey(found, np.repeat(compared, len(pairs)), alpha)
        notes.append(f"Tukey's adjustment of the p-values and intervals, for {size} means")
    elif len(pairs) > 1:
        notes.append("No adjustment for the number of contrasts")
    return margin_table(
        m, f"Contrasts of {m.endog_names} by {variable}", labels, found, alpha, notes
    )


def _pairs(axis: Axis, against: Any, adjust: str | None) -> list[tuple[int, int]]:
    """The positions of the level to subtract, and of the other."""
    if (size := len(axis.labels)) < 2:
        raise HetregError(f"A contrast needs two values of {axis.name!r}. Give at= another.")
    if isinstance(against, str) and against == "all":
        check_size(size * (size - 1) // 2)
        return list(combinations(range(size), 2))
    base = level_position(axis.name, axis.labels, against)
    if adjust == "tukey":
        raise HetregError("adjust='tukey' is for all pairs. Use against='all', or adjust='holm'.")
    return [(base, at) for at in range(size) if at != base]


@cautioned
def marginal_slopes(
    m: Fit,
    variable: str,
    *,
    at: Mapping[str, Any] | None = None,
    by: str | Sequence[str] | None = None,
    average: str = "rows",
    vcov: Any = None,
    alpha: float = 0.05,
) -> Table:
    """The average derivative of the prediction in a column. The arguments are `marginal_means`'s.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ poly(x, 2) * g", data=df)
    >>> list(hr.marginal_slopes(m, "x", by="g", at={"x": [2, 8]}).tidy())[:4]
    ['g', 'x', 'term', 'estimate']
    """
    solution, alpha = unpack_fit(m)[0], check_alpha(alpha)
    m = m.with_vcov(vcov)
    groups, rows, notes = averages(make_grid(solution, variable, at, by, average, False), True)
    labels = {apart(name, "term"): values for name, values in groups.items()}
    labels["term"] = [variable] * len(rows)
    what = f"Marginal slopes of {m.endog_names}"
    return margin_table(m, what, labels, infer(m, labels, rows, alpha), alpha, notes)
