"""A solved whitened regression: all that a covariance, test or diagnostic may know of a fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hetreg.arrays import Array
from hetreg.caching import Caching
from hetreg.cautions import Caution
from hetreg.design.design import Design, ExtraInput, Source
from hetreg.design.design_info import DesignInfo
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.leverage import LeverageSummary, summarise_leverage
from hetreg.formula.effects import Effect
from hetreg.formula.roles import MatrixRole
from hetreg.linalg.absorb.absorber import Absorber
from hetreg.linalg.blocks import RowBlocks
from hetreg.linalg.lstsq import LeastSquares, solve
from hetreg.linalg.r_factor import RFactor, r_factor_of
from hetreg.linalg.whitening import Decorrelation, Whitening
from hetreg.options import Method

T = TypeVar("T")
Whitener = Callable[[Design], Whitening]
Fitter = Callable[[Source], "Solution"]


def add_results(first: Any, second: Any) -> Any:
    """Merge the results of two sets of rows: add them, item by item for tuples."""
    if isinstance(first, tuple):
        return tuple(map(add_results, first, second))
    return first + second


class Estimator(Enum):
    """The value of each is the name that tables print."""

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
    min_weight: float
    max_weight: float


class OmegaUncertainty(NamedTuple):
    """Of the estimated Ω."""

    std_errors: Array
    """Standard errors for the variance's parameters and then the correlation's; NaN for none."""
    df: float
    cov_derivatives: Array | None = None
    """m×k×k, after ML or REML: how m independent errors in Ω and σ² each change the covariance
    of β, in the orthonormal basis where that is the identity."""


@dataclass(frozen=True, eq=False)
class Estimation:
    """What the estimator was, and what it found."""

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
    """Estimated parameters of Ω, as AIC counts them."""
    converged: bool = True
    n_iter: int = 0
    fixed_variance_names: tuple[str, ...] = ()
    fixed_correlation_names: tuple[str, ...] = ()
    """The parameters whose values the user gave."""
    omitted_columns: tuple[int, ...] = ()
    """The variance model's own collinear columns, which `variance_params` leaves out."""
    find_uncertainty: Callable[[], OmegaUncertainty | None] | None = None
    """It can cost as much as the fit, so it runs when it is first needed."""


@dataclass(frozen=True, eq=False)
class MEstimate:
    """What an M-estimator adds to its final weighted fit."""

    scale: float
    hessian: Array
    """Q' diag(ψ'/weight) Q, whose inverse is the bread of a sandwich in the basis Q."""
    linearized: Solution
    """Least squares on Huber's pseudo-values, which has the same coefficients."""
    classical_variance: float
    """What multiplies (X'X)⁻¹ in the classical covariance."""


