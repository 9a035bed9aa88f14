"""What the variance models share that are estimated by regressing e² or log e² on covariates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.design.design_info import INTERCEPT
from hetreg.errors import HetregError
from hetreg.linalg.blocks import RowBlocks
from hetreg.linalg.low_precision import LowPrecision
from hetreg.linalg.lstsq import solve
from hetreg.linalg.r_factor import RFactor, r_factor_of
from hetreg.structures.variance.base import (
    NOISY_WEIGHTS,
    ROWS_PER_PARAMETER,
    Variance,
    VarianceData,
)


class VarianceRegression(Variance):
    """Var(e) is z'δ, or exp(z'γ) where `logged`."""

    summaries_add: ClassVar[bool] = True

    def regressors(self, data: VarianceData) -> Array:
        """p×n."""
        return data.z.T

    def low_precision(self, data: VarianceData) -> Sequence[LowPrecision]:
        """Known only where the regressors are the covariates themselves."""
        as_they_are = self.names(data.names) is data.names
        return [*data.matrix.low_precision, {}] if as_they_are else ()

    def names(self, covariates: tuple[str, ...]) -> Sequence[str]:
        return covariates

    def has_intercept(self, data: VarianceData) -> bool:
        return self.names(data.names)[0] == INTERCEPT

    def summarise(self, data: VarianceData) -> RFactor:
        squares = log_squares(data.resid, data.mean_square) if self.is_log_linear else data.resid**2
        columns = RowBlocks.of([*self.regressors(data), squares], self.has_intercept(data))
        return r_factor_of(columns, self.low_precision(data))

    def conclude(self, summary: RFactor, names: tuple[str, ...]) -> Mapping[str, float]:
        found = solve(summary)
        if found.df_resid < 1:
            raise HetregError(
                f"{self.label} has as many parameters as there are rows ({found.n}). Use fewer "
                "covariates."
            )
        if found.k >= max(10, found.n / ROWS_PER_PARAMETER + 1):
            warn(
                "noisy-weights",
                f"{self.label} estimates {found.k:,} parameters from {found.n:,} rows. "
                f"{NOISY_WEIGHTS} Use fewer covariates, or OLS with vcov='HC3'.",
            )
        return dict(zip(self.names(names), found.expand(found.params), strict=True))

    def variance(self, params: Array, data: VarianceData) -> Array:
        # About one row, so that the rounding from a large offset in z is the same for all.
        z = self.regressors(data)
        index: Array = params @ (z - z[:, :1]) + params @ z[:, 0]
        return np.exp(index) if self.is_log_linear else index

    def log_gradient(self, params: Array, data: VarianceData) -> Array:
        z = self.regressors(data)
        return (z if self.is_log_linear else z / self.variance(params, data)).T

    def n_free_params(self, params: Mapping[str, float]) -> int:
        return int(np.isfinite([*params.values()]).sum()) - 1

    def rescale(self, params: Array, factor: float) -> Array:
        if self.is_log_linear:
            return np.append(params[0] + np.log(factor), params[1:])
        return params * factor


def log_squares(resid: Array, mean_square: Array | float) -> Array:
    """log e², with a floor for a residual that is 0 to rounding."""
    squares = np.square(resid)
    return np.asarray(np.log(np.maximum(squares, 1e-16 * mean_square, out=squares), out=squares))
