"""An Ω with its parameters filled in, and the whitening that it gives to any rows.

    Ω = D^½·C(ρ)·D^½,    D = diag(v_i(γ) / w_i)

v is the variance model, with parameters γ. C is the correlation matrix, with parameters ρ. The w
are the weights that the user gave. Any of the three may be absent.
"""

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
from hetreg.estimators.variance_function import VarianceFunction
from hetreg.linalg.lstsq import LeastSquares
from hetreg.linalg.whitening import Decorrelation, Whitening
from hetreg.structures.correlation.base import BoundCorrelation
from hetreg.structures.variance.base import Variance, VarianceData

NO_PARAMS = np.zeros(0)


@dataclass(frozen=True, eq=False)
class ParametricOmega:
    """Ω at one value of (γ, ρ). Called on some rows, it gives their whitening."""

    variance_model: Variance | None
    gamma: Array
    """γ, the parameters of the variance model."""
    previous_fit: LeastSquares
    """The fit whose mean a variance model may depend on."""
    correlation: BoundCorrelation | None = None
    rho: Array = field(default_factory=NO_PARAMS.copy)
    """ρ, the parameters of the correlation structure."""

    def __call__(self, design: Design) -> Whitening:
        return Whitening(self.weights(design), self.decorrelation())

    def weights(self, design: Design) -> Array | None:
        """w_i / v_i(γ), which is 1 over the diagonal of Ω. None means that all are 1."""
        if self.variance_function is None:
            return design.weights
        data = variance_data(design, self.previous_fit)
        return self.variance_function.precision(data, design.weights)

    @property
    def variance_function(self) -> VarianceFunction | None:
        if self.variance_model is None:
            return None
        return VarianceFunction(self.variance_model, self.gamma, self.previous_fit)

    def standardized_resid(self, design: Design) -> Array:
        """e_i/√D_ii for the previous fit's residuals e, scaled to a mean absolute value of 1.

        They have equal variances and the correlation C, so ρ can be estimated from them.
        """
        weights = self.weights(design)
        resid = residuals(self.previous_fit, design)
        if weights is not None:
            resid = resid * np.sqrt(weights)
        return np.asarray(resid / np.abs(resid).mean())

    def decorrelation(self) -> Decorrelation | None:
        """Multiplication by the inverse of a root of C(ρ). None if there is no correlation."""
        if self.correlation is None:
            return None
        with self.refusing_singular():
            return self.correlation.decorrelation(self.rho)

    @contextmanager
    def refusing_singular(self) -> Iterator[None]:
        """Turn a failure to factor C(ρ) into an error that gives ρ and says what to do."""
        try:
            yield
        except np.linalg.LinAlgError:
            names = () if self.correlation is None else self.correlation.names
            values = [f"{name} = {value:.6g}" for name, value in zip(names, self.rho, strict=True)]
            raise HetregError(
                f"The correlation matrix is singular at {listing(values)}. Use a simpler "
                "structure, nugget=True for Spatial, or method='reml' in place of a moment "
                "estimate."
            ) from None


def variance_data(
    design: Design, ls: LeastSquares, resid: Array = NO_PARAMS, mean_square: float = 0.0
) -> VarianceData:
    """What a variance model sees of these rows: its covariates, and the fitted values of `ls`.

    `resid` and `mean_square` are needed to estimate the model, but not to evaluate it.
    """
    find_fitted = partial(fitted_values, ls, design)  # few models use them, so they wait
    return VarianceData(design.variance_matrix, design.rows, find_fitted, resid, mean_square)


def correlation_of(whitener: object) -> BoundCorrelation | None:
    """The correlation structure behind a solution's whitener, if it has one."""
    if isinstance(whitener, ParametricOmega):
        return whitener.correlation
    return None
