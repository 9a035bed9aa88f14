"""Intervals at new rows: for the mean x'β, and for a new response.

V is the covariance of the coefficients, and s² is the fit's estimate of σ². A new row with the
precision w has an error of variance σ²/w. That precision is the row's weight, divided by the
variance that any variance model gives it.
"""

from __future__ import annotations

from functools import partial
from numbers import Real
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.cautions import warn
from hetreg.checks import check_alpha, check_choice
from hetreg.covariance.covariance import Covariance
from hetreg.data.containers import snapshot
from hetreg.data.dataset import Dataset
from hetreg.data.rows import Rows
from hetreg.design.design import model_matrix, variance_matrix_from
from hetreg.design.selection import precision_weights
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import predicted_mean
from hetreg.estimators.parametric_omega import NO_PARAMS, ParametricOmega
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument
from hetreg.formula.roles import MatrixRole
from hetreg.formula.running import LearnedState
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.inference.coefficients import critical_t, estimates_with_intervals
from hetreg.inference.prediction import (
    Prediction,
    check_row_wise,
    design_info_for_new_rows,
    needs_weights,
    predict_rows,
)
from hetreg.options import PerRow, TableLike
from hetreg.structures.variance.base import VarianceData

IntervalKind: TypeAlias = Literal["confidence", "prediction"]


class _Intervals(NamedTuple):
    """The columns of the result. Each has one value for each new row."""

    fit: Array
    std_error: Array
    lower: Array
    upper: Array


def predict_interval(
    solution: Solution,
    covariance: Covariance,
    newdata: TableLike,
    kind: IntervalKind,
    alpha: float,
    weights: PerRow | float | None,
) -> pd.DataFrame:
    """An interval of level 1 − α for each row of `newdata`, NaN where an input is missing."""
    if solution.effects:
        raise HetregError(
            "predict_interval needs the variance of each absorbed effect, which is not estimated. "
            "Use predict, or enter the effects as factor()."
        )
    kind = check_choice(kind, "kind", get_args(IntervalKind))
    alpha = check_alpha(alpha)
    if kind == "confidence" and weights is not None:
        raise HetregError("weights= has no effect on a confidence interval. Use kind='prediction'.")

    table = snapshot(newdata, "newdata")
    design_info = design_info_for_new_rows(solution)
    rows = evaluation.complete_rows(design_info.terms.all_variables, table)

    columns = np.full((len(_Intervals._fields), table.n), np.nan)
    if rows.n > 0:
        prediction = predict_rows(design_info, solution.ls, rows)
        if kind == "confidence":
            intervals = _for_mean(solution, covariance, prediction, alpha)
        else:
            intervals = _for_new_response(solution, covariance, prediction, alpha, weights)
        columns[:, rows.indices] = intervals
    return pd.DataFrame(columns.T, index=table.index, columns=list(_Intervals._fields))


def _for_mean(
    solution: Solution, covariance: Covariance, prediction: Prediction, alpha: float
) -> _Intervals:
    """ŷ ± t·√(x'Vx), or the bootstrap's own kind of interval for the contrast x."""
    x = prediction.x.dense[:, solution.ls.kept]
    mean = estimates_with_intervals(
        covariance, prediction.values, x, alpha, offsets=prediction.offset
    )
    return _Intervals(prediction.values, mean.std_error, mean.conf_low, mean.conf_high)


def _for_new_response(
    solution: Solution,
    covariance: Covariance,
    prediction: Prediction,
    alpha: float,
    weights: PerRow | float | None,
) -> _Intervals:
    """ŷ ± √(t₁²·x'Vx + t₂²·s²/w), with the standard error √(x'Vx + s²/w).

    t₁ and t₂ are 1 − α/2 quantiles of Student's t. t₁ has the covariance's df, which may be few,
    and t₂ has the n − k df of s². When the two agree, this is the textbook interval.
    """
    noise_sd = np.sqrt(solution.scale / _precisions(solution, prediction, weights))
    _warn_if_variances_taken_as_equal(solution, covariance, weights)

    x = prediction.x.dense[:, solution.ls.kept]
    mean_std_error = covariance.std_errors(x)

    t_of_mean = critical_t(covariance.dfs(x), alpha)
    t_of_noise = critical_t(np.array([solution.ls.df_resid]), alpha)
    margin = np.hypot(t_of_mean * mean_std_error, t_of_noise * noise_sd)

    fit = prediction.values
    return _Intervals(fit, np.hypot(mean_std_error, noise_sd), fit - margin, fit + margin)


