"""Evaluate a bound variable on a selection of rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from hetreg.arrays import Array, Ints, Mask
from hetreg.data.alignment import unmatched_error
from hetreg.data.column import Column, all_finite
from hetreg.data.dataset import Dataset
from hetreg.data.labels import codes_of
from hetreg.data.rows import Rows
from hetreg.errors import HetregError, shorten
from hetreg.formula import operators
from hetreg.formula.binding import Input, Variable
from hetreg.formula.expression import compile_expression
from hetreg.formula.functions import learns
from hetreg.formula.regressor import LOGICAL, NUMBER, Regressor, basis, factor_of

State = dict[int, Any]
"""What each call in an expression learned from the fitted rows."""


def missing_rows(variables: Iterable[Variable], table: Dataset) -> dict[str, Mask]:
    """For each input with missing values, by name, the rows where they are."""
    found: dict[str, Mask] = {}
    for variable in variables:
        for source in variable.inputs.values():
            for column in source.columns(table):
                if column.missing is not None:
                    found[column.name] = column.missing | found.get(column.name, False)
    return found


def complete_rows(variables: Iterable[Variable], table: Dataset) -> Rows:
    masks = missing_rows(variables, table).values()
    return Rows(table, np.flatnonzero(~reduce(np.logical_or, masks)) if masks else None)


def regressor(variable: Variable, rows: Rows, state: State, as_factor: bool = False) -> Regressor:
    """A regressor: text and categories are factors, and numbers must be finite."""
    result = _evaluate(variable, rows, state)
    if isinstance(result, Column):
        if result.kind == "logical" and not as_factor:
            if result.missing is not None:
                _refuse(variable, rows, result.missing, "is missing")
            return Regressor(result.numbers.astype(np.int8), LOGICAL)
        if result.kind in ("text", "category") or as_factor:
            result = factor_of(result, explicit=as_factor)
        else:
            result = Regressor(_numbers(variable, result), NUMBER)
    if result.shape.is_factor:
        _refuse(variable, rows, result.data < 0, "is missing")
    elif variable.text is not None:
        _check_finite(variable, rows, result.data)
    return result


def numbers(variable: Variable, rows: Rows, state: State | None = None) -> Array:
    """A response, a weight or a coordinate: finite numbers, or truth values as 0 and 1."""
    values = _numbers(variable, column(variable, rows, state))
    if variable.text is not None:
        _check_finite(variable, rows, values)
    return values


def labels(variable: Variable, rows: Rows) -> tuple[Ints, Any]:
    """Clusters or groups of any type: codes, and the distinct labels."""
    return codes_of(column(variable, rows).series, variable.title)


def column(variable: Variable, rows: Rows, state: State | None = None) -> Column:
    result = _evaluate(variable, rows, {} if state is None else state)
    if isinstance(result, Regressor):
        result = Column(variable.title, _as_series(variable, result))
    if result.missing is not None:
        _refuse(variable, rows, result.missing, "is NaN")
    return result


def is_row_wise(variable: Variable, rows: Rows, state: State) -> bool:
    """Whether a few rows, evaluated apart, get the values that they get among all the rows."""
    size = min(rows.n // 2, 50)
    if not variable.foreign or size == 0:
        return True
    whole = _comparable(_evaluate(variable, rows, state))
    for part in (slice(size), slice(-size, None), slice(size // 2, size // 2 + 1)):
        try:
            apart = _comparable(_evaluate(variable, rows.subset(part), state))
        except HetregError:
            return False
        if apart.dtype.kind == whole.dtype.kind == "f":
            if not np.allclose(apart, whole[..., part], rtol=1e-10, atol=0):
                return False
        elif not np.array_equal(apart, whole[..., part]):
            return False
    return True


def _comparable(result: Column | Regressor) -> Array:
    if isinstance(result, Column):
        return result.numbers if result.is_numeric else np.asarray(result.series, dtype=object)
    if result.shape.is_factor:
        return np.asarray(pd.Series(result.shape.labels, dtype=object).to_numpy()[result.data])
    return result.data


def _as_series(variable: Variable, result: Regressor) -> pd.Series:
    if result.shape.is_factor:
        levels = pd.Index(result.shape.labels, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(result.data, levels))
    if len(result.data) != 1:
        raise HetregError(f"The {variable.title} must be one column; it has {len(result.data)}.")
    return pd.Series(result.data[0])


def _numbers(variable: Variable, found: Column) -> Array:
    if not found.is_numeric:
        raise HetregError(f"The {variable.title} must be numbers. {found.why_not_numbers()}")
    return found.numbers


def _check_finite(variable: Variable, rows: Rows, data: Array) -> None:
    if not all_finite(data):
        bad = np.asarray(~np.isfinite(np.atleast_2d(data)).all(axis=0))
        _refuse(variable, rows, bad, "is NaN or infinite")


def _refuse(variable: Variable, rows: Rows, bad: Mask, fault: str) -> None:
    if bad.any():
        raise HetregError(
            f"The {variable.title} {fault} on {rows.name(bad)}, where its inputs are present. "
            "Remove those rows, or use a transform that is defined for them."
        )


def _selected(variable: Variable, source: Input, rows: Rows) -> list[Column]:
    """The input on the selected rows, where it must be present and finite."""
    unmatched = source.unmatched if rows.table is source.home else None
    if unmatched is not None and rows.take(unmatched).any():
        raise unmatched_error(source.name, rows.name(rows.take(unmatched)))
    selected = []
    for whole in source.columns(rows.table):
        part = whole if rows.positions is None else Column(whole.name, rows.take(whole.series))
        where = "" if variable.text is None else f" (in {part.name})"
        if part.missing is not None:
            raise HetregError(
                f"The {variable.title} is missing{where} on {rows.name(part.missing)}, which the "
                "fit used. Fill it in, or drop those rows and fit again."
            )
        if part.infinite is not None:
            raise HetregError(
                f"The {variable.title} is infinite{where} on {rows.name(part.infinite)}. Remove "
                "those rows, or set them to NaN to have them dropped."
            )
        selected.append(part)
    return selected


def _operand(columns: list[Column], as_labels: bool) -> Any:
    if len(columns) > 1:
        return np.column_stack([part.numbers for part in columns])
    part = columns[0]
    if as_labels or not part.is_numeric:
        return part.series.reset_index(drop=True).rename(part.name)
    # A copy, because the user's function may write to its argument.
    kind = bool if part.kind == "logical" else float
    return pd.Series(part.numbers.astype(kind), name=part.name, copy=False)


def _evaluate(variable: Variable, rows: Rows, state: State) -> Column | Regressor:
    if variable.text is None:
        return _selected(variable, variable.inputs[""], rows)[0]
    expression = compile_expression(variable.text, variable.role)
    inputs = {key: _selected(variable, source, rows) for key, source in variable.inputs.items()}

    def call(site: int, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if learns(function):
            learned = state.get(site, {})
            result = function(*args, _state=learned, **kwargs)
            if learned:
                state[site] = learned
            return result
        if site in state:
            return state[site]
        if isinstance(function, np.ufunc):
            args = tuple(map(operators.numeric, args))
        result = function(*args, **kwargs)
        # A summary such as x.mean() belongs to the fitted rows, and new data must reuse it.
        if _is_summary(result, rows.n) and not expression.calls[site].isdisjoint(inputs):
            state[site] = result
        return result

    names = {
        **variable.constants,
        "_call": call,
        "_arithmetic": operators.arithmetic,
        "_compare": operators.compare,
        "_logic": operators.logic,
    }
    try:
        with np.errstate(all="ignore"):
            for key, columns in inputs.items():
                operand = _operand(columns, expression.references[key].as_labels)
                names[key] = reduce(getattr, variable.inputs[key].attributes, operand)
            result = _result(variable, eval(expression.code, names))
    except Warning:  # the user asked for warnings to be raised
        raise
    except Exception as error:  # the expression is the user's code, and may raise anything
        cause = str(error) if isinstance(error, HetregError) else repr(error)
        raise HetregError(
            f"Cannot evaluate the {variable.title}: {shorten(cause, 400).rstrip('.')}."
        ) from error
    length = len(result.series) if isinstance(result, Column) else result.data.shape[-1]
    if length != rows.n:
        raise HetregError(
            f"The {variable.title} gives {length:,} values for {rows.n:,} rows. It must give one "
            "for each row."
        )
    return result


def _is_summary(result: Any, n: int) -> bool:
    if isinstance(result, (np.ndarray, pd.Series)):
        return result.ndim == 0 or len(result) != n
    return bool(pd.api.types.is_scalar(result))


def _result(variable: Variable, result: Any) -> Column | Regressor:
    if isinstance(result, Regressor):
        return result
    if isinstance(result, (dict, pd.DataFrame)):
        return basis((operators.numeric(part) for _, part in result.items()), result.keys())
    if isinstance(result, FactorValues) or np.ndim(result) != 1:
        result = np.asarray(result)
        if result.ndim == 2:
            return basis(result.T, range(result.shape[1]))
    return Column(variable.title, pd.Series(result))
