"""Evaluate a bound variable on a selection of rows."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints, Mask, all_finite
from hetreg.data.alignment import unmatched_error
from hetreg.data.column import Column
from hetreg.data.dataset import Dataset
from hetreg.data.labels import codes_of
from hetreg.data.rows import Rows
from hetreg.errors import HetregError
from hetreg.formula.regressor import LOGICAL, NUMBER, Regressor, factor_of
from hetreg.formula.running import State, run
from hetreg.formula.spellings import for_other_rows
from hetreg.formula.variable import Input, Variable
from hetreg.linalg.low_precision import LowPrecision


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
    return rows_without(missing_rows(variables, table).values(), table)


def rows_without(masks: Collection[Mask], table: Dataset) -> Rows:
    return Rows(table, np.flatnonzero(~reduce(np.logical_or, masks)) if masks else None)


def regressor(variable: Variable, rows: Rows, state: State, as_factor: bool = False) -> Regressor:
    """A regressor: text and categories are factors, and numbers must be finite."""
    result = evaluate_variable(variable, rows, state)
    if isinstance(result, Column):
        if result.kind == "logical" and not as_factor:
            if result.missing is not None:
                _refuse(variable, rows, result.missing, "is missing")
            return Regressor(result.numbers.astype(np.int8), LOGICAL)
        if result.kind in ("text", "category") or as_factor:
            result = factor_of(result, explicit=as_factor)
        else:
            result = Regressor(_numbers(variable, result), NUMBER)
    if result.info.is_factor:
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


def label_codes(variable: Variable, rows: Rows) -> tuple[Ints, Any]:
    """Clusters or groups of any type: codes, and the distinct labels."""
    return codes_of(column(variable, rows).series, f"The {variable.title}")


def column(variable: Variable, rows: Rows, state: State | None = None) -> Column:
    result = evaluate_variable(variable, rows, {} if state is None else state)
    if isinstance(result, Regressor):
        result = Column(variable.title, _as_series(variable, result))
    if result.missing is not None:
        _refuse(variable, rows, result.missing, "is NaN")
    return result


def _as_series(variable: Variable, result: Regressor) -> pd.Series:
    if result.info.is_factor:
        levels = pd.Index(result.info.labels, tupleize_cols=False)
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
            + for_other_rows(variable.text)
        )


def require_matched(sources: Iterable[Input], rows: Rows) -> None:
    """Refuse an outside Series that has no label for one of these rows."""
    for source in sources:
        unmatched = source.unmatched if rows.table is source.home else None
        if unmatched is not None and rows.take(unmatched).any():
            raise unmatched_error(source.name, rows.name(rows.take(unmatched)))


def _selected(variable: Variable, source: Input, rows: Rows) -> list[Column]:
    """The input on the selected rows, where it must be present and finite."""
    require_matched([source], rows)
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


def evaluate_variable(variable: Variable, rows: Rows, state: State) -> Column | Regressor:
    inputs = {key: _selected(variable, source, rows) for key, source in variable.inputs.items()}
    return inputs[""][0] if variable.text is None else run(variable, inputs, rows, state)


def evaluate_unchecked(variable: Variable, rows: Rows, state: State) -> Column | Regressor:
    """On rows that may hold missing or infinite values, as the result may too."""
    inputs = {
        key: [Column(whole.name, rows.take(whole.series)) for whole in source.columns(rows.table)]
        for key, source in variable.inputs.items()
    }
    return inputs[""][0] if variable.text is None else run(variable, inputs, rows, state)


def low_precision_inputs(variable: Variable, table: Dataset) -> LowPrecision:
    sources = variable.inputs.values()
    return {c.name: c.rounding for source in sources for c in source.columns(table) if c.rounding}