def _warn_if_variances_taken_as_equal(
    solution: Solution, covariance: Covariance, weights: PerRow | float | None
) -> None:
    """A robust covariance suggests that the user expects unequal variances."""
    has_weights = weights is not None or solution.source.spec.weights is not None
    if has_weights or solution.estimation.variance_label:
        return

    if covariance.is_robust:
        warn(
            "assumes-equal-variances",
            f"A prediction interval assumes equal variances: {covariance.name} corrects only the "
            "part that comes from the coefficients. If they differ, fit with variance= or "
            "weights=.",
        )


# The precision of a new row


class _Weights(NamedTuple):
    """How to compute the weights of new rows."""

    variable: Variable
    state: LearnedState
    """What an expression such as ``x / mean(x)`` learnt from the fitted data."""


def _precisions(
    solution: Solution, prediction: Prediction, weights_argument: PerRow | float | None
) -> Array:
    """w = σ²/Var(e) for each predicted row, and NaN where an input for it is missing."""
    table = prediction.rows.table
    weights = _weights_of_new_rows(solution, table, weights_argument)

    complete_rows = evaluation.complete_rows(_precision_inputs(solution, weights), table)
    has_inputs = np.isin(prediction.rows.indices, complete_rows.indices)
    precisions = np.full(prediction.rows.n, np.nan)
    if not has_inputs.any():
        return precisions

    positions = np.flatnonzero(has_inputs)
    rows = prediction.rows.subset(has_inputs)
    precisions[positions] = 1.0 if weights is None else _positive_weights(weights, rows)

    omega = solution.whitener
    if isinstance(omega, ParametricOmega) and omega.variance_model is not None:
        data = _variance_data(solution, omega, prediction, positions, rows)
        precisions[positions] = omega.precision(omega.variance_model, data, precisions[positions])
    return precisions


def _weights_of_new_rows(
    solution: Solution, table: Dataset, weights_argument: PerRow | float | None
) -> _Weights | None:
    """The weights that the user passed, or else the fit's own expression, if it has one."""
    if isinstance(weights_argument, Real):
        weights_argument = np.full(table.n, weights_argument)
    if weights_argument is not None:
        return _Weights(bind_argument(weights_argument, "weights", Scope(table)), state={})

    if needs_weights(solution):
        raise HetregError(
            "A prediction interval needs each new row's own variance. Pass weights=, on the scale "
            "of the fit's weights (for omega, 1 / its diagonal)."
        )
    variable = solution.source.spec.weights
    if variable is None:
        return None

    state: LearnedState = {}
    if solution.in_memory is not None:
        state = dict(solution.in_memory.design.weight_state)
    check_row_wise(solution, variable, state)
    return _Weights(variable, state)


def _precision_inputs(solution: Solution, weights: _Weights | None) -> list[Variable]:
    inputs = []
    if weights is not None:
        inputs.append(weights.variable)

    # A perfect fit leaves out its variance model, and then has the terms but no label.
    variance_terms = solution.source.spec.variance_terms
    if variance_terms is not None and solution.estimation.variance_label:
        inputs.extend(variance_terms.variables)
    return inputs


def _positive_weights(weights: _Weights, rows: Rows) -> Array:
    values = precision_weights(weights.variable, rows, weights.state)
    if not values.all():
        raise HetregError(
            f"The weights are 0 on new {rows.describe(values == 0)}, which means an infinite "
            "variance. Remove those rows."
        )
    return values


def _variance_data(
    solution: Solution, omega: ParametricOmega, prediction: Prediction, positions: Ints, rows: Rows
) -> VarianceData:
    """What the variance model reads on `rows`, which are at `positions` among the predicted."""
    spec = solution.source.spec
    matrices = {MatrixRole.REGRESSORS: prediction.x.take(positions)}
    if spec.variance_terms is not None:
        role = spec.variance_terms.role
        design_info = design_info_for_new_rows(solution, role)
        matrices[role] = model_matrix(design_info, design_info.evaluate(rows), rows)

    # A variance that depends on the mean was fitted to the mean of the step before the last.
    mean = predicted_mean(omega.previous_fit, prediction.x.columns, prediction.offset)
    get_mean = partial(np.take, mean, positions)
    return VarianceData(variance_matrix_from(spec, matrices, rows.n), rows, get_mean, NO_PARAMS)
