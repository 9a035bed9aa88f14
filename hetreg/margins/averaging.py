"""The matrix L of the margins L·β: for each point of a grid, an average row of the design matrix X.

A *point* v sets some columns of the data to one value each. Write x(d) for the row of X that the
formula makes from a row d of data. There are two ways to deal with the columns that v does not set.

By rows, as Stata's ``margins``
    L = Σ w_i·x(d_i with v set) / Σ w_i, over the fitted rows d_i of a group. The groups are the
    combinations of `by` that occur, or else all the rows are one.
Balanced, as R's ``emmeans``
    L = (1/C)·Σ x(c, means, v), over all C combinations c of the levels of the other factors,
    whether or not they occur. Every other column is at its mean, taken before any transform.

The weights w are those of `row_weights.py`. In a balanced average they enter only the means.

For a slope, x is replaced by its derivative in one column of the data. X has p columns, collinear
ones included. The formula's offset is averaged in the same way, and is carried as a last column.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.cautions import mention
from hetreg.data.dataset import Dataset
from hetreg.data.rows import Rows
from hetreg.design.design import Design
from hetreg.design.design_info import DesignInfo
from hetreg.errors import HetregError, listing
from hetreg.formula.lags import lags_in
from hetreg.formula.variable import column_names
from hetreg.inference.columns import column_levels, repeat_to_frame
from hetreg.inference.population import weighted_mean_of
from hetreg.limits import check_count
from hetreg.margins.design_means import (
    OFFSET_COLUMN,
    DesignDerivative,
    RowGroups,
    design_means,
    variable_value,
)
from hetreg.margins.grid import MAX_LISTED, Grid, Point, check_table_size
from hetreg.tables.names import Name, Phrase
from hetreg.tables.numbers import value_text

# Each cell of a balanced table is a row in memory, and a column of this many takes 80 MB.
_MAX_BALANCED_CELLS = 10**7

GroupLabel: TypeAlias = tuple[Hashable, ...]
"""A group's level of each column in `by`."""


class Margins(NamedTuple):
    """m linear functions of the coefficients, L·β + offset, with what a table says of them."""

    labels: dict[str, list[Hashable]]
    """The table's leading columns by name, each with m values."""
    l_and_offset: Array
    """(m, p + 1): L, and then the offset. A row is NaN if its group has no weight."""
    notes: list[str]
    """How the averages were taken, for the foot of the table."""


def mean_margins(grid: Grid) -> Margins:
    """The average row of X, for each group and each point of the grid."""
    return _average_over(grid, derivative=None)


def slope_margins(grid: Grid) -> Margins:
    """The average derivative of a row of X in the grid's variable, for each group and point."""
    return _average_over(grid, DesignDerivative(grid.design, grid.design_info, grid.variable))


def _average_over(grid: Grid, derivative: DesignDerivative | None) -> Margins:
    """One margin for each group and point. The groups vary slowest, and the last axis fastest."""
    average: _RowAverage | _BalancedAverage
    if grid.is_balanced:
        average = _BalancedAverage(grid, derivative)
    else:
        average = _RowAverage(grid, derivative)

    n_points = math.prod(len(axis.labels) for axis in grid.axes)
    n_margins = len(average.group_labels) * n_points
    check_table_size(n_margins)

    # One point is worked out at a time, so memory does not grow with rows times points.
    by_point = [average.at_point(point) for point in grid.points()]
    l_and_offset = np.stack(by_point, axis=1).reshape(n_margins, -1)

    return Margins(_label_columns(grid, average.group_labels), l_and_offset, average.notes())


def _label_columns(grid: Grid, group_labels: Sequence[GroupLabel]) -> dict[str, list[Hashable]]:
    """For each column in `by` and then each axis, its value in every margin."""
    point_labels = list(itertools.product(*(axis.labels for axis in grid.axes)))
    label_rows = [(*group, *point) for group in group_labels for point in point_labels]

    names = [*grid.by, *grid.axis_names]
    return {name: [row[j] for row in label_rows] for j, name in enumerate(names)}


