"""What a margin asks for, checked against the fit: the groups, and the values to set."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from hetreg.cautions import mention
from hetreg.checks import check_between, check_choice, short_repr
from hetreg.data.labels import canonical_label, positions_among
from hetreg.design.design import Design
from hetreg.design.design_info import DesignInfo
from hetreg.errors import HetregError, did_you_mean, listing
from hetreg.estimators.solution import Solution
from hetreg.formula.lags import lags_in
from hetreg.formula.variable import column_names
from hetreg.inference.columns import column_levels, is_factor, kept_column
from hetreg.inference.prediction import design_info_for_new_rows
from hetreg.tables.numbers import value_text


class Axis(NamedTuple):
    """A column, and the values to which it is set in turn."""

    name: str
    labels: list[Hashable]
    values: pd.Series


@dataclass(frozen=True, eq=False)
class Grid:
    design: Design
    recipe: DesignInfo
    variable: str
    by: tuple[str, ...]
    """The columns that split the rows. In a balanced grid they are among the axes instead."""
    axes: tuple[Axis, ...]
    """The last varies fastest."""
    balanced: bool

    @property
    def columns(self) -> list[str]:
        return column_names(self.recipe.terms.all_variables)

    def is_factor(self, name: str) -> bool:
        return is_factor(self.design, name, [self.recipe])


def make_grid(
    solution: Solution, variable: object, at: Any, by: Any, average: str, by_level: bool
) -> Grid:
    """With `by_level`, the variable is the last axis. Otherwise it is one only if `at` has it."""
    design = solution.all_rows("A margin").design
    balanced = check_choice(average, "average", ["rows", "balanced"]) == "balanced"
    grid = Grid(design, solution.design_info, str(variable), (), (), balanced)
    if not isinstance(at := {} if at is None else at, Mapping):
        raise HetregError(f"at must be a dict, as in {{'x': [1, 2]}}; got {short_repr(at)}.")
    by = [] if by is None else list(by) if isinstance(by, (list, tuple)) else [by]
    _check_settable(grid, variable, "variable")
    for name in at:
        _check_settable(grid, name, "Each key of at")
    for name in by:
        _check_group(grid, name, by.count(name) > 1 or (by_level and name == variable), name in at)
    design_info_for_new_rows(solution)
    first = by * balanced + [name for name in at if name != variable and name not in by]
    last = [grid.variable] * ((by_level or variable in at) and variable not in first)
    axes = tuple(_given(grid, n, at[n]) if n in at else _levels(grid, n) for n in first + last)
    return Grid(design, grid.recipe, grid.variable, () if balanced else tuple(by), axes, balanced)


def _check_settable(grid: Grid, name: object, role: str) -> None:
    terms = grid.recipe.terms
    if not isinstance(name, str):
        raise HetregError(f"{role} must be the name of a column; got {short_repr(name)}.")
    if name in column_names(terms.effect_variables):
        raise HetregError(
            f"{name!r} is absorbed, and its effects have no covariance, so it cannot be set. Enter "
            f"it as factor({name})."
        )
    if name not in grid.columns:
        raise HetregError(
            f"{role} must be a column that the formula uses, and {name!r} is not."
            f"{did_you_mean(name, grid.columns)} It uses {listing(grid.columns, 12) or 'none'}."
        )
    if any(name in column_names(lag.variables) for lag in lags_in(terms.all_variables)):
        raise HetregError(
            f"{name!r} is in a lag() or diff(), so setting it on one row would change others. Make "
            "the lag a column, or use delta_method."
        )


def _check_group(grid: Grid, name: object, repeated: bool, is_set: bool) -> None:
    if grid.balanced:
        _check_settable(grid, name, "With average='balanced', by")
    elif not (isinstance(name, str) and name in grid.design.table.labels):
        hint = did_you_mean(name, grid.design.table.labels) if isinstance(name, str) else ""
        raise HetregError(f"by must name columns of the data; got {short_repr(name)}.{hint}")
    elif is_set:
        raise HetregError(
            f"{name!r} is in both by, which splits the rows, and at, which sets them. Use one."
        )
    if repeated:
        raise HetregError(f"{name!r} is named twice among variable and by. Name it once.")


def _levels(grid: Grid, name: str) -> Axis:
    found = column_levels(grid.design, name)
    if len(found.labels) > 2 and not grid.is_factor(name):
        raise HetregError(
            f"{name!r} is not a factor, so it has no levels. Give values, as in at={{{name!r}: "
            "[1, 2]}, or use marginal_slopes."
        )
    return Axis(name, found.labels, found.values)


def _given(grid: Grid, name: str, given: Any) -> Axis:
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if not values:
        raise HetregError(f"at has no value for {name!r}. Give one, or leave it out.")
    if grid.is_factor(name):
        found = column_levels(grid.design, name)
        places = [level_position(name, found.labels, value) for value in values]
        labels, series = [found.labels[at] for at in places], found.values.iloc[places]
    else:
        labels, series = _numbers(grid, name, values)
    if len(set(labels)) < len(labels):
        raise HetregError(f"at repeats a value of {name!r}. Give each once.")
    return Axis(name, labels, series.reset_index(drop=True))


def _numbers(grid: Grid, name: str, values: Sequence[Any]) -> tuple[list[Hashable], pd.Series]:
    column = kept_column(grid.design, name)
    if column.kind == "date":
        try:
            series = pd.Series(values).astype(column.series.dtype)
            outside = (series < column.series.min()) | (series > column.series.max())
        except (TypeError, ValueError):
            raise HetregError(
                f"The values of {name!r} in at must be dates; got {short_repr(values)}."
            ) from None
    else:
        series = pd.Series(
            [check_between(value, f"Each value of {name!r} in at") for value in values]
        )
        outside = (series < column.numbers.min()) | (series > column.numbers.max())
    if outside.any():
        mention(
            "outside-the-data",
            f"{name} = {listing([*map(value_text, series[outside])])} lies outside the data.",
        )
    return [*map(canonical_label, series)], series


def level_position(name: str, levels: Sequence[Hashable], value: Any) -> int:
    if not isinstance(value, Hashable) or (at := positions_among(levels, [value])[0]) < 0:
        raise HetregError(
            f"{name!r} has no level {short_repr(value)}.{did_you_mean(str(value), map(str, levels))} "
            f"Its levels are {listing([*map(repr, levels)], 12)}."
        )
    return at
