"""Evaluate a bound variable on a selection of rows, as a regressor, as numbers or as labels.

A variable reads *inputs*, which are columns of the table or values lined up with it. A *bare*
variable is one input as it is, and any other is an expression of them. Rows with a missing input
are dropped before anything is evaluated. So a value that is still missing afterwards was made by
the expression, as by the log of a negative number, and is an error.

`state` holds what an expression learned from the fitted rows, such as the mean in ``scale(x)``. An
empty one is filled in. Given again with new rows, it is reused.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints, Mask, all_finite
from hetreg.cautions import warn_of
from hetreg.data.alignment import unmatched_error
from hetreg.data.column import Column
from hetreg.data.dataset import Dataset
from hetreg.data.labels import codes_of, texts_of
from hetreg.data.levels import id_cautions
from hetreg.data.rows import Rows
from hetreg.errors import HetregError
from hetreg.formula.changed_functions import run_as_fitted
from hetreg.formula.regressor import LOGICAL, NUMBER, LevelCodes, Regressor, factor_of, level_codes
from hetreg.formula.running import LearnedState
from hetreg.formula.spellings import ADVICE, advice_on_lags
from hetreg.formula.variable import Input, OutsideInput, Variable
from hetreg.linalg.low_precision import LowPrecision


class LabelCodes(NamedTuple):
    codes: Ints
    """For each row, the position of its label in `labels`."""
    labels: pd.Index
    """The distinct labels, in order of first appearance."""


# A variable's values, in the form that its role needs


def regressor(
    variable: Variable, rows: Rows, state: LearnedState, as_factor: bool = False
) -> Regressor:
    """A variable of a formula. Text and categories are factors, and numbers must be finite.

    `as_factor` makes a factor of any column, whatever it holds.
    """
    result = evaluate_variable(variable, rows, state)
    if isinstance(result, Column):
        if as_factor or result.kind in ("text", "category"):
            result = factor_of(result, explicit=False)
        elif result.kind == "logical":
            _refuse_rows(variable, rows, result.missing, "meets a NaN, and is missing")
            return Regressor(result.numbers.astype(np.int8), LOGICAL)
        else:
            result = Regressor(_numbers_in(result, variable), NUMBER)

    if result.info.is_factor:
        _refuse_rows(variable, rows, result.data < 0, "is missing")
    elif result.info.indicators is not None:
        _refuse_rows(variable, rows, result.factor.data < 0, "is missing")
        _check_finite(variable, rows, result.multipliers)
    else:
        _check_finite(variable, rows, result.data)
    return result


def numbers(variable: Variable, rows: Rows, state: LearnedState | None = None) -> Array:
    """A response or a coordinate: (n,) finite numbers, or truth values as 0 and 1."""
    values = numbers_or_infinities(variable, rows, state)
    _check_finite(variable, rows, values)
    return values


def numbers_or_infinities(variable: Variable, rows: Rows, state: LearnedState | None) -> Array:
    """The same, for a caller that can better explain an infinity which the expression made."""
    return _numbers_in(column(variable, rows, state), variable)


def label_codes(variable: Variable, rows: Rows) -> LabelCodes:
    """Clusters or groups, whose labels may be of any type."""
    codes, labels = codes_of(column(variable, rows).series, f"The {variable.title}")
    check_ids(variable, labels)
    return LabelCodes(codes, labels)


def sorted_label_codes(variable: Variable, rows: Rows) -> Ints:
    """Codes that follow the labels' values, and so do not depend on the order of the rows."""
    codes, labels = label_codes(variable, rows)
    ranks, _ = pd.factorize(np.asarray(labels), sort=True)
    return np.asarray(ranks[codes])


def ordered_label_codes(variable: Variable, rows: Rows) -> LevelCodes:
    """Clusters or groups, with the labels in their declared order or else sorted."""
    coded = level_codes(column(variable, rows), variable.label)
    check_ids(variable, pd.Index(coded.levels, tupleize_cols=False))
    return coded


def check_ids(variable: Variable, labels: pd.Index) -> None:
    """Warn of distinct labels that seem to be one id, or to stand for a missing one."""
    if not variable.is_declared_factor:
        warn_of(id_cautions(f"The {variable.title}", variable.label, texts_of(labels)))


def column(variable: Variable, rows: Rows, state: LearnedState | None = None) -> Column:
    """One column of any type, with no missing value."""
    result = evaluate_variable(variable, rows, {} if state is None else state)
    if isinstance(result, Regressor):
        result = Column(variable.title, _as_series(result, variable))
    _refuse_rows(variable, rows, result.missing, "is NaN")
    return result


def _as_series(result: Regressor, variable: Variable) -> pd.Series:
    """A factor as categories, or a basis of one column as that column."""
    if result.info.is_factor:
        labels = pd.Index(result.info.labels, tupleize_cols=False)
        levels = pd.Index(result.info.levels(variable.label), tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(result.data, labels).reorder_categories(levels))

    if result.info.indicators is not None:
        raise not_a_term_error(variable)

    n_columns = len(result.data)
    if n_columns != 1:
        raise HetregError(f"The {variable.title} must be one column; it has {n_columns}.")
    return pd.Series(result.data[0])


def not_a_term_error(variable: Variable) -> HetregError:
    """For an i() in the place of one column."""
    return HetregError(f"The {variable.title} must be one column. {ADVICE['i']}")


