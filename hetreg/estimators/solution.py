"""A solved whitened regression: all that a covariance, test or diagnostic may know of a fit.

The model is y = Xβ + e, with Var(e) = σ²Ω. To whiten is to multiply y and X by L⁻¹, where
Ω = LL', so that ordinary least squares applies. The whitened X has n rows and k estimated
columns, and Q is an orthonormal basis of those columns.

This file holds the values. `hetreg.estimators.solving` computes them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from hetreg.arrays import Array
from hetreg.caching import Caching
from hetreg.cautions import Caution
from hetreg.design.design import Design, ExtraInput, Source
from hetreg.design.design_info import DesignInfo
from hetreg.design.weighting import Weighting
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.leverage import LeverageSummary, summarise_leverage
from hetreg.formula.effects import Effect
from hetreg.formula.roles import MatrixRole
from hetreg.linalg.lstsq import LeastSquares
from hetreg.linalg.whitening import Decorrelation, Whitening
from hetreg.options import Method

T = TypeVar("T")

Whitener = Callable[[Design], Whitening]
"""Gives the whitening of any rows: all of them, a Dask partition, or a resample."""

Fitter = Callable[[Source], "Solution"]
"""An estimator with its settings filled in, which needs only rows."""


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


class OmegaSummary(NamedTuple):
    """What tables need of Ω, kept where the rows are not in memory."""

    logdet: float
    """log |Ω|."""
    min_weight: float
    max_weight: float
    """The least and the greatest of 1 over the diagonal of Ω."""
    total_weight: float
    """Their sum, or 0 if the rows have no weights."""

    @classmethod
    def of(cls, whitening: Whitening) -> OmegaSummary:
        total_weight = 0.0 if whitening.weights is None else float(whitening.weights.sum())
        return cls(whitening.logdet, *weight_range(whitening.weights), total_weight)

    def merge(self, other: OmegaSummary) -> OmegaSummary:
        """The summary of two independent sets of rows together."""
        return OmegaSummary(
            self.logdet + other.logdet,
            min(self.min_weight, other.min_weight),
            max(self.max_weight, other.max_weight),
            self.total_weight + other.total_weight,
        )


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


@dataclass(frozen=True, eq=False)
class MEstimate:
    """What an M-estimator, which solves Σψ(e/s)·x = 0, adds to its final weighted fit."""

    scale: float
    """s, the robust estimate of the errors' standard deviation."""
    hessian: Array
    """(k, k): Q'·diag(ψ'/w)·Q, for w the robustness weights. Its inverse is a sandwich's bread."""
    linearized: Solution
    """Least squares on Huber's pseudo-values, ŷ + s·ψ/mean(ψ'), which has the same coefficients."""
    classical_variance: float
    """What multiplies (X'X)⁻¹ in the classical covariance."""


def add_results(first: Any, second: Any) -> Any:
    """Merge the results of two sets of rows by adding them, as suits arrays and R factors."""
    return first + second


def weight_range(weights: Array | None) -> tuple[float, float]:
    """The least and the greatest weight. None means that every weight is 1."""
    if weights is None:
        return 1.0, 1.0
    return float(weights.min()), float(weights.max())


