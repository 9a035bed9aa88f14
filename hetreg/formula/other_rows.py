"""Object to a variable that looks at other rows, where those are not the rows that it should see.

A fit evaluates its variables on the rows that it keeps. Those lack any that were dropped. Under
frequency weights they also hold each row once, where the table that they stand for repeats it.
"""

from __future__ import annotations

from hetreg.cautions import muted
from hetreg.data.dataset import Dataset
from hetreg.data.rows import REPEAT_ADVICE, Rows
from hetreg.errors import HetregError
from hetreg.formula.evaluation import complete_rows, evaluate_unchecked
from hetreg.formula.lags import lags_in
from hetreg.formula.probes import is_row_wise, warn_if_dropped_rows_matter
from hetreg.formula.running import LearnedState
from hetreg.formula.variable import Variable


def review_use_of_rows(variable: Variable, rows: Rows) -> None:
    """Refuse a lag or a rank of rows that have counts, and warn if dropped rows would matter."""
    if rows.counts is not None and _looks_at_other_rows(variable, rows):
        raise _ignores_counts_error(variable)
    warn_if_dropped_rows_matter(variable, rows)


def check_subset_under_counts(subset: Variable, table: Dataset) -> None:
    """The subset is chosen before the counts are read, so not even a mean in it can use them."""
    rows = complete_rows([subset], table)
    if rows.n == 0:
        return

    learned: LearnedState = {}
    with muted():
        evaluate_unchecked(subset, rows, learned)
    if learned or _looks_at_other_rows(subset, rows):
        raise _ignores_counts_error(subset)


def _looks_at_other_rows(variable: Variable, rows: Rows) -> bool:
    with muted():
        return any(lags_in([variable])) or not is_row_wise(variable, rows, {})


def _ignores_counts_error(variable: Variable) -> HetregError:
    return HetregError(
        f"The {variable.title} looks at other rows, and would ignore their Frequency weights. If "
        f"that is what you mean, make it a column first. Otherwise, {REPEAT_ADVICE}."
    )