def _numbers_in(result: Column, variable: Variable) -> Array:
    if not result.is_numeric:
        raise HetregError(f"The {variable.title} must be numbers. {result.why_not_numbers()}")
    return result.numbers


def _check_finite(variable: Variable, rows: Rows, values: Array) -> None:
    """Refuse (n,) or (p, n) values that an expression made NaN or infinite."""
    if variable.is_bare:  # its input has been checked, and a second pass would be wasted
        return
    if not all_finite(values):
        is_finite_row = np.isfinite(np.atleast_2d(values)).all(axis=0)
        _refuse_rows(variable, rows, np.asarray(~is_finite_row), "is NaN or infinite")


def _refuse_rows(variable: Variable, rows: Rows, is_faulty: Mask | None, fault: str) -> None:
    """Raise if the mask marks any row."""
    if is_faulty is not None and is_faulty.any():
        raise HetregError(
            f"The {variable.title} {fault} on {rows.describe(is_faulty)}, where its inputs are "
            "present. Remove those rows, or use a transform that is defined for them."
            + advice_on_lags(variable.text)
        )


# Selecting the inputs, and running the expression


def evaluate_variable(variable: Variable, rows: Rows, state: LearnedState) -> Column | Regressor:
    """Whatever the variable gives on these rows, where its inputs must be present and finite."""
    if variable.is_bare:
        return _checked_columns(variable.bare_input, rows, variable)[0]

    inputs = {
        placeholder: _checked_columns(source, rows, variable)
        for placeholder, source in variable.inputs.items()
    }
    return run_as_fitted(variable, inputs, rows, state)


def evaluate_unchecked(variable: Variable, rows: Rows, state: LearnedState) -> Column | Regressor:
    """The same on rows that may hold missing or infinite values, as the result may too."""
    if variable.is_bare:
        return _unchecked_columns(variable.bare_input, rows)[0]

    inputs = {
        placeholder: _unchecked_columns(source, rows)
        for placeholder, source in variable.inputs.items()
    }
    return run_as_fitted(variable, inputs, rows, state)


def _unchecked_columns(source: Input, rows: Rows) -> list[Column]:
    return [_on_rows(full_column, rows) for full_column in source.columns(rows.table)]


def _checked_columns(source: Input, rows: Rows, variable: Variable) -> list[Column]:
    """An input's columns on the selected rows, where they must be present and finite."""
    require_matched([source], rows)

    columns = []
    for full_column in source.columns(rows.table):
        selected = full_column if rows.positions is None else _on_rows(full_column, rows)
        which_input = "" if variable.is_bare else f" (in {selected.name})"
        if selected.missing is not None:
            raise HetregError(
                f"The {variable.title} is missing{which_input} on "
                f"{rows.describe(selected.missing)}, which the fit used. Fill it in, or drop those "
                "rows and fit again."
            )
        if selected.infinite is not None:
            raise HetregError(
                f"The {variable.title} is infinite{which_input} on "
                f"{rows.describe(selected.infinite)}. Remove those rows, or set them to NaN to "
                "have them dropped."
            )
        columns.append(selected)
    return columns


def _on_rows(full_column: Column, rows: Rows) -> Column:
    return Column(full_column.name, rows.take(full_column.series))


def require_matched(sources: Iterable[Input], rows: Rows) -> None:
    """Refuse a Series from outside the table that has no index label for one of these rows."""
    for source in sources:
        if not isinstance(source, OutsideInput) or source.table is not rows.table:
            continue
        if source.unmatched is None:
            continue

        is_unmatched = rows.take(source.unmatched)
        if is_unmatched.any():
            raise unmatched_error(source.name, rows.describe(is_unmatched))


# What the inputs hold, over the whole table


def complete_rows(variables: Iterable[Variable], table: Dataset) -> Rows:
    """The rows on which no input of these variables is missing."""
    return rows_without(missing_rows_by_input(variables, table).values(), table)


def missing_rows_by_input(variables: Iterable[Variable], table: Dataset) -> dict[str, Mask]:
    """For each input with missing values, by name, the rows where they are."""
    masks: dict[str, Mask] = {}
    for variable in variables:
        for input_column in _input_columns(variable.inputs.values(), table):
            if input_column.missing is not None:
                # The columns of a matrix share one name.
                missing_so_far = masks.get(input_column.name, False)
                masks[input_column.name] = input_column.missing | missing_so_far
    return masks


def rows_without(masks: Collection[Mask], table: Dataset) -> Rows:
    """The rows that none of the masks marks."""
    if not masks:
        return Rows(table)
    is_marked = reduce(np.logical_or, masks)
    return Rows(table, np.flatnonzero(~is_marked))


def low_precision_inputs(variable: Variable, table: Dataset) -> LowPrecision:
    """For each input in single or half precision, by name, the relative step of its values."""
    sources: Iterable[Input] = variable.inputs.values()
    if variable.indicator_call is not None:  # dummies are exact, however their labels were stored
        sources = variable.indicator_call.multiplier_inputs

    return {
        input_column.name: input_column.low_precision_epsilon
        for input_column in _input_columns(sources, table)
        if input_column.low_precision_epsilon
    }


def _input_columns(sources: Iterable[Input], table: Dataset) -> list[Column]:
    columns: list[Column] = []
    for source in sources:
        columns += source.columns(table)
    return columns
