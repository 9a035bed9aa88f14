"""The arguments of a margin, checked against the fit: the groups of rows, and the values to set.

An *axis* is a column of the data with the values to which it is set in turn. A *point* takes one
value from each axis, and the *grid* is all the points. A table has a margin for each point in each
group of rows. So ``marginal_means(m, "g", at={"x": [1, 2]}, by="h")`` has the axes x and g, and a
group for each level of h. With ``average="balanced"`` no rows are used, and h is an axis too.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias, cast, get_args

import pandas as pd

from hetreg.cautions import mention
from hetreg.checks import check_between, check_choice, short_repr
from hetreg.data.labels import canonical_label, positions_among
from hetreg.design.column_ranges import has_two_values
from hetreg.design.design import Design
from hetreg.design.design_info import DesignInfo
from hetreg.errors import HetregError, did_you_mean, listing
from hetreg.estimators.solution import Solution
from hetreg.formula.comparable import comparable_values
from hetreg.formula.lags import lags_in
from hetreg.formula.variable import column_names
from hetreg.inference.columns import column_levels, is_factor, kept_column
from hetreg.inference.prediction import design_info_for_new_rows
from hetreg.limits import MAX_MARGINS, check_count
from hetreg.margins.row_weights import RowWeights, row_weights
from hetreg.options import PerRow
from hetreg.tables.numbers import value_texts

Average: TypeAlias = Literal["rows", "balanced"]
"""What a margin averages over: the fit's rows, or the levels of the other factors equally."""

Point: TypeAlias = Mapping[str, pd.Series]
"""By name, the value of each column that is set, as a Series of one."""

# A message or a note names at most this many columns or levels, so that it stays readable.
MAX_LISTED = 12


class Axis(NamedTuple):
    """A column, and the values to which it is set in turn."""

    name: str
    labels: list[Hashable]
    """The values as the table shows them."""
    values: pd.Series
    """The values in a type that the formula can evaluate."""
    is_given: bool
    """Whether the user listed them, and so chose their order."""
    has_levels: bool
    """Whether the column is a factor, or has only two values."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Where the margins of one table are to be taken."""

    design: Design
    design_info: DesignInfo
    variable: str
    """The column whose means, contrasts or slopes are wanted."""
    is_balanced: bool
    weights: RowWeights
    by: tuple[str, ...] = ()
    """The columns that split the rows. In a balanced grid they are among the axes instead."""
    axes: tuple[Axis, ...] = ()

    @property
    def axis_names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    @property
    def formula_columns(self) -> list[str]:
        """The columns of the data that the regressors and offsets read."""
        return column_names(self.design_info.terms.all_variables)

    def is_factor(self, name: str) -> bool:
        return is_factor(self.design, name, [self.design_info])

    def has_levels(self, name: str) -> bool:
        """Whether a column is a factor, or has only two values, as a 0/1 dummy does."""
        return self.is_factor(name) or has_two_values(self.design, name)

    def points(self) -> Iterator[Point]:
        """Every combination of one value from each axis. The last axis varies fastest."""
        for positions in itertools.product(*(range(len(axis.labels)) for axis in self.axes)):
            yield {
                axis.name: axis.values.iloc[[position]]
                for axis, position in zip(self.axes, positions, strict=True)
            }


def make_grid(
    solution: Solution,
    variable: str,
    at: Mapping[str, object] | None,
    by: str | Sequence[str] | None,
    average: Average,
    weights: PerRow | None,
    *,
    variable_is_axis: bool,
) -> Grid:
    """Check the user's arguments, and lay out their grid.

    The axes are `by` if the average is balanced, then the columns in `at`, and last the variable.
    Means and contrasts always set the variable, and pass `variable_is_axis`. A slope is taken where
    the variable stands, unless `at` has values for it.
    """
    design = solution.all_rows(needed_by="A margin").design
    is_balanced = check_choice(average, "average", get_args(Average)) == "balanced"
    grid = Grid(
        design, solution.design_info, str(variable), is_balanced, row_weights(solution, weights)
    )

    if at is None:
        at = {}
    if not isinstance(at, Mapping):
        raise HetregError(f"at must be a dict, as in {{'x': [1, 2]}}; got {short_repr(at)}.")
    by_names = _as_list_of_names(by)

    _check_settable(grid, variable, "variable")
    for name in at:
        _check_settable(grid, name, "Each key of at")
    for name in by_names:
        _check_by_column(grid, name, at)
        if by_names.count(name) > 1 or (variable_is_axis and name == variable):
            raise HetregError(f"{name!r} is named twice among variable and by. Name it once.")
    design_info_for_new_rows(solution)  # refuses a term, such as a rank, that reads other rows

    axis_names = list(by_names) if is_balanced else []
    axis_names += [name for name in at if name != variable and name not in by_names]
    if (variable_is_axis or variable in at) and variable not in axis_names:
        axis_names.append(grid.variable)

    axes = tuple(
        _axis_of_values(grid, name, at[name]) if name in at else _axis_of_levels(grid, name)
        for name in axis_names
    )
    return replace(grid, by=() if is_balanced else tuple(by_names), axes=axes)


