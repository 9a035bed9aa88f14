"""Find out, by trying, whether an expression looks at rows other than its own.

An expression is *row-wise* if each row's value depends on that row alone, given what was learned
from the fitted rows, which `state` holds. hetreg's own functions are. A user's code, such as
``x.rank()`` or ``np.cumsum(x)``, may not be. Its value then changes with the rows that are present,
so it means something else on new data, in a Dask partition, or after rows are dropped.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from hetreg.cautions import muted, warn
from hetreg.data.column import Column
from hetreg.data.rows import Rows
from hetreg.errors import HetregError
from hetreg.formula.evaluation import complete_rows, evaluate_unchecked, evaluate_variable
from hetreg.formula.regressor import Regressor
from hetreg.formula.running import LearnedState
from hetreg.formula.sameness import are_same, comparable_array
from hetreg.formula.spellings import FILL_ADVICE, advice_on_lags
from hetreg.formula.variable import Variable

# A rank or a running sum shows within a few rows, and so few cost little to evaluate again.
_MAX_PROBED_ROWS = 50


class _Evaluated(NamedTuple):
    rows: Rows
    result: Column | Regressor


def is_row_wise(variable: Variable, rows: Rows, state: LearnedState) -> bool:
    """Whether a few rows, evaluated apart, get the values that they get among all the rows."""
    n_probed = min(rows.n // 2, _MAX_PROBED_ROWS)
    if not variable.runs_user_code or n_probed == 0:
        return True

    values_among_all = comparable_array(evaluate_variable(variable, rows, state))
    first_rows = slice(n_probed)
    last_rows = slice(-n_probed, None)
    one_row = slice(n_probed // 2, n_probed // 2 + 1)
    for probed in (first_rows, last_rows, one_row):
        try:
            values_apart = comparable_array(evaluate_variable(variable, rows.subset(probed), state))
        except HetregError:
            return False
        if not are_same(values_apart, values_among_all[..., probed]):
            return False
    return True


def not_row_wise_error(variable: Variable) -> HetregError:
    """For a variable that fails `is_row_wise`, and is then asked for on new rows."""
    return HetregError(
        f"The {variable.title} looks at other rows, so it would mean something else in new data. "
        "Compute it as a column of both tables, and fit again."
    )


def warn_if_dropped_rows_matter(variable: Variable, rows: Rows) -> None:
    """Warn if a variable would differ had it seen the dropped rows, as it does in R and patsy.

    `rows` are those that the fit keeps.
    """
    if not variable.runs_user_code or rows.positions is None:
        return

    state: LearnedState = {}
    with muted():
        values_in_fit = comparable_array(evaluate_variable(variable, rows, state))
        complete = complete_rows([variable], rows.table)
        before_dropping = _evaluate_before_dropping(
            variable, complete, _without_counts(state, rows)
        )
    if before_dropping is None:
        return

    if _fills_missing_values(before_dropping, complete):
        warn(
            "missing-never-seen", f"The {variable.title} never sees a missing value. {FILL_ADVICE}"
        )
        return

    kept_positions = np.searchsorted(before_dropping.rows.indices, rows.indices)
    values_before_dropping = comparable_array(before_dropping.result)[..., kept_positions]
    if not are_same(values_before_dropping, values_in_fit):
        warn(
            "depends-on-dropped-rows",
            f"The {variable.title} looks at other rows, and is computed after rows are dropped. "
            f"To use all the rows, make it a column first.{advice_on_lags(variable.text)}",
        )


def _without_counts(state: LearnedState, rows: Rows) -> LearnedState:
    """What was learned, but for counts of rows. Unlike a mean, ``len(x)`` must be taken anew."""
    return {
        site: learned
        for site, learned in state.items()
        if not (isinstance(learned, int | np.integer) and learned == rows.n)
    }


def _evaluate_before_dropping(
    variable: Variable, complete: Rows, state: LearnedState
) -> _Evaluated | None:
    """The variable on every row, or failing that on the rows where its inputs are `complete`.

    It is None if both fail, as when the expression cannot take missing or infinite values.
    """
    every_row = Rows(complete.table)
    attempts = [every_row]
    if complete.n < every_row.n:
        attempts.append(complete)

    for rows in attempts:
        try:
            return _Evaluated(rows, evaluate_unchecked(variable, rows, copy.deepcopy(state)))
        except (HetregError, Warning):
            continue
    return None


def _fills_missing_values(evaluated: _Evaluated, complete: Rows) -> bool:
    """Whether it gave a value to a row with a missing input, as ``x.fillna(0)`` does."""
    rows, result = evaluated
    lacks_input = np.isin(rows.indices, complete.indices, invert=True)
    if not isinstance(result, Column) or not lacks_input.any():
        return False
    return result.missing is None or not result.missing[lacks_input].all()
