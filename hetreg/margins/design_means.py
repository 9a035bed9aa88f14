"""The mean row of the design matrix X, or of its derivative, within groups of some rows.

The prediction on row i is x_i'β + o_i, where x_i is its row of X and o_i is the sum of the
formula's offsets. So a mean prediction is (mean of x_i)'β + (mean of o_i), and likewise for a mean
slope. Each result here holds both parts: the p columns of X, collinear ones included, and then the
offset as a last column.

A *column* of the data, such as x, enters *variables*, such as ``log(x)``, and the columns of X are
products of variables. A variable is known by its position in ``terms.all_variables``, where the
offsets come last.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.cautions import mention
from hetreg.data.rows import Rows
from hetreg.design.design import Design
from hetreg.design.design_info import DesignInfo
from hetreg.errors import HetregError, listing
from hetreg.formula import evaluation
from hetreg.formula.regressor import Regressor
from hetreg.inference.blocked_matrix import row_blocks, values_at
from hetreg.margins.derivative import Derivative

OFFSET_COLUMN = -1

VariableValue: TypeAlias = Regressor | Array
"""A variable on n rows: a `Regressor` if it enters X, or (n,) numbers if it is an offset."""


class RowGroups(NamedTuple):
    """A split of n rows into groups, with the weight w of each row in its group's mean."""

    codes: Ints
    """(n,): the group of each row."""
    weights: Array | None
    """(n,): w. None means 1 for every row."""
    totals: Array
    """(n_groups,): Σw in each group. It is NaN in one with no rows, and so are its means."""

    @classmethod
    def of(cls, codes: Ints, n_groups: int, weights: Array | None) -> RowGroups:
        totals = np.bincount(codes, weights, minlength=n_groups)
        return cls(codes, weights, np.where(totals > 0, totals, np.nan))

    @classmethod
    def single(cls, n_rows: int) -> RowGroups:
        """All the rows as one group, with equal weights."""
        return cls.of(np.zeros(n_rows, dtype=np.intp), n_groups=1, weights=None)

    def means(self, column: Array) -> Array:
        """(n_groups,): Σw·x/Σw within each group, for a column x."""
        return np.asarray(self.sums(column, slice(None)) / self.totals)

    def sums(self, column: Array, block: slice) -> Array:
        """(n_groups,): Σw·x within each group, for a column x that has only this block of rows."""
        if self.weights is not None:
            column = column * self.weights[block]

        if len(self.totals) == 1:
            return np.array([column.sum()])  # which is pairwise, and so more accurate
        return np.bincount(self.codes[block], weights=column, minlength=len(self.totals))


def variable_value(design_info: DesignInfo, position: int, rows: Rows) -> VariableValue:
    """One variable or offset on these rows, with what it learned from the fitted ones."""
    variable = design_info.terms.all_variables[position]
    state = dict(design_info.states[position])  # a copy, since evaluating may add to it

    if position >= len(design_info.terms.variables):  # an offset
        return evaluation.numbers(variable, rows, state)
    return evaluation.regressor(variable, rows, state, as_factor=position in design_info.levels)


def design_means(
    design_info: DesignInfo, values: Sequence[VariableValue], groups: RowGroups
) -> Array:
    """(n_groups, p + 1): the means of X and of the offset, from the value of every variable."""
    n_rows = len(groups.codes)
    regressors = []
    offset = np.zeros(n_rows)
    for value in values:
        if isinstance(value, Regressor):
            regressors.append(value)
        else:
            offset += value

    sums = np.zeros((len(groups.totals), len(design_info.names) + 1))
    for block in row_blocks(n_rows, len(design_info.names)):
        x = design_info.columns(values_at(regressors, block), block.stop - block.start)
        sums += np.column_stack([groups.sums(column, block) for column in [*x, offset[block]]])
    return np.asarray(sums / groups.totals[:, None])


class DesignDerivative:
    """The derivative of X and of the offset in the column x of the data, by the product rule.

    A column of X is a product f_1·f_2·…·f_r of coded variables. Its derivative is

        Σ_j f_1·…·(∂f_j/∂x)·…·f_r

    So for each variable that reads x, X is built with that variable replaced by its derivative, and
    the columns that contain the variable are added to the total. A factor made from x, such as
    ``I(x > 3)``, is flat between its jumps, and adds nothing.
    """

    def __init__(self, design: Design, design_info: DesignInfo, name: str) -> None:
        variables = design_info.terms.all_variables
        reading_x = [j for j, variable in enumerate(variables) if name in variable.column_names]

        numeric = []
        factor_labels = []
        for j in reading_x:
            call = variables[j].indicator_call
            if call is not None:
                if name in call.multiplier_columns:
                    numeric.append(j)
                if name in call.factor_columns:
                    factor_labels.append(variables[j].label)
            elif j in design_info.levels:
                factor_labels.append(variables[j].label)
            else:
                numeric.append(j)

        if not numeric or design.table.column(name).kind != "number":
            raise HetregError(
                f"{name!r} does not enter the formula as a number, so it has no slope. Use "
                "marginal_contrasts."
            )
        if factor_labels:
            mention(
                "ignored-jumps",
                f"The slope leaves out the jumps of {listing(factor_labels)}; a contrast counts "
                "them.",
            )

        self.design_info = design_info
        self.derivatives = {
            j: Derivative(variables[j], design_info.states[j], name, design.rows) for j in numeric
        }

    def means(
        self, values: Sequence[VariableValue], frame: pd.DataFrame, groups: RowGroups
    ) -> Array:
        """(n_groups, p + 1): the means of ∂X/∂x and of the offset's derivative.

        `values` has every variable on some rows. `frame` has the same rows of the data, with at
        least the columns that are needed to evaluate the variables that read x.
        """
        total = np.zeros((len(groups.totals), len(self.design_info.names) + 1))
        for position, derivative in self.derivatives.items():
            slopes = derivative.on_rows(frame)
            value = values[position]

            if isinstance(value, Regressor):
                replaced = list(values)
                replaced[position] = _with_numbers(value, slopes)
                columns = self._columns_containing(position)
                total[:, columns] += design_means(self.design_info, replaced, groups)[:, columns]
            else:
                total[:, OFFSET_COLUMN] += groups.means(slopes[0])
        return total

    def _columns_containing(self, position: int) -> list[int]:
        """The columns of X whose product includes the variable at this position."""
        design_info = self.design_info
        containing: list[int] = []
        for product, columns in zip(
            design_info.products, design_info.product_columns(), strict=True
        ):
            if any(member == position for member, _ in product):
                containing.extend(columns)
        return containing


def _with_numbers(value: Regressor, numbers: Array) -> Regressor:
    """A regressor with these (c, n) numbers in place of its own. An i() keeps its dummies."""
    if value.info.indicators is not None:
        return value.with_multipliers(numbers[0])
    return Regressor(numbers.reshape(value.data.shape), value.info)
