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
import pandas as pd

from hetreg.arrays import Array
from hetreg.cautions import muted, warn
from hetreg.data.column import Column
from hetreg.data.rows import Rows
from hetreg.errors import HetregError
from hetreg.formula.evaluation import complete_rows, evaluate_unchecked, evaluate_variable
from hetreg.formula.regressor import Regressor
from hetreg.formula.running import LearnedState
from hetreg.formula.spellings import FILL_ADVICE, advice_on_lags
from hetreg.formula.variable import Variable

# A rank or a running sum shows within a few rows, and so few cost little to evaluate again.
_MAX_PROBED_ROWS = 50

# Vectorised code may round differently on arrays of different lengths, but by far less than this.
_RELATIVE_TOLERANCE = 1e-10


class _Evaluated(NamedTuple):
    rows: Rows
    result: Column | Regressor


def is_row_wise(variable: Variable, rows: Rows, state: LearnedState) -> bool:
    """Whether a few rows, evaluated apart, get the values that they get among all the rows."""
    n_probed = min(rows.n // 2, _MAX_PROBED_ROWS)
    if not variable.runs_user_code or n_probed == 0:
        return True

    values_among_all = _comparable(evaluate_variable(variable, rows, state))
    first_rows = slice(n_probed)
    last_rows = slice(-n_probed, None)
    one_row = slice(n_probed // 2, n_probed // 2 + 1)
    for probed in (first_rows, last_rows, one_row):
        try:
            values_apart = _comparable(evaluate_variable(variable, rows.subset(probed), state))
        except HetregError:
            return False
        if not _are_same(values_apart, values_among_all[..., probed]):
            return False
    return True


def require_row_wise(variable: Variable, rows: Rows, state: LearnedState) -> None:
    """Check a variable that was fitted on these rows, before it is evaluated on new ones."""
    if not is_row_wise(variable, rows, state):
        raise HetregError(
            f"The {variable.title} looks at other rows, so it would mean something else in new "
            "data. Compute it as a column of both tables, and fit again."
        )


def warn_if_dropped_rows_matter(variable: Variable, rows: Rows) -> None:
    """Warn if a variable would differ had it seen the dropped rows, as it does in R and patsy.

    `rows` are those that the fit keeps.
    """
    if not variable.runs_user_code or rows.positions is None:
        return

    state: LearnedState = {}
    with muted():
        values_in_fit = _comparable(evaluate_variable(variable, rows, state))
        complete = complete_rows([variable], rows.table)
        before_dropping = _evaluate_before_dropping(variable, complete, state)
    if before_dropping is None:
        return

    if _fills_missing_values(before_dropping, complete):
        warn(
            "missing-never-seen", f"The {variable.title} never sees a missing value. {FILL_ADVICE}"
        )
        return

    kept_positions = np.searchsorted(before_dropping.rows.indices, rows.indices)
    values_before_dropping = _comparable(before_dropping.result)[..., kept_positions]
    if not _are_same(values_before_dropping, values_in_fit):
        warn(
            "depends-on-dropped-rows",
            f"The {variable.title} looks at other rows, and is computed after rows are dropped. "
            f"To use all the rows, make it a column first.{advice_on_lags(variable.text)}",
        )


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


def _comparable(result: Column | Regressor) -> Array:
    """A result as an array whose last axis is the rows.

    A factor gives its labels, because its codes depend on which rows are present.
    """
    if isinstance(result, Column):
        return result.numbers if result.is_numeric else np.asarray(result.series, dtype=object)
    if result.info.is_factor:
        labels = pd.Series(result.info.labels, dtype=object).to_numpy()
        return np.asarray(labels[result.data])
    return result.data


def _are_same(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    if first.dtype.kind == second.dtype.kind == "f":
        return np.allclose(first, second, rtol=_RELATIVE_TOLERANCE, atol=0, equal_nan=True)

    # As Series of objects, because an array comparison cannot decide on pandas' NA.
    first_objects = pd.Series(first.ravel(), dtype=object)
    second_objects = pd.Series(second.ravel(), dtype=object)
    return bool(first_objects.equals(second_objects))
