"""The order in which a test takes the rows, and the signs that they are not one series."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import warn, warn_of
from hetreg.data.labels import value_ranks
from hetreg.data.rows import Rows
from hetreg.data.time_labels import ORDER_ADVICE, alphabetical_order_cautions
from hetreg.design.dependence import Dependence, TimeKernel
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import steps_of
from hetreg.inference.assumptions import ignored_dependence, warn_of_ignored
from hetreg.options import PerRow

UNWEIGHTED_ADVICE = "Test the fit without them: m.update(weights=None)."
"""The way to test for serial correlation after a fit with sampling weights."""

_PANEL_ADVICE = "Its p-value cannot be trusted. For a panel, use wooldridge_test."

# One shift in level is an ordinary break in a series. More of them suggest a panel's dummies.
_MAX_STRETCHES = 2

# A step is spanned if its squared distance from the span is under this share of one row's weight.
# That is far less than a step in the wrong place would leave, and more than the sums' rounding.
_STEP_TOLERANCE = 1e-6


def sort_keys(order_by: PerRow | None, rows: Rows) -> Array:
    """A number for each row, which sorts as `order_by` does, or else as the data are."""
    if order_by is None:
        return np.arange(rows.n)

    variable = bind_argument(order_by, "order_by", Scope(rows.table))
    column = evaluation.column(variable, rows)
    if column.kind == "text":
        raise HetregError(
            f"The {variable.title} holds text, such as {column.series.iloc[0]!r}, which has no "
            f"order but the alphabet's. Convert it with pd.to_datetime or pd.to_numeric, or "
            f"{ORDER_ADVICE}."
        )

    if column.kind == "category":
        categories = column.series.cat.categories.tolist()
        warn_of(alphabetical_order_cautions(column, categories, variable.title))
    if column.kind in ("date", "category"):
        return value_ranks(column)
    return evaluation.numbers(variable, rows)


def series_order(
    solution: Solution, dependence: Dependence, order_by: PerRow | None, test_name: str
) -> Ints:
    """The positions of the rows when laid out as one series, with a warning if they are several.

    They are sorted by `order_by`, or else by the fit's own groups and time.
    """
    fitted_rows = solution.all_rows(needed_by=test_name)
    rows = fitted_rows.design.rows
    _warn_of_other_dependence(solution, dependence, test_name)

    if order_by is None:
        series, times = _series_and_times(dependence, rows)
    else:
        series = np.zeros(rows.n, dtype=np.intp)
        times = sort_keys(order_by, rows)
    order = np.lexsort((times, series))

    repeats_a_time = (np.diff(times[order]) == 0) & (np.diff(series[order]) == 0)
    if repeats_a_time.any():
        name = dependence.time.title if order_by is None and dependence.time else "order_by"
        warn(
            "several-series",
            f"{test_name} sets rows of different series side by side, because {name} repeats, as a "
            f"panel's time does. {_PANEL_ADVICE}",
        )

    n_stretches = _n_stretches_with_own_level(fitted_rows, order)
    if n_stretches > _MAX_STRETCHES:
        warn(
            "several-series",
            f"The fit has dummies for {n_stretches:,} groups of consecutive rows. They make the "
            f"residuals within a group negatively correlated, and {test_name} takes all the rows "
            "as one series. Its p-value cannot be trusted.",
        )
    return order


def _warn_of_other_dependence(solution: Solution, dependence: Dependence, test_name: str) -> None:
    # A HAC or EWC with no groups allows for just what the test looks for, so it is not ignored.
    allowed = dependence.allowed
    if isinstance(allowed, TimeKernel) and allowed.series.groups is None:
        dependence = dependence.without_kernel()

    ignored = ignored_dependence(solution, dependence)
    warn_of_ignored(test_name, "the rows as one series", ignored, _PANEL_ADVICE)


class _SeriesAndTimes(NamedTuple):
    series: Ints
    """(n,): the rank of each row's series."""
    times: Array
    """(n,): each row's time within that series."""


def _series_and_times(dependence: Dependence, rows: Rows) -> _SeriesAndTimes:
    """What the fit's own groups and time say of each row."""
    groups = dependence.series_groups
    series, times = steps_of(rows, dependence.time, groups)
    if groups is not None and dependence.time is not None:
        # The groups follow each other by label, so that the order of the data is immaterial.
        series, _ = evaluation.ordered_label_codes(groups, rows)
    return _SeriesAndTimes(series, times)


def _n_stretches_with_own_level(rows: FittedRows, order: Ints) -> int:
    """Into how many stretches, each with a level of its own, the regressors cut the series.

    Let s_t be the step that is 1 up to row t and 0 after it, times the roots of any weights. There
    is a cut after row t if the regressors span s_t, however their dummies are coded. With Q their
    orthonormal basis, that is where |s_t|² − |Q's_t|² is 0. Running sums give that for every t.
    """
    if rows.whitening.root_weights is None:
        root_weights = np.ones(len(order))
    else:
        root_weights = rows.whitening.root_weights[order]
    root_weights = root_weights / root_weights.max()

    squared_lengths = np.cumsum(root_weights**2)
    squared_projections = sum(np.cumsum(q[order] * root_weights) ** 2 for q in rows.q_matrix())
    squared_distances = (squared_lengths - squared_projections)[:-1]

    lesser_weight_at_step = np.minimum(root_weights[:-1], root_weights[1:]) ** 2
    n_cuts = np.count_nonzero(squared_distances < _STEP_TOLERANCE * lesser_weight_at_step)
    return 1 + int(n_cuts)
