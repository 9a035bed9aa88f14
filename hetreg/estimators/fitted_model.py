"""What is known of a fitted regression without its rows: all that predicting and printing need.

The model is y = Xβ + e, with Var(e) = σ²Ω. There are two kinds of `FittedModel`. A `Solution` has
its rows, and answers the abstract methods from them. A saved fit has those answers in its file.
Code that takes a `FittedModel` therefore serves both.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

from hetreg.caching import Caching
from hetreg.cautions import Caution
from hetreg.design.column_ranges import Range
from hetreg.design.design import SourceInfo
from hetreg.design.design_info import DesignInfo
from hetreg.design.weighting import Weighting
from hetreg.estimators.estimation import Estimation, Estimator
from hetreg.estimators.variance_function import VarianceFunction
from hetreg.formula.effects import Effect
from hetreg.formula.roles import MatrixRole
from hetreg.formula.running import LearnedState
from hetreg.formula.variable import Variable
from hetreg.linalg.coefficients import FittedCoefficients

T = TypeVar("T")


class EffectCounts(NamedTuple):
    """The size of a fit's absorbed effects."""

    levels: Sequence[int]
    """How many each effect has, in the order of the formula."""
    rank: int
    """How many parameters they take in all."""
    rank_is_exact: bool
    """If it is not, it may be too high."""


class ErrorSd(NamedTuple):
    """The least and the greatest sd of an error, in the units of y, over the rows of the fit."""

    low: float
    high: float
    is_robust: bool
    """Whether it comes from the robust scale of an M-estimator."""


@dataclass(frozen=True, eq=False)
class FittedModel(Caching, ABC):
    """A formula with its coefficients, and what was found of the errors."""

    source: SourceInfo
    ls: FittedCoefficients
    estimation: Estimation = field(default=Estimation(Estimator.OLS), kw_only=True)
    cautions: tuple[Caution, ...] = field(default=(), kw_only=True)
    """Those of the estimator."""

    # The size of the sample, the degrees of freedom and the scale

    @property
    def weighting(self) -> Weighting:
        """What the weights mean, and whether σ² is known."""
        return self.source.spec.weighting

    @property
    @abstractmethod
    def n_rows(self) -> int: ...

    @property
    @abstractmethod
    def nobs(self) -> int:
        """n, the number of observations: the rows, or under frequency weights their total count."""

    @property
    @abstractmethod
    def df_resid(self) -> int:
        """n, less the number of coefficients and any absorbed levels."""

    @property
    def df_model(self) -> int:
        """The number of slopes: the estimated coefficients, less any intercept."""
        return self.ls.k - 1 if self.intercept else self.ls.k

    @property
    def known_scale(self) -> float | None:
        """σ² if the user gave it, or if the variance model leaves no scale to estimate."""
        return self.weighting.known_scale

    @property
    @abstractmethod
    def scale(self) -> float:
        """σ² if it is known, and else SSR/df, or after M-estimation the squared robust scale."""

    @property
    def scale_df(self) -> float:
        """The degrees of freedom of `scale`. Those of a known one are infinite."""
        return self.df_resid if self.known_scale is None else math.inf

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

    @property
    @abstractmethod
    def effect_counts(self) -> EffectCounts | None:
        """None if nothing is absorbed."""

    # The estimator and the errors

    @property
    def estimator(self) -> Estimator:
        return self.estimation.estimator

    @property
    def has_likelihood(self) -> bool:
        """Whether it is a model of normal errors, as a robust or a survey-weighted fit is not."""
        return self.estimator is not Estimator.IRLS and self.weighting.models_variance

    @property
    @abstractmethod
    def converged(self) -> bool:
        """Whether the estimator converged, and so did the solver for any absorbed effects."""

    @property
    @abstractmethod
    def has_correlation(self) -> bool:
        """Whether Ω is more than its diagonal."""

    @property
    @abstractmethod
    def has_leverage(self) -> bool:
        """Whether leverage could be computed, which it cannot if too many levels are absorbed."""

    @property
    @abstractmethod
    def error_sd(self) -> ErrorSd:
        """The range of s/√w, for s² the `scale` and w 1 over the diagonal of Ω."""

    # What new rows need to know of the fitted ones

    @property
    @abstractmethod
    def variance_function(self) -> VarianceFunction | None:
        """None without a variance model. A perfect fit leaves its model out."""

    @abstractmethod
    def check_functions(self) -> None:
        """Refuse to go on if a function in the fit's expressions no longer means what it did."""

    @abstractmethod
    def learned_state(self, variable: Variable) -> LearnedState:
        """What the response or the weights learnt from the rows, as ``x / mean(x)`` does."""

    @abstractmethod
    def is_row_wise(self, variable: Variable, state: LearnedState) -> bool:
        """Whether a variable's value on a row depends on that row alone, as a rank does not."""

    @abstractmethod
    def column_ranges(self, names: Sequence[str]) -> dict[str, Range]:
        """By name, the range of each of these columns of numbers, which the fit reads."""

    @abstractmethod
    def has_two_values(self, name: str) -> bool:
        """Whether a column that the fit reads is known to have exactly two values."""
