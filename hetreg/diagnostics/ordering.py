"""The order in which a test takes the rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import warn
from hetreg.data.labels import sort_codes
from hetreg.data.rows import Rows
from hetreg.design.dependence import (
    Dependence,
    TimeKernel,
)
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument
from hetreg.formula.regressor import level_codes
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import steps_of
from hetreg.inference.assumptions import ignored_dependence, warn_of_ignored


def sort_keys(order_by: Any, rows: Rows) -> Array:
    """Numbers that sort as `order_by` does; without it, as the data are."""
    if order_by is None:
        return np.arange(rows.n)
    variable = bind_argument(order_by, "order_by", Scope(rows.table))
    column = evaluation.column(variable, rows)
    if column.kind in ("date", "category"):
        return sort_codes(column)
    return evaluation.numbers(variable, rows)


def series_order(solution: Solution, known: Dependence, order_by: Any, what: str) -> Ints:
    """The rows as one series, with a warning if they look like several."""
    part = solution.all_rows(what)
    rows, advice = (
        part.design.rows,
        "Its p-value cannot be trusted. For a panel, use wooldridge_test.",
    )
    one_series = isinstance(known.allowed, TimeKernel) and not known.allowed.series.groups
    lost = ignored_dependence(solution, known.without_kernel() if one_series else known)
    warn_of_ignored(what, "the rows as one series", lost, advice)
    if order_by is None:
        groups, keys = _by_the_fits_time(known, rows)
    else:
        groups, keys = np.zeros(rows.n, dtype=int), sort_keys(order_by, rows)
    order = np.lexsort((keys, groups))
    if ((np.diff(keys[order]) == 0) & (np.diff(groups[order]) == 0)).any():
        name = known.time.title if order_by is None and known.time else "order_by"
        warn(
            "several-series",
            f"{what} sets rows of different series side by side, because {name} repeats, as a "
            f"panel's time does. {advice}",
        )
    if (stretches := _stretches(part, order)) > 2:
        warn(
            "several-series",
            f"The fit has dummies for {stretches:,} groups of consecutive rows. They make the "
            f"residuals within a group negatively correlated, and {what} takes all the rows as one "
            "series. Its p-value cannot be trusted.",
        )
    return order


def _by_the_fits_time(known: Dependence, rows: Rows) -> tuple[Ints, Array]:
    """The rank of each row's series, and its time."""
    codes, steps = steps_of(rows, known.time, known.series_groups)
    if known.series_groups is None or known.time is None:
        return codes, steps
    # The groups follow each other by label, so that the order of the data is immaterial.
    return level_codes(evaluation.column(known.series_groups, rows), known.series_groups.label)[
        0
    ], steps


def _stretches(part: FittedRows, order: Ints) -> int:
    """Into how many stretches, each with a level of its own, the regressors cut the series.

    That is so wherever a step from 1 to 0 lies in their span, however the dummies are coded.
    """
    root = (
        np.ones(len(order))
        if part.whitening.root_weights is None
        else part.whitening.root_weights[order]
    )
    root = root / root.max()
    inside = sum(np.cumsum(q[order] * root) ** 2 for q in part.q_matrix())
    outside = np.cumsum(root**2) - inside
    return 1 + int(np.sum(outside[:-1] < 1e-6 * np.minimum(root[:-1], root[1:]) ** 2))
