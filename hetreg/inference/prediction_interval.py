"""Intervals at new rows: for the mean x'β, and for a new response.

V is the covariance of the coefficients, and s² is σ² if that is known, or else its estimate. A new
row with the precision w has an error of variance σ²/w. That precision is the row's weight, divided
by the variance that any variance model gives it. Where either is made from the response, the fitted
value stands for that; see `fitted_response.py`. A count is no precision: after `Frequency` weights,
a new row is one observation of weight 1.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from numbers import Real
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints, Mask
from hetreg.cautions import warn
from hetreg.checks import check_alpha, check_choice
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.knapp_hartung import noise_df
from hetreg.data.containers import snapshot
from hetreg.data.rows import Rows
from hetreg.design.design_info import DesignInfo
from hetreg.errors import HetregError
from hetreg.estimators.fitted_model import FittedModel
from hetreg.estimators.fitted_rows import predicted_mean
from hetreg.estimators.parametric_omega import NO_PARAMS
from hetreg.estimators.variance_function import VarianceFunction
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument
from hetreg.formula.running import LearnedState
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.inference.blocked_matrix import BlockedMatrix, row_blocks
from hetreg.inference.coefficients import critical_t, estimates_with_intervals
from hetreg.inference.fitted_response import rows_at_fitted_outcome
from hetreg.inference.new_known_variances import check_new_known_variances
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
    model: FittedModel,
    covariance: Covariance,
    newdata: TableLike,
    kind: IntervalKind,
    alpha: float,
    weights: PerRow | float | None,
) -> pd.DataFrame:
    """An interval of level 1 − α for each row of `newdata`, NaN where an input is missing."""
    if model.effects:
        raise HetregError(
            "predict_interval needs the variance of each absorbed effect, which is not estimated. "
            "Use predict, or enter the effects as factor()."
        )
    kind = check_choice(kind, "kind", get_args(IntervalKind))
    alpha = check_alpha(alpha)
    if kind == "confidence" and weights is not None:
        raise HetregError("weights= has no effect on a confidence interval. Use kind='prediction'.")

    table = snapshot(newdata, "newdata")
    if kind == "prediction":
        model.weighting.require_variance_model(
            needed_by="A prediction interval", way_out="Use kind='confidence', for the mean."
        )
        check_new_known_variances(model, table, weights)

    design_info = design_info_for_new_rows(model)
    rows = evaluation.complete_rows(design_info.terms.all_variables, table)

    columns = np.full((len(_Intervals._fields), table.n), np.nan)
    if rows.n > 0:
        prediction = predict_rows(design_info, model.ls, rows)
        if kind == "confidence":
            intervals = _for_mean(model, covariance, prediction, alpha)
        else:
            intervals = _for_new_response(model, covariance, prediction, alpha, weights)
        columns[:, rows.indices] = intervals
    return pd.DataFrame(columns.T, index=table.index, columns=list(_Intervals._fields))


def _for_mean(
    model: FittedModel, covariance: Covariance, prediction: Prediction, alpha: float
) -> _Intervals:
    """ŷ ± t·√(x'Vx), or the bootstrap's own kind of interval for the contrast x."""
    std_error, lower, upper = np.empty((3, prediction.rows.n))
    for block, matrix in prediction.x.blocks():
        x = matrix.select_columns(model.ls.kept).dense
        mean = estimates_with_intervals(
            covariance, prediction.values[block], x, alpha, offsets=prediction.x.offset(block)
        )
        std_error[block], lower[block], upper[block] = mean.std_error, mean.conf_low, mean.conf_high
    return _Intervals(prediction.values, std_error, lower, upper)


def _for_new_response(
    model: FittedModel,
    covariance: Covariance,
    prediction: Prediction,
    alpha: float,
    weights: PerRow | float | None,
) -> _Intervals:
    """ŷ ± √(t₁²·x'Vx + t₂²·s²/w), with the standard error √(x'Vx + s²/w).

    t₁ and t₂ are 1 − α/2 quantiles of Student's t. t₁ has the covariance's df, which may be few,
    and t₂ has the df of s²: n − k, or infinitely many if σ² is known. When the two agree, this is
    the textbook interval.
    """
    noise_sd = np.sqrt(model.scale / _precisions(model, prediction, weights))
    if weights is None:
        warn_if_variances_taken_as_equal(model, covariance, "A prediction interval")

    mean = error_of_mean(model, covariance, prediction, alpha)
    margin = np.hypot(mean.margin, t_of_noise(model, covariance, alpha) * noise_sd)

    fit = prediction.values
    return _Intervals(fit, np.hypot(mean.std_error, noise_sd), fit - margin, fit + margin)


class ErrorOfMean(NamedTuple):
    """How well ŷ is known on each of some new rows."""

    std_error: Array
    """√(x'Vx)."""
    margin: Array
    """That times the 1 − α/2 quantile of t, on the df that the covariance gives the contrast x."""


def error_of_mean(
    model: FittedModel, covariance: Covariance, prediction: Prediction, alpha: float
) -> ErrorOfMean:
    """The part of a prediction interval that comes from the coefficients."""
    std_error, df = np.empty((2, prediction.rows.n))
    for block, matrix in prediction.x.blocks():
        x = matrix.select_columns(model.ls.kept).dense
        std_error[block] = covariance.std_errors(x)
        df[block] = covariance.dfs(x)
    return ErrorOfMean(std_error, critical_t(df, alpha) * std_error)


def t_of_noise(model: FittedModel, covariance: Covariance, alpha: float) -> float:
    """The 1 − α/2 quantile of t on the df of a new row's variance, which as a rule are s²'s."""
    return float(critical_t(np.array([noise_df(model, covariance)]), alpha)[0])


def warn_if_variances_taken_as_equal(model: FittedModel, covariance: Covariance, what: str) -> None:
    """A robust covariance suggests that the user expects unequal variances."""
    if model.source.spec.precision_weights is not None or model.estimation.variance_label:
        return

    if covariance.is_robust:
        warn(
            "assumes-equal-variances",
            f"{what} assumes equal variances: {covariance.name} corrects only the part that comes "
            "from the coefficients. If they differ, fit with variance= or weights=.",
        )


# The precision of a new row


def _precisions(
    model: FittedModel, prediction: Prediction, weights_argument: PerRow | float | None
) -> Array:
    """w = σ²/Var(e) for each predicted row, and NaN where an input for it is missing."""
    if weights_argument is None:
        weights = _weights_from_fit(model, prediction)
    else:
        weights = _weights_from_argument(weights_argument, prediction.rows)

    if model.variance_function is None:
        return weights
    return _over_variances(weights, model, model.variance_function, prediction)


def _weights_from_argument(weights_argument: PerRow | float, rows: Rows) -> Array:
    """The weights that the user passed, which read the new table just as it is."""
    if isinstance(weights_argument, Real):
        weights_argument = np.full(rows.table.n, weights_argument)
    variable = bind_argument(weights_argument, "weights", Scope(rows.table))
    return _positive_weights(variable, {}, rows)


def _weights_from_fit(model: FittedModel, prediction: Prediction) -> Array:
    """The fit's own expression for the weights on the new rows, or 1 if it has none."""
    if needs_weights(model):
        raise HetregError(
            "A prediction interval needs each new row's own variance. Pass weights=, on the scale "
            "of the fit's weights (for omega, 1 / its diagonal)."
        )
    variable = model.source.spec.precision_weights
    if variable is None:
        return np.ones(prediction.rows.n)

    state = weight_state(model, variable)
    with rows_at_fitted_outcome(model, prediction, [variable]) as rows:
        return _positive_weights(variable, state, rows)


def weight_state(model: FittedModel, weights: Variable) -> LearnedState:
    """What the fit's weights, such as x / mean(x), learnt from its rows, for use on new ones."""
    state = model.learned_state(weights)
    check_row_wise(model, weights, state)
    return state


def _positive_weights(variable: Variable, state: LearnedState, rows: Rows) -> Array:
    """The weights on these rows, and NaN where an input is missing."""
    weights = np.full(rows.n, np.nan)
    has_inputs = _has_inputs([variable], rows)
    if has_inputs.any():
        complete = rows.subset(has_inputs)
        weights[has_inputs] = evaluation.numbers_or_infinities(variable, complete, state)

    if (weights < 0).any():
        raise HetregError(
            f"The {variable.title} are negative on {rows.describe(weights < 0)}. A new row's "
            "weight is its precision, proportional to 1 / variance, and must be above 0."
        )
    if not weights.all():
        raise HetregError(
            f"The weights are 0 on new {rows.describe(weights == 0)}, which means an infinite "
            "variance. Remove those rows."
        )
    if np.isinf(weights).any():
        raise HetregError(
            f"The {variable.title} are infinite on new {rows.describe(np.isinf(weights))}, which "
            "means a variance of 0. For a row with no error of its own, use kind='confidence'."
        )
    return weights


def _over_variances(
    weights: Array,
    model: FittedModel,
    variance: VarianceFunction,
    prediction: Prediction,
) -> Array:
    """The weights over the variance that the model gives each row; NaN where it lacks an input."""
    terms = model.source.spec.variance_terms
    variables = () if terms is None else terms.variables
    precisions = np.full(prediction.rows.n, np.nan)

    with rows_at_fitted_outcome(model, prediction, variables) as rows:
        positions = np.flatnonzero(_has_inputs(variables, rows) & ~np.isnan(weights))
        if len(positions) == 0:
            return precisions

        z_info = variance_design_info(model)
        for at, data in variance_data_in_blocks(variance, z_info, prediction, rows, positions):
            precisions[at] = variance.precision(data, weights[at])
    return precisions


def variance_design_info(model: FittedModel) -> DesignInfo | None:
    """How to make the variance model's covariates on new rows. None if it has none of its own."""
    terms = model.source.spec.variance_terms
    return None if terms is None else design_info_for_new_rows(model, terms.role)


def variance_data_in_blocks(
    variance: VarianceFunction,
    z_info: DesignInfo | None,
    prediction: Prediction,
    rows: Rows,
    positions: Ints,
) -> Iterator[tuple[Ints, VarianceData]]:
    """Each block of `positions` among the predicted rows, with what the variance model sees there.

    `rows` are the predicted rows as the model's covariates are to read them.
    """
    rows = rows.subset(positions)
    n_columns = prediction.x.n_columns
    covariates = None
    if z_info is not None:
        covariates = BlockedMatrix.on_rows(z_info, rows)
        n_columns += covariates.n_columns

    for block in row_blocks(rows.n, n_columns):
        at = positions[block]
        x = prediction.x.take(at)
        z = x.with_intercept(len(at)) if covariates is None else covariates.take(block)

        offset = prediction.x.offset(at)
        get_mean = partial(predicted_mean, variance.previous_fit, x.columns, offset)
        yield at, VarianceData(z, rows.subset(block), get_mean, NO_PARAMS)


def _has_inputs(variables: Sequence[Variable], rows: Rows) -> Mask:
    """For each of these rows, whether every input of the variables is present."""
    is_missing = np.zeros(rows.table.n, dtype=bool)
    for missing in evaluation.missing_rows_by_input(variables, rows.table).values():
        is_missing |= missing
    return ~is_missing[rows.indices]
