"""Find out, by trying, whether an expression that runs foreign code looks at other rows."""

from __future__ import annotations

import copy

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.cautions import muted, warn
from hetreg.data.column import Column
from hetreg.data.rows import Rows
from hetreg.errors import HetregError
from hetreg.formula.evaluation import complete_rows, evaluate_unchecked, evaluate_variable
from hetreg.formula.regressor import Regressor
from hetreg.formula.running import State
from hetreg.formula.spellings import FILL, for_other_rows
from hetreg.formula.variable import Variable


def is_row_wise(variable: Variable, rows: Rows, state: State) -> bool:
    """Whether a few rows, evaluated apart, get the values that they get among all the rows."""
    size = min(rows.n // 2, 50)
    if not variable.runs_user_code or size == 0:
        return True
    whole = _comparable(evaluate_variable(variable, rows, state))
    for part in (slice(size), slice(-size, None), slice(size // 2, size // 2 + 1)):
        try:
            apart = _comparable(evaluate_variable(variable, rows.subset(part), state))
        except HetregError:
            return False
        if not _same(apart, whole[..., part]):
            return False
    return True


def require_row_wise(variable: Variable, rows: Rows, state: State) -> None:
    """Before a variable that was fitted on these rows is evaluated on new ones."""
    if not is_row_wise(variable, rows, state):
        raise HetregError(
            f"The {variable.title} looks at other rows, so it would mean something else in new "
            "data. Compute it as a column of both tables, and fit again."
        )


def check_dropped_rows(variable: Variable, rows: Rows) -> None:
    """Warn if a term would differ had it seen the dropped rows, as it does in R and patsy."""
    if not variable.runs_user_code or rows.positions is None:
        return
    state: State = {}
    with muted():
        kept = _comparable(evaluate_variable(variable, rows, state))
        everything = Rows(rows.table)
        complete = complete_rows([variable], rows.table)
        for seen in (everything, complete)[: 1 + (complete.n < everything.n)]:
            if (found := _unchecked(variable, seen, state)) is not None:
                break
        else:
            return
    lacking = np.isin(seen.indices, complete.indices, invert=True)
    if isinstance(found, Column) and lacking.any():
        has_value = np.ones(seen.n, dtype=bool) if found.missing is None else ~found.missing
        if has_value[lacking].any():
            warn("missing-never-seen", f"The {variable.title} never sees a missing value. {FILL}")
            return
    if not _same(_comparable(found)[..., np.searchsorted(seen.indices, rows.indices)], kept):
        warn(
            "depends-on-dropped-rows",
            f"The {variable.title} looks at other rows, and is computed after rows are dropped. "
            f"To use all the rows, make it a column first.{for_other_rows(variable.text)}",
        )


def _unchecked(variable: Variable, rows: Rows, state: State) -> Column | Regressor | None:
    """None if it cannot take missing or infinite values."""
    try:
        return evaluate_unchecked(variable, rows, copy.deepcopy(state))
    except (HetregError, Warning):
        return None


def _same(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    if first.dtype.kind == second.dtype.kind == "f":
        return np.allclose(first, second, rtol=1e-10, atol=0, equal_nan=True)
    # As objects, because an array comparison cannot decide on pandas' NA.
    return bool(
        pd.Series(first.ravel(), dtype=object).equals(pd.Series(second.ravel(), dtype=object))
    )


def _comparable(result: Column | Regressor) -> Array:
    if isinstance(result, Column):
        return result.numbers if result.is_numeric else np.asarray(result.series, dtype=object)
    if result.info.is_factor:
        return np.asarray(pd.Series(result.info.labels, dtype=object).to_numpy()[result.data])
    return result.data
