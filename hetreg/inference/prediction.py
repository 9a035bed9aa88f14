"""Predictions for new rows, and their intervals."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.checks import check_alpha, check_choice
from hetreg.covariance.core import Covariance
from hetreg.data.containers import snapshot
from hetreg.data.dataset import Dataset
from hetreg.data.rows import Rows
from hetreg.design.design import ModelMatrix, model_matrix, variance_matrix_from
from hetreg.design.design_info import DesignInfo
from hetreg.design.model_spec import precision_weights
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import predicted_mean
from hetreg.estimators.parametric_omega import NO_PARAMS, ParametricOmega
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument
from hetreg.formula.probes import require_row_wise
from hetreg.formula.roles import MatrixRole
from hetreg.formula.running import State
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.inference.coefficients import critical_t, estimates
from hetreg.inference.levels import Levels
from hetreg.linalg.lstsq import LeastSquares
from hetreg.structures.variance.base import VarianceData


def design_info_for_new_rows(
    solution: Solution, role: MatrixRole = MatrixRole.REGRESSORS
) -> DesignInfo:
    """The recipe for new rows, unless a term's value for one row depends on the others."""
    recipe = solution.source.design_infos[role]
    for variable, state in zip(recipe.terms.all_variables, recipe.states, strict=True):
        _check_row_wise(solution, variable, state)
    return recipe


def _check_row_wise(solution: Solution, variable: Variable, state: State) -> None:
    # Dask refused such terms when it fitted.
    if solution.in_memory:
        require_row_wise(variable, solution.in_memory.design.rows, state)


def prediction_inputs(recipe: DesignInfo) -> list[Variable]:
    return [*recipe.terms.all_variables, *recipe.terms.effect_variables]


def predict(
    recipe: DesignInfo, ls: LeastSquares, levels: Levels | None, newdata: object
) -> pd.Series:
    table = snapshot(newdata, "newdata")
    rows = evaluation.complete_rows(prediction_inputs(recipe), table)
    values, of_effects = np.full(table.n, np.nan), None
    if levels and rows.n:
        rows, of_effects = levels.on_new_rows(rows)
    if rows.n:
        values[rows.indices] = _new_rows(recipe, ls, rows, of_effects)[2]
    return pd.Series(values, index=table.index, name="fit")


def _new_rows(
    recipe: DesignInfo, ls: LeastSquares, rows: Rows, of_effects: Array | None = None
) -> tuple[ModelMatrix, Array | None, Array]:
    """X, the offset and the prediction. `of_effects` is the effects' part of ``[X | y]``."""
    evaluated = recipe.evaluate(rows)
    x = model_matrix(recipe, evaluated, rows)
    with np.errstate(all="ignore"):
        values = predicted_mean(ls, x.columns, evaluated.offset)
        values = values if of_effects is None else values + of_effects @ ls.to_residual
    if not np.isfinite(values).all():
        raise HetregError(f"The prediction overflows on new {rows.name(~np.isfinite(values))}.")
    if ls.k < ls.n_columns:
        net, gross = x.dense, np.abs(x.dense)
        if of_effects is not None and ls.absorbed:
            typical = np.abs(ls.absorbed.levels[:, :-1]).mean(axis=0)
            net, gross = net - of_effects[:, :-1], gross + typical
        if (off := ls.breaks_collinearity(net, gross)).any():
            warn(
                "not-estimable",
                f"The fit dropped collinear columns, and new {rows.name(off)} break that "
                "collinearity. Their predictions depend on which column was dropped.",
            )
    return x, evaluated.offset, values


