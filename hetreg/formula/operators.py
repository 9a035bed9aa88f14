"""Operators inside expressions: float64 arithmetic, and no quiet mixing of text and numbers."""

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

_OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
    "Pow": operator.pow,
    "MatMult": operator.matmul,
    "USub": operator.neg,
    "UAdd": operator.pos,
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
    "Is": operator.is_,
    "IsNot": operator.is_not,
}
_EXACT_ON_IDS = ("Add", "Sub", "Mod", "FloorDiv")
_FACTOR_AS_NUMBER = (
    "a factor is not a number. For the codes of its levels, make the column first, as in "
    "df['code'] = df['g'].astype('category').cat.codes + 1"
)
_BASIS_AS_NUMBER = "a basis has several columns, and must stand as a term or in an interaction"


class Vector(list[Any]):
    """What R's ``c()`` makes. Arithmetic on it goes element by element, unlike a list's."""


def _is_text(value: Any) -> bool:
    if isinstance(value, pd.Series):
        return value.dtype.kind in "OU" and _column(value).kind == "text"
    return isinstance(value, str)


def _column(value: pd.Series) -> Column:
    return Column("The value" if value.name is None else str(value.name), value)


def refuse_regressors(*values: Any) -> None:
    """A factor or a basis is a finished term, and no further function can read it."""
    for value in values:
        if isinstance(value, Regressor):
            raise HetregError(_FACTOR_AS_NUMBER if value.info.is_factor else _BASIS_AS_NUMBER)


def numeric(value: Any) -> Any:
    """Integers and truth values as float64. Text is an error; dates pass."""
    refuse_regressors(value)
    if isinstance(value, Vector):
        return np.array(value, dtype=float)
    if isinstance(value, pd.Series):
        if isinstance(value.dtype, np.dtype) and value.dtype.kind == "f":
            return value
        column = _column(value)
        return value if column.kind == "date" else pd.Series(column.numbers, index=value.index)
    if isinstance(value, (np.ndarray, np.generic)) and value.dtype.kind in "biuf":
        return value.astype(float, copy=False)
    return value


def arithmetic(symbol: str, *operands: Any) -> Any:
    if symbol not in _OPERATORS:
        raise HetregError("bit shifts are not supported")
    if symbol == "Add" and all(map(_is_text, operands)):
        return operands[0] + operands[1]
    if symbol in _EXACT_ON_IDS and _are_long_integers(operands):
        return _OPERATORS[symbol](
            *(v if isinstance(v, int) else v.astype(object) for v in operands)
        )
    values = [numeric(_unpacked(value)) for value in operands]
    if symbol == "Pow" and isinstance(values[0], (int, float)):
        values[0] = np.float64(values[0])  # Python's integers would grow without bound
    return _OPERATORS[symbol](*values)


def _are_long_integers(operands: tuple[Any, ...]) -> bool:
    columns = [value for value in operands if not isinstance(value, int)]
    return bool(columns) and all(
        isinstance(value, pd.Series) and _column(value).is_long_integer for value in columns
    )


def compare(symbol: str, left: Any, right: Any) -> Any:
    if symbol in ("In", "NotIn"):
        options = list(right) if pd.api.types.is_list_like(right) else [right]
        for option in options[:1]:
            _check_comparable(left, option)
        if isinstance(left, pd.Series) and left.dtype in (np.float32, np.float16):
            options = list(np.array(options, dtype=left.dtype).astype(float))
            left = left.astype(float)
        found = pd.Series(left).isin(options) == (symbol == "In")
        # A Series of one value would be aligned with the first row, and not spread over all.
        return found if pd.api.types.is_list_like(left) else found.item()
    _check_comparable(left, right)
    return _OPERATORS[symbol](_unpacked(left), _unpacked(right))


def _unpacked(value: Any) -> Any:
    # pandas is changing what a tuple means beside a Series, and warns of it.
    return list(value) if isinstance(value, tuple) else value


def _check_comparable(left: Any, right: Any) -> None:
    for this, other in ((left, right), (right, left)):
        if isinstance(this, Regressor):
            raise HetregError("compare the column itself, and not its factor or basis")
        if isinstance(this, (pd.Series, np.ndarray)):
            _check_defined(this)
        if isinstance(this, (pd.Series, np.ndarray)) and this.dtype.kind == "f":
            if _is_text(other):
                raise HetregError("it compares numbers with text; remove the quotes")
        elif isinstance(this, pd.Series) and _is_text(this) and isinstance(other, (int, float)):
            column = _column(this)
            raise HetregError(
                f"{column.name} is compared with a number. {column.why_not_numbers()}"
            )


def _check_defined(value: Any) -> None:
    # A comparison or a condition would turn the NaN into False and hide it.
    if np.any(pd.isna(value)):
        raise HetregError("it tests a value that is NaN on some rows; filter those rows first")


def truth(value: Any) -> Any:
    value = numeric(value)
    _check_defined(value)
    return value != 0


def logic(symbol: str, *operands: Any) -> Any:
    values = [truth(value) for value in operands]
    if len({len(value) for value in values if isinstance(value, pd.Series)}) > 1:
        # pandas would pad the shorter with NaN, which counts as true.
        raise HetregError("it joins conditions on different numbers of rows")
    if symbol in ("Not", "Invert"):
        return np.logical_not(values[0])
    return reduce(np.logical_and if symbol == "And" else np.logical_or, values)
