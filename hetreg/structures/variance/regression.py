"""The variance models that are estimated by a regression of the squared residuals.

Each has p regressors z, which are its covariates or functions of them, and takes one of two forms:

    linear:        v_i = z_i'γ,         with γ from the least squares of e² on z;
    log-linear:    v_i = exp(z_i'γ),    with γ from the least squares of log e² on z.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.design.design_info import INTERCEPT
from hetreg.errors import HetregError
from hetreg.limits import check_copies
from hetreg.linalg.blocks import RowBlocks
from hetreg.linalg.low_precision import LowPrecision
from hetreg.linalg.lstsq import solve_least_squares
from hetreg.linalg.r_factor import RFactor, r_factor_of
from hetreg.structures.variance.base import (
    NOISY_WEIGHTS_MESSAGE,
    ROWS_PER_PARAMETER,
    Variance,
    VarianceData,
    count_identified,
)

# Before its log is taken, e² is raised to this share of the mean square. A residual that is 0 to
# rounding would otherwise dominate the regression. A share keeps the floor free of the units of y.
_SQUARE_FLOOR = 1e-16
_LEAST_POSITIVE = math.ulp(0.0)

# A model with fewer parameters than this is too small to warn of, however few the rows.
_FEWEST_PARAMS_TO_WARN_OF = 10


class VarianceRegression(Variance):
    """Var(e) ∝ z'γ, or exp(z'γ) where `is_log_linear`."""

    summaries_add: ClassVar[bool] = True
    transforms_covariates: ClassVar[bool] = False
    """Whether the regressors z are functions of the covariates, and not those themselves."""

    def regressors(self, data: VarianceData) -> Array:
        """z, as (p, n). A log-linear model that has a scale has its intercept first."""
        # `variance` holds a shifted copy beside z.
        check_copies(2, data.rows.n, len(data.names), self.label)
        return data.z.T

    def param_names(self, covariates: tuple[str, ...]) -> Sequence[str]:
        """The names of the regressors, from those of the covariates."""
        return covariates

    # The variance function

    def variance(self, params: Array, data: VarianceData) -> Array:
        """z_i'γ, or exp(z_i'γ), for each row."""
        z = self.regressors(data)

        # z_i'γ is taken as (z_i − z_1)'γ + z_1'γ, so that a large offset in z causes the same
        # rounding error in every row.
        index: Array = params @ (z - z[:, :1]) + params @ z[:, 0]
        return np.exp(index) if self.is_log_linear else index

    def rescale(self, params: Array, factor: float) -> Array:
        """The parameters that give `factor` times the variances."""
        if self.is_log_linear:
            return np.append(params[0] + np.log(factor), params[1:])
        return params * factor

    def n_free_params(self, params: Mapping[str, float]) -> int:
        """How many parameters were estimated, less the one that only sets the scale."""
        return count_identified(params) - 1

    def log_gradient(self, params: Array, data: VarianceData) -> Array:
        """∂ log v_i / ∂γ, as (n, p). It is z_i if log-linear, and z_i / v_i if linear."""
        z = self.regressors(data)
        if self.is_log_linear:
            return z.T
        return np.asarray((z / self.variance(params, data)).T)

    # The moment estimate

    def summarise(self, data: VarianceData) -> RFactor:
        """The R factor of [z | e²] or [z | log e²], which is all that least squares needs."""
        if self.is_log_linear:
            response = log_squares(data.resid, data.mean_square)
        else:
            response = data.resid**2
        return r_factor_of(self.regression_columns(data, response), self.low_precision(data))

    def regression_columns(self, data: VarianceData, response: Array) -> RowBlocks:
        """[z | response], which is centred if z has an intercept."""
        has_intercept = self.param_names(data.names)[0] == INTERCEPT
        return RowBlocks.of([*self.regressors(data), response], has_intercept)

    def low_precision(self, data: VarianceData) -> Sequence[LowPrecision]:
        """The rounding in each column of [z | response] that comes from single-precision inputs.

        It is known only where the regressors are the covariates themselves.
        """
        if self.transforms_covariates:
            return ()
        of_response: LowPrecision = {}
        return [*data.matrix.low_precision, of_response]

    def params_from_summary(self, summary: RFactor, names: tuple[str, ...]) -> Mapping[str, float]:
        """The coefficients of the regression, with NaN for a regressor that is collinear."""
        ls = solve_least_squares(summary)
        if ls.df_resid < 1:
            raise HetregError(
                f"{self.label} has as many parameters as there are rows ({ls.n}). Use fewer "
                "covariates."
            )

        # One parameter only sets the scale, which adds no noise to the weights.
        if ls.k >= _FEWEST_PARAMS_TO_WARN_OF and ls.k >= ls.n / ROWS_PER_PARAMETER + 1:
            warn(
                "noisy-weights",
                f"{self.label} estimates {ls.k:,} parameters from {ls.n:,} rows. "
                f"{NOISY_WEIGHTS_MESSAGE} Use fewer covariates, or OLS with vcov='HC3'.",
            )
        return dict(zip(self.param_names(names), ls.expand(ls.params), strict=True))


def log_squares(resid: Array, mean_square: Array | float) -> Array:
    """log e², with a floor in proportion to `mean_square` for a residual that is 0 to rounding."""
    # In place, since a batch of replicates has many residuals.
    squares = np.square(resid)
    floor = np.maximum(_SQUARE_FLOOR * mean_square, _LEAST_POSITIVE)  # a perfect fit's is 0
    np.maximum(squares, floor, out=squares)
    return np.asarray(np.log(squares, out=squares))
