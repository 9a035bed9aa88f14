"""A solved whitened regression: all that a covariance, test or diagnostic may know of a fit.

The model is y = Xβ + e, with Var(e) = σ²Ω. To whiten is to multiply y and X by L⁻¹, where
Ω = LL', so that ordinary least squares applies. The whitened X has n rows and k estimated
columns, and Q is an orthonormal basis of those columns.

This file holds the values. `hetreg.estimators.solving` computes them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from hetreg.arrays import Array
from hetreg.design.column_ranges import Range, has_two_values, merge_ranges, ranges_of
from hetreg.design.design import Design, ExtraInput, Source
from hetreg.errors import HetregError
from hetreg.estimators.estimation import Estimator, OmegaUncertainty, Whitener
from hetreg.estimators.fitted_model import EffectCounts, ErrorSd, FittedModel
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.leverage import LeverageSummary, summarise_leverage
from hetreg.estimators.parametric_omega import ParametricOmega
from hetreg.estimators.variance_function import VarianceFunction
from hetreg.formula import evaluation
from hetreg.formula.probes import is_row_wise
from hetreg.formula.running import LearnedState
from hetreg.formula.variable import Variable
from hetreg.linalg.lstsq import LeastSquares
from hetreg.linalg.whitening import Decorrelation, Whitening

T = TypeVar("T")

Fitter = Callable[[Source], "Solution"]
"""An estimator with its settings filled in, which needs only rows."""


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
class Solution(FittedModel):
    """A fitted regression with its rows, which are in memory or on Dask.

    `FittedModel` says what the methods that it declares return.
    """

    source: Source
    """The rows, before whitening."""
    ls: LeastSquares
    """Least squares on the whitened rows."""
    whitener: Whitener
    in_memory: FittedRows | None
    """The solved rows. None on Dask."""
    refit: Fitter | None = None
    """How to estimate Ω or the robustness weights anew. None where nothing was estimated."""
    m_estimate: MEstimate | None = None
    omega_summary: OmegaSummary | None = None
    """On Dask, the pass that solves also finds this, so that the data need not be read again."""

    # The size of the sample, the degrees of freedom and the scale

    @property
    def n_rows(self) -> int:
        return self.ls.n

    @property
    def nobs(self) -> int:
        return self.ls.nobs

    @property
    def df_resid(self) -> int:
        return self.ls.df_resid

    @property
    def scale(self) -> float:
        if self.known_scale is not None:
            return self.known_scale
        if self.m_estimate is not None:
            return self.m_estimate.scale**2
        return self.ls.ssr / self.df_resid

    @property
    def n_params(self) -> int:
        """What a likelihood counts: coefficients, absorbed levels, σ² and the parameters of Ω."""
        n_scales = 1 if self.known_scale is None else 0
        return self.ls.rank + n_scales + self.estimation.n_params

    @property
    def effect_counts(self) -> EffectCounts | None:
        if self.ls.absorbed is None:
            return None
        effects = self.ls.absorbed.absorber.effects
        return EffectCounts(effects.level_counts, effects.rank, effects.redundancy.is_exact)

    # The estimator

    @property
    def has_no_noise(self) -> bool:
        """Whether the fit is perfect, and so estimates σ² as 0. A known σ² needs no residuals."""
        return self.known_scale is None and self.ls.is_perfect

    @property
    def converged(self) -> bool:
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
    def has_correlation(self) -> bool:
        return self.decorrelation is not None

    @property
    def variance_function(self) -> VarianceFunction | None:
        if isinstance(self.whitener, ParametricOmega):
            return self.whitener.variance_function
        return None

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

    @property
    def error_sd(self) -> ErrorSd:
        if self.estimator is Estimator.IRLS:
            # Robustness weights are not precisions, so only the user's weights count.
            min_weight, max_weight = weight_range(self.all_rows(needed_by="loss=").design.weights)
        else:
            min_weight, max_weight = self.weight_range

        s = self.scale**0.5
        is_robust = self.m_estimate is not None
        return ErrorSd(s / max_weight**0.5, s / min_weight**0.5, is_robust)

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

    # What new rows need to know of the fitted ones

    def check_functions(self) -> None:
        """Each variable does so whenever it runs. See `formula/changed_functions.py`."""

    def learned_state(self, variable: Variable) -> LearnedState:
        if self.in_memory is None:
            return {}  # on Dask, the fit refused a variable that learns

        design = self.in_memory.design
        if variable is design.spec.weights:
            return dict(design.weight_state)

        state: LearnedState = {}
        evaluation.numbers(variable, design.rows, state)
        return state

    def is_row_wise(self, variable: Variable, state: LearnedState) -> bool:
        if self.in_memory is None:
            return True  # on Dask, the fit refused any other variable
        return is_row_wise(variable, self.in_memory.design.rows, state)

    def column_ranges(self, names: Sequence[str]) -> dict[str, Range]:
        return self.source.reduce(partial(ranges_of, names), merge_ranges)

    def has_two_values(self, name: str) -> bool:
        return self.in_memory is not None and has_two_values(self.in_memory.design, name)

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
