"""The least and the greatest values that a fit's rows have in columns of its table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.data.column import Column
from hetreg.design.design import Design
from hetreg.formula import evaluation
from hetreg.formula.variable import Input, Variable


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


def kept_column(design: Design, name: str) -> Column:
    """A column of the data, on the rows that the fit kept. A missing value is refused."""
    return evaluation.column(Variable.bare(name, "column", Input(name)), design.rows)


def ranges_of(names: Sequence[str], design: Design) -> dict[str, Range]:
    """By name, the range of each of these columns of numbers on the kept rows."""
    ranges = {}
    for name in names:
        numbers = kept_column(design, name).numbers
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
    """Whether a column has exactly two distinct values on the kept rows."""
    column = kept_column(design, name)
    if not column.is_numeric:
        return bool(column.series.nunique() == 2)

    values = column.numbers
    low, high = values.min(), values.max()
    return bool(low < high and np.all((values == low) | (values == high)))