@dataclass(frozen=True, eq=False)
class Solution(Caching):
    """A fitted regression, whether its rows are in memory or on Dask."""

    source: Source
    """The rows, before whitening."""
    ls: LeastSquares
    """Least squares on the whitened rows."""
    whitener: Whitener
    in_memory: FittedRows | None
    """The solved rows. None on Dask."""
    estimation: Estimation = Estimation(Estimator.OLS)
    refit: Fitter | None = None
    """How to estimate Ω or the robustness weights anew. None where nothing was estimated."""
    m_estimate: MEstimate | None = None
    omega_summary: OmegaSummary | None = None
    """On Dask, the pass that solves also finds this, so that the data need not be read again."""
    cautions: tuple[Caution, ...] = ()

    # The size of the sample, the degrees of freedom and the scale

    @property
    def weighting(self) -> Weighting:
        """What the weights mean, and whether σ² is known."""
        return self.source.spec.weighting

    @property
    def n_rows(self) -> int:
        return self.ls.n

    @property
    def nobs(self) -> int:
        """n, the number of observations: the rows, or under frequency weights their total count."""
        return self.ls.nobs

    @property
    def df_resid(self) -> int:
        """n, less the number of coefficients and any absorbed levels."""
        return self.ls.df_resid

    @property
    def known_scale(self) -> float | None:
        """σ² if the user gave it, or if the variance model leaves no scale to estimate."""
        return self.weighting.known_scale

    @property
    def scale(self) -> float:
        """σ² if it is known, and else SSR/df, or after M-estimation the squared robust scale."""
        if self.known_scale is not None:
            return self.known_scale
        if self.m_estimate is not None:
            return self.m_estimate.scale**2
        return self.ls.ssr / self.df_resid

    @property
    def scale_df(self) -> float:
        """The degrees of freedom of `scale`. Those of a known one are infinite."""
        return self.df_resid if self.known_scale is None else math.inf

    @property
    def n_params(self) -> int:
        """What a likelihood counts: coefficients, absorbed levels, σ² and the parameters of Ω."""
        n_scales = 1 if self.known_scale is None else 0
        return self.ls.rank + n_scales + self.estimation.n_params

    # The regressors

    @property
    def design_info(self) -> DesignInfo:
        """How the regressors' columns are made."""
        return self.source.design_infos[MatrixRole.REGRESSORS]

    @property
    def intercept(self) -> bool:
        return self.source.spec.regressors.intercept

    @property
    def has_constant(self) -> bool:
        """Whether an intercept or absorbed effects fit the mean."""
        return self.source.spec.regressors.has_constant

    @property
    def effects(self) -> tuple[Effect, ...]:
        """The absorbed effects."""
        return self.source.spec.regressors.effects

    @property
    def all_names(self) -> tuple[str, ...]:
        """The names of the columns of X, with any that were dropped as collinear."""
        return self.design_info.names

    @cached_property
    def names(self) -> list[str]:
        """The names of the coefficients that were estimated."""
        all_names = self.all_names
        return [all_names[j] for j in self.ls.kept.tolist()]

    def canonical_name(self, name: T) -> T | str:
        """The fit's own name for an interaction written in another order, or else `name`."""
        if not isinstance(name, str):
            return name
        return self.design_info.reorderings(name).get(name, name)

    # The estimator

    @property
    def estimator(self) -> Estimator:
        return self.estimation.estimator

    @property
    def has_no_noise(self) -> bool:
        """Whether the fit is perfect, and so estimates σ² as 0. A known σ² needs no residuals."""
        return self.known_scale is None and self.ls.is_perfect

    @property
    def has_likelihood(self) -> bool:
        """Whether it is a model of normal errors, as a robust or a survey-weighted fit is not."""
        return self.estimator is not Estimator.IRLS and self.weighting.models_variance

    @property
    def converged(self) -> bool:
        """Whether the estimator converged, and so did the solver for any absorbed effects."""
        absorbed = self.ls.absorbed
        if absorbed is not None and not absorbed.converged:
            return False
        return bool(self.estimation.converged)

    @property
    def replicate_fitter(self) -> Fitter | None:
        """What a bootstrap runs on each replicate. None means that it holds Ω fixed.

        Ω is held fixed under a correlation, and where there was nothing to estimate.
        """
        if self.decorrelation is not None:
            return None
        return self.refit

    @property
    def linearized(self) -> Solution:
        """A least-squares regression whose errors drive the coefficients as this fit's do."""
        if self.m_estimate is None:
            return self
        return self.m_estimate.linearized

    # Ω

    @property
    def decorrelation(self) -> Decorrelation | None:
        """The part of the whitening that undoes a correlation. None if Ω is diagonal."""
        if self.in_memory is None:
            return None  # Dask refuses a correlation
        return self.in_memory.whitening.decorrelation

    @property
    def logdet(self) -> float:
        """log |Ω|. Weights that are not precisions are no part of Ω."""
        if not self.weighting.are_precisions:
            return 0.0
        if self.omega_summary is not None:
            return self.omega_summary.logdet
        return self.all_rows(needed_by="The likelihood").whitening.logdet

    @property
    def weight_range(self) -> tuple[float, float]:
        """The least and the greatest of 1 over the diagonal of Ω."""
        if not self.weighting.are_precisions:
            return weight_range(None)
        if self.omega_summary is not None:
            return self.omega_summary.min_weight, self.omega_summary.max_weight
        return weight_range(self.all_rows(needed_by="The weights").whitening.weights)

    @cached_property
    def uncertainty(self) -> OmegaUncertainty | None:
        """The sampling error in Ω's parameters. None unless they converged and have one."""
        find_uncertainty = self.estimation.find_uncertainty
        if find_uncertainty is None or not self.converged:
            return None
        return find_uncertainty()

    # Leverage

    @property
    def has_leverage(self) -> bool:
        """Whether leverage can be computed, which it cannot if too many levels are absorbed."""
        if self.ls.absorbed is None:
            return True
        try:
            effect_leverage = self.all_rows(needed_by="Leverage").effect_leverage
        except HetregError:
            return False
        return len(effect_leverage) > 0

    @cached_property
    def leverage_summary(self) -> LeverageSummary:
        return self.reduce(summarise_leverage, LeverageSummary.merge)

    # Passes over the rows

    def all_rows(self, *, needed_by: str) -> FittedRows:
        """All the rows at once, or an error that says `needed_by` is not supported on Dask."""
        if self.in_memory is not None:
            return self.in_memory
        return _fitted_rows(
            self.whitener, self.ls, self.source.require_in_memory(needed_by=needed_by)
        )

    def reduce(
        self,
        function: Callable[[FittedRows], T],
        merge: Callable[[T, T], T] = add_results,
        *needs: ExtraInput,
    ) -> T:
        """A statistic of all the rows, wherever they are.

        In memory, `function` runs once. On Dask it runs on each partition, and `merge` combines
        the results. `needs` are the variables that it reads beyond those of the fit.
        """
        return self.source.reduce(self._as_function_of_design(function), merge, needs)

    def per_row(self, function: Callable[[FittedRows], Array], name: str) -> pd.Series:
        """One value for each row, as a Series with this name. On Dask the Series is lazy."""
        return self.source.per_row(self._as_function_of_design(function), name)

    def _as_function_of_design(self, function: Callable[[FittedRows], T]) -> Callable[[Design], T]:
        # Dask pickles the result, so it holds only the parts of this solution that it needs.
        return partial(_apply_to_fitted_rows, function, self.in_memory, self.whitener, self.ls)


def _apply_to_fitted_rows(
    function: Callable[[FittedRows], T],
    in_memory: FittedRows | None,
    whitener: Whitener,
    ls: LeastSquares,
    design: Design,
) -> T:
    if in_memory is None:
        rows = _fitted_rows(whitener, ls, design)
    elif in_memory.design is design:
        rows = in_memory
    else:
        rows = replace(in_memory, design=design)  # the same rows, with extra inputs
    return function(rows)


def _fitted_rows(whitener: Whitener, ls: LeastSquares, design: Design) -> FittedRows:
    """Some rows of a solved regression, whitened and centred as they were when it was solved."""
    whitening = whitener(design)
    columns = whitening.shifted_columns([*design.x.columns, design.y], ls.r_factor.shift)
    return FittedRows(design, whitening, columns, ls)
