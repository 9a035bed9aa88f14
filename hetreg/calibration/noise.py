"""σ²(x), the variance of one reading, as a prediction interval has it.

σ²(x) = s²·v(x)/w(x), for the fit's weights w and its variance model v. Either may be absent. If one
is made from the response, ŷ(x) stands for that.

A search passes over every x, so this gives a limit where `predict_interval` would refuse the row:
a variance of 0 under 1/x² at x = 0, an infinite one for a weight of 0, and NaN for a negative one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hetreg.arrays import Array
from hetreg.calibration.runs import TabulatedCurve
from hetreg.calibration.tabulation import where_defined
from hetreg.data.column import Column
from hetreg.data.rows import Rows
from hetreg.design.design_info import DesignInfo
from hetreg.errors import HetregError
from hetreg.estimators.fitted_model import FittedModel
from hetreg.estimators.variance_function import VarianceFunction
from hetreg.formula import evaluation
from hetreg.formula.running import LearnedState
from hetreg.formula.variable import Variable
from hetreg.inference.fitted_response import FittedOutcome, outcome_read_by
from hetreg.inference.prediction import Prediction
from hetreg.inference.prediction_interval import (
    variance_data_in_blocks,
    variance_design_info,
    weight_state,
)


@dataclass(frozen=True, eq=False)
class Noise:
    """What the variance of a new row is made from."""

    scale: float
    """s²."""
    weights: Variable | None
    weight_state: LearnedState
    variance: VarianceFunction | None
    """Any variance model, with its parameters."""
    z_info: DesignInfo | None
    """How that model's own covariates are made."""
    outcome: FittedOutcome | None
    """What stands for the response, if the weights or those covariates read it."""
    untransform: Callable[[Array], Array] | None
    """A quicker way from ŷ to that outcome, if there is one."""

    @classmethod
    def of(cls, model: FittedModel) -> Noise:
        weights = model.source.spec.precision_weights
        outcome = _fitted_outcome(model)
        return cls(
            scale=model.scale,
            weights=weights,
            weight_state={} if weights is None else weight_state(model, weights),
            variance=model.variance_function,
            z_info=variance_design_info(model),
            outcome=outcome,
            untransform=None if outcome is None else _tabulated_inverse(outcome),
        )

    def sd(self, prediction: Prediction) -> Array:
        """(n,): σ on each predicted row, from 0 to infinity, or NaN where it is not defined."""
        rows = prediction.rows
        is_known = np.ones(rows.n, dtype=bool)
        if self.outcome is not None:
            if self.untransform is None:
                outcomes = self.outcome.solve(prediction)
            else:
                outcomes = self.untransform(prediction.values)
            is_known = ~np.isnan(outcomes)
            rows = self.outcome.put_into(rows, outcomes)

        variances = np.where(is_known, 1.0, np.nan)
        if self.variance is not None and is_known.any():
            positions = np.flatnonzero(is_known)
            blocks = variance_data_in_blocks(
                self.variance, self.z_info, prediction, rows, positions
            )
            for at, data in blocks:
                variances[at] = self.variance.model.variance(self.variance.gamma, data)

        return np.asarray(np.sqrt(self.scale) * np.sqrt(variances) / np.sqrt(self._weights(rows)))

    def _weights(self, rows: Rows) -> Array:
        if self.weights is None:
            return np.ones(rows.n)

        result = evaluation.evaluate_unchecked(self.weights, rows, dict(self.weight_state))
        return result.numbers if isinstance(result, Column) else np.ravel(result.data)


def _fitted_outcome(model: FittedModel) -> FittedOutcome | None:
    readers = model.source.spec.noise_variables
    name = outcome_read_by(model.source.spec, readers)
    if name is None:
        return None

    try:
        return FittedOutcome.of(model, name, readers)
    except HetregError as error:
        raise HetregError(
            f"A reading's variance needs {name}, and takes it from the fitted value. {error} "
            "Otherwise, fit with variance=PowerVariance(), which follows the fitted mean."
        ) from None


def _tabulated_inverse(outcome: FittedOutcome) -> Callable[[Array], Array] | None:
    """The inverse of a left side f(y) that reads y alone, such as log(y). None for any other.

    It gives what `FittedOutcome.solve` does. That evaluates f about a hundred times for each call,
    and a search makes dozens of calls, so here f is tabulated once.
    """
    if outcome.fitted_range is None or set(outcome.response.column_names) != {outcome.name}:
        return None

    low, high = fitted_range = outcome.fitted_range

    def f(y: Array) -> Array:
        transform = partial(outcome.transform, known_columns={})
        values = where_defined(transform, y, fitted_range, shape=())
        return np.where(np.isinf(values), np.nan, values)  # as 1/y is at 0

    for run in TabulatedCurve.of(f, fitted_range).runs(-np.inf, np.inf):
        if run.x.min() <= low and high <= run.x.max():
            return run.solve
    return None
