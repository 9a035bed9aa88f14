"""A variance model with its parameters filled in, which gives any row its variance v_i(γ)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.errors import HetregError
from hetreg.linalg.coefficients import FittedCoefficients
from hetreg.structures.variance.base import Variance, VarianceData


class VarianceFunction(NamedTuple):
    model: Variance
    gamma: Array
    """γ, the parameters of the model."""
    previous_fit: FittedCoefficients
    """The fit whose mean the model may depend on. It is that of the step before the last."""

    def precision(self, data: VarianceData, user_weights: Array | None) -> Array:
        """w_i / v_i(γ) on the rows of `data`. Each must be positive, and as a rule finite."""
        with np.errstate(all="ignore"):
            precision: Array = 1 / self.model.variance(self.gamma, data)
            if user_weights is not None:
                precision *= user_weights

        greatest = np.inf if self.model.may_be_zero else np.finfo(float).max
        if not 0 < precision.min() <= precision.max() <= greatest:  # a NaN fails this too
            is_valid = (precision > 0) & (precision <= greatest)
            raise HetregError(
                f"{self.model.label} gives a variance that is zero, negative or infinite on "
                f"{data.rows.describe(~is_valid)}. Use a model that stays positive, such as "
                "ExpVariance or PowerVariance, on covariates of moderate size."
            )
        return precision