@dataclass(frozen=True, eq=False)
class Solution(Caching):
    source: Source
    ls: LeastSquares
    whitener: Whitener
    in_memory: FittedRows | None
    """The rows, when they are in memory."""
    estimation: Estimation = Estimation(Estimator.OLS)
    refit: Fitter | None = None
    """How to estimate Ω or the robustness weights anew; None where nothing was estimated."""
    m_estimate: MEstimate | None = None
    omega_summary: OmegaSummary | None = None
    """On Dask: found by the pass that solved, so that the data need not be read again."""
    cautions: tuple[Caution, ...] = ()

    @property
    def estimator(self) -> Estimator:
        return self.estimation.estimator

    @property
    def design_info(self) -> DesignInfo:
        """How the regressors' columns are made."""
        return self.source.design_infos[MatrixRole.REGRESSORS]

    @cached_property
    def leverage_summary(self) -> LeverageSummary:
        return self.reduce(summarise_leverage, LeverageSummary.merge)

    @property
    def intercept(self) -> bool:
        return self.source.spec.regressors.intercept

    @property
    def has_constant(self) -> bool:
        """Whether an intercept or absorbed effects fit the mean."""
        return self.source.spec.regressors.has_constant

    @property
    def effects(self) -> tuple[Effect, ...]:
        return self.source.spec.regressors.effects

    @property
    def has_leverage(self) -> bool:
        """False if the absorbed effects are past the limits for it."""
        try:
            return self.ls.absorbed is None or len(self.all_rows("Leverage").effect_leverage) > 0
        except HetregError:
            return False

    @property
    def n_params(self) -> int:
        """What a likelihood counts: coefficients, absorbed levels, the scale and those of Ω."""
        return self.ls.rank + 1 + self.estimation.n_params

    @property
    def converged(self) -> bool:
        return bool(
            self.estimation.converged and (not self.ls.absorbed or self.ls.absorbed.converged)
        )

    @property
    def all_names(self) -> tuple[str, ...]:
        return self.design_info.names

    @cached_property
    def names(self) -> list[str]:
        """Of the coefficients that were estimated."""
        return [*map(self.all_names.__getitem__, self.ls.kept.tolist())]

    def canonical_name(self, name: Any) -> Any:
        """The fit's own name for an interaction written in another order; else `name` itself."""
        if not isinstance(name, str):
            return name
        return self.design_info.reorderings(name).get(name, name)

    @property
    def decorrelation(self) -> Decorrelation | None:
        """None unless Ω has a correlation, which Dask refuses."""
        return self.in_memory.whitening.decorrelation if self.in_memory else None

    @property
    def replicate_fitter(self) -> Fitter | None:
        """What a bootstrap runs on each replicate. Under a correlation it holds Ω fixed."""
        return None if self.decorrelation else self.refit

    @property
    def logdet(self) -> float:
        """log |Ω|."""
        if self.omega_summary is not None:
            return self.omega_summary.logdet
        return self.all_rows("The likelihood").whitening.logdet

    @property
    def weight_range(self) -> tuple[float, float]:
        """The least and greatest of 1 over the diagonal of Ω."""
        if self.omega_summary is not None:
            return self.omega_summary.min_weight, self.omega_summary.max_weight
        return weight_range(self.all_rows("The weights").whitening.weights)

    @cached_property
    def uncertainty(self) -> OmegaUncertainty | None:
        assess = self.estimation.find_uncertainty
        return assess() if assess and self.converged else None

    @property
    def scale(self) -> float:
        return self.m_estimate.scale**2 if self.m_estimate else self.ls.ssr / self.ls.df_resid

    @property
    def linearized(self) -> Solution:
        """A least-squares regression whose errors drive the coefficients as this fit's do."""
        return self.m_estimate.linearized if self.m_estimate else self

    def all_rows(self, what: str) -> FittedRows:
        """All the rows, or an error that says `what` is not supported on Dask."""
        return self.in_memory or _part(self.whitener, self.ls, self.source.in_memory(what))

    def reduce(
        self,
        function: Callable[[FittedRows], T],
        merge: Callable[[T, T], T] = add_results,
        *needs: ExtraInput,
    ) -> T:
        return self.source.reduce(self._on_design(function), merge, needs)

    def per_row(self, function: Callable[[FittedRows], Array], name: str) -> Any:
        return self.source.per_row(self._on_design(function), name)

    def _on_design(self, function: Callable[[FittedRows], T]) -> Callable[[Design], T]:
        return partial(_apply, function, self.in_memory, self.whitener, self.ls)


def _apply(
    function: Callable[[FittedRows], T],
    part: FittedRows | None,
    weigh: Whitener,
    ls: LeastSquares,
    design: Design,
) -> T:
    if part is None:
        return function(_part(weigh, ls, design))
    return function(part if part.design is design else replace(part, design=design))


def _part(weigh: Whitener, ls: LeastSquares, design: Design) -> FittedRows:
    whitening = weigh(design)
    columns = whitening.columns([*design.x.columns, design.y], ls.r_factor.shift)
    return FittedRows(design, whitening, columns, ls)


def whiten_by_weights(design: Design, decorrelation: Decorrelation | None = None) -> Whitening:
    """The whitening by the weights that the user gave."""
    return Whitening(design.weights, decorrelation)


def least_squares(source: Source, weigh: Whitener = whiten_by_weights) -> Solution:
    """Whiten, absorb any effects, then solve. Every estimator ends here."""
    if isinstance(source, Design):
        whitening = weigh(source)
        if source.effects is None:
            columns, absorbed = _columns(source, whitening), None
        else:
            with np.errstate(all="ignore"):  # the solver reports an overflow
                absorber = Absorber(source.effects, whitening.weights, whitening.root_weights)
                columns, absorbed = absorber.sweep([*source.x.columns, source.y])
        ls = solve(r_factor_of(columns, source.low_precision, absorbed))
        return Solution(source, ls, weigh, FittedRows(source, whitening, columns, ls))
    factor, logdet, ends = source.reduce(partial(_factor, weigh), add_results)
    omega_summary = OmegaSummary(logdet, min(ends), max(ends))
    return Solution(source, solve(factor), weigh, None, omega_summary=omega_summary)


def _columns(design: Design, whitening: Whitening) -> RowBlocks:
    return whitening.columns([*design.x.columns, design.y], design.x.intercept)


def _factor(weigh: Whitener, design: Design) -> tuple[RFactor, float, list[float]]:
    whitening = weigh(design)
    factor = r_factor_of(_columns(design, whitening), design.low_precision)
    return factor, whitening.logdet, [*weight_range(whitening.weights)]


def weight_range(weights: Array | None) -> tuple[float, float]:
    return (1.0, 1.0) if weights is None else (float(weights.min()), float(weights.max()))


def has_converged(new: LeastSquares, old: LeastSquares, spread: float, tol: float) -> bool:
    """Whether the fitted values moved by less than `tol` of the residuals' norm, `spread`."""
    return new.distance(old) <= tol * spread + new.resid_rounding / 100
