"""Run a variable's compiled expression on its columns, and turn what it raises into a message.

The compiled code has a *placeholder* for each name, and calls a helper for each operator and each
function: ``_arithmetic("-", _0, _call(0, _1, _0))`` for ``x - mean(x)``. This file supplies the
values of both. The first argument of `_call` is the call's *site*, its number in the expression.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues

from hetreg.arrays import Array
from hetreg.data.alignment import is_default_index
from hetreg.data.column import Column
from hetreg.data.convert import as_frame, as_series, is_foreign_table
from hetreg.data.labels import codes_of
from hetreg.data.rows import REPEAT_ADVICE, Rows
from hetreg.errors import HetregError, count_of, describe_error
from hetreg.formula import conditions, operators
from hetreg.formula.comparable import standard_column
from hetreg.formula.functions import (
    check_arguments,
    counted_summary,
    is_stateful,
    takes_counts,
    takes_factors,
)
from hetreg.formula.regressor import Regressor, basis
from hetreg.formula.variable import Variable
from hetreg.internals.of_formulaic import STATE_KEYWORD

LearnedState = dict[int, Any]
"""What each call in an expression learned from the fitted rows, by site.

For a stateful transform such as ``scale(x)`` it is that transform's own dict, and for a summary
such as ``x.mean()`` it is the result. New rows reuse both, so that they are treated as the fitted
rows were.
"""

# Series methods that read values as labels, which must not pass through float64.
_LABEL_METHODS = ("astype", "map", "replace")

# Between the relative step of float32, which is 1.2e-7, and that of float16, which is 9.8e-4.
_HALF_PRECISION_THRESHOLD = 1e-5

_IGNORES_COUNTS = (
    "it learns from the rows, and would ignore their Frequency weights. These allow for them: "
    f"mean(x), sd, median, sum, min, max, scale, center, poly, bs and ns. Or {REPEAT_ADVICE}"
)


def run_expression(
    variable: Variable, inputs: dict[str, list[Column]], rows: Rows, state: LearnedState
) -> Column | Regressor:
    """The value of a variable that is not bare.

    `inputs` holds its columns on the selected `rows`, by placeholder. What the expression learns
    is added to `state`, and what is there already is reused.
    """
    run = _Run(variable, inputs, rows, state)
    try:
        with np.errstate(all="ignore"):  # a NaN or an infinity is reported later, with its rows
            result = _as_result(run.evaluate(), variable, rows)
    except Warning:  # the user asked for warnings to be raised
        raise
    except Exception as error:  # the expression is the user's code, and may raise anything
        raise HetregError(
            f"Cannot evaluate the {variable.title}: {describe_error(error)}."
        ) from error

    n_values = len(result.series) if isinstance(result, Column) else result.data.shape[-1]
    if n_values != rows.n:
        raise HetregError(
            f"The {variable.title} gives {n_values:,} values for {rows.n:,} rows. It must give one "
            "for each row."
        )
    return result


class _WidenedColumn(NamedTuple):
    """A column of single or half precision, in the two forms that an expression may need."""

    widened: pd.Series
    """In float64. It is kept alive here, so that nothing else can come to have its id."""
    stored: pd.Series
    """In its own precision, for an operation that cuts at a threshold."""


class _Run:
    """One evaluation of an expression."""

    def __init__(
        self, variable: Variable, inputs: dict[str, list[Column]], rows: Rows, state: LearnedState
    ) -> None:
        self._variable = variable
        self._expression = variable.expression
        self._inputs = inputs
        self._n_rows = rows.n
        self._counts = rows.counts
        self._state = state
        self._widened_by_id: dict[int, _WidenedColumn] = {}

    def evaluate(self) -> Any:
        namespace = {
            **self._variable.constants,
            "_call": self._call,
            "_stored": self._in_stored_precision,
            "_arithmetic": operators.arithmetic,
            "_range": operators.whole_range,
            "_compare": conditions.compare,
            "_logic": conditions.logic,
        }
        for placeholder, columns in self._inputs.items():
            namespace[placeholder] = self._value_of_input(placeholder, columns)
        return eval(self._expression.code, namespace)

    def _value_of_input(self, placeholder: str, columns: list[Column]) -> Any:
        """What a placeholder stands for: an input, or an attribute of it, such as ``x.mean``."""
        attributes = self._variable.inputs[placeholder].attributes
        has_label_method = bool(attributes) and attributes[0] in _LABEL_METHODS
        as_labels = self._expression.references[placeholder].as_labels or has_label_method

        if len(columns) > 1:
            value: Any = np.column_stack([column.numbers for column in columns])
        else:
            column = columns[0]
            value = _as_operand(column, as_labels)
            if column.low_precision_epsilon and not as_labels:
                is_half = column.low_precision_epsilon > _HALF_PRECISION_THRESHOLD
                stored = value.astype(np.float16 if is_half else np.float32)
                self._widened_by_id[id(value)] = _WidenedColumn(value, stored)

        if attributes[:1] == ("dt",):
            value = standard_column(value)
        for attribute in attributes:
            value = getattr(value, attribute)
        return value

    def _in_stored_precision(self, value: Any) -> Any:
        """A widened column, or a method of one, in its own precision. Anything else passes."""
        owner = getattr(value, "__self__", None)
        if id(owner) in self._widened_by_id:
            return getattr(self._widened_by_id[id(owner)].stored, value.__name__)
        if id(value) in self._widened_by_id:
            return self._widened_by_id[id(value)].stored
        return value

    def _call(self, site: int, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Make one call of the expression, and keep or reuse what it learns from the rows."""
        if is_stateful(function):
            return self._call_stateful(site, function, args, kwargs)

        if site in self._state:
            return self._state[site]

        result = _checked_call(function, args, kwargs)
        if self._widened_by_id and _is_discrete(result):
            # So it cut at some threshold, as pd.cut does, and must see the values as stored.
            stored_args = tuple(self._in_stored_precision(argument) for argument in args)
            result = _checked_call(self._in_stored_precision(function), stored_args, kwargs)

        # A summary such as x.mean() belongs to the fitted rows, and new data must reuse it.
        if _is_summary(result, self._n_rows) and self._reads_an_input(site):
            conditions.refuse_missing_answers(getattr(function, "__self__", None), *args)
            if self._has_missing_inputs and np.any(pd.isna(result)):  # as np.median gives
                result = _call_on_present_rows(function, args, kwargs)
            if self._counts is not None:
                result = _summary_with_counts(function, args, self._counts)
            self._state[site] = result
        return result

    def _call_stateful(
        self, site: int, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        """Call a transform such as ``scale``, which learns unless the state has its constants."""
        learned = self._state.get(site, {})
        kwargs = kwargs | {STATE_KEYWORD: learned}

        needs_counts = self._counts is not None and not learned
        if needs_counts and takes_counts(function):
            kwargs["_counts"] = self._counts

        call = _call_on_present_rows if self._has_missing_inputs else _checked_call
        result = call(function, args, kwargs)
        if learned:
            if needs_counts and not takes_counts(function):
                raise HetregError(_IGNORES_COUNTS)
            self._state[site] = learned
        return result

    @property
    def _has_missing_inputs(self) -> bool:
        """Only a subset is run on such rows for its own sake. Other roles drop them first."""
        columns = (column for columns in self._inputs.values() for column in columns)
        return any(column.missing is not None for column in columns)

    def _reads_an_input(self, site: int) -> bool:
        placeholders = self._expression.placeholders_by_site[site]
        return not placeholders.isdisjoint(self._variable.inputs)


def _as_operand(column: Column, as_labels: bool) -> pd.Series:
    """A column as the expression sees it: a Series indexed from 0, with its numbers in float64.

    Numbers keep their own type if they are wanted `as_labels`, or if float64 would merge them.
    """
    if column.kind == "text" and pd.api.types.infer_dtype(column.series).startswith("mixed"):
        # One spelling for each label, so that 1 and "1" compare as the same.
        codes, labels = codes_of(column.series, column.name)
        return pd.Series(labels.take(codes), name=column.name).where(codes >= 0)

    if as_labels or not column.is_numeric or column.is_long_integer:
        return column.series.reset_index(drop=True).rename(column.name)

    # astype makes a copy, which is needed because the user's function may write to its argument.
    dtype = bool if column.kind == "logical" and column.missing is None else float
    return pd.Series(column.numbers.astype(dtype), name=column.name, copy=False)


def _checked_call(
    function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """Call a function, but refuse arguments that it would misread."""
    if not takes_factors(function):
        operators.refuse_regressors(*args, *kwargs.values())

    if isinstance(function, np.ufunc):
        if len(args) > function.nin:  # numpy would write its result into the extra one
            raise HetregError(f"np.{function.__name__} takes {count_of(function.nin, 'argument')}")
        args = tuple(operators.numeric(argument) for argument in args)

    if getattr(function, "__name__", None) == "astype" and args and _is_plain_int(args[0]):
        args = (np.int64, *args[1:])

    try:
        return conditions.by_meaning(function)(*args, **kwargs)
    except TypeError:
        conditions.refuse_missing_answers(*args)
        check_arguments(function, args, kwargs)
        raise


def _call_on_present_rows(
    function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """Call a function without the missing values of its first argument, which stay missing."""
    if not args or not isinstance(args[0], pd.Series):
        return _checked_call(function, args, kwargs)

    present = args[0].dropna()
    result = _checked_call(function, (present, *args[1:]), kwargs)
    if isinstance(result, Regressor) or np.shape(result) != present.shape:
        return result
    return pd.Series(np.asarray(result), index=present.index).reindex(args[0].index)


def _summary_with_counts(
    function: Callable[..., Any], args: tuple[Any, ...], counts: Array
) -> float:
    """What a summary such as ``mean(x)`` would be if each row were repeated by its count."""
    summary = counted_summary(function)
    if summary is None or np.shape(args[0]) != counts.shape:
        raise HetregError(_IGNORES_COUNTS)
    return summary(np.asarray(operators.numeric(args[0]), dtype=float), counts)


def _is_plain_int(dtype: object) -> bool:
    """Whether it asks for numpy's default integer, which has 32 bits on Windows under numpy 1."""
    return dtype is int or (isinstance(dtype, str) and dtype == "int")


def _is_discrete(result: object) -> bool:
    """Whether it holds categories, truth values, integers or text."""
    dtype = getattr(result, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return True
    return getattr(dtype, "kind", None) in ("b", "i", "u", "O", "U")


def _is_summary(result: object, n_rows: int) -> bool:
    """Whether it is a scalar, or an array without a value for each row, as quantiles are."""
    if isinstance(result, np.ndarray | pd.Series):
        return result.ndim == 0 or len(result) != n_rows
    return bool(pd.api.types.is_scalar(result))


def _as_result(value: Any, variable: Variable, rows: Rows) -> Column | Regressor:
    """Whatever the expression returned, as one column, or as a basis if it is a table or matrix."""
    if isinstance(value, Regressor):
        return value
    if isinstance(value, pd.Series | pd.DataFrame) and _is_reordered(value.index, rows):
        raise HetregError("it returns the rows in another order; end it with .sort_index()")

    if is_foreign_table(value):
        value = as_frame(value)
    if isinstance(value, dict | pd.DataFrame):
        columns = (operators.numeric(column) for _, column in value.items())
        return basis(columns, labels=value.keys())

    if isinstance(value, FactorValues) or np.ndim(value) != 1:
        value = np.asarray(value)
        if value.ndim == 2:
            return basis(value.T, labels=range(value.shape[1]))

    series = value if isinstance(value, pd.Series) else as_series(value)
    return Column(variable.title, series)


def _is_reordered(index: pd.Index, rows: Rows) -> bool:
    """Columns go in labelled 0 to n − 1, so these labels in another order are other rows."""
    if index.dtype.kind != "i" or index.is_monotonic_increasing or index.equals(rows.index):
        return False
    return is_default_index(index.sort_values())
