"""The matrix L: for each point of a grid, the average row of X, or of its derivative."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.cautions import mention
from hetreg.data.dataset import Dataset
from hetreg.data.rows import Rows
from hetreg.design.design_info import DesignInfo
from hetreg.errors import HetregError, listing
from hetreg.formula import evaluation
from hetreg.formula.lags import lags_in
from hetreg.formula.regressor import Regressor
from hetreg.formula.variable import column_names
from hetreg.inference.columns import column_levels, mean_of, repeat_to_frame
from hetreg.limits import MAX_MARGINS, check_count
from hetreg.margins.derivative import Derivative
from hetreg.margins.grid import Grid
from hetreg.tables.numbers import value_text

Point = Mapping[str, pd.Series]
"""A value for each of some columns, as a Series of one."""


class Averages(NamedTuple):
    labels: dict[str, list[Hashable]]
    """The groups, and then the axes."""
    rows: Array
    """Over all the columns of X, and then the offset."""
    notes: list[str]


def averages(grid: Grid, slope: bool) -> Averages:
    """One point is worked out at a time, so memory does not grow with rows times points."""
    averager = (_Balanced if grid.balanced else _OwnRows)(grid, _Slope(grid) if slope else None)
    sizes = [len(axis.labels) for axis in grid.axes]
    check_size(len(averager.groups) * math.prod(sizes))
    places = list(product(*map(range, sizes)))
    points = (
        {a.name: a.values.iloc[[at]] for a, at in zip(grid.axes, place, strict=True)}
        for place in places
    )
    rows = np.stack([averager.at(point) for point in points], axis=1)
    named = [
        (*group, *(axis.labels[at] for axis, at in zip(grid.axes, place, strict=True)))
        for group in averager.groups
        for place in places
    ]
    names = [*grid.by, *(axis.name for axis in grid.axes)]
    labels = {name: [row[at] for row in named] for at, name in enumerate(names)}
    return Averages(labels, rows.reshape(len(named), -1), averager.notes)


def check_size(rows: int) -> None:
    check_count(
        rows,
        MAX_MARGINS,
        "The number of rows of this table",
        "Use fewer values in at, or a coarser by.",
    )


def _evaluate(recipe: DesignInfo, at: int, rows: Rows) -> Regressor | Array:
    """One variable, or past those, one offset."""
    variable, state = recipe.terms.all_variables[at], dict(recipe.states[at])
    if at < len(recipe.terms.variables):
        return evaluation.regressor(variable, rows, state, at in recipe.levels)
    return evaluation.numbers(variable, rows, state)


def _means(
    recipe: DesignInfo, values: Sequence[Regressor | Array], codes: Ints, counts: Ints
) -> Array:
    """By group, of each column of X and then of the offset."""
    regressors = [value for value in values if isinstance(value, Regressor)]
    offset = sum((v for v in values if not isinstance(v, Regressor)), np.zeros(len(codes)))
    columns = (*recipe.columns(regressors, len(codes)), offset)
    if len(counts) == 1:
        return np.array([[column.mean() for column in columns]])
    return np.asarray(
        np.array([np.bincount(codes, column) for column in columns]).T / counts[:, None]
    )


class _Slope:
    """The product rule: a column of X is linear in each of its variables."""

    def __init__(self, grid: Grid) -> None:
        self.recipe = recipe = grid.recipe
        name = grid.variable
        variables = recipe.terms.all_variables
        made = [at for at, variable in enumerate(variables) if name in variable.column_names]
        smooth = [at for at in made if at not in recipe.levels]
        if not smooth or grid.design.table.column(name).kind != "number":
            raise HetregError(
                f"{name!r} does not enter the formula as a number, so it has no slope. Use "
                "marginal_contrasts."
            )
        if steps := [variables[at].label for at in made if at in recipe.levels]:
            mention(
                "ignored-jumps",
                f"The slope leaves out the jumps of {listing(steps)}; a contrast counts them.",
            )
        self.derivatives = {
            at: Derivative(variables[at], recipe.states[at], name, grid.design.rows)
            for at in smooth
        }

    def means(
        self, values: Sequence[Regressor | Array], frame: pd.DataFrame, codes: Ints, counts: Ints
    ) -> Array:
        recipe, total = self.recipe, np.zeros((len(counts), len(self.recipe.names) + 1))
        for at, derivative in self.derivatives.items():
            slopes, value = derivative(frame), values[at]
            if isinstance(value, Regressor):
                changed = [
                    *values[:at],
                    Regressor(slopes.reshape(value.data.shape), value.info),
                    *values[at + 1 :],
                ]
                pairs = zip(recipe.products, recipe.product_columns(), strict=True)
                columns = [c for factors, span in pairs if at in dict(factors) for c in span]
                total[:, columns] += _means(recipe, changed, codes, counts)[:, columns]
            else:
                total[:, -1] += np.bincount(codes, slopes[0]) / counts
        return total


class _OwnRows:
    """Averages over the fit's rows, as Stata's ``margins``."""

    def __init__(self, grid: Grid, slope: _Slope | None) -> None:
        self.recipe, self.slope, design = grid.recipe, slope, grid.design
        variables = grid.recipe.terms.all_variables
        moving = {grid.variable, *(axis.name for axis in grid.axes)}
        self.moved = [at for at, v in enumerate(variables) if not moving.isdisjoint(v.column_names)]
        # The others are evaluated once, on the fit's own table, where lags and arrays have values.
        self.values = {
            at: _evaluate(grid.recipe, at, design.rows)
            for at in range(len(variables))
            if at not in self.moved
        }
        read = column_names(variables[at] for at in self.moved)
        self.columns = {name: design.rows.take(design.table.column(name).series) for name in read}
        self.groups: list[tuple[Hashable, ...]] = [()]
        self.codes = np.zeros(design.rows.n, dtype=int)
        for found in (column_levels(design, name) for name in grid.by):
            size = len(found.labels)
            cells, self.codes = np.unique(self.codes * size + found.codes, return_inverse=True)
            check_size(len(cells))
            self.groups = [
                (*self.groups[cell // size], found.labels[cell % size]) for cell in cells
            ]
        self.counts = np.bincount(self.codes)
        self.notes = [
            "Averaged over the fit's rows"
            + f", within each {' and '.join(grid.by)}" * bool(grid.by)
        ]

    def at(self, point: Point) -> Array:
        frame = repeat_to_frame({**self.columns, **point}, len(self.codes))
        found = self.values | {
            at: _evaluate(self.recipe, at, Rows(Dataset(frame))) for at in self.moved
        }
        values = [found[at] for at in sorted(found)]
        if self.slope:
            return self.slope.means(values, frame, self.codes, self.counts)
        return _means(self.recipe, values, self.codes, self.counts)


class _Balanced:
    """Averages over the levels of factors, with numbers at their means, as R's ``emmeans``."""

    def __init__(self, grid: Grid, slope: _Slope | None) -> None:
        self.recipe, self.slope, self.groups = grid.recipe, slope, list[tuple[Hashable, ...]]([()])
        variables = grid.recipe.terms.all_variables
        for variable in (v for v in variables if not v.from_columns or any(lags_in([v]))):
            raise HetregError(
                f"average='balanced' holds columns at their means, and {variable.label} has a lag "
                "or values from outside the data. Make it a column, or use average='rows'."
            )
        free = [name for name in grid.columns if name not in (axis.name for axis in grid.axes)]
        self.levels = {
            name: column_levels(grid.design, name).values for name in free if grid.is_factor(name)
        }
        self.held = {name: mean_of(grid.design, name) for name in free if name not in self.levels}
        self.crossings = _crossings(grid.recipe, list(self.levels))
        held = [f"{name} = {value_text(value.iloc[0])}" for name, value in self.held.items()]
        said = {"Averaged equally over the levels of": list(self.levels), "At the means:": held}
        self.notes = [f"{words} {listing(items, 12)}" for words, items in said.items() if items]

    def at(self, point: Point) -> Array:
        row = np.empty((1, len(self.recipe.names) + 1))
        for crossed, columns in self.crossings.items():
            row[:, columns] = self._over(crossed, point)[:, columns]
        return row

    def _over(self, crossed: tuple[str, ...], point: Point) -> Array:
        """The other factors stand at their first levels."""
        recipe, sizes = self.recipe, [len(self.levels[name]) for name in crossed]
        check_count(n := math.prod(sizes), 10**7, "The number of cells", "Use average='rows'.")
        codes = dict(zip(crossed, np.indices(sizes).reshape(len(sizes), n), strict=True))
        levels = {name: values.iloc[codes.get(name, [0])] for name, values in self.levels.items()}
        rows = Rows(Dataset(frame := repeat_to_frame({**levels, **self.held, **point}, n)))
        values = [_evaluate(recipe, at, rows) for at in range(len(recipe.states))]
        together = np.zeros(n, dtype=int), np.array([n])
        if self.slope:
            return self.slope.means(values, frame, *together)
        return _means(recipe, values, *together)


def _crossings(recipe: DesignInfo, factors: Sequence[str]) -> dict[tuple[str, ...], list[int]]:
    """The columns of X, and −1 for the offset, by the factors that they are made from.

    Each needs only its own factors crossed, which keeps the tables small.
    """
    terms = recipe.terms
    made = [[terms.variables[at] for at, _ in keys] for keys in recipe.products]
    found: dict[tuple[str, ...], list[int]] = {(): [0] * terms.intercept}
    for variables, columns in zip(
        [*made, list(terms.offsets)], [*map(list, recipe.product_columns()), [-1]], strict=True
    ):
        read = column_names(variables)
        found.setdefault(tuple(name for name in factors if name in read), []).extend(columns)
    return found
