"""Run a compiled expression on its columns, and turn what it raises into a message."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from hetreg.data.alignment import is_default_index
from hetreg.data.column import Column
from hetreg.data.convert import as_frame, as_series, is_foreign_table
from hetreg.data.labels import codes_of
from hetreg.data.rows import Rows
from hetreg.errors import HetregError, count_of, describe_error
from hetreg.formula import operators
from hetreg.formula.expression import compile_expression
from hetreg.formula.functions import check_arguments, learns, takes_factors
from hetreg.formula.regressor import Regressor, basis
from hetreg.formula.variable import Variable

State = dict[int, Any]
"""What each call in an expression learned from the fitted rows."""

# Series methods that read values as labels, which must not pass through float64.
_LABEL_METHODS = (("astype",), ("map",), ("replace",))


def run(
    variable: Variable, inputs: dict[str, list[Column]], rows: Rows, state: State
) -> Column | Regressor:
    assert variable.text is not None
    expression = compile_expression(variable.text, variable.role)
    narrow: dict[int, tuple[pd.Series, pd.Series]] = {}

    def stored(value: Any) -> Any:
        """A widened column, or a method of one, in the precision that it was stored in."""
        if id(owner := getattr(value, "__self__", None)) in narrow:
            return getattr(narrow[id(owner)][1], value.__name__)
        return narrow[id(value)][1] if id(value) in narrow else value

    def call(site: int, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if learns(function):
            learned = state.get(site, {})
            result = _called(function, args, kwargs | {"_state": learned})
            if learned:
                state[site] = learned
            return result
        if site in state:
            return state[site]
        result = _called(function, args, kwargs)
        if narrow and _is_discrete(result):  # so it cut at some threshold, as pd.cut does
            result = _called(stored(function), tuple(map(stored, args)), kwargs)
        # A summary such as x.mean() belongs to the fitted rows, and new data must reuse it.
        if _is_summary(result, rows.n) and not expression.calls[site].isdisjoint(inputs):
            state[site] = result
        return result

    names = {
        **variable.constants,
        "_call": call,
        "_stored": stored,
        "_arithmetic": operators.arithmetic,
        "_compare": operators.compare,
        "_logic": operators.logic,
    }
    try:
        with np.errstate(all="ignore"):
            for key, columns in inputs.items():
                path = variable.inputs[key].attributes
                as_labels = expression.references[key].as_labels or path[:1] in _LABEL_METHODS
                operand = _operand(columns, as_labels)
                if len(columns) == 1 and not as_labels and (step := columns[0].rounding):
                    # The wide one is kept too, so that nothing else can come to have its id.
                    narrow[id(operand)] = operand, operand.astype("f2" if step > 1e-5 else "f4")
                names[key] = reduce(getattr, path, operand)
            result = _result(variable, eval(expression.code, names), rows)
    except Warning:  # the user asked for warnings to be raised
        raise
    except Exception as error:  # the expression is the user's code, and may raise anything
        raise HetregError(
            f"Cannot evaluate the {variable.title}: {describe_error(error)}."
        ) from error
    length = len(result.series) if isinstance(result, Column) else result.data.shape[-1]
    if length != rows.n:
        raise HetregError(
            f"The {variable.title} gives {length:,} values for {rows.n:,} rows. It must give one "
            "for each row."
        )
    return result


def _called(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if not takes_factors(function):
        operators.refuse_regressors(*args, *kwargs.values())
    if isinstance(function, np.ufunc):
        if len(args) > function.nin:  # numpy would write its result into the extra one
            raise HetregError(f"np.{function.__name__} takes {count_of(function.nin, 'argument')}")
        args = tuple(map(operators.numeric, args))
    try:
        return function(*args, **kwargs)
    except TypeError:
        check_arguments(function, args, kwargs)
        raise


def _operand(columns: list[Column], as_labels: bool) -> Any:
    if len(columns) > 1:
        return np.column_stack([part.numbers for part in columns])
    part = columns[0]
    if part.kind == "text" and pd.api.types.infer_dtype(part.series).startswith("mixed"):
        codes, labels = codes_of(part.series, part.name)
        return pd.Series(labels.take(codes), name=part.name).where(codes >= 0)
    if as_labels or not part.is_numeric or part.is_long_integer:
        return part.series.reset_index(drop=True).rename(part.name)
    # A copy, because the user's function may write to its argument.
    kind = bool if part.kind == "logical" and part.missing is None else float
    return pd.Series(part.numbers.astype(kind), name=part.name, copy=False)


def _is_discrete(result: Any) -> bool:
    dtype = getattr(result, "dtype", None)
    return isinstance(dtype, pd.CategoricalDtype) or getattr(dtype, "kind", "f") in "biuOU"


def _is_summary(result: Any, n: int) -> bool:
    if isinstance(result, (np.ndarray, pd.Series)):
        return result.ndim == 0 or len(result) != n
    return bool(pd.api.types.is_scalar(result))


def _result(variable: Variable, result: Any, rows: Rows) -> Column | Regressor:
    if isinstance(result, Regressor):
        return result
    if isinstance(result, (pd.Series, pd.DataFrame)) and _is_reordered(result.index, rows):
        raise HetregError("it returns the rows in another order; end it with .sort_index()")
    if is_foreign_table(result):
        result = as_frame(result)
    if isinstance(result, (dict, pd.DataFrame)):
        return basis((operators.numeric(part) for _, part in result.items()), result.keys())
    if isinstance(result, FactorValues) or np.ndim(result) != 1:
        result = np.asarray(result)
        if result.ndim == 2:
            return basis(result.T, range(result.shape[1]))
    return Column(variable.title, result if isinstance(result, pd.Series) else as_series(result))


def _is_reordered(index: pd.Index, rows: Rows) -> bool:
    """Columns go in labelled 0 to n − 1, so these labels in another order are other rows."""
    if index.dtype.kind != "i" or index.is_monotonic_increasing or index.equals(rows.index):
        return False
    return is_default_index(index.sort_values())
