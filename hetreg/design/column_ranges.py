"""The least and the greatest values that a fit's rows have in columns of its table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.data.column import Column
from hetreg.data.rows import Rows
from hetreg.design.design import Design


class Range(NamedTuple):
    """The least and the greatest value of a column."""

    low: float
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low

    def distance_to(self, x: Array) -> Array:
        """How far each x lies outside it. That is 0 within it."""
        return np.asarray(np.abs(x - np.clip(x, self.low, self.high)))


def ranges_of(names: Sequence[str], design: Design) -> dict[str, Range]:
    """By name, the range of each of these columns of numbers on the kept rows."""
    ranges = {}
    for name in names:
        numbers = _finite_values(design.table.column(name), design.rows)
        ranges[name] = Range(
            float(numbers.min(initial=np.inf)), float(numbers.max(initial=-np.inf))
        )
    return ranges


def merge_ranges(first: dict[str, Range], second: dict[str, Range]) -> dict[str, Range]:
    """The ranges of two sets of rows together."""
    return {
        name: Range(min(low, second[name].low), max(high, second[name].high))
        for name, (low, high) in first.items()
    }


def has_two_values(design: Design, name: str) -> bool:
    """Whether a column, or an array that the fit read, has exactly two values on the kept rows."""
    if name in design.table.column_positions:
        column = design.table.column(name)
    else:
        sources = (one for variable in design.spec.variables for one in variable.inputs.values())
        column = next(one for one in sources if one.name == name).columns(design.table)[0]

    if not column.is_numeric:
        return bool(design.rows.take(column.series).nunique() == 2)

    values = _finite_values(column, design.rows)
    low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    return bool(low < high and np.all((values == low) | (values == high)))


def _finite_values(column: Column, rows: Rows) -> Array:
    """Those on the kept rows. A column that only a lag reads may be missing on some."""
    values: Array = rows.take(column.numbers)
    if column.missing is None and column.infinite is None:
        return values
    return np.asarray(values[np.isfinite(values)])
