"""What the operators inside an expression do, as in ``I(x^2)`` or ``subset="x > 0 & g == 'a'"``.

Arithmetic is in float64, so that integers never overflow. Text and numbers are never quietly
mixed, and a NaN is never quietly taken as false. Each function gets its operator as a symbol in
Python's spelling, so R's ``^`` arrives as "**".

An operand is whatever the user's expression made: a Series for a column, an array, a scalar, a
list, or a `Regressor` for a factor or a basis. That is why operands are typed `Any`.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hetreg.data.column import Column
from hetreg.errors import HetregError
from hetreg.formula.regressor import Regressor

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "//": operator.floordiv,
    "%": operator.mod,
    "**": operator.pow,
    "@": operator.matmul,
    "unary -": operator.neg,
    "unary +": operator.pos,
}
_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "is": operator.is_,
    "is not": operator.is_not,
}

# Users take ids apart with these, as in `id // 1000`. So they stay exact on integers that are too
# long for float64.
_EXACT_ON_LONG_INTEGERS = ("+", "-", "%", "//")

_FACTOR_AS_NUMBER = (
    "a factor is not a number. For the codes of its levels, make the column first, as in "
    "df['code'] = df['g'].astype('category').cat.codes + 1"
)
_BASIS_AS_NUMBER = "a basis has several columns, and must stand as a term or in an interaction"


class Vector(list[Any]):
    """What R's ``c()`` makes. Arithmetic on it goes element by element, unlike a list's."""


# Arithmetic


def arithmetic(symbol: str, *operands: Any) -> Any:
    """Apply an arithmetic operator to its one or two operands. ``+`` also joins text to text."""
    apply = _ARITHMETIC[symbol]
    if symbol == "+" and all(_is_text(operand) for operand in operands):
        return apply(*operands)
    if symbol in _EXACT_ON_LONG_INTEGERS and _are_long_integers(operands):
        return apply(*[_as_python_integers(operand) for operand in operands])

    numbers = [numeric(_tuple_as_list(operand)) for operand in operands]
    if symbol == "**" and isinstance(numbers[0], int | float):
        numbers[0] = np.float64(numbers[0])  # Python's integers would grow without bound
    return apply(*numbers)


def numeric(value: Any) -> Any:
    """A value made ready for arithmetic: its integers and truth values become float64.

    A column of text is an error. Dates pass, since they can be subtracted.
    """
    refuse_regressors(value)
    if isinstance(value, Vector):
        return np.array(value, dtype=float)

    if isinstance(value, pd.Series):
        if isinstance(value.dtype, np.dtype) and value.dtype.kind == "f":
            return value
        column = _as_column(value)
        if column.kind == "date":
            return value
        return pd.Series(column.numbers, index=value.index)

    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return value.astype(float, copy=False)
    return value


def refuse_regressors(*values: object) -> None:
    """A factor or a basis is a finished term, and no further function can read it."""
    for value in values:
        if isinstance(value, Regressor):
            raise HetregError(_FACTOR_AS_NUMBER if value.info.is_factor else _BASIS_AS_NUMBER)


def _are_long_integers(operands: tuple[Any, ...]) -> bool:
    """Whether some are columns of integers that float64 would merge, and the rest plain ints."""
    columns = [operand for operand in operands if not isinstance(operand, int)]
    if not columns:
        return False
    return all(
        isinstance(column, pd.Series) and _as_column(column).is_long_integer for column in columns
    )


def _as_python_integers(operand: int | pd.Series) -> int | pd.Series:
    return operand if isinstance(operand, int) else operand.astype(object)


# Comparisons


def compare(symbol: str, first: Any, second: Any) -> Any:
    """Apply a comparison, or a test of membership, row by row."""
    if symbol in ("in", "not in"):
        return _membership(first, second, negate=symbol == "not in")

    _check_comparable(first, second)
    return _COMPARISONS[symbol](_tuple_as_list(first), _tuple_as_list(second))


def _membership(values: Any, options: Any, negate: bool) -> pd.Series | bool:
    """R's ``values %in% options``, or its opposite."""
    options = list(options) if pd.api.types.is_list_like(options) else [options]
    if options:
        _check_comparable(values, options[0])

    if isinstance(values, pd.Series) and values.dtype in (np.float32, np.float16):
        # Round the options as the column was rounded, or 0.1 would not equal its 0.1.
        options = list(np.array(options, dtype=values.dtype).astype(float))
        values = values.astype(float)

    answers = pd.Series(values).isin(options)
    if negate:
        answers = ~answers
    # A Series of one value would be aligned with the first row, and not repeated over all.
    return answers if pd.api.types.is_list_like(values) else answers.item()


def _check_comparable(first: Any, second: Any) -> None:
    _check_comparable_with(first, other=second)
    _check_comparable_with(second, other=first)


def _check_comparable_with(value: Any, other: Any) -> None:
    """Refuse a comparison that would run, and be false on every row or on those with a NaN."""
    if isinstance(value, Regressor):
        raise HetregError("compare the column itself, and not its factor or basis")
    if not isinstance(value, pd.Series | np.ndarray):
        return

    _refuse_nan(value)
    if value.dtype.kind == "f":
        if _is_text(other):
            raise HetregError("it compares numbers with text; remove the quotes")
    elif _is_text(value) and isinstance(other, int | float):
        column = _as_column(value)
        raise HetregError(f"{column.name} is compared with a number. {column.why_not_numbers()}")


# Logic


def logic(symbol: str, *operands: Any) -> Any:
    """Apply "not" to one condition, or join several with "and" or "or", row by row."""
    conditions = [truth(operand) for operand in operands]
    lengths = {len(condition) for condition in conditions if isinstance(condition, pd.Series)}
    if len(lengths) > 1:
        # pandas would pad the shorter with NaN, which counts as true.
        raise HetregError("it joins conditions on different numbers of rows")

    if symbol == "not":
        return np.logical_not(conditions[0])
    if symbol == "and":
        return reduce(np.logical_and, conditions)
    return reduce(np.logical_or, conditions)


def truth(value: Any) -> Any:
    """A value as a condition. As in R, any number but 0 is true."""
    numbers = numeric(value)
    _refuse_nan(numbers)
    return numbers != 0


# What all three share


def _refuse_nan(value: Any) -> None:
    # A comparison or a condition would turn the NaN into False and hide it.
    if np.any(pd.isna(value)):
        raise HetregError("it tests a value that is NaN on some rows; filter those rows first")


def _is_text(value: object) -> bool:
    if isinstance(value, pd.Series):
        return value.dtype.kind in "OU" and _as_column(value).kind == "text"
    return isinstance(value, str)


def _as_column(series: pd.Series) -> Column:
    name = "The value" if series.name is None else str(series.name)
    return Column(name, series)


def _tuple_as_list(value: Any) -> Any:
    # pandas is changing what a tuple means beside a Series, and warns of it.
    return list(value) if isinstance(value, tuple) else value
