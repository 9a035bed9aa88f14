"""Predictions for new rows: ŷ = x'β, plus any offset and absorbed effects.

A new row x is made from the user's columns by the fit's `DesignInfo`, which holds what the formula
learnt from the fitted data, such as the levels of factors and the knots of splines.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Mask
from hetreg.cautions import warn
from hetreg.data.containers import snapshot
from hetreg.data.dataset import is_dask
from hetreg.data.rows import Rows
from hetreg.design.design_info import DesignInfo
from hetreg.errors import HetregError
from hetreg.estimators.fitted_model import FittedModel
from hetreg.estimators.fitted_rows import predicted_mean
from hetreg.formula import evaluation
from hetreg.formula.probes import not_row_wise_error
from hetreg.formula.roles import MatrixRole
from hetreg.formula.running import LearnedState
from hetreg.formula.variable import Variable
from hetreg.inference.blocked_matrix import BlockedMatrix
from hetreg.inference.levels import AbsorbedLevels, EffectsOnRows
from hetreg.linalg.coefficients import FittedCoefficients
from hetreg.options import TableLike


class Prediction(NamedTuple):
    """The predictions on new rows that have no missing input, and what they were made from."""

    rows: Rows
    x: BlockedMatrix
    values: Array


def predict(model: FittedModel, levels: AbsorbedLevels | None, newdata: TableLike) -> pd.Series:
    """ŷ for each row of `newdata`, NaN where an input is missing. On Dask the Series is lazy."""
    design_info = design_info_for_new_rows(model)

    # Dask sends this function to its workers, so it holds none of the fitted rows.
    predict_table = partial(_predict_in_memory, design_info, model.ls, levels)
    if not is_dask(newdata):
        return predict_table(newdata)

    from hetreg.distributed.lazy import map_partitions

    return map_partitions(newdata, prediction_inputs(design_info), predict_table, "fit")


def _predict_in_memory(
    design_info: DesignInfo,
    ls: FittedCoefficients,
    levels: AbsorbedLevels | None,
    newdata: TableLike,
) -> pd.Series:
    table = snapshot(newdata, "newdata")
    rows = evaluation.complete_rows(prediction_inputs(design_info), table)

    effects = None
    if levels is not None and rows.n > 0:
        effects = levels.on_new_rows(rows)
        rows = effects.rows

    values = np.full(table.n, np.nan)
    if rows.n > 0:
        values[rows.indices] = predict_rows(design_info, ls, rows, effects).values
    return pd.Series(values, index=table.index, name="fit")


def predict_rows(
    design_info: DesignInfo,
    ls: FittedCoefficients,
    rows: Rows,
    effects: EffectsOnRows | None = None,
) -> Prediction:
    """ŷ = x'β + offset + any absorbed `effects`, on new rows that have every input."""
    x = BlockedMatrix.on_rows(design_info, rows)
    values = np.empty(rows.n)
    is_not_estimable = np.zeros(rows.n, dtype=bool)

    for block, matrix in x.blocks():
        with np.errstate(all="ignore"):
            values[block] = predicted_mean(ls, matrix.columns, x.offset(block))
            if effects is not None:
                values[block] += effects.values[block]
            if ls.k < ls.n_columns:
                is_not_estimable[block] = _is_not_estimable(ls, matrix.dense, effects, block)

    overflows = ~np.isfinite(values)
    if overflows.any():
        raise HetregError(f"The prediction overflows on new {rows.describe(overflows)}.")

    if is_not_estimable.any():
        warn(
            "not-estimable",
            f"The fit dropped collinear columns, and new {rows.describe(is_not_estimable)} break "
            "that collinearity. Their predictions depend on which column was dropped.",
        )
    return Prediction(rows, x, values)


def _is_not_estimable(
    ls: FittedCoefficients, x: Array, effects: EffectsOnRows | None, block: slice
) -> Mask:
    """Which new rows x, a block of them all, break a dependence that held among fitted columns."""
    # The sizes of the numbers that go into each entry bound its rounding error.
    if effects is None:
        return ls.breaks_collinearity(x, np.abs(x))
    return ls.breaks_collinearity(x, np.abs(x) + effects.magnitudes, effects.collinear_parts[block])


# What new rows must supply


def design_info_for_new_rows(
    model: FittedModel, role: MatrixRole = MatrixRole.REGRESSORS
) -> DesignInfo:
    """How to make a matrix for new rows. It refuses a term that fails `check_row_wise`."""
    model.check_functions()

    design_info = model.source.design_infos[role]
    for variable, state in zip(design_info.terms.all_variables, design_info.states, strict=True):
        check_row_wise(model, variable, state)
    return design_info


def check_row_wise(model: FittedModel, variable: Variable, state: LearnedState) -> None:
    """Refuse a variable whose value on one row depends on the other rows, as a rank does."""
    if not model.is_row_wise(variable, state):
        raise not_row_wise_error(variable)


def prediction_inputs(design_info: DesignInfo) -> list[Variable]:
    """The variables that a prediction reads: regressors, offsets and absorbed effects."""
    return [*design_info.terms.all_variables, *design_info.terms.effect_variables]


def needs_weights(model: FittedModel) -> bool:
    """Whether the user must give the weights of new rows, as they do not follow from columns."""
    if model.estimation.omega_is_supplied:
        return True

    weights = model.source.spec.precision_weights
    return weights is not None and not weights.reads_only_columns