def level_position(name: str, levels: Sequence[Hashable], value: object, advice: str = "") -> int:
    """Where a value that the user wrote stands among the levels of the column `name`."""
    if pd.api.types.is_hashable(value):
        (position,) = positions_among(levels, [value])
        if position >= 0:
            return position

    hint = did_you_mean(str(value), [str(level) for level in levels])
    levels_text = listing([repr(level) for level in levels], MAX_LISTED)
    message = f"{name!r} has no level {short_repr(value)}.{hint} Its levels are {levels_text}."
    raise HetregError(f"{message} {advice}" if advice else message)


def check_table_size(n_margins: int) -> None:
    check_count(
        n_margins,
        MAX_MARGINS,
        "The number of rows of this table",
        "Use fewer values in at, or a coarser by.",
    )


def _as_list_of_names(by: str | Sequence[str] | None) -> list[str]:
    """Anything but a list or a tuple is taken as one name, which `_check_by_column` then judges."""
    if by is None:
        return []
    if isinstance(by, (list, tuple)):
        return list(by)
    return [cast(str, by)]


def _check_settable(grid: Grid, name: object, role: str) -> None:
    """Refuse a column that cannot be set to a value. `role` is how messages name the argument."""
    terms = grid.design_info.terms
    if not isinstance(name, str):
        raise HetregError(f"{role} must be the name of a column; got {short_repr(name)}.")

    for effect in terms.effects:
        if name in column_names(effect.slopes):
            raise HetregError(
                f"The slopes on {name!r} are absorbed, and have no covariance, so it cannot be "
                f"set. Enter them as factor({effect.factor_name}) * {name}."
            )
    if name in column_names(terms.effect_variables):
        raise HetregError(
            f"{name!r} is absorbed, and its effects have no covariance, so it cannot be set. Enter "
            f"it as factor({name})."
        )

    columns = grid.formula_columns
    if name not in columns:
        columns_text = listing(columns, MAX_LISTED) if columns else "none"
        raise HetregError(
            f"{role} must be a column that the formula uses, and {name!r} is not."
            f"{did_you_mean(name, columns)} It uses {columns_text}."
        )

    if any(name in column_names(lag.variables) for lag in lags_in(terms.all_variables)):
        raise HetregError(
            f"{name!r} is in a lag() or diff(), so setting it on one row would change others. Make "
            "the lag a column, or use delta_method."
        )


def _check_by_column(grid: Grid, name: object, at: Mapping[str, object]) -> None:
    """A balanced average sets the column. Otherwise it splits the rows, and may be any column."""
    if grid.is_balanced:
        _check_settable(grid, name, "With average='balanced', by")
        return

    data_columns = grid.design.table.column_positions
    if not (isinstance(name, str) and name in data_columns):
        hint = did_you_mean(name, data_columns) if isinstance(name, str) else ""
        raise HetregError(f"by must name columns of the data; got {short_repr(name)}.{hint}")
    if name in at:
        raise HetregError(
            f"{name!r} is in both by, which splits the rows, and at, which sets them. Use one."
        )


def _axis_of_levels(grid: Grid, name: str) -> Axis:
    """Every level of a factor. Numbers with two values, such as a 0/1 dummy, count as one."""
    levels = column_levels(grid.design, name)
    if len(levels.labels) > 2 and not grid.is_factor(name):
        raise HetregError(
            f"{name!r} is not a factor, so it has no levels. Give values, as in at={{{name!r}: "
            "[1, 2]}, or use marginal_slopes."
        )
    return Axis(name, levels.labels, levels.values, is_given=False, has_levels=True)


def _axis_of_values(grid: Grid, name: str, value_or_values: object) -> Axis:
    """The values that `at` has for a column, in the user's order."""
    if pd.api.types.is_list_like(value_or_values):
        requested = list(cast(Iterable[object], value_or_values))
    else:
        requested = [value_or_values]
    if not requested:
        raise HetregError(f"at has no value for {name!r}. Give one, or leave it out.")

    if grid.is_factor(name):
        levels = column_levels(grid.design, name)
        positions = [level_position(name, levels.labels, value) for value in requested]
        values = levels.values.iloc[positions]
        labels = [levels.labels[position] for position in positions]
    else:
        values = _numbers_or_dates(grid.design, name, requested)
        labels = [canonical_label(value) for value in values]

    if len(set(labels)) < len(labels):
        raise HetregError(f"at repeats a value of {name!r}. Give each once.")

    values = values.reset_index(drop=True)
    return Axis(name, labels, values, is_given=True, has_levels=grid.has_levels(name))


def _numbers_or_dates(design: Design, name: str, requested: Sequence[object]) -> pd.Series:
    """Values for a column that is not a factor. Any outside its fitted range gets a caution."""
    column = kept_column(design, name)
    if column.kind == "date":
        try:
            fitted, dates = comparable_values(column.series, requested, by_order=True)
            values = pd.Series(dates).astype(fitted.dtype)
            is_outside = (values < fitted.min()) | (values > fitted.max())
        except (TypeError, ValueError):
            raise HetregError(
                f"The values of {name!r} in at must be dates; got {short_repr(requested)}."
            ) from None
    else:
        role = f"Each value of {name!r} in at"
        values = pd.Series([check_between(value, role) for value in requested])
        is_outside = (values < column.numbers.min()) | (values > column.numbers.max())

    if is_outside.any():
        outside = value_texts(list(values[is_outside]))
        mention("outside-the-data", f"{name} = {listing(outside)} lies outside the data.")
    return values
