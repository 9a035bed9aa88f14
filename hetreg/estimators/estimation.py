"""Which estimator made a fit, and what it found of Ω, the covariance of the errors up to scale."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from hetreg.arrays import Array
from hetreg.design.design import Design
from hetreg.linalg.whitening import Whitening
from hetreg.options import Method

Whitener = Callable[[Design], Whitening]
"""Gives the whitening of any rows: all of them, a Dask partition, or a resample."""


class Estimator(Enum):
    """The estimators. The value of each is the name that tables print."""

    OLS = "OLS"
    WLS = "WLS"
    GLS = "GLS"
    FGLS = "FGLS"
    IRLS = "IRLS"

    @property
    def estimates_weights(self) -> bool:
        """Whether Ω, or the weight of each row, depends on the response."""
        return self in (Estimator.FGLS, Estimator.IRLS)


class OmegaStep(NamedTuple):
    """Ω on either side of its estimate in one parameter θ_j, for a central difference."""

    below: Whitener
    above: Whitener
    width: float
    """How far apart they are in θ_j."""


class OmegaUncertainty(NamedTuple):
    """The sampling error in the estimated parameters of Ω."""

    std_errors: Array
    """For the variance's parameters and then the correlation's. NaN where there is none."""
    df: float
    """The degrees of freedom of the t distribution that goes with those standard errors."""
    cov_derivatives: Array | None = None
    """(m, k, k), after ML or REML: ∂V/∂θ_j, for V the covariance of the coefficients.

    The θ_j are m combinations of Ω's parameters and σ², which are uncorrelated and have unit
    variance. V is in the orthonormal basis, and is scaled to be the identity at the estimate.
    """
    omega_steps: tuple[OmegaStep, ...] = ()
    """After ML or REML, one for each θ_j that does more than rescale Ω."""


@dataclass(frozen=True, eq=False)
class Estimation:
    """Which estimator ran, and what it found apart from the coefficients."""

    estimator: Estimator
    detail: str = ""
    """What tables print in brackets after the estimator, such as "REML"."""
    method: Method | None = None
    """How FGLS estimated Ω. None for the other estimators."""
    omega_is_supplied: bool = False
    """Whether Ω came from ``omega=``."""
    has_additive_variance: bool = False
    """Whether the variance model is an `AdditiveVariance`, which has an estimator of its own."""
    variance_label: str = ""
    variance_params: Mapping[str, float] = field(default_factory=dict)
    correlation_label: str = ""
    correlation_params: Mapping[str, float] = field(default_factory=dict)
    n_params: int = 0
    """The number of estimated parameters of Ω, as AIC counts them."""
    converged: bool = True
    n_iter: int = 0
    fixed_variance_names: tuple[str, ...] = ()
    """The parameters of the variance whose values the user gave."""
    fixed_correlation_names: tuple[str, ...] = ()
    """The parameters of the correlation whose values the user gave."""
    omitted_columns: tuple[int, ...] = ()
    """The variance model's own collinear columns, which `variance_params` leaves out."""
    find_uncertainty: Callable[[], OmegaUncertainty | None] | None = None
    """Computes `Solution.uncertainty` when it is first needed. It can cost as much as the fit."""

    @property
    def n_correlation_params(self) -> int:
        """How many parameters of the correlation were estimated, and not given."""
        return len(self.correlation_params) - len(self.fixed_correlation_names)