class _RowAverage:
    """Averages over the fit's own rows, within each group."""

    def __init__(self, grid: Grid, derivative: DesignDerivative | None) -> None:
        self.grid = grid
        self.derivative = derivative
        design = grid.design
        variables = grid.design_info.terms.all_variables

        # A row of weight 0 is left out, so the formula need have no value or slope on it.
        rows, weights = design.rows, grid.weights.values
        codes, self.group_labels = _split_rows(design, grid.by)
        if weights is not None and not weights.all():
            has_weight = weights > 0
            rows, codes, weights = rows.subset(has_weight), codes[has_weight], weights[has_weight]

        self.groups = RowGroups.of(codes, len(self.group_labels), weights)
        self._mention_groups_without_weight()

        # A variable that reads no changed column is evaluated once, on the fit's own table, where
        # lags and outside arrays have values.
        changed_columns = {grid.variable, *grid.axis_names}
        changed_variables = []
        self.unchanged_values = {}
        for position, variable in enumerate(variables):
            if changed_columns.isdisjoint(variable.column_names):
                value = variable_value(grid.design_info, position, rows)
                self.unchanged_values[position] = value
            else:
                changed_variables.append(variable)

        # The others are evaluated at each point, from these columns.
        self.observed_columns = {
            name: rows.take(design.table.column(name).series)
            for name in column_names(changed_variables)
        }

    def at_point(self, point: Point) -> Array:
        """(n_groups, p + 1): L and the offset, with the point's values set on every row."""
        design_info = self.grid.design_info
        frame = repeat_to_frame({**self.observed_columns, **point}, len(self.groups.codes))

        values = []
        for position in range(len(design_info.terms.all_variables)):
            if position in self.unchanged_values:
                values.append(self.unchanged_values[position])
            else:
                values.append(variable_value(design_info, position, Rows(Dataset(frame))))

        if self.derivative is None:
            return design_means(design_info, values, self.groups)
        return self.derivative.means(values, frame, self.groups)

    def notes(self) -> list[str]:
        note = "Averaged over the fit's rows"
        if self.grid.by:
            groups = Phrase.joining(" and ", map(Name, self.grid.by))
            note = Phrase.of(note, ", within each ", groups)
        return [note, *self.grid.weights.notes]

    def _mention_groups_without_weight(self) -> None:
        names = []
        for group in np.flatnonzero(np.isnan(self.groups.totals)):
            levels = zip(self.grid.by, self.group_labels[group], strict=True)
            names.append(" and ".join(f"{name} = {value_text(level)}" for name, level in levels))

        if names:
            mention(
                "not-estimable",
                f"The weights are 0 on every row with {listing(names)}, so there is nothing to "
                "average there, and the result is NaN.",
            )


