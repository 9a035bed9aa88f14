"""The columns of the data behind a fit's terms: which are factors, and their levels and means.

Margins and plots of the fitted curve predict on rows that they make up. So they work with the
columns of the user's table, such as x, and not with the formula's variables, such as ``log(x)``.
Levels and means are those of the n rows that the fit kept.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import NamedTuple

import pandas as pd

from hetreg.arrays import Ints
from hetreg.data.column import Column
from hetreg.data.time_types import as_times
from hetreg.design.design import Design
from hetreg.design.design_info import DesignInfo
from hetreg.formula import evaluation
from hetreg.formula.regressor import level_codes
from hetreg.formula.variable import Input, Variable, column_names
from hetreg.linalg.groups import example_rows


class ColumnLevels(NamedTuple):
    """The distinct values of a column, in their declared order or else sorted."""

    codes: Ints
    """(n,): for each row, the position of its level."""
    labels: list[Hashable]
    """Each level as tables show it."""
    values: pd.Series
    """Each level in the column's own type, so that it can be put into new rows."""


def kept_column(design: Design, name: str) -> Column:
    """A column of the data, on the rows that the fit kept. A missing value is refused."""
    return evaluation.column(Variable.bare(name, "column", Input(name)), design.rows)


def column_levels(design: Design, name: str) -> ColumnLevels:
    """The levels of a column. It need not be a factor, or be in the formula."""
    column = kept_column(design, name)
    codes, labels = level_codes(column, name)

    values = column.series.iloc[example_rows(codes)].reset_index(drop=True)
    return ColumnLevels(codes, labels, values)


def is_factor(design: Design, name: str, design_infos: Iterable[DesignInfo]) -> bool:
    """Whether the matrices that `design_infos` describe treat a column as a factor.

    Text, categories and truth values always are one. Numbers and dates are if they are absorbed,
    or if each distinct value has a level of its own: in ``factor(x)``, but not in ``I(x > 3)``.
    """
    if design.table.column(name).kind not in ("number", "date"):
        return True
    if any(name in column_names(effect.variables) for effect in design.spec.regressors.effects):
        return True

    level_counts = {count for info in design_infos for count in info.level_counts(name)}
    if not level_counts:
        return False
    return kept_column(design, name).series.nunique() in level_counts


def mean_of(design: Design, name: str) -> pd.Series:
    """The unweighted mean of a column of numbers or dates, as a Series of one value."""
    column = kept_column(design, name)
    if column.kind == "date":
        return pd.Series([as_times(column.series, name).mean()])
    return pd.Series([column.numbers.mean()])


def repeat_to_frame(columns: Mapping[str, pd.Series], n: int) -> pd.DataFrame:
    """A table of n rows, from Series that have n values or else one value to repeat."""
    full_columns = {}
    for name, series in columns.items():
        full_column = series if len(series) == n else series.repeat(n)
        full_columns[name] = full_column.reset_index(drop=True)
    return pd.DataFrame(full_columns, index=range(n))


def names_apart_from(names: Collection[str], reserved: Iterable[str]) -> dict[str, str]:
    """New names for those of the user's columns whose names a result uses itself.

    Each gains "_data", as often as it takes to differ from the user's other columns too.
    """
    new_names = {}
    for name in reserved:
        if name in names:
            new_name = f"{name}_data"
            while new_name in names:
                new_name += "_data"
            new_names[name] = new_name
    return new_names