def predict_interval(
    solution: Solution,
    covariance: Covariance,
    newdata: object,
    kind: str,
    alpha: float,
    weights: object,
) -> pd.DataFrame:
    if solution.effects:
        raise HetregError(
            "predict_interval needs the variance of each absorbed effect, which is not estimated. "
            "Use predict, or enter the effects as factor()."
        )
    kind, alpha = check_choice(kind, "kind", ["confidence", "prediction"]), check_alpha(alpha)
    if kind == "confidence" and weights is not None:
        raise HetregError("weights= has no effect on a confidence interval. Use kind='prediction'.")
    table, recipe, ls = (
        snapshot(newdata, "newdata"),
        design_info_for_new_rows(solution),
        solution.ls,
    )
    rows = evaluation.complete_rows(recipe.terms.all_variables, table)
    out = np.full((4, table.n), np.nan)
    if rows.n:
        x, offset, fit = _new_rows(recipe, ls, rows)
        contrasts = x.dense[:, ls.kept]
        if kind == "confidence":
            found = estimates(covariance, fit, contrasts, alpha, offsets=offset)
            errors, low, high = found.std_error, found.conf_low, found.conf_high
        else:
            noise = np.sqrt(solution.scale / _precision(solution, rows, x, offset, weights))
            _check_equal_variances(solution, covariance, weights)
            of_mean = covariance.std_errors(contrasts)
            # s² has n − k df, however few the covariance of the mean may have.
            margin = np.hypot(
                critical_t(covariance.dfs(contrasts), alpha) * of_mean,
                critical_t(np.array([ls.df_resid]), alpha) * noise,
            )
            errors = np.hypot(of_mean, noise)
            low, high = fit - margin, fit + margin
        out[:, rows.indices] = fit, errors, low, high
    return pd.DataFrame(out.T, table.index, ["fit", "std_error", "lower", "upper"])


def _check_equal_variances(solution: Solution, covariance: Covariance, weights: object) -> None:
    structure = solution.estimation
    modelled = solution.source.spec.weights or structure.variance_label or weights is not None
    if covariance.is_robust and not modelled:
        warn(
            "assumes-equal-variances",
            f"A prediction interval assumes equal variances: {covariance.name} corrects only the "
            "part that comes from the coefficients. If they differ, fit with variance= or weights=.",
        )


def _precision(
    solution: Solution, rows: Rows, x: ModelMatrix, offset: Array | None, weights: object
) -> Array:
    """σ² over each new row's own variance; NaN where an input for it is missing."""
    plan, weighting = solution.source.spec, solution.whitener
    prior, state = _prior_weights(solution, rows.table, weights)
    spread = plan.variance_terms if solution.estimation.variance_label else None
    needed: Sequence[Variable] = [
        *([prior] if prior else []),
        *(spread.variables if spread else ()),
    ]
    known = np.isin(rows.indices, evaluation.complete_rows(needed, rows.table).indices)
    precision = np.where(known, 1.0, np.nan)
    if not known.any():
        return precision
    at, rows = np.flatnonzero(known), rows.subset(known)
    if prior:
        precision[at] = precision_weights(prior, rows, state)
        if not precision.all():
            raise HetregError(
                f"The weights are 0 on new {rows.name(precision[at] == 0)}, which means an "
                "infinite variance. Remove those rows."
            )
    if isinstance(weighting, ParametricOmega) and weighting.variance_model:
        matrices = {MatrixRole.REGRESSORS: x.take(at)}
        if spread:
            recipe = design_info_for_new_rows(solution, spread.role)
            matrices[spread.role] = model_matrix(recipe, recipe.evaluate(rows), rows)
        fitted = partial(np.take, predicted_mean(weighting.previous_fit, x.columns, offset), at)
        data = VarianceData(variance_matrix_from(plan, matrices, rows.n), rows, fitted, NO_PARAMS)
        precision[at] = weighting.precision(weighting.variance_model, data, precision[at])
    return precision


def needs_weights(solution: Solution) -> bool:
    """Whether the fit cannot work out the weights of new rows from their columns."""
    own = solution.source.spec.weights
    return (own is not None and not own.from_columns) or solution.estimation.omega_is_supplied


def _prior_weights(
    solution: Solution, table: Dataset, given: object
) -> tuple[Variable | None, State]:
    if given is not None:
        values = np.full(table.n, given) if isinstance(given, Real) else given
        return bind_argument(values, "weights", Scope(table)), {}
    own = solution.source.spec.weights
    if needs_weights(solution):
        raise HetregError(
            "A prediction interval needs each new row's own variance. Pass weights=, on the scale "
            "of the fit's weights (for omega, 1 / its diagonal)."
        )
    state = dict(solution.in_memory.design.weight_state) if solution.in_memory else {}
    if own is not None:
        _check_row_wise(solution, own, state)
    return own, state
