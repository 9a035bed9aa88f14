"""What a saved fit keeps of the columns that it read: the type of each, and some ranges.

A range is kept only for numbers that the regressors or a row's variance are made from. `calibrate`
needs those of the standards, and a weight that is made from the response needs the response's.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import pandas as pd

from hetreg.data.column import Column
from hetreg.data.dataset import Dataset
from hetreg.design.column_ranges import Range
from hetreg.design.design import Design
from hetreg.estimators.solution import Solution
from hetreg.formula.variable import column_names
from hetreg.limits import MAX_TERMS
from hetreg.saved.fields import Document, Fields, damaged, write_array

# For each type in the file, one that pandas gives an empty column of that type.
_DTYPES = {
    "number": "float64",
    "logical": "bool",
    "text": "string",
    "category": "category",
    "timestamp": "datetime64[ns]",
    "other": "string",
}
_NUMERIC_TYPES = ("number", "logical")

# Each term may read a few columns.
_MAX_COLUMNS_READ = 4 * MAX_TERMS


class SavedColumns(NamedTuple):
    table: Dataset
    """It has the columns, and no rows."""
    ranges: dict[str, Range]
    two_valued: frozenset[str]
    """The columns that have exactly two values."""


class ColumnFacts(NamedTuple):
    types: dict[str, str]
    ranges: dict[str, Range]


def column_facts(solution: Solution) -> ColumnFacts:
    spec = solution.source.spec
    of_new_rows = [*spec.regressors.all_variables, *spec.noise_variables]
    names = column_names([spec.response, *of_new_rows, *spec.regressors.effect_variables])

    types = solution.source.reduce(partial(_types_of, names), _merge_types)
    numbers = [name for name in column_names(of_new_rows) if types[name] in _NUMERIC_TYPES]
    ranges = solution.column_ranges(numbers)

    # A column that only a lag reads may have no value on any row of the fit.
    return ColumnFacts(types, {name: span for name, span in ranges.items() if span.width >= 0})


def write_columns(solution: Solution, facts: ColumnFacts) -> Document:
    return {
        name: {
            "type": its_type,
            "range": write_array(facts.ranges[name]) if name in facts.ranges else None,
            "has_two_values": solution.has_two_values(name),
        }
        for name, its_type in facts.types.items()
    }


def read_columns(fields: Fields) -> SavedColumns:
    if len(fields.names) > _MAX_COLUMNS_READ:
        raise damaged(f"it lists over {_MAX_COLUMNS_READ:,} columns")

    types, ranges, two_valued = {}, {}, set()
    for name in fields.names:
        column = fields.part(name)
        types[name] = column.choice("type", _DTYPES)
        if ends := _read_range(column):
            ranges[name] = ends
        if column.flag("has_two_values"):
            two_valued.add(name)
    return SavedColumns(_empty_table(types), ranges, frozenset(two_valued))


def _read_range(fields: Fields) -> Range | None:
    ends = fields.optional("range", lambda name: fields.array(name, [2]))
    if ends is None:
        return None
    if ends[0] > ends[1]:
        raise fields.error("range", "must have its lower end first")
    return Range(*ends.tolist())


def _types_of(names: Sequence[str], design: Design) -> dict[str, str]:
    return {name: _type_of(design.table.column(name)) for name in names}


def _merge_types(first: dict[str, str], second: dict[str, str]) -> dict[str, str]:
    """On a Dask partition where a column has no values, it passes for numbers."""
    return {name: second[name] if first[name] == "number" else first[name] for name in first}


def _type_of(column: Column) -> str:
    if column.kind in _DTYPES:
        return column.kind

    dtype = column.series.dtype
    is_plain_timestamp = dtype.kind == "M" and getattr(dtype, "tz", None) is None
    return "timestamp" if is_plain_timestamp else "other"


def _empty_table(types: dict[str, str]) -> Dataset:
    empty_columns = {kind: pd.Series(dtype=dtype) for kind, dtype in _DTYPES.items()}
    return Dataset(pd.DataFrame({name: empty_columns[kind] for name, kind in types.items()}))
