"""The order in which a test takes the rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import warn
from hetreg.data.labels import ranked
from hetreg.data.rows import Rows
from hetreg.design.dependence import Dependence
from hetreg.design.timeline import timeline
from hetreg.estimators.part import Part
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.binding import bind_argument
from hetreg.formula.regressor import factor_of
from hetreg.inference.doubts import unused, warn_of_unused


def sort_keys(order_by: Any, rows: Rows) -> Array:
    """Numbers that sort as `order_by` does; without it, as the data are."""
    if order_by is None:
        return np.arange(rows.n)
    variable = bind_argument(order_by, "order_by", rows.table)
    column = evaluation.column(variable, rows)
    if column.kind in ("date", "category"):
        return ranked(column)
    return evaluation.numbers(variable, rows)


def series_order(solution: Solution, known: Dependence, order_by: Any, what: str) -> Ints:
    """The rows as one series, with a warning if they look like several."""
    part = solution.local(what)
    rows, advice = part.design.rows, "Its p-value cannot be trusted. Test one series at a time."
    warn_of_unused(
        what, "the rows as one series", unused(solution, replace(known, hac=False)), advice
    )
    if order_by is None:
        order = _by_the_fits_time(known, rows)
    else:
        order = np.argsort(keys := sort_keys(order_by, rows), kind="stable")
        if not np.diff(keys[order]).all():
            warn(
                f"order_by repeats, as a panel's time does, so {what} sets rows of different "
                f"series side by side. {advice}"
            )
    if (stretches := _stretches(part, order)) > 2:
        warn(
            f"The fit has dummies for {stretches:,} groups of consecutive rows. They make the "
            f"residuals within a group negatively correlated, and {what} takes all the rows as one "
            "series. Its p-value cannot be trusted."
        )
    return order


def _by_the_fits_time(known: Dependence, rows: Rows) -> Ints:
    groups = known.groups if known.serial else None
    order = timeline(rows, known.clock, groups).order
    if groups is None or known.clock is None:
        return order
    # The groups follow each other by label, so that the order of the data is immaterial.
    found = factor_of(evaluation.column(groups, rows))
    rank = {level: at for at, level in enumerate(found.shape.levels(groups.label))}
    ranks = np.array([rank[label] for label in found.shape.labels])[found.data]
    return order[np.argsort(ranks[order], kind="stable")]


def _stretches(part: Part, order: Ints) -> int:
    """Into how many stretches, each with a level of its own, the regressors cut the series.

    That is so wherever a step from 1 to 0 lies in their span, however the dummies are coded.
    """
    root = np.ones(len(order)) if part.whitening.root is None else part.whitening.root[order]
    root = root / root.max()
    inside = sum(np.cumsum(q[order] * root) ** 2 for q in part.orthonormal())
    outside = np.cumsum(root**2) - inside
    return 1 + int(np.sum(outside[:-1] < 1e-6 * np.minimum(root[:-1], root[1:]) ** 2))
