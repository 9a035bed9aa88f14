"""The columns of the data behind a fit's terms: which are factors, and their levels and means."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetreg.arrays import Ints
from hetreg.data.column import Column
from hetreg.data.times import as_times
from hetreg.design.design import Design
from hetreg.design.design_info import DesignInfo
from hetreg.formula import evaluation
from hetreg.formula.regressor import level_codes
from hetreg.formula.variable import Input, Variable, column_names


class ColumnLevels(NamedTuple):
    codes: Ints
    labels: list[Hashable]
    values: pd.Series
    """One for each level, of the column's own type."""


def kept_column(design: Design, name: str) -> Column:
    return evaluation.column(Variable(name, "column", {"": Input(name)}), design.rows)


def column_levels(design: Design, name: str) -> ColumnLevels:
    codes, labels = level_codes(column := kept_column(design, name), name)
    sample = np.empty(len(labels), dtype=int)
    sample[codes] = np.arange(len(codes))
    return ColumnLevels(codes, labels, column.series.iloc[sample].reset_index(drop=True))


def is_factor(design: Design, name: str, recipes: Iterable[DesignInfo]) -> bool:
    """Labels are. Numbers are if each has a level of its own: in factor(x), but not in I(x > 3)."""
    if design.table.column(name).kind not in ("number", "date"):
        return True
    counts = {
        len(levels)
        for recipe in recipes
        for at, levels in recipe.levels.items()
        if column_names([recipe.terms.variables[at]]) == [name]
    }
    absorbed = name in column_names(design.spec.regressors.effect_variables)
    return absorbed or (bool(counts) and kept_column(design, name).series.nunique() in counts)


def mean_of(design: Design, name: str) -> pd.Series:
    if (column := kept_column(design, name)).kind == "date":
        return pd.Series([as_times(column.series, name).mean()])
    return pd.Series([column.numbers.mean()])


def repeat_to_frame(columns: Mapping[str, pd.Series], n: int) -> pd.DataFrame:
    """A table of n rows, in which a Series of one value is repeated."""
    whole = {name: s if len(s) == n else s.repeat(n) for name, s in columns.items()}
    return pd.DataFrame({name: s.reset_index(drop=True) for name, s in whole.items()}, range(n))