def _split_rows(design: Design, by: Sequence[str]) -> tuple[Ints, list[GroupLabel]]:
    """Each fitted row's group, among the combinations of `by` that occur, and their labels."""
    codes = np.zeros(design.rows.n, dtype=np.int64)
    group_labels: list[GroupLabel] = [()]

    # Each column splits the groups so far. A cell is numbered group·n_levels + level.
    for name in by:
        levels = column_levels(design, name)
        n_levels = len(levels.labels)
        cells, codes = np.unique(codes * n_levels + levels.codes, return_inverse=True)
        check_table_size(len(cells))
        group_labels = [
            (*group_labels[cell // n_levels], levels.labels[cell % n_levels]) for cell in cells
        ]

    return codes, group_labels


class _BalancedAverage:
    """Averages equally over the levels of the other factors, with other columns at their means.

    A column of X is constant across the levels of a factor that it is not made from. So each is
    averaged over the combinations of its own factors alone, which keeps the tables small.
    """

    def __init__(self, grid: Grid, derivative: DesignDerivative | None) -> None:
        _check_can_balance(grid.design_info)
        self.design_info = grid.design_info
        self.weights = grid.weights
        self.derivative = derivative
        self.group_labels: list[GroupLabel] = [()]  # one group, since `by` is among the axes

        other_columns = [name for name in grid.formula_columns if name not in grid.axis_names]
        self.factor_levels = {
            name: column_levels(grid.design, name).values
            for name in other_columns
            if grid.is_factor(name)
        }
        self.column_means = {
            name: weighted_mean_of(grid.design, name, grid.weights.values)
            for name in other_columns
            if name not in self.factor_levels
        }
        if grid.weights.are_given and not self.column_means:
            raise HetregError(
                "weights= would have no effect: average='balanced' weights levels equally, and no "
                "column is left to hold at its mean. Leave it out, or use average='rows'."
            )

        self.columns_by_factors = _columns_by_factors(grid.design_info, list(self.factor_levels))

    def at_point(self, point: Point) -> Array:
        """(1, p + 1): L and the offset at this point."""
        l_and_offset = np.empty((1, len(self.design_info.names) + 1))
        for factors, columns in self.columns_by_factors.items():
            means = self._means_over(self._crossed_table(factors, point))
            l_and_offset[:, columns] = means[:, columns]
        return l_and_offset

    def notes(self) -> list[str]:
        notes: list[str] = []
        if self.factor_levels:
            factors = _listed([Name(name) for name in self.factor_levels])
            notes.append(Phrase.of("Averaged equally over the levels of ", factors))
        if self.column_means:
            settings = [
                Phrase.of(Name(name), f" = {value_text(mean.iloc[0])}")
                for name, mean in self.column_means.items()
            ]
            notes.append(Phrase.of("At the means: ", _listed(settings)))

        # Without means, the rows' weights play no part, and a note must not say that they do.
        if self.column_means or self.weights.values is None:
            notes += self.weights.notes
        return notes

    def _crossed_table(self, factors: Sequence[str], point: Point) -> pd.DataFrame:
        """A row for each combination of these factors. The others stand at their first levels."""
        level_counts = [len(self.factor_levels[name]) for name in factors]
        n_cells = math.prod(level_counts)
        check_count(n_cells, _MAX_BALANCED_CELLS, "The number of cells", "Use average='rows'.")

        factor_columns = {name: levels.iloc[[0]] for name, levels in self.factor_levels.items()}
        codes_by_factor = np.indices(level_counts).reshape(len(factors), n_cells)
        for name, codes in zip(factors, codes_by_factor, strict=True):
            factor_columns[name] = self.factor_levels[name].iloc[codes]

        return repeat_to_frame({**factor_columns, **self.column_means, **point}, n_cells)

    def _means_over(self, frame: pd.DataFrame) -> Array:
        """(1, p + 1): the mean of X and the offset, or of their derivatives, over a table."""
        rows = Rows(Dataset(frame))
        n_variables = len(self.design_info.terms.all_variables)
        values = [variable_value(self.design_info, j, rows) for j in range(n_variables)]

        one_group = RowGroups.single(len(frame))
        if self.derivative is None:
            return design_means(self.design_info, values, one_group)
        return self.derivative.means(values, frame, one_group)


def _listed(names: Sequence[Name]) -> Phrase:
    return Phrase.ending_in(listing(names, MAX_LISTED), names[:MAX_LISTED])


def _check_can_balance(design_info: DesignInfo) -> None:
    """Refuse a variable that has no value on a row that is made up."""
    for variable in design_info.terms.all_variables:
        if not variable.reads_only_columns or any(lags_in([variable])):
            raise HetregError(
                f"average='balanced' holds columns at their means, and {variable.label} has a lag "
                "or values from outside the data. Make it a column, or use average='rows'."
            )


def _columns_by_factors(
    design_info: DesignInfo, factors: Sequence[str]
) -> dict[tuple[str, ...], list[int]]:
    """The columns of X, and the offset's, grouped by which of `factors` they are made from.

    For ``y ~ x + g`` with three levels of g, it is {(): [0, 1, −1], ("g",): [2, 3]}.
    """
    terms = design_info.terms
    variables_and_columns = [
        ([terms.variables[position] for position, _ in product], list(columns))
        for product, columns in zip(
            design_info.products, design_info.product_columns(), strict=True
        )
    ]
    variables_and_columns.append((list(terms.offsets), [OFFSET_COLUMN]))

    intercept_columns = [0] if terms.intercept else []
    columns_by_factors: dict[tuple[str, ...], list[int]] = {(): intercept_columns}
    for variables, columns in variables_and_columns:
        names_read = column_names(variables)
        factors_read = tuple(name for name in factors if name in names_read)
        columns_by_factors.setdefault(factors_read, []).extend(columns)
    return columns_by_factors
