"""An Ω with its parameters filled in: the whitening that it gives to any rows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hetreg.arrays import Array
from hetreg.design.design import Design
from hetreg.errors import HetregError, listing
from hetreg.estimators.fitted_rows import fitted_values, residuals
from hetreg.linalg.lstsq import LeastSquares
from hetreg.linalg.whitening import Decorrelation, Whitening
from hetreg.structures.correlation.base import BoundCorrelation
from hetreg.structures.variance.base import Variance, VarianceData

NO_PARAMS = np.zeros(0)


def variance_data(
    design: Design, ls: LeastSquares, resid: Array = NO_PARAMS, mean_square: float = 0.0
) -> VarianceData:
    return VarianceData(
        design.variance_matrix, design.rows, partial(fitted_values, ls, design), resid, mean_square
    )


@dataclass(frozen=True, eq=False)
class ParametricOmega:
    variance_model: Variance | None
    gamma: Array
    """The parameters of the variance model."""
    previous_fit: LeastSquares
    """The fit whose mean a variance model may depend on."""
    correlation: BoundCorrelation | None = None
    rho: Array = field(default_factory=NO_PARAMS.copy)
    """The parameters of the correlation structure."""

    def __call__(self, design: Design) -> Whitening:
        return Whitening(self.weights(design), self.decorrelation())

    def weights(self, design: Design) -> Array | None:
        if self.variance_model is None:
            return design.weights
        return self.precision(
            self.variance_model, variance_data(design, self.previous_fit), design.weights
        )

    def standardized(self, design: Design) -> Array:
        """The previous fit's residuals, scaled to equal variances of about 1."""
        weights = self.weights(design)
        resid = residuals(self.previous_fit, design) * (
            1.0 if weights is None else np.sqrt(weights)
        )
        return np.asarray(resid / np.abs(resid).mean())

    def precision(self, model: Variance, data: VarianceData, prior: Array | None) -> Array:
        """1 over the model's variances, times any weights that the user gave."""
        with np.errstate(all="ignore"):
            precision: Array = 1 / model.variance(self.gamma, data)
            if prior is not None:
                precision *= prior
        if not 0 < precision.min() <= precision.max() < np.inf:
            bad = ~((precision > 0) & (precision < np.inf))
            raise HetregError(
                f"{model.label} gives a variance that is zero, negative or infinite on "
                f"{data.rows.name(bad)}. Use a model that stays positive, such as ExpVariance or "
                "PowerVariance, on covariates of moderate size."
            )
        return precision

    def decorrelation(self) -> Decorrelation | None:
        if self.correlation is None:
            return None
        with self.refusing_singular():
            return self.correlation.decorrelation(self.rho)

    @contextmanager
    def refusing_singular(self) -> Iterator[None]:
        try:
            yield
        except np.linalg.LinAlgError:
            pairs = zip(self.correlation.names if self.correlation else (), self.rho, strict=True)
            found = listing([f"{name} = {value:.6g}" for name, value in pairs])
            raise HetregError(
                f"The correlation matrix is singular at {found}. Use a simpler structure, "
                "nugget=True for Spatial, or method='reml' in place of a moment estimate."
            ) from None


def correlation_of(weigh: object) -> BoundCorrelation | None:
    return weigh.correlation if isinstance(weigh, ParametricOmega) else None
